"""Times one of the FEniCSx baselines, on fracfem's finished mesh, and prints JSON."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import baselines
import numpy as np
import work
from dolfinx import fem
from own_worker import posed
from petsc4py import PETSc

import fracfem as ff
from fracfem._driver import meshing
from fracfem._driver.run import observer
from fracfem._driver.system import System
from fracfem._geometry import reference
from fracfem._linear.options import factorisation

COMM = MPI.COMM_WORLD


def prolongations(system: System) -> Iterator[Any]:
    """The first has empty rows for the Dirichlet unknowns, which the baselines keep."""
    levels, fine, rows = system.family.layout.levels, system.whole.layout, system.free
    for coarse, P in levels.build().prolongations() if levels else ():
        counts = np.zeros(fine.size, PETSc.IntType)
        counts[rows] = np.diff(P.indptr)
        starts, columns = np.r_[0, np.cumsum(counts)], coarse.columns[P.indices]
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), P.data
        sizes = (fine.size, fine.total), (coarse.size, coarse.total)
        yield PETSc.Mat().createAIJ(sizes, csr=csr, comm=COMM)
        fine, rows = coarse, slice(None)


def setting_of(asked: dict[str, Any], h: float) -> baselines.Setting:
    problem, options = posed(asked["job"])
    model = ff.Model(problem, h=h, grading=options.get("grading", "auto"))
    system, projected = model._evolution.system, model.solve([0]).function(0)
    initial = fem.Function(projected.function_space)  # with PETSc's scalars
    initial.x.array[:] = projected.x.array
    grid, observe = system.space.grid, observer(problem, system, options["probes"])[1]
    topology, dimension = grid.mesh.topology, grid.dimension
    topology.create_connectivity(dimension - 1, dimension)
    facets = topology.connectivity(dimension, dimension - 1).array.reshape(grid.labels.shape)
    fixed = np.array([bool(names) and "end" not in names for names in grid.sides])[grid.labels]
    asked["dofs"] = system.dofs
    if "arrays" in asked:  # for NGSolve, which runs in an environment of its own
        cells = system.space.dofs
        points = initial.function_space.tabulate_dof_coordinates()[:, :2]
        edges = cells[:, reference.facets("triangle")][fixed]
        np.savez(asked["arrays"], points=points, cells=cells, fixed=edges, initial=initial.x.array)
    # The best options for a solver that knows nothing of the mesh's coarser cells.
    count = asked["steps"] if asked["who"] == "l1" else asked.get("nodes", 1)
    cholesky = factorisation(replace(system.family.layout, clusters=None), count)
    levels = list(prolongations(system)) if asked.get("solver") == "multigrid" else []
    return baselines.Setting(
        grid.mesh, facets[fixed], initial, lambda u: observe(u[None])[0], cholesky, levels
    )


def prepare(asked: dict[str, Any]) -> Callable[[], Any]:
    who, h = asked["who"], asked["h"]

    def vertices(mesh: Any) -> int:
        return mesh.geometry.index_map().size_global

    if who == "mesh":
        return lambda: vertices(meshing.make_grid(posed("one")[0], COMM, h, 1, 3).mesh)
    if who == "refined_mesh":
        return lambda: vertices(baselines.refined_mesh(h))
    setting = setting_of(asked, h)
    return list if who == "export" else partial(getattr(baselines, who), setting, asked)


if __name__ == "__main__":
    asked = work.request()
    result = work.timed(prepare(asked), asked["repeats"], COMM)
    if COMM.rank == 0:
        print(json.dumps(result | {"dofs": asked.get("dofs")}))
