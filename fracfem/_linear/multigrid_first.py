"""Geometric multigrid for as long as it is the cheaper, and then another solver."""

import logging
from collections.abc import Callable

from scipy.sparse import csr_array

from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError
from fracfem._linear.costs import Costs, as_single_solves
from fracfem._linear.interface import LinearSolver
from fracfem._linear.multigrid import MultigridSolver
from fracfem._types import Array

_log = logging.getLogger("fracfem")

_CHECK = 1e-2  # the fallback has a tolerance of its own, so this only has to catch a failure


class MultigridFirst:
    """A `LinearSolver` that turns to the `fallback` for good if multigrid stalls.

    If it `watches_cost`, it also does once the cycles with one matrix have cost more than a
    factorisation would have. So it takes at most about twice the better time in all.
    """

    def __init__(
        self, layout: Layout, fallback: Callable[[], LinearSolver], watches_cost: bool
    ) -> None:
        self._multigrid = MultigridSolver(layout)
        self._solver: LinearSolver = self._multigrid
        self._fallback = fallback
        self._costs = Costs(layout) if watches_cost else None
        self._steps = 0.0  # with this matrix, counted as for one load

    @property
    def direct(self) -> bool:
        return self._solver.direct

    @property
    def complex_shifts(self) -> bool:
        return self._solver.complex_shifts

    @property
    def follows_tolerance(self) -> bool:
        return self._solver.follows_tolerance

    @property
    def setup_cost(self) -> float:
        return self._solver.setup_cost

    def set_matrix(self, matrix: csr_array) -> None:
        if self._solver is not self._multigrid:
            self._solver.set_matrix(matrix)
            return
        self._steps = 0
        try:
            self._multigrid.set_matrix(matrix)
        except SolverError:
            self._give_up("could not be set up")

    def solve(self, loads: Array, tolerance: float) -> Array:
        if self._solver is self._multigrid and self._dearer_than_factorising():
            self._give_up("has become the dearer")
        if self._solver is self._multigrid:
            self._steps += as_single_solves(len(loads))
            try:
                return self._multigrid.solve(loads, tolerance)
            except SolverError:
                self._give_up("has stalled")
        return self._solver.solve(loads, max(tolerance, _CHECK))

    def _dearer_than_factorising(self) -> bool:
        costs = self._costs
        return costs is not None and self._multigrid.cycles > costs.factorised(self._steps)

    def _give_up(self, reason: str) -> None:
        _log.info("geometric multigrid %s", reason)
        matrix = self._multigrid.matrix()
        self._multigrid.close()
        self._solver = self._fallback()
        self._solver.set_matrix(matrix)

    def close(self) -> None:
        self._solver.close()
