"""Times the code that fracfem has in place of a library's. Run it on one rank.

Each comparison prints one row of a Markdown table, with the least CPU time of a few runs.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy.optimize import elementwise  # SciPy 1.15 or later
from scipy.sparse import csr_array

import fracfem as ff
from fracfem import paper
from fracfem._data import landmarks
from fracfem._driver.system import System
from fracfem._geometry import generate, refine
from fracfem._geometry.cells import Cells
from fracfem._space.distribute import distribute

COMM = MPI.COMM_SELF
RUNS = 3
BRACKETS = np.zeros(10), np.ones(10)
SWITCH = 0.3
TO_ROUNDING = {"xatol": 0, "xrtol": 2 * np.finfo(float).eps, "fatol": 0, "frtol": 0}


def seconds(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(RUNS):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def row(task: str, ours: float, library: str, theirs: float, note: str = "") -> None:
    print(f"| {task} | {1e3 * ours:.1f} | `{library}` | {1e3 * theirs:.1f} | {note} |", flush=True)


def compare_roots(task: str, f: Callable[[np.ndarray], np.ndarray]) -> None:
    def ours() -> np.ndarray:
        return landmarks.bisection(f, *BRACKETS)

    def theirs() -> np.ndarray:
        return elementwise.find_root(f, BRACKETS, tolerances=TO_ROUNDING).x

    note = f"errors {abs(ours()[0] - SWITCH):.0e} and {abs(theirs()[0] - SWITCH):.0e}"
    row(task, seconds(ours), "find_root", seconds(theirs), note)


def smooth_roots() -> None:
    compare_roots("10 smooth crossings", lambda t: np.sin(t) - np.sin(SWITCH))


def jumps() -> None:
    compare_roots("10 jumps", lambda t: np.where(t < SWITCH, -1.0, 1.0))


def plateaus() -> None:
    compare_roots("10 starts of a plateau", lambda t: np.minimum(t - SWITCH, 0))


def extrema() -> None:
    a, b = BRACKETS

    def ours() -> np.ndarray:
        return landmarks.ternary_search(lambda t: -np.abs(t - SWITCH), a, b)

    def theirs() -> np.ndarray:
        bracket, tolerances = (a, (a + b) / 2, b), {"xrtol": 1e-10}
        return elementwise.find_minimum(
            lambda t: np.abs(t - SWITCH), bracket, tolerances=tolerances
        ).x

    note = f"errors {abs(ours()[0] - SWITCH):.0e} and {abs(theirs()[0] - SWITCH):.0e}"
    row("10 extrema at kinks", seconds(ours), "find_minimum", seconds(theirs), note)


def importing_root_finders() -> None:
    script = (
        "import time, fracfem._model; start = time.process_time(); "
        "import scipy.optimize.elementwise; print(time.process_time() - start)"
    )
    cost = min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(RUNS))
    row("importing the root finder", 0, "scipy.optimize", cost, "once in each process")


@cache
def sector_mesh(h: float) -> Cells:
    return generate.outline_mesh(ff.sector(270), h, [])


def create_mesh(cells: Cells) -> dolfinx.mesh.Mesh:
    element = basix.ufl.element("Lagrange", cells.kind, 1, shape=(cells.dimension,))
    return dolfinx.mesh.create_mesh(COMM, cells.vertices, element, cells.points)


def mesh_creation() -> None:
    cells = sector_mesh(2**-8)
    ours = seconds(lambda: distribute(COMM, lambda: cells))
    theirs = seconds(lambda: create_mesh(cells))
    row(f"a DOLFINx mesh of {len(cells.vertices):,} triangles", ours, "create_mesh", theirs)


def uniform_refinement() -> None:
    """Both sides end with a DOLFINx mesh; the library is given its coarse one, with edges."""
    cells = sector_mesh(2**-7)
    mesh = create_mesh(cells)
    mesh.topology.create_entities(1)
    ours = seconds(lambda: distribute(COMM, lambda: refine.quarter(cells)))
    theirs = seconds(lambda: dolfinx.mesh.uniform_refine(mesh))
    row(f"quartering {len(cells.vertices):,} triangles", ours, "uniform_refine", theirs)


def local_refinement() -> None:
    """As `uniform_refinement`, for the longest edges of the cells near the apex."""
    cells = sector_mesh(2**-7)
    mesh = create_mesh(cells)
    mesh.topology.create_connectivity(2, 1)
    mesh.topology.create_connectivity(1, 2)
    near_apex = np.linalg.norm(cells.points[cells.vertices].mean(axis=1), axis=1) < 0.3
    marked = np.flatnonzero(near_apex)

    edges = mesh.topology.connectivity(2, 1).array.reshape(-1, 3)
    edges = edges[near_apex[mesh.topology.original_cell_index]]
    lengths = mesh.h(1, edges.ravel()).reshape(edges.shape)
    longest = np.unique(edges[np.arange(len(edges)), lengths.argmax(axis=1)])

    def ours() -> Any:
        return distribute(COMM, lambda: refine.bisect(cells, marked)[0]).mesh

    def theirs() -> Any:
        return dolfinx.mesh.refine(mesh, longest)[0]

    counts = [make().topology.index_map(2).size_global for make in (ours, theirs)]
    task = f"bisecting {len(marked):,} of {len(near_apex):,} triangles"
    row(task, seconds(ours), "refine", seconds(theirs), "{:,} and {:,} cells".format(*counts))


@cache
def system() -> System:
    return ff.Model(paper.example2()[0], h=2**-7, grading=3, comm=COMM)._evolution.system


def as_petsc(matrix: csr_array) -> PETSc.Mat:
    csr = matrix.indptr, matrix.indices, matrix.data.astype(PETSc.ScalarType)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=COMM)


def products() -> None:
    """fracfem keeps real matrices in SciPy; PETSc's are complex in a complex build."""
    matrix = system().whole.gram
    theirs, x = as_petsc(matrix), np.ones(matrix.shape[1])
    source, target = theirs.createVecs()

    def multiply() -> np.ndarray:
        source.array[:] = x
        theirs.mult(source, target)
        return target.array_r.real.copy()

    task = f"a real product with {len(x):,} unknowns"
    row(task, seconds(lambda: matrix @ x), "Mat.mult", seconds(multiply), "SciPy's")


def submatrices() -> None:
    matrix, free = system().whole.gram, system().free
    theirs = as_petsc(matrix)
    kept = PETSc.IS().createGeneral(np.flatnonzero(free).astype(PETSc.IntType), COMM)
    times = seconds(lambda: matrix[free][:, free]), seconds(lambda: theirs.createSubMatrix(kept))
    row("the submatrix of the free unknowns", times[0], "createSubMatrix", times[1], "SciPy's")


COMPARISONS = [
    products,
    submatrices,
    smooth_roots,
    jumps,
    plateaus,
    extrema,
    importing_root_finders,
    mesh_creation,
    uniform_refinement,
    local_refinement,
]

if __name__ == "__main__":
    print("| task | fracfem (ms) | library | library (ms) | note |\n|---|--:|---|--:|---|")
    for comparison in COMPARISONS:
        comparison()
