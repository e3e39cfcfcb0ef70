"""Times contenders on the plume, from the finished mesh to the results, and prints JSON lines."""

import json
import time
from collections.abc import Callable
from functools import cache
from typing import Any
from unittest import mock

from mpi4py import MPI

import baseline_plume as baselines
import numpy as np
import plume_job as job
import plume_tuning as tuning
import work

import fracfem as ff
from fracfem._driver import meshing

COMM = MPI.COMM_WORLD
VERTICES_PER_SQUARE = 2 / np.sqrt(3)  # of side h, in a mesh of equilateral triangles
WARM_UP = 8000  # unknowns; about the fewest that keep the cell Peclet number below 1


def problem_of(alpha: float) -> ff.Problem:
    low, high = (job.WIDTH - job.SLOT) / 2, (job.WIDTH + job.SLOT) / 2
    corners = [[0, 0], [job.LENGTH, 0], [job.LENGTH, job.WIDTH], [0, job.WIDTH]]
    sides = ["wall", "outlet", "wall", "wall", "slot", "wall"]
    return ff.Problem(
        ff.polygon([*corners, [0, high], [0, low]], sides),
        alpha=alpha,
        velocity=[job.SPEED, 0],
        diffusivity=job.K,
        boundary={
            "slot": ff.TotalFlux(job.SPEED),
            "wall": ff.TotalFlux(0),
            "outlet": ff.Neumann(0),
        },
        form="caputo",
    )


def cell_size(unknowns: int) -> float:
    return float(np.sqrt(VERTICES_PER_SQUARE * job.LENGTH * job.WIDTH / unknowns))


@cache
def grid_of(unknowns: int, whole: bool) -> Any:
    """The ungraded mesh, whole on each rank or shared between them."""
    comm = MPI.COMM_SELF if whole else COMM
    return meshing.make_grid(problem_of(1), comm, cell_size(unknowns), 1, 1)


def own(asked: dict[str, Any], grid: Any) -> dict[str, Any]:
    problem, h, warned = problem_of(asked["alpha"]), cell_size(asked["unknowns"]), []

    def run() -> np.ndarray:
        with mock.patch.object(meshing, "make_grid", return_value=grid):
            model = ff.Model(problem, h=h, accuracy=asked["accuracy"])
        solution = model.solve(job.TIMES, probes=job.PROBES)
        warned[:] = solution.warnings
        return np.c_[solution.total, solution.probes]

    return work.timed(run, asked["repeats"], COMM) | {"warnings": warned}


def baseline(asked: dict[str, Any], grid: Any) -> dict[str, Any]:
    """One run. If it is asked to stop early, the solves that are left are added at its pace."""
    setting, ticks = baselines.Setting.on(grid.mesh), []
    method: Callable[..., np.ndarray] = getattr(baselines, asked["who"])
    if asked["who"] == "stepping":
        solves = asked["steps"]
    else:
        nodes = tuning.nodes([tuning.Window(*window) for window in asked["windows"]])
        solves = len(range(nodes)[COMM.rank :: COMM.size]) if asked.get("dealt") else nodes
    result = work.timed(
        lambda: method(setting, asked, lambda: ticks.append(time.perf_counter())), 1, COMM
    )
    # The first solve is left out of the pace, since it includes the analysis.
    rest = (solves - len(ticks)) * float(np.mean(np.diff(ticks)))
    return result | {"seconds": result["seconds"] + COMM.allreduce(rest, MPI.MAX)}


def measure(asked: dict[str, Any]) -> dict[str, Any]:
    grid = grid_of(asked["unknowns"], asked.get("dealt", False))
    result = (own if asked["who"] == "fracfem" else baseline)(asked, grid)
    return result | {"dofs": grid.mesh.geometry.index_map().size_global}


if __name__ == "__main__":
    requests = work.request()
    for asked in {asked["who"]: asked for asked in requests}.values():  # compiles the forms
        measure(asked | {"unknowns": WARM_UP, "repeats": 1, "accuracy": job.ERROR, "stop": 2})
    for asked in requests:
        result = measure(asked)
        if COMM.rank == 0:
            print(json.dumps(result), flush=True)
