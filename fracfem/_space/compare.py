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
    difference: float  # L2 norms
    norm: float
    unresolved: Array  # on each own cell, the L2 norm of what the low degree cannot represent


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

    def __call__(self, low: Array, high: Array) -> Comparison:
        local = self._high.extended(high)[self._high.dofs]
        fine = local @ self._tables[1]
        coarse = self._low.extended(low)[self._low.dofs] @ self._tables[0]
        squares = [np.vdot(values**2, self._weights) for values in (fine - coarse, fine)]
        unresolved = ((local @ self._beyond) ** 2 * self._weights).sum(axis=1)
        difference, norm = np.sqrt(summed(self._high.comm, squares))
        return Comparison(difference, norm, np.sqrt(unresolved))
