"""Times one contender on one job, from the finished mesh to the results, and prints JSON."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

from mpi4py import MPI

import baselines
import numpy as np
import work
from dolfinx import fem

import fracfem as ff
from fracfem import paper
from fracfem._driver import meshing
from fracfem._driver.run import observer
from fracfem._geometry import reference
from fracfem._linear.options import factorisation

COMM = MPI.COMM_WORLD


def problem_of(job: work.Job) -> tuple[ff.Problem, dict[str, Any], Any]:
    """The problem, its mesh options and its probes."""
    problem = paper.example2()[0]
    problem = replace(problem, initial=work.STEP) if job.rough else problem
    if not job.box:
        return problem, {"grading": 3}, work.PROBES
    cube, boundary = ff.box([-1] * 3, [1] * 3), {"default": ff.Dirichlet(0)}
    return replace(problem, domain=cube, boundary=boundary), {}, [[*p, 0.1] for p in work.PROBES]


def own(asked: dict[str, Any], h: float) -> Callable[[], Any]:
    job = work.JOBS[asked["job"]]
    problem, options, probes = problem_of(job)
    grid = meshing.make_grid(problem, COMM, h, 1, options.get("grading", "auto"))
    solver = ff.EachNode() if asked["who"] == "each-node" else ff.Krylov()

    def run() -> Any:
        with mock.patch.object(meshing, "make_grid", return_value=grid):
            model = ff.Model(problem, h=h, solver=solver, accuracy=asked["accuracy"])
        solutions = [model.solve(job.times, alpha=alpha, probes=probes) for alpha in job.alphas]
        asked["dofs"] = solutions[0].dofs
        return [np.c_[solution.total, solution.probes] for solution in solutions]

    return run


def setting_of(asked: dict[str, Any], h: float) -> baselines.Setting:
    problem, options, probes = problem_of(work.JOBS[asked["job"]])
    model = ff.Model(problem, h=h, **options)
    system, start = model._evolution.system, model.solve([0]).function(0)
    grid, observe = system.space.grid, observer(problem, system, probes)[1]
    initial = fem.Function(start.function_space)
    initial.x.array[:] = start.x.array
    topology, dimension = grid.mesh.topology, grid.dimension
    topology.create_connectivity(dimension - 1, dimension)
    facets = topology.connectivity(dimension, dimension - 1).array.reshape(grid.labels.shape)
    fixed = np.array([bool(names) and "end" not in names for names in grid.sides])[grid.labels]
    asked["dofs"] = system.dofs
    if "arrays" in asked:  # for NGSolve, which runs in an environment of its own
        cells = system.space.dofs
        points = start.function_space.tabulate_dof_coordinates()[:, :2]
        edges = cells[:, reference.facets("triangle")][fixed]
        np.savez(asked["arrays"], points=points, cells=cells, fixed=edges, initial=start.x.array)
    # The best options for a solver that knows nothing of the mesh's coarser cells.
    factorisations = asked.get("steps", 1) if asked["who"] == "l1" else 1
    cholesky = factorisation(replace(system.family.layout, clusters=None), factorisations)
    return baselines.Setting(
        grid.mesh, facets[fixed], initial, lambda u: observe(u[None])[0], cholesky
    )


def prepare(asked: dict[str, Any], h: float) -> Callable[[], Any]:
    who = asked["who"]
    if who in ("krylov", "each-node"):
        return own(asked, h)
    if who == "mesh":
        return lambda: (
            meshing.make_grid(paper.example2()[0], COMM, h, 1, 3)
            .mesh.geometry.index_map()
            .size_global
        )
    if who == "plain-mesh":
        return lambda: baselines.plain_mesh(h).geometry.index_map().size_global
    setting = setting_of(asked, h)
    return list if who == "export" else partial(getattr(baselines, who), setting, asked)


if __name__ == "__main__":
    asked = work.request()
    prepare(asked | {"steps": 8}, 0.4)()  # compiles the forms
    result = work.timed(prepare(asked, asked["h"]), asked["repeats"], COMM)
    if COMM.rank == 0:
        print(json.dumps(result | {"dofs": asked.get("dofs")}))
