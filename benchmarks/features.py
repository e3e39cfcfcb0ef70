"""The cost of `tolerance`, of a fit and of a small problem file, on one rank."""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import work

import fracfem as ff
from fracfem import paper

ZERO = {"default": ff.Dirichlet(0)}


def seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    results = []
    return work.timed(lambda: results.append(run()) or 0, 3)["seconds"], results[-1]


def line(name: str, own: float, other: str, theirs: float) -> None:
    print(f"| {name} | {own:.2f} | {other} | {theirs:.2f} | {own / theirs:.3g} |")


print("| job | seconds | beside | seconds | ratio |\n" + "|---" * 5 + "|")

problem, exact = paper.example2()
tolerance = 6e-6 / ff.solve(problem, [1], h=0.1, degree=2).error(0)[0]
own, adapted = seconds(lambda: ff.solve(problem, [1], tolerance=tolerance))
# The coarsest mesh of degree 1 that reaches the same error.
theirs, recipe = seconds(
    lambda: ff.solve(problem, [1], h=1 / 150, grading=3, nodes=8, solver=ff.EachNode())
)
name = f"Example 2 by tolerance, error {adapted.error(exact)[0]:.1e}"
other = f"the paper's recipe, {recipe.dofs:,} unknowns, error {recipe.error(exact)[0]:.1e}"
line(name, own, other, theirs)

lshape = ff.Problem(ff.lshape(), alpha=0.5, initial=1, boundary=ZERO)
own, _ = seconds(lambda: ff.solve(lshape, [0.01, 1], tolerance=1e-8))
print(f"| L-shape to 1e-8 | {own:.2f} | | | |")

times, options = np.geomspace(1e-3, 1, 40), {"h": 0.0074}
theirs, made = seconds(lambda: ff.solve(lshape, times, **options))
data = {"t": times, "total": made.total + 1e-3 * np.random.default_rng(0).normal(size=40)}
for factor in (3, 100, 0.01):
    guess = replace(lshape, alpha=0.8, diffusivity=factor)
    own, fit = seconds(lambda guess=guess: ff.fit(guess, data, "alpha,diffusivity", **options))
    name = f"fit from {factor} times the diffusivity, found alpha = {fit.parameters['alpha']:.4f}"
    line(name, own, f"a forward solve, {made.dofs:,} unknowns", theirs)

command = [
    sys.executable,
    "-m",
    "fracfem",
    "solve",
    Path(__file__).parents[1] / "demos/tablet.toml",
]
own, _ = seconds(lambda: subprocess.run(command, check=True, capture_output=True))
print(f"| `fracfem solve demos/tablet.toml`, start to end | {own:.2f} | | | |")
