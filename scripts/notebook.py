"""Writes demos/fit_measurements.ipynb from the tutorial, so that the two say the same."""

import re
from pathlib import Path

import nbformat

ROOT = Path(__file__).parents[1]
NOTEBOOK = ROOT / "demos/fit_measurements.ipynb"


def from_tutorial() -> nbformat.NotebookNode:
    text = (ROOT / "docs/tutorials/fit.md").read_text()
    text = re.sub(r" It is also \[a notebook\]\(.*?\)\.", "", text)
    text = text.replace("](../../demos/", "](\0").replace("](../", "](../docs/").replace("\0", "")
    kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    parts = re.split(r"```python\n(.*?)```", text, flags=re.S)  # prose and code take turns
    cells = [kinds[i % 2](part.strip(), id=str(i)) for i, part in enumerate(parts)]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


if __name__ == "__main__":
    nbformat.write(from_tutorial(), NOTEBOOK)
