"""The manual's examples, tutorials and links."""

import re
import runpy
import sys

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from pages import blocks, run_commands, run_python
from support import ROOT, slow, solve_file, write

TUTORIALS = ROOT / "docs/tutorials"
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]


@pytest.mark.parametrize(
    "name",
    [
        "README.md",
        "docs/problem-file.md",
        *(slow(f"docs/{name}.md") for name in ("guide", "api", "experiments", "fitting")),
        *(slow(f"docs/{name}.md") for name in ("transport", "nonlinear", "waves")),
    ],
)
def test_the_examples_run(folder, name):
    kinds = [kind for kind, _, _ in blocks(ROOT / name)]
    assert "python" in kinds or "toml" in kinds
    for kind, _, text in blocks(ROOT / name):
        if kind == "toml":
            assert np.isfinite(solve_file(write(folder / "problem.toml", text)).total).all()
    run_python(ROOT / name, folder)


def test_the_tutorial_on_the_paper(folder):
    run_python(TUTORIALS / "paper.md", folder)  # it asserts what it claims


def test_the_tutorial_on_fits_as_a_notebook(folder):
    script = runpy.run_path(ROOT / "scripts/notebook.py")
    notebook = nbformat.read(script["NOTEBOOK"], as_version=4)
    assert notebook == script["from_tutorial"](), "run scripts/notebook.py"
    client = NotebookClient(notebook, timeout=240, resources={"metadata": {"path": folder}})
    client.create_kernel_manager().kernel_spec.argv[0] = sys.executable
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "standard error" in run_commands(TUTORIALS / "fit.md", folder)


@pytest.mark.launches
def test_the_tutorial_on_meshes(folder):
    assert "±" in run_commands(TUTORIALS / "mesh.md", folder)
    run_python(TUTORIALS / "mesh.md", folder)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S))
    return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(
            r'(?:\]\(|src=")([^):"#]*)#?([^):"]*)[)"]', page.read_text()
        ):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert len(PAGES) > 10 and not broken
