"""Bounded least squares on the forward model, on one mesh."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from fracfem._driver.run import Run
from fracfem._errors import InputError, SolverError
from fracfem._fit.forward import Forward, predicted
from fracfem._fit.measurements import Measurements
from fracfem._fit.unknowns import Unknown
from fracfem._types import Array

_log = logging.getLogger("fracfem")

_INVALID = 1e50  # the residual where the model is not valid, so that the optimiser steps back
_SCAN_DECADES, _DEAR_SCAN_DECADES = 4, 2  # on either side; fewer if each trial is a new solve
_AS_GOOD = 1.2  # of scanned values that are this close to the best, the nearest is taken
_DIFFERENCE_STEP = 1e-4  # balances the solves' noise, 1e-9 / step, against step^2
_ROUGH_PRECISION, _PRECISION = 1e-2, 1e-9  # of the coordinates
_FLAT = 1e-14  # a gradient that is rounding; data without noise have small ones too
_EVALUATIONS = 60  # for each parameter, in one search
_MOST_SEARCHES = 8
# The space is large enough if testing it changes the residuals by this share, or by rounding.
_UNCHANGED, _NOISE = 1e-4, 1e-8
_SPARE_ROWS = 4  # beyond the parameters, that a column needs for its noise to be estimated
_LEAST_NOISE = 1e-6  # of the data's spread, so that an exact column does not get all the weight
_LEAST_SPREAD = 1e-9  # of the data's size; constant data have this spread
# A unit suits a parameter if a trial step changes the predictions by a share of the misfit that is
# neither weak nor strong.
# It is then small enough to be linear, and far above the solves' noise.
_TRIAL_STEP, _WEAK, _STRONG = 0.1, 1e-4, 0.3
_UNIT_DECADES = -60, 40  # in which a unit is sought; they span SI units
_MOST_RESCALINGS = 3


@dataclass(frozen=True)
class Optimum:
    """`jacobian` and `residuals` are weighted, and the former is by the unknowns' coordinates."""

    unknowns: list[Unknown]
    coordinates: Array
    jacobian: Array
    residuals: Array
    weights: Array
    run: Run
    converged: bool

    @property
    def values(self) -> dict[str, float]:
        return {u.name: u.value(c) for u, c in zip(self.unknowns, self.coordinates)}


class Search:
    def __init__(self, forward: Forward, unknowns: list[Unknown], data: Measurements) -> None:
        self._forward, self._unknowns, self._data = forward, unknowns, data
        self._used, self._weights = data.weights > 0, data.weights
        # A background says nothing of the parameters, so the data count by their spread.
        values = np.where(self._used, data.values, 0)
        means = values.sum(axis=0) / np.maximum(self._used.sum(axis=0), 1)
        spread = np.where(np.ptp(np.where(self._used, values, means), axis=0) > 0, means, 0)
        self._spread = np.abs(values - spread) + _LEAST_SPREAD * np.abs(values)
        # Columns may be in different units; until their noise is known, their spread stands for it.
        self._rescale(self._spread, each=not data.scaled)

    def _rescale(self, sizes: Array, each: bool) -> None:
        """Divide the weights by the columns' weighted `sizes`, and give the data a spread of 1."""

        def rms(of: Array) -> Array:
            return np.sqrt(((of * self._weights) ** 2).sum(0) / np.maximum(self._used.sum(0), 1))

        if each:
            self._weights = self._weights / np.where(rms(sizes) > 0, rms(sizes), 1)
        self._weights = self._weights / (rms(self._spread).max() or 1)

    @property
    def _bounds(self) -> Array:
        return np.array([(u.coordinate(u.low), u.coordinate(u.high)) for u in self._unknowns]).T

    def _values(self, coordinates: Array) -> dict[str, float]:
        return {u.name: u.value(c) for u, c in zip(self._unknowns, coordinates)}

    def _weighted(self, run: Run) -> Array:
        misfit = (predicted(run, self._data) - self._data.values) * self._weights
        if not np.isfinite(misfit[self._used]).all():
            raise InputError("data: a flux is measured at t = 0, where it is infinite; remove it")
        return misfit[self._used]

    def _residuals_at(self, values: dict[str, float]) -> Array:
        try:
            residuals = self._weighted(self._forward.solve(values, frozen=True))
        except (InputError, SolverError):  # such as a negative coefficient, or an overflow
            return np.full(np.count_nonzero(self._used), _INVALID)
        return np.clip(residuals, -_INVALID, _INVALID)

    def _residuals(self, coordinates: Array) -> Array:
        return self._residuals_at(self._values(coordinates))

    def _find_units(self, coordinates: Array) -> Array | None:
        """Give the linear unknowns units that suit the problem here. None if they have them."""
        values, found = self._values(coordinates), list(self._unknowns)
        linear = [i for i, u in enumerate(found) if not u.logarithmic]
        here = self._residuals_at(values) if linear else np.empty(0)
        for i in linear:
            found[i] = self._with_unit(found[i], values, here) or found[i]
        if found == self._unknowns:
            return None
        self._unknowns = found
        return np.array([u.coordinate(values[u.name]) for u in found])

    def _with_unit(self, unknown: Unknown, values: dict[str, float], here: Array) -> Unknown | None:
        """A start of 0 gives no scale, and another may be far off. So bisect in log(unit)."""
        value, misfit = values[unknown.name], max(np.linalg.norm(here), np.sqrt(len(here)))
        room = max(unknown.high - value, unknown.low - value, key=abs)
        (low, high), decade = _UNIT_DECADES, np.log10(unknown.unit)
        while high - low > 1 / 2:
            step = np.copysign(min(_TRIAL_STEP * 10**decade, abs(room)), room)
            effect = np.linalg.norm(
                self._residuals_at(values | {unknown.name: value + step}) - here
            )
            if _WEAK < effect / misfit < _STRONG:
                same = decade == np.log10(unknown.unit)
                return unknown if same else replace(unknown, start=value, unit=10**decade)
            if effect / misfit <= _WEAK and step == room:
                break
            low, high = (decade, high) if effect / misfit <= _WEAK else (low, decade)
            decade = (low + high) / 2
        return None  # it has no effect here

    def _off_zero(self, coordinates: Array) -> Array:
        """Move parameters off 0 if they have no effect there, as in a product of two of them."""
        values = self._values(coordinates)
        zeros = [u for u in self._unknowns if values[u.name] == 0]
        if len(zeros) < 2:
            return coordinates
        here = self._residuals_at(values)
        idle = [u for u in zeros if self._with_unit(u, values, here) is None]
        for u in idle[1:]:
            values[u.name] = u.unit if u.high >= u.unit else max(u.high / 2, u.low / 2, key=abs)
        return np.array([u.coordinate(values[u.name]) for u in self._unknowns])

    def _scan(self, coordinates: Array) -> Array:
        """Far from the data the misfit is flat, so try each scale over some powers of ten."""
        decades = _SCAN_DECADES if self._forward.reusable else _DEAR_SCAN_DECADES
        steps = np.log(10) * np.array(sorted(range(-decades, decades + 1), key=abs))
        for unknown, direction in zip(self._unknowns, np.eye(len(coordinates))):
            if unknown.logarithmic:
                trials = np.clip(coordinates + np.outer(steps, direction), *self._bounds)
                costs = np.array([np.linalg.norm(self._residuals(trial)) for trial in trials])
                coordinates = trials[np.argmax(costs <= _AS_GOOD * costs.min())]
        return coordinates

    def _jacobian(self, coordinates: Array) -> Array:
        """Central differences whose steps, unlike SciPy's, do not shrink near a coordinate of 0."""
        columns = []
        for step in np.diag(_DIFFERENCE_STEP * np.maximum(1, np.abs(coordinates))):
            points = [np.clip(coordinates + s, *self._bounds) for s in (step, -step)]
            ends = [self._residuals(point) for point in points]
            for i in (0, 1):
                if np.all(ends[i] == _INVALID):  # one-sided at the edge of the valid region
                    points[i], ends[i] = coordinates, self._residuals(coordinates)
            columns.append((ends[0] - ends[1]) / ((points[0] - points[1]).sum() or 1))
        return np.transpose(columns)

    def _least_squares(self, coordinates: Array, precision: float) -> OptimizeResult:
        return least_squares(
            self._residuals, np.clip(coordinates, *self._bounds), self._jacobian, self._bounds,
            xtol=precision, ftol=precision / 10, gtol=_FLAT,
            max_nfev=_EVALUATIONS * len(coordinates),
        )  # fmt: skip

    def _approach(self, coordinates: Array) -> Array:
        """Get near the optimum without making the reduced space accurate on the way."""
        self._weighted(self._forward.solve(self._values(coordinates), rough=True))
        coordinates = self._scan(self._off_zero(coordinates))
        if self._forward.reusable:
            self._forward.solve(self._values(coordinates), rough=True)
        if (rescaled := self._find_units(coordinates)) is not None:
            coordinates = rescaled
        if self._forward.reusable:
            coordinates = self._least_squares(coordinates, _ROUGH_PRECISION).x
            self._forward.solve(self._values(coordinates))
        return coordinates

    def _optimise(self, coordinates: Array) -> Optimum:
        """Optimise in the reduced space, until enlarging it at the optimum changes nothing."""
        for _ in range(_MOST_SEARCHES):
            found = self._least_squares(coordinates, _PRECISION)
            coordinates, run = found.x, self._forward.solve(self._values(found.x))
            misfit = np.linalg.norm(found.fun)
            _log.info("fitting: misfit %.3e", misfit)
            change = np.linalg.norm(self._weighted(run) - found.fun)
            if settled := change <= max(_UNCHANGED * misfit, _NOISE * np.sqrt(len(found.fun))):
                break
        converged = bool(settled and found.success)
        return Optimum(self._unknowns, found.x, found.jac, found.fun, self._weights, run, converged)

    def run(self, start: dict[str, float]) -> Optimum:
        coordinates = np.array([u.coordinate(start[u.name]) for u in self._unknowns])
        best = self._optimise(self._approach(coordinates))
        for _ in range(_MOST_RESCALINGS):
            if (rescaled := self._find_units(best.coordinates)) is None:
                break
            best = self._optimise(rescaled)
        counts = self._used.sum(axis=0)
        if not self._data.scaled and len(counts) > 1 and counts.min() >= _SPARE_ROWS + len(start):
            noise = np.abs(predicted(best.run, self._data) - self._data.values)
            self._rescale(np.where(self._used, noise + _LEAST_NOISE * self._spread, 0), each=True)
            best = self._optimise(best.coordinates)
        return best
