"""What the rest of fracfem needs of a linear solver."""

from typing import Protocol

from scipy.sparse import csr_array

from fracfem._types import Array


class LinearSolver(Protocol):
    """Solves with one matrix after another, all on one layout. Every call is collective."""

    @property
    def direct(self) -> bool:
        """Whether it solves to rounding."""

    @property
    def complex_shifts(self) -> bool:
        """Whether a complex shift costs it no more than a real one."""

    @property
    def follows_tolerance(self) -> bool:
        """Whether it stops at a solve's tolerance. Otherwise it only checks against it."""

    @property
    def setup_cost(self) -> float:
        """About how many solves a new matrix costs."""

    def set_matrix(self, matrix: csr_array) -> None:
        """Factorise the matrix, or build its preconditioner."""

    def solve(self, loads: Array, tolerance: float) -> Array:
        """Solutions [load, unknown], with relative residuals below `tolerance` or due to rounding.

        Otherwise all ranks raise a SolverError.
        """

    def close(self) -> None:
        """Free the factorisation. `set_matrix` can make a new one."""
