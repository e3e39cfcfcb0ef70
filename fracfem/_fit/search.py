"""Bounded least squares on the forward model, on one mesh.

`Search.run` has three phases. `_approach` scans the scales, gives each linear unknown a unit, and
gets near the optimum in a rough reduced space. `_optimise` then searches in that space and enlarges
it, until that changes nothing. `_reweighted` repeats this with each column weighted by its noise.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fracfem._driver.run import Run
from fracfem._errors import InputError, SolverError
from fracfem._fit import units
from fracfem._fit.forward import Forward
from fracfem._fit.measurements import Measurements
from fracfem._fit.misfit import Misfit
from fracfem._fit.nonlinear import NonlinearForward
from fracfem._fit.objective import DIFFERENCE_STEP, Objective
from fracfem._fit.result import statistics
from fracfem._fit.unknowns import Unknown
from fracfem._types import Array

_log = logging.getLogger("fracfem")

_ROUGH_PRECISION, _INTERIM_PRECISION, _PRECISION = 1e-2, 1e-3, 1e-9  # of the coordinates

# The approach.
_SCAN_DECADES, _DEAR_SCAN_DECADES = 4, 2  # on either side; fewer if each trial is a new solve
_AS_GOOD = 1.2  # of scanned values that are this close to the best, the nearest is taken
# In the coordinates: a local space steers so far from where it was grown, and is trusted so far.
_LOCAL_REACH, _ROUGH_REACH = np.log(30), 0.5
_MOST_APPROACHES, _MOST_HALVINGS = 10, 3

# The optimisation.
# The space is large enough if testing it changes the residuals by this share, or by rounding.
_UNCHANGED, _NOISE = 1e-4, 1e-8
_SAME_SLOPE = 1e-3  # a Jacobian whose columns change by a smaller share has been right
_MOST_SEARCHES, _MOST_RESCALINGS = 8, 3

# The reweighting.
_SPARE_ROWS = 4  # beyond the parameters, that a column needs for its noise to be estimated
# Columns are weighted by their residuals again while that lowers the AIC by more than the first.
_WORTH_REWEIGHTING, _MOST_REWEIGHTINGS, _LINEAR_REWEIGHTINGS = 0.1, 5, 30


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
        self._forward, self._data = forward, data
        self._misfit = Misfit(forward, data)
        self._objective = Objective(self._misfit, unknowns)  # replaced when the units change
        self._precision = _PRECISION

    def run(self, start: dict[str, float], near: bool = False, final: bool = True) -> Optimum:
        """A start is `near` if it is the optimum on another mesh, and determined there.

        An optimum that is not `final` serves only to choose a mesh.
        """
        coordinates = self._objective.coordinates(start)
        self._precision = _PRECISION if final else _INTERIM_PRECISION
        if not near:
            coordinates = self._approach(coordinates)
        if near or self._forward.grows:
            self._forward.solve(self._objective.values(coordinates))
        best = self._with_units(self._optimise(coordinates))
        counts = self._misfit.used.sum(axis=0)
        if not self._data.scaled and len(counts) > 1 and counts.min() >= _SPARE_ROWS + len(start):
            best = self._with_units(self._reweighted(best))
        return replace(best, run=self._forward.unscaled(best.values, best.run)) if final else best

    def _approach(self, coordinates: Array) -> Array:
        """Get near the optimum without making the reduced space accurate on the way."""
        forward = self._forward
        self._grow_roughly(coordinates)
        objective = self._objective
        if moved := units.off_zero(self._misfit, objective.unknowns, objective.values(coordinates)):
            coordinates = objective.coordinates(moved)
        misfit = float(np.linalg.norm(self._objective.residuals(coordinates)))
        scanned = self._scan(coordinates)
        if forward.is_local:
            scanned, misfit = self._backtracked(coordinates, misfit, scanned)
        elif forward.grows:
            self._grow_roughly(scanned)
        coordinates = scanned if (rescaled := self._change_units(scanned)) is None else rescaled
        for _ in range(_MOST_APPROACHES if forward.grows else 0):
            before = coordinates
            reach = _LOCAL_REACH if forward.is_local else np.inf
            coordinates = self._objective.minimise(before, _ROUGH_PRECISION, reach)[0].x
            if not forward.is_local or np.abs(coordinates - before).max() < _ROUGH_REACH:
                break
            coordinates, misfit = self._backtracked(before, misfit, coordinates)
        return coordinates

    def _scan(self, coordinates: Array) -> Array:
        """Far from the data the misfit is flat, so try each scale over some powers of ten."""
        decades = _SCAN_DECADES if self._forward.reusable else _DEAR_SCAN_DECADES
        steps = np.log(10) * np.array(sorted(range(-decades, decades + 1), key=abs))
        for unknown, direction in zip(self._objective.unknowns, np.eye(len(coordinates))):
            if unknown.logarithmic:
                trials = np.clip(coordinates + np.outer(steps, direction), *self._objective.bounds)
                costs = np.array(
                    [np.linalg.norm(self._objective.residuals(trial)) for trial in trials]
                )
                coordinates = trials[np.argmax(costs <= _AS_GOOD * costs.min())]
        return coordinates

    def _grow_roughly(self, coordinates: Array) -> float:
        """Make the reduced space good enough to steer by at these coordinates. Give the misfit."""
        predicted = self._forward.solve(self._objective.values(coordinates), rough=True)[1]
        return float(np.linalg.norm(self._misfit.of_predictions(predicted)))

    def _backtracked(self, start: Array, misfit: float, end: Array) -> tuple[Array, float]:
        """A local space can mislead, so a move that raises the true misfit is shortened."""
        for _ in range(_MOST_HALVINGS):
            with suppress(InputError, SolverError):
                if (found := self._grow_roughly(end)) <= _AS_GOOD * misfit:
                    return end, found
            end = (start + end) / 2
        return start, self._grow_roughly(start)

    def _change_units(self, coordinates: Array) -> Array | None:
        """Take units that suit the problem here, and give the point in them, if they are new."""
        old = self._objective
        values = old.values(coordinates)
        unknowns = units.with_units(self._misfit, old.unknowns, values)
        if unknowns == old.unknowns:
            return None
        self._objective = Objective(self._misfit, unknowns)
        return self._objective.coordinates(values)

    def _optimise(self, coordinates: Array) -> Optimum:
        """Optimise in the reduced space, until enlarging it at the optimum changes nothing."""
        for _ in range(_MOST_SEARCHES):
            found, blocked = self._objective.minimise(coordinates, self._precision)
            coordinates, jacobian = found.x, found.jac
            run, predicted = self._forward.solve(self._objective.values(coordinates))
            misfit = np.linalg.norm(found.fun)
            noise = _NOISE * np.sqrt(len(found.fun))
            _log.info("fitting: misfit %.3e", misfit)
            change = np.linalg.norm(self._misfit.of_predictions(predicted) - found.fun)
            settled = change <= max(_UNCHANGED * misfit, noise)
            if self._forward.is_local:
                frozen = not self._forward.lacks_derivatives
                jacobian, blocked = self._objective.jacobian(coordinates, frozen)
                changes, sizes = np.linalg.norm([jacobian - found.jac, jacobian], axis=1)
                settled &= np.all(changes <= _SAME_SLOPE * sizes + noise / DIFFERENCE_STEP)
            if settled:
                break
        unknowns = self._objective.unknowns
        return Optimum(
            unknowns=unknowns,
            coordinates=coordinates,
            jacobian=jacobian,
            residuals=found.fun,
            weights=self._misfit.weights,
            run=run,
            predicted=predicted,
            converged=bool(settled and found.success),
            at_edge=tuple(unknowns[index].name for index in blocked),
        )

    def _with_units(self, best: Optimum) -> Optimum:
        """Search again while the optimum lies where the units no longer suit."""
        for _ in range(_MOST_RESCALINGS):
            if (rescaled := self._change_units(best.coordinates)) is None:
                break
            best = self._optimise(rescaled)
        return best

    def _reweighted(self, best: Optimum) -> Optimum:
        """Weight each column by its own noise. Repeated, this maximises the likelihood.

        Most of the repeats are made on the linearised model, where they need no solve.
        """
        for repeat in range(_MOST_REWEIGHTINGS):
            residuals = best.residuals / best.weights[self._misfit.used]
            if self._misfit.weigh_by(residuals) < _WORTH_REWEIGHTING and repeat:
                break
            free = np.abs(self._objective.bounds - best.coordinates).min(axis=0) > DIFFERENCE_STEP
            free &= [u.name not in best.at_edge for u in best.unknowns]
            slopes = best.jacobian[:, free] / best.weights[self._misfit.used, None]
            for _ in range(_LINEAR_REWEIGHTINGS):
                weights = self._misfit.weights[self._misfit.used]
                step = np.linalg.lstsq(slopes * weights[:, None], residuals * weights, _NOISE)[0]
                self._misfit.weigh_by(residuals - slopes @ step)
            best = self._optimise(best.coordinates)
        return best
