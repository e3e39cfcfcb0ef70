"""Published benchmarks, and finer runs of the worked problems, for the tests and the docs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mpmath
import numpy as np

import fracfem as ff
from fracfem._geometry import refine
from fracfem._geometry.mesh_files import read_mesh
from fracfem._geometry.mesh_files.msh_write import write_msh

ZERO, SEALED = ff.Dirichlet(0), ff.Neumann(0)

#: The integral of u at t = 1 on the L-shape, for alpha = 1/2, K = 1, u0 = 1 and u = 0 on the
#: boundary. It is from degree 6 and 7 elements on geometric meshes, which agree to 1e-8.
LSHAPE_TOTAL = 0.12019507899


@dataclass(frozen=True)
class Published:
    problem: ff.Problem
    t: float
    point: list[float]
    h: float
    value: float
    allowed: float

    def solve(self) -> float:
        return ff.solve(
            self.problem, [self.t], h=self.h, degree=3, probes=[self.point]
        ).probes.item()


def _mclean(t: float) -> Published:
    def middle(z: Any) -> Any:
        return (1 + (2 / (z + 1) ** 2 - 2 / z**0.6) * (1 - mpmath.sech(z**0.3))) / z

    problem = ff.Problem(
        ff.rectangle([0, 0], [2, 0.2]),
        alpha=0.6,
        form="riemann-liouville",
        initial="x * (2 - x)",
        source="2 * t * exp(-t)",
        boundary={"left": ZERO, "right": ZERO, "default": SEALED},
    )
    with mpmath.workdps(30):
        return Published(problem, t, [1, 0.1], 0.05, float(mpmath.invertlaplace(middle, t)), 1e-7)


_BAR = ff.Problem(
    ff.rectangle([0, 0], [0.1, 0.01]),
    alpha=1,
    diffusivity=35 / 7200 / 440.5,
    boundary={"left": ZERO, "right": ff.Dirichlet("100 * sin(pi*t/40)"), "default": SEALED},
)
_PLATE = ff.Problem(
    ff.rectangle([-1, -1], [1, 1]), alpha=1, boundary={"left": ff.Dirichlet(5), "default": ZERO}
)
PUBLISHED = {
    "NAFEMS T3": Published(_BAR, 32, [0.08, 0.005], 0.002, 36.60, 0.005),
    "SIAM 100-digit challenge, problem 8": Published(
        _PLATE, 0.4240113870336884, [0, 0], 0.05, 1, 1e-8
    ),
    **{f"McLean's strip, t = {t}": _mclean(t) for t in (0.1, 1, 2)},
}


def against_finer(name: str, folder: Path) -> tuple[int, int, list[float]]:
    """Both runs' unknowns, and how far the totals, probes and fluxes differ, over their sizes."""
    problem, options = ff.read_problem(Path(__file__).parents[1] / "demos" / f"{name}.toml")
    usual = ff.solve(problem, **options)
    if name == "aquifer":
        write_msh(refine.quarter(read_mesh(problem.domain)), folder / "fine.msh")
        finer = ff.solve(replace(problem, domain=folder / "fine.msh"), **options)
    elif "tolerance" in options:
        finer = ff.solve(problem, **options | {"tolerance": options["tolerance"] / 30})
    else:
        finer = ff.solve(problem, **options | {"degree": options["degree"] + 1})
    outputs = ((s.total, s.probes, np.array(list(s.flux.values()))) for s in (usual, finer))
    differences = [np.abs(a - b).max() / np.abs(b).max() for a, b in zip(*outputs)]
    return usual.dofs, finer.dofs, differences
