"""Bounded least squares on the forward model, on one mesh.

`Search.run` has three phases. `_approach` scans the scales, gives each linear unknown a unit, and
gets near the optimum in a rough reduced space. `_optimise` then searches in that space and enlarges
it, until that changes nothing. `_reweighted` repeats this with each column weighted by its noise.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from fracfem._driver.run import Run
from fracfem._errors import InputError, SolverError
from fracfem._fit.forward import Forward
from fracfem._fit.measurements import Measurements
from fracfem._fit.nonlinear import NonlinearForward
from fracfem._fit.result import statistics
from fracfem._fit.unknowns import Unknown
from fracfem._types import Array

_log = logging.getLogger("fracfem")

_INVALID = 1e50  # the residual where the model is not valid, so that the optimiser steps back
_SCAN_DECADES, _DEAR_SCAN_DECADES = 4, 2  # on either side; fewer if each trial is a new solve
_AS_GOOD = 1.2  # of scanned values that are this close to the best, the nearest is taken
_DIFFERENCE_STEP = 1e-4  # balances the solves' noise, 1e-9 / step, against step^2
_ROUGH_PRECISION, _INTERIM_PRECISION, _PRECISION = 1e-2, 1e-3, 1e-9  # of the coordinates
_SAME_COST = 1e-8  # relative; a step that gains less is about a thousandth of a standard error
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
_SATURATED = 0.6  # half a step has half the effect, unless the step is far too long
_UNIT_DECADES = -60, 40  # in which a unit is sought; they span SI units
_MOST_RESCALINGS = 3
# Columns are weighted by their residuals again while that lowers the AIC by more than the first.
_WORTH_REWEIGHTING, _MOST_REWEIGHTINGS, _LINEAR_REWEIGHTINGS = 0.1, 5, 30
_SAME_SLOPE = 1e-3  # a Jacobian whose columns change by a smaller share has been right
# In the coordinates: a local space steers so far from where it was grown, and is trusted so far.
_LOCAL_REACH, _ROUGH_REACH = np.log(30), 0.5
_MOST_APPROACHES, _MOST_HALVINGS = 10, 3
_MOST_FENCES, _BISECTIONS = 8, 10  # the latter find an edge to 1e-3 of a difference step


@dataclass(frozen=True)
class Optimum:
    """`jacobian` and `residuals` are weighted, and the former is by the unknowns' coordinates."""

    unknowns: list[Unknown]
    coordinates: Array
    jacobian: Array
    residuals: Array
    weights: Array
    run: Run
    predicted: Array
    converged: bool
    at_edge: tuple[str, ...]  # the unknowns that the model's validity holds back

    @property
    def values(self) -> dict[str, float]:
        return {u.name: u.value(c) for u, c in zip(self.unknowns, self.coordinates)}

    @property
    def is_clear(self) -> bool:
        """Whether the data determine it well enough for a search on another mesh to start here."""
        errors = statistics(self.jacobian, self.residuals)[0]
        return self.converged and not self.at_edge and bool(np.all(errors < 1))


class Search:
    def __init__(
        self, forward: Forward | NonlinearForward, unknowns: list[Unknown], data: Measurements
    ) -> None:
        self._forward, self._unknowns, self._data = forward, unknowns, data
        self._used, self._weights = data.weights > 0, data.weights
        # For the unknowns whose latest difference step left the valid region, where it ended.
        self._blocked: dict[int, float] = {}
        self._precision = _PRECISION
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

    def _weighted(self, predicted: Array) -> Array:
        with np.errstate(all="ignore"):
            misfit = (predicted - self._data.values) * self._weights
        if len(wrong := np.argwhere(self._used & ~np.isfinite(misfit))):
            t, name = self._data.times[wrong[0, 0]], self._data.names[wrong[0, 1]]
            if t == 0 and name.startswith("flux:"):
                raise InputError(
                    "data: a flux is measured at t = 0, where it is infinite; remove it"
                )
            raise InputError(
                f"data: the model's {name} is not a finite number at t = {t:.6g}; remove that "
                "measurement, or start from other values"
            )
        return misfit[self._used]

    def _residuals_at(self, values: dict[str, float], frozen: bool = True) -> Array:
        try:
            residuals = self._weighted(self._forward.predict(values, frozen))
        except (InputError, SolverError):  # such as a negative coefficient, or an overflow
            return np.full(np.count_nonzero(self._used), _INVALID)
        return np.clip(residuals, -_INVALID, _INVALID)

    def _residuals(self, coordinates: Array, frozen: bool = True) -> Array:
        return self._residuals_at(self._values(coordinates), frozen)

    def _is_valid(self, coordinates: Array) -> bool:
        return not np.all(self._residuals(coordinates) == _INVALID)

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
        (low, high), decade, stride = _UNIT_DECADES, np.log10(unknown.unit), 1
        while high - low > 1 / 2:
            step = np.copysign(min(_TRIAL_STEP * 10**decade, abs(room)), room)
            effect = np.linalg.norm(
                self._residuals_at(values | {unknown.name: value + step}) - here
            )
            if _WEAK < effect / misfit < _STRONG:
                half = self._residuals_at(values | {unknown.name: value + step / 2}) - here
                if np.linalg.norm(half) > _SATURATED * effect:
                    effect = np.inf
            if _WEAK < effect / misfit < _STRONG:
                same = decade == np.log10(unknown.unit)
                return unknown if same else replace(unknown, start=value, unit=10**decade)
            if effect / misfit <= _WEAK and step == room:
                break
            low, high = (decade, high) if effect / misfit <= _WEAK else (low, decade)
            stride *= 2  # an absurd trial can spoil the reduced space, so they move out by degrees
            decade = np.clip((low + high) / 2, decade - stride, decade + stride)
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

    def _jacobian(self, coordinates: Array, frozen: bool = True) -> Array:
        """Central differences whose steps, unlike SciPy's, do not shrink near a coordinate of 0."""
        columns, self._blocked = [], {}
        for index, step in enumerate(np.diag(_DIFFERENCE_STEP * np.maximum(1, abs(coordinates)))):
            points = [np.clip(coordinates + s, *self._bounds) for s in (step, -step)]
            ends = [self._residuals(point, frozen) for point in points]
            for i in (0, 1):
                if np.all(ends[i] == _INVALID):  # one-sided at the edge of the valid region
                    self._blocked[index] = points[i][index]
                    points[i], ends[i] = coordinates, self._residuals(coordinates, frozen)
            columns.append((ends[0] - ends[1]) / ((points[0] - points[1]).sum() or 1))
        return np.transpose(columns)

    def _within(self, bounds: Array, coordinates: Array, precision: float) -> OptimizeResult:
        return least_squares(
            self._residuals, np.clip(coordinates, *bounds), self._jacobian, bounds,
            xtol=precision, ftol=max(precision / 10, _SAME_COST), gtol=_FLAT,
            max_nfev=_EVALUATIONS * len(coordinates),
        )  # fmt: skip

    def _least_squares(
        self, coordinates: Array, precision: float, reach: float = np.inf
    ) -> OptimizeResult:
        """Steps that leave the valid region only get shorter, so a search can stick at its edge.

        It goes on with the edge as a bound, along which it can slide, and then without it.
        No logarithm moves by more than `reach`.
        """
        reaches = np.array([reach if u.logarithmic else np.inf for u in self._unknowns])
        bounds = np.clip(self._bounds, coordinates - reaches, coordinates + reaches)
        found = self._within(bounds, coordinates, precision)
        for _ in range(_MOST_FENCES):
            if not self._blocked:
                break
            along = self._within(self._fenced(bounds.copy(), found.x), found.x, precision)
            found, before = self._within(bounds, along.x, precision), found.cost
            if found.cost > (1 - _UNCHANGED) * before:
                break
        return found

    def _fenced(self, bounds: Array, coordinates: Array) -> Array:
        """The bounds, moved in to the edges that the latest Jacobian has met."""
        for index, outside in self._blocked.items():
            point, inside = coordinates.copy(), coordinates[index]
            upper = int(outside > inside)
            for _ in range(_BISECTIONS):
                point[index] = middle = (inside + outside) / 2
                inside, outside = (middle, outside) if self._is_valid(point) else (inside, middle)
            if inside != bounds[1 - upper, index]:
                bounds[upper, index] = inside
        return bounds

    def _grow_roughly(self, coordinates: Array) -> float:
        """Make the reduced space good enough to steer by at these coordinates. Give the misfit."""
        predicted = self._forward.solve(self._values(coordinates), rough=True)[1]
        return float(np.linalg.norm(self._weighted(predicted)))

    def _checked(self, start: Array, misfit: float, end: Array) -> tuple[Array, float]:
        """A local space can mislead, so a move that raises the true misfit is shortened."""
        for _ in range(_MOST_HALVINGS):
            with suppress(InputError, SolverError):
                if (found := self._grow_roughly(end)) <= _AS_GOOD * misfit:
                    return end, found
            end = (start + end) / 2
        return start, self._grow_roughly(start)

    def _approach(self, coordinates: Array) -> Array:
        """Get near the optimum without making the reduced space accurate on the way."""
        forward = self._forward
        self._grow_roughly(coordinates)
        coordinates = self._off_zero(coordinates)
        misfit = float(np.linalg.norm(self._residuals(coordinates)))
        scanned = self._scan(coordinates)
        if forward.is_local:
            scanned, misfit = self._checked(coordinates, misfit, scanned)
        elif forward.grows:
            self._grow_roughly(scanned)
        coordinates = scanned if (rescaled := self._find_units(scanned)) is None else rescaled
        for _ in range(_MOST_APPROACHES if forward.grows else 0):
            before, reach = coordinates, _LOCAL_REACH if forward.is_local else np.inf
            coordinates = self._least_squares(before, _ROUGH_PRECISION, reach).x
            if not forward.is_local or np.abs(coordinates - before).max() < _ROUGH_REACH:
                break
            coordinates, misfit = self._checked(before, misfit, coordinates)
        return coordinates

    def _optimise(self, coordinates: Array) -> Optimum:
        """Optimise in the reduced space, until enlarging it at the optimum changes nothing."""
        for _ in range(_MOST_SEARCHES):
            found = self._least_squares(coordinates, self._precision)
            coordinates, jacobian = found.x, found.jac
            run, predicted = self._forward.solve(self._values(coordinates))
            misfit, noise = np.linalg.norm(found.fun), _NOISE * np.sqrt(len(found.fun))
            _log.info("fitting: misfit %.3e", misfit)
            change = np.linalg.norm(self._weighted(predicted) - found.fun)
            settled = change <= max(_UNCHANGED * misfit, noise)
            if self._forward.is_local:
                jacobian = self._jacobian(coordinates, not self._forward.lacks_derivatives)
                changes, sizes = np.linalg.norm([jacobian - found.jac, jacobian], axis=1)
                settled &= np.all(changes <= _SAME_SLOPE * sizes + noise / _DIFFERENCE_STEP)
            if settled:
                break
        at_edge = tuple(self._unknowns[index].name for index in self._blocked)
        return Optimum(
            self._unknowns, coordinates, jacobian, found.fun, self._weights, run, predicted,
            bool(settled and found.success), at_edge,
        )  # fmt: skip

    def _with_units(self, best: Optimum) -> Optimum:
        """Search again while the optimum lies where the units no longer suit."""
        for _ in range(_MOST_RESCALINGS):
            if (rescaled := self._find_units(best.coordinates)) is None:
                break
            best = self._optimise(rescaled)
        return best

    def _reweighted(self, best: Optimum) -> Optimum:
        """Weight each column by its own noise. Repeated, this maximises the likelihood.

        Most of the repeats are made on the linearised model, where they need no solve.
        """
        for repeat in range(_MOST_REWEIGHTINGS):
            residuals = best.residuals / best.weights[self._used]
            if self._weigh_by(residuals) < _WORTH_REWEIGHTING and repeat:
                break
            free = np.abs(self._bounds - best.coordinates).min(axis=0) > _DIFFERENCE_STEP
            free[list(self._blocked)] = False
            slopes = best.jacobian[:, free] / best.weights[self._used, None]
            for _ in range(_LINEAR_REWEIGHTINGS):
                weights = self._weights[self._used]
                step = np.linalg.lstsq(slopes * weights[:, None], residuals * weights, _NOISE)[0]
                self._weigh_by(residuals - slopes @ step)
            best = self._optimise(best.coordinates)
        return best

    def _weigh_by(self, residuals: Array) -> float:
        """Take these unweighted residuals as the noise. Give how much that lowers the AIC."""
        noise, before = np.zeros(self._used.shape), self._weights[self._used]
        noise[self._used] = np.abs(residuals) + _LEAST_NOISE * self._spread[self._used]
        self._rescale(noise, each=True)
        variances = (before / self._weights[self._used]) ** 2
        return float(np.log(variances.mean() / variances).sum())

    def run(self, start: dict[str, float], near: bool = False, final: bool = True) -> Optimum:
        """A start is `near` if it is the optimum on another mesh, and determined there.

        An optimum that is not `final` serves only to choose a mesh.
        """
        coordinates = np.array([u.coordinate(start[u.name]) for u in self._unknowns])
        self._precision = _PRECISION if final else _INTERIM_PRECISION
        if not near:
            coordinates = self._approach(coordinates)
        if near or self._forward.grows:
            self._forward.solve(self._values(coordinates))
        best = self._with_units(self._optimise(coordinates))
        counts = self._used.sum(axis=0)
        if not self._data.scaled and len(counts) > 1 and counts.min() >= _SPARE_ROWS + len(start):
            best = self._with_units(self._reweighted(best))
        return replace(best, run=self._forward.unscaled(best.values, best.run)) if final else best
