"""A rough solver for the matrices of time steps, which short steps make well conditioned."""

import math

from scipy.sparse import csr_array

from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError
from fracfem._linear import options
from fracfem._linear.solvers import make_solver
from fracfem._types import Array

# By dimension, the condition number up to which the iteration is the cheaper, and a small residual
# means a small error. In 1D and on small meshes, a factorisation costs next to nothing.
_MOST_CONDITION = {1: 0, 2: 1e3, 3: 3e3}
_LEAST_UNKNOWNS = 2000
_CHECKED_RESIDUAL = 0.3  # in another norm than the iteration's own
_FACTORISATIONS = 20  # that share one ordering


class JacobiFirst:
    """BiCGStab with diagonal scaling where that suffices, and otherwise a factorisation.

    The `users` options always get the latter, which they modify.
    """

    def __init__(self, layout: Layout, users: options.Options, symmetric: bool) -> None:
        defaults = options.factorisation(layout, _FACTORISATIONS, symmetric)
        self._direct = make_solver(layout, defaults, users, symmetric)
        self._iterative = make_solver(layout, options.JACOBI, None, symmetric)
        suited = layout.total >= _LEAST_UNKNOWNS and not users
        self._most_condition = _MOST_CONDITION[layout.dimension] if suited else 0.0
        self._condition = math.inf

    @property
    def _iterates(self) -> bool:
        return self._condition < self._most_condition

    def set_matrix(self, matrix: csr_array, condition: float) -> None:
        """`condition` is about its condition number after diagonal scaling."""
        self._matrix, self._condition = matrix, condition
        (self._iterative if self._iterates else self._direct).set_matrix(matrix)

    def solve(self, load: Array) -> Array:
        """To about 1% or better."""
        if self._iterates:
            try:
                return self._iterative.solve(load[None], _CHECKED_RESIDUAL)[0]
            except SolverError:
                self._most_condition = self._condition / 2
                self._direct.set_matrix(self._matrix)
        return self._direct.solve(load[None], _CHECKED_RESIDUAL)[0]

    def close(self) -> None:
        self._direct.close()
        self._iterative.close()
