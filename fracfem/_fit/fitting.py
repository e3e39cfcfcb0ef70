"""Bounded least squares on the forward model."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack, cast

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from fracfem import _checks
from fracfem._data.datum import FieldData
from fracfem._driver import meshing
from fracfem._driver.evolution import Evolution, Result
from fracfem._driver.model import Model
from fracfem._driver.report import solution_of
from fracfem._driver.request import ACCURACY, Options
from fracfem._driver.system import System
from fracfem._driver.tolerance import adapt
from fracfem._errors import AccuracyWarning, InputError
from fracfem._fit.forward import Forward
from fracfem._fit.measurements import MeasuredData, Measurements, read_measurements
from fracfem._fit.result import Fit, statistics
from fracfem._fit.unknowns import Unknown, changed, choose_unknowns
from fracfem._parallel import from_root, one_thread
from fracfem._problem import Problem
from fracfem._types import Array, ProbePoints, Times

_log = logging.getLogger("fracfem")

_FIRST_TOLERANCE = 1e-3  # of the mesh on which the optimum is found roughly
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
_LEAST_NOISE = 1e-6  # relative, so that an exact column does not get all the weight
_AT_BOUND = 1e-5  # in the coordinates
_TIED = 0.9999  # a correlation at which fixing one parameter would shrink the other's error 70-fold


class FitOptions(Options, total=False):
    """`times` and `exact` are let through, so that a problem file's options can be passed."""

    times: Times
    exact: FieldData | None


def fit(
    problem: Problem,
    data: MeasuredData,
    vary: Sequence[str] | str,
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    probes: ProbePoints = (),
    tolerance: float | None = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """Fit parameters to measurements by least squares.

    Args:
        problem: Gives the starting values.
        data: A CSV file or a mapping, with `t` and any of `total`, `probe1`, ..., `flux:NAME`,
            and optionally `weight` or `sigma:COLUMN`. NaN is a missing value.
        vary: Any of `alpha`, `diffusivity`, `reaction`, `tempering`, the terms' `weight1`,
            `alpha1`, ..., and the names in `parameters`.
        bounds: The lowest and highest value, by name.
        probes: The points of the columns `probe1`, `probe2`, ...
        tolerance: As for `solve`.
        **options: Those of `Model`. `times` and `exact` are not used.

    Returns:
        The parameters with their standard errors, and the solution that they give.

    Example:
        >>> inflow = {"default": ff.Neumann("q")}
        >>> problem = ff.Problem(ff.lshape(), alpha=1, parameters={"q": 1}, boundary=inflow)
        >>> result = ff.fit(problem, {"t": [1, 2, 3], "total": [4.1, 7.9, 12]}, "q", h=0.5)
        >>> round(result.parameters["q"], 2)
        0.5
    """
    options.pop("times", None)
    options.pop("exact", None)
    comm = meshing.communicator(problem, options.get("comm"))
    unknowns = choose_unknowns(problem, vary, bounds)
    count = len(probes) if _checks.is_list(probes) else 0
    sides = [condition.name for condition in problem._equation.conditions]
    measured = from_root(comm, lambda: read_measurements(data, count, sides))
    if np.count_nonzero(measured.weights) < len(unknowns):
        raise InputError("data: has fewer measurements than there are parameters; vary fewer")
    start = np.array([u.coordinate(u.start) for u in unknowns])
    with one_thread():
        if tolerance is None:
            evolution = Model(problem, **cast(Options, options))._evolution
            result = _Fitter(problem, evolution, unknowns, measured, probes).run(start)
        else:
            result = _fit_to_tolerance(problem, unknowns, measured, probes, tolerance, options)
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def _fit_to_tolerance(
    problem: Problem,
    unknowns: list[Unknown],
    data: Measurements,
    probes: Any,
    tolerance: float,
    options: Any,
) -> Fit:
    """The right mesh depends on the answer: fit roughly, adapt to that fit, and fit again."""
    coordinates = np.array([u.coordinate(u.start) for u in unknowns])
    for aim in (max(_checks.number("tolerance", tolerance, above=0), _FIRST_TOLERANCE), tolerance):
        current = changed(problem, unknowns, coordinates, scaled=False)[0]
        best = adapt(current, data.times, probes, aim, options)
        settings = replace(
            best.evolution.settings, accuracy=min(best.evolution.settings.accuracy, ACCURACY)
        )
        system = System(best.evolution.system.space, problem._equation, settings.effort)
        evolution = Evolution(system, problem._equation, settings)
        result = _Fitter(problem, evolution, unknowns, data, probes).run(coordinates)
        coordinates = np.array([u.coordinate(result.parameters[u.name]) for u in unknowns])
    solution = replace(result.solution, error_estimate=best.estimate, tolerance_met=best.met)
    messages = tuple(dict.fromkeys([*result.warnings, *best.result.warnings]))
    return replace(result, solution=solution, warnings=messages)


class _Fitter:
    def __init__(
        self,
        problem: Problem,
        evolution: Evolution,
        unknowns: list[Unknown],
        data: Measurements,
        probes: Any,
    ) -> None:
        self._problem, self._unknowns, self._data = problem, unknowns, data
        self._forward = Forward(problem, evolution, unknowns, data, probes)
        self._used = data.weights > 0
        self._bounds = np.array([(u.coordinate(u.low), u.coordinate(u.high)) for u in unknowns]).T
        self._weights = data.weights
        # Columns may be in different units; until their noise is known, their sizes stand for it.
        self._rescale(np.nan_to_num(data.values), each=not data.scaled)

    def _rescale(self, values: Array, each: bool) -> None:
        """Divide the weights by the columns' weighted sizes, and give the data a size of 1."""

        def sizes(of: Array) -> Array:
            return np.sqrt(((of * self._weights) ** 2).sum(0) / np.maximum(self._used.sum(0), 1))

        if each:
            self._weights = self._weights / np.where(sizes(values) > 0, sizes(values), 1)
        self._weights = self._weights / (sizes(np.nan_to_num(self._data.values)).max() or 1)

    def _weighted(self, result: Result) -> Array:
        misfit = (self._forward.predicted(result) - self._data.values) * self._weights
        if not np.isfinite(misfit[self._used]).all():
            raise InputError("data: a flux is measured at t = 0, where it is infinite; remove it")
        return misfit[self._used]

    def _residuals(self, coordinates: Array) -> Array:
        try:
            return self._weighted(self._forward.solve(coordinates, frozen=True))
        except InputError:  # such as a negative coefficient; the optimiser then steps back
            return np.full(np.count_nonzero(self._used), _INVALID)

    def _scan(self, coordinates: Array) -> Array:
        """Far from the data the misfit is flat, so try each scale over some powers of ten."""
        decades = _SCAN_DECADES if self._forward.reusable else _DEAR_SCAN_DECADES
        steps = np.log(10) * np.array(sorted(range(-decades, decades + 1), key=abs))
        for i in np.flatnonzero([u.logarithmic for u in self._unknowns]):
            trials = np.clip(
                coordinates + np.outer(steps, np.eye(len(coordinates))[i]), *self._bounds
            )
            costs = np.array([np.linalg.norm(self._residuals(trial)) for trial in trials])
            coordinates = trials[np.argmax(costs <= _AS_GOOD * costs.min())]
        return coordinates

    def _jacobian(self, coordinates: Array) -> Array:
        """Central differences whose steps, unlike SciPy's, do not shrink near a coordinate of 0."""
        columns = []
        for step in np.diag(_DIFFERENCE_STEP * np.maximum(1, np.abs(coordinates))):
            ahead, behind = (np.clip(coordinates + s, *self._bounds) for s in (step, -step))
            rise = self._residuals(ahead) - self._residuals(behind)
            columns.append(rise / (ahead - behind).sum())
        return np.transpose(columns)

    def _least_squares(self, coordinates: Array, precision: float) -> OptimizeResult:
        return least_squares(
            self._residuals, coordinates, self._jacobian, self._bounds,
            xtol=precision, ftol=precision / 10, gtol=_FLAT,
            max_nfev=_EVALUATIONS * len(coordinates),
        )  # fmt: skip

    def _approach(self, coordinates: Array) -> Array:
        """Get near the optimum without making the reduced space accurate on the way."""
        self._weighted(self._forward.solve(coordinates, rough=True))
        coordinates = self._scan(coordinates)
        if self._forward.reusable:
            self._forward.solve(coordinates, rough=True)
            coordinates = self._least_squares(coordinates, _ROUGH_PRECISION).x
            self._forward.solve(coordinates)
        return coordinates

    def _optimise(self, coordinates: Array) -> tuple[OptimizeResult, Result, bool]:
        """Optimise in the reduced space, until enlarging it at the optimum changes nothing."""
        for _ in range(_MOST_SEARCHES):
            found = self._least_squares(coordinates, _PRECISION)
            coordinates, result = found.x, self._forward.solve(found.x)
            _log.info("fitting: misfit %.3e", np.linalg.norm(found.fun))
            change = np.linalg.norm(self._weighted(result) - found.fun)
            if change <= max(
                _UNCHANGED * np.linalg.norm(found.fun), _NOISE * np.sqrt(len(found.fun))
            ):
                return found, result, bool(found.success)
        return found, result, False

    def run(self, start: Array) -> Fit:
        found, result, converged = self._optimise(self._approach(start))
        counts = self._used.sum(axis=0)
        if not self._data.scaled and len(counts) > 1 and counts.min() >= _SPARE_ROWS + len(start):
            values = np.nan_to_num(self._data.values)
            noise = np.abs(self._forward.predicted(result) - values) + _LEAST_NOISE * np.abs(values)
            self._rescale(np.where(self._used, noise, 0), each=True)
            found, result, converged = self._optimise(found.x)
        return self._report(found, result, converged)

    def _report(self, found: OptimizeResult, result: Result, converged: bool) -> Fit:
        errors, correlations, student = statistics(found.jac, found.fun)
        messages = (
            [] if converged else ["the fit did not converge; start nearer or vary fewer parameters"]
        )
        values, spreads, intervals = {}, {}, {}
        for u, x, error, low, high in zip(self._unknowns, found.x, errors, *self._bounds):
            values[u.name], spreads[u.name] = u.value(x), float(error * u.slope(x))
            reach = (max(low, x - student * error), min(high, x + student * error))
            intervals[u.name] = (u.value(reach[0]), u.value(reach[1]))
            if not spreads[u.name] < abs(values[u.name]):
                messages.append(
                    f"the data do not determine {u.name}: its standard error is "
                    f"{spreads[u.name]:.2g}; fix it or another parameter, or measure more"
                )
            elif min(x - low, high - x) < _AT_BOUND:
                messages.append(
                    f"{u.name} ended at its bound {values[u.name]:.6g}, so its standard error "
                    "is only a guide"
                )
        for i, j in zip(*np.nonzero(np.triu(np.abs(correlations) > _TIED, 1))):
            a, b = self._unknowns[i].name, self._unknowns[j].name
            messages.append(
                f"the data hardly tell {a} from {b}: their correlation is {correlations[i, j]:.5f}"
            )
        data, forward = self._data, self._forward
        problem = changed(self._problem, self._unknowns, found.x, scaled=False)[0]
        solution = solution_of(
            problem, forward.evolution.system, data.times, forward.points, result, None
        )
        fitted = forward.predicted(result)
        return Fit(
            parameters=values,
            standard_errors=spreads,
            intervals=intervals,
            correlations=correlations,
            rms=float(np.sqrt(np.mean((data.values - fitted)[self._used] ** 2))),
            residuals=dict(zip(data.names, (data.values - fitted).T)),
            converged=converged,
            warnings=(*messages, *solution.warnings),
            solution=solution,
            _fitted=dict(zip(data.names, fitted.T)),
        )
