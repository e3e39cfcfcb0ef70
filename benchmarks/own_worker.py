"""Times fracfem on one job, mesh included, and prints JSON.

It uses only what is public in release 1.0.0, so that it can time that release too.
"""

import json
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import known
import numpy as np
import work

import fracfem as ff
from fracfem import paper

COMM = MPI.COMM_WORLD
ZERO = {"default": ff.Dirichlet(0)}


def posed(name: str) -> tuple[ff.Problem, dict[str, Any]]:
    """The problem, and the options of `solve` other than h and the accuracy."""
    job = work.JOBS[name]
    problem = replace(paper.example2(job.alpha)[0], initial=work.STEP)
    options = {"times": job.times, "probes": work.PROBES}
    if job.box:
        cube, probes = ff.box([-1] * 3, [1] * 3), [[*p, 0.1] for p in work.PROBES]
        return replace(problem, domain=cube, boundary=ZERO), options | {"probes": probes}
    if job.several_loads:
        source = "x * sin(3*t) + exp(-10*r^2) * step(1 - t) + y^2 * exp(-t)"
        boundary = {"start": ff.Dirichlet("x * cos(t)"), "end": ff.Neumann("sqrt(t)"), **ZERO}
        loaded = replace(
            problem, domain=ff.lshape(), form="caputo", source=source, boundary=boundary
        )
        return loaded, options
    return problem, options | {"grading": 3}


def solved(asked: dict[str, Any], h: float) -> ff.Solution:
    if case := known.CASES.get(asked["job"]):
        return ff.solve(case.known[0], case.times, tolerance=case.tolerance)
    problem, options = posed(asked["job"])
    solver = ff.EachNode() if "each_node" in asked else ff.Krylov(multigrid=asked.get("multigrid"))
    return ff.solve(problem, h=h, solver=solver, accuracy=asked["accuracy"], **options)


def main() -> None:
    asked, facts, latest = work.request(), {}, []
    case = known.CASES.get(asked["job"])

    def run() -> Any:
        latest.clear()
        solution = solved(asked, asked["h"])
        facts.update(dofs=solution.dofs, warnings=solution.warnings)
        latest.extend([solution] if case else [])
        return np.c_[solution.total, solution.probes]

    if case:  # this compiles the forms
        for degree in range(2, 10):
            ff.solve(case.known[0], [1], h=0.5, degree=degree, nodes=2)
    else:
        solved(asked, 0.4)
    result = work.timed(run, asked["repeats"], COMM) | facts
    if case:
        result["error"] = known.true_errors(case, latest[0]).max()
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
