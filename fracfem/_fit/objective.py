"""SciPy's bounded least squares, for a model that may not be valid everywhere in the bounds."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from fracfem._fit.misfit import INVALID, Misfit
from fracfem._fit.unknowns import Unknown
from fracfem._types import Array

DIFFERENCE_STEP = 1e-4  # balances the solves' noise, 1e-9 / step, against step^2
_SAME_COST = 1e-8  # relative; a step that gains less is about a thousandth of a standard error
_FLAT = 1e-14  # a gradient that is rounding; data without noise have small ones too
_EVALUATIONS = 60  # for each parameter, in one search
# Edges of the valid region become bounds so many times, while that lowers the cost by this share.
_MOST_EDGES, _WORTH_SLIDING = 8, 1e-4
_BISECTIONS = 10  # they find an edge to 1e-3 of a difference step

# By the index of each unknown whose difference step left the valid region: where that step ended.
type Blocked = dict[int, float]


@dataclass(frozen=True)
class Objective:
    """The misfit as a function of the unknowns' coordinates."""

    misfit: Misfit
    unknowns: list[Unknown]

    @property
    def bounds(self) -> Array:
        """[lower or upper, unknown]."""
        return np.array([(u.coordinate(u.low), u.coordinate(u.high)) for u in self.unknowns]).T

    def values(self, coordinates: Array) -> dict[str, float]:
        return {u.name: u.value(c) for u, c in zip(self.unknowns, coordinates)}

    def coordinates(self, values: dict[str, float]) -> Array:
        return np.array([u.coordinate(values[u.name]) for u in self.unknowns])

    def residuals(self, coordinates: Array, frozen: bool = True) -> Array:
        return self.misfit.at(self.values(coordinates), frozen)

    def jacobian(self, coordinates: Array, frozen: bool = True) -> tuple[Array, Blocked]:
        """Central differences whose steps, unlike SciPy's, do not shrink near a coordinate of 0."""
        columns = []
        blocked: Blocked = {}
        for index, step in enumerate(np.diag(DIFFERENCE_STEP * np.maximum(1, abs(coordinates)))):
            points = [np.clip(coordinates + s, *self.bounds) for s in (step, -step)]
            ends = [self.residuals(point, frozen) for point in points]
            for i in (0, 1):
                if np.all(ends[i] == INVALID):  # one-sided at the edge of the valid region
                    blocked[index] = points[i][index]
                    points[i], ends[i] = coordinates, self.residuals(coordinates, frozen)
            columns.append((ends[0] - ends[1]) / ((points[0] - points[1]).sum() or 1))
        return np.transpose(columns), blocked

    def minimise(
        self, coordinates: Array, precision: float, reach: float = np.inf
    ) -> tuple[OptimizeResult, Blocked]:
        """Steps that leave the valid region only get shorter, so a search can stick at its edge.

        It goes on with the edge as a bound, along which it can slide, and then without it.
        No logarithm moves by more than `reach`.
        """
        reaches = np.array([reach if u.logarithmic else np.inf for u in self.unknowns])
        bounds = np.clip(self.bounds, coordinates - reaches, coordinates + reaches)
        found, blocked = self._least_squares(bounds, coordinates, precision)
        for _ in range(_MOST_EDGES):
            if not blocked:
                break
            before = found.cost
            narrower = self._up_to_edges(bounds, found.x, blocked)
            along = self._least_squares(narrower, found.x, precision)[0]
            found, blocked = self._least_squares(bounds, along.x, precision)
            if found.cost > (1 - _WORTH_SLIDING) * before:
                break
        return found, blocked

    def _least_squares(
        self, bounds: Array, coordinates: Array, precision: float
    ) -> tuple[OptimizeResult, Blocked]:
        """SciPy's result, and what blocked its last Jacobian."""
        blocked: Blocked = {}

        def jacobian(point: Array) -> Array:
            nonlocal blocked
            matrix, blocked = self.jacobian(point)
            return matrix

        found = least_squares(
            self.residuals, np.clip(coordinates, *bounds), jacobian, bounds,
            xtol=precision, ftol=max(precision / 10, _SAME_COST), gtol=_FLAT,
            max_nfev=_EVALUATIONS * len(coordinates),
        )  # fmt: skip
        return found, blocked

    def _up_to_edges(self, bounds: Array, coordinates: Array, blocked: Blocked) -> Array:
        """The bounds, moved in to the edges of the valid region."""
        lower, upper = bounds.copy()
        for index, outside in blocked.items():
            point = coordinates.copy()
            inside = coordinates[index]
            moved, opposite = (upper, lower) if outside > inside else (lower, upper)
            for _ in range(_BISECTIONS):
                point[index] = middle = (inside + outside) / 2
                if np.all(self.residuals(point) == INVALID):
                    outside = middle
                else:
                    inside = middle
            if inside != opposite[index]:
                moved[index] = inside
        return np.array([lower, upper])
