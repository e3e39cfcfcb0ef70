"""Compares solutions of two degrees on one mesh."""

from dataclasses import dataclass

import numpy as np

from fracfem._parallel import summed
from fracfem._space.measure import rule
from fracfem._space.points import in_cells
from fracfem._space.space import Space
from fracfem._types import Array


@dataclass(frozen=True)
class Comparison:
    """L2 norms. The arrays run over the own cells."""

    norm: float  # of the higher degree's solution
    change: float  # of that minus the background
    differences: Array
    unresolved: Array  # of what the low degree cannot represent


class Comparer:
    def __init__(self, low: Space, high: Space) -> None:
        self._low, self._high = low, high
        grid, degree = high.grid, high.quadrature_degree
        points, weights = rule(grid.kind, degree)
        self._tables = [space.element.tabulate(0, points)[0, :, :, 0].T for space in (low, high)]
        coarse = self._tables[0]
        projection = np.linalg.solve(coarse * weights @ coarse.T, coarse * weights).T @ coarse
        self._beyond = self._tables[1] - self._tables[1] @ projection
        blocks = in_cells(grid, np.arange(grid.count), degree)
        self._weights = np.concatenate([np.empty((0, len(points))), *(p.weights for p in blocks)])

    def __call__(self, low: Array, high: Array, background: float) -> Comparison:
        local = self._high.extended(high - background)[self._high.dofs]
        fine = local @ self._tables[1]
        coarse = self._low.extended(low - background)[self._low.dofs] @ self._tables[0]
        squares = [np.vdot(values**2, self._weights) for values in (fine + background, fine)]
        norm, change = np.sqrt(summed(self._high.comm, squares))
        return Comparison(
            norm, change, self._norms(fine - coarse), self._norms(local @ self._beyond)
        )

    def _norms(self, values: Array) -> Array:
        return np.sqrt((values**2 * self._weights).sum(axis=1))
