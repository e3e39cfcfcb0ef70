"""The linear solver that suits this PETSc's scalars."""

from scipy.sparse import csr_array

from fracfem._algebra.layout import Layout
from fracfem._linear import options
from fracfem._linear.interface import LinearSolver
from fracfem._linear.petsc import PetscSolver
from fracfem._linear.real import RealScalarSolver
from fracfem._parallel import closing_together
from fracfem._types import Array

_ONE_SOLVE_TOLERANCE = 1e-11  # projections must be well within the default accuracy


def make_solver(
    layout: Layout,
    defaults: options.Options,
    users: options.Options | None = None,
    symmetric: bool = True,
    used: set[str] | None = None,
) -> LinearSolver:
    """See `PetscSolver` for the arguments."""
    kind = PetscSolver if options.COMPLEX else RealScalarSolver
    return kind(layout, defaults, users, symmetric, used)


def solve_once(layout: Layout, matrix: csr_array, chosen: options.Options, loads: Array) -> Array:
    """Solutions [load, unknown] with one real symmetric matrix."""
    if not layout.total:
        return loads.copy()
    with closing_together(PetscSolver(layout, chosen)) as solver:
        solver.set_matrix(matrix)
        return solver.solve(loads, _ONE_SOLVE_TOLERANCE).real
