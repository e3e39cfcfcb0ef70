"""Hooks for MkDocs: the API reference, and mathematics as MathML, which needs no JavaScript."""

import html
import re
import runpy
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

PACKAGE = Path(__file__).parents[1] / "fracfem"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


class Examples(griffe.Extension):
    """Griffe takes a section for code only if its heading is in the plural."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


def on_files(files: Files, config: Any) -> Files:
    names = [
        *sorted(runpy.run_path(str(PACKAGE / "__init__.py"))["__all__"], key=str.lower),
        "paper",
    ]
    intro = "The examples assume `import fracfem as ff` and `import numpy as np`."
    text = "\n\n".join(["# API reference", intro, *(f"::: fracfem.{name}" for name in names)])
    files.append(File.generated(config, "reference.md", content=text))
    return files


def on_page_content(page_html: str, **_: Any) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    return FORMULA.sub(as_mathml, page_html)
