"""Pictures and summaries in a Jupyter notebook."""

import html
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from fracfem._files import atomic
from fracfem._types import PathLike


def in_notebook() -> bool:
    """IPython in a terminal has no kernel, and cannot show a picture."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def picture_file(path: PathLike | None, default: str) -> Iterator[Path]:
    """Where to write a picture. Without a path, a notebook shows it; else it gets that name."""
    if path is not None or not in_notebook():
        with atomic.replacing(Path(path or default)) as file:
            yield file
        return
    from IPython.display import Image, display

    with tempfile.TemporaryDirectory(prefix="fracfem-") as folder:
        yield Path(folder, default)
        display(Image(filename=str(Path(folder, default))))


def html_summary(title: str, columns: Mapping[str, Sequence[str]], notes: Sequence[str]) -> str:
    """A table. Users' names stay text: they are escaped, and kept from MathJax."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns.values()))
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(title)}</p>'
        f"<table><thead>{row('th', list(columns))}</thead><tbody>{body}</tbody></table>"
        + "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        + "</div>"
    )


def text_summary(title: str, columns: Mapping[str, Sequence[str]], notes: Sequence[str]) -> str:
    cells = [[name, *column] for name, column in columns.items()]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join([title, *map("  ".join, zip(*aligned)), *notes])
