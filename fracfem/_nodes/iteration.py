"""The steps of `KrylovSolver` at one pole, and the test that ends them."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from fracfem._linear.options import COMPLEX
from fracfem._nodes.basis import Basis
from fracfem._nodes.estimate import L2_MARGIN, Approximation, ResidualSample
from fracfem._nodes.monitor import Monitor, Outcome
from fracfem._nodes.pool import BLOCK, Pole
from fracfem._nodes.task import Task
from fracfem._types import Array

_log = logging.getLogger("fracfem")

# A residual whose update changes the solution by less than this share of its estimate is rounding
# from a zone of high capacity. No error hides behind it, so it needs no margin.
_IDLE = 1e-3
_CERTAIN = 1e-3  # random phases do not cancel this far by chance, so no step need confirm it
# An estimate that stagnates below this has met rounding. So it has below the relative energy of
# the rounding errors in a vector, times the second factor for the estimate's own caution.
_ROUNDING, _ROUNDING_MARGIN = 1e-10, 1e3


@dataclass(frozen=True, eq=False)
class Iteration:
    """Grows the `basis` at the `pole`, for the `nodes` of the task."""

    task: Task
    basis: Basis
    pole: Pole
    nodes: Array  # a mask
    max_vectors: int
    random: np.random.Generator

    def run(self, budget: float, wide: bool) -> Outcome:
        """Go on while the nodes can converge in `budget` steps.

        The steps are `wide` where the residuals of a load point several ways, as they always do
        with several memories. There are then fewer of them, and so fewer dense solves.
        """
        task, basis = self.task, self.basis
        loads, accuracy = task.request.loads.count, task.request.accuracy
        block = BLOCK if wide or not task.form.one_memory else min(loads, BLOCK)
        if len(basis) == basis.nullity:
            self.pole.seed(basis, task.request.loads, self.max_vectors)
        monitor = Monitor(period=math.ceil(loads / block))
        state = Approximation(task, basis)
        estimate = 1 / accuracy
        while True:
            size = len(basis)
            state, estimate = self._step(state, block, estimate)
            monitor.record(estimate)
            stalled = monitor.stagnated() or len(basis) == size
            if estimate <= 1 or stalled or monitor.needs_more_than(budget):
                break
        error = monitor.best() * accuracy
        rounding_level = self._rounding_level()
        at_rounding = estimate > 1 and stalled and error < rounding_level
        return Outcome(estimate <= 1 or at_rounding, len(basis), error, at_rounding)

    def _rounding_level(self) -> float:
        """The relative error below which an estimate that stagnates has met rounding."""
        family, form = self.task.family, self.task.form
        noise = np.sqrt(np.finfo(float).eps * family.rounding_at(form.stiffness) / form.lowest)
        return max(_ROUNDING, _ROUNDING_MARGIN * noise)

    def _step(self, state: Approximation, block: int, latest: float) -> tuple[Approximation, float]:
        """The next approximation, and the error of this one over the allowed error.

        `latest` is that of the step before.
        """
        basis, pole = self.basis, self.pole
        sample = state.sample(self.nodes, pole.theta, block, self.random)
        updates, estimate = self._updates(state, sample, latest)
        if estimate < _CERTAIN:
            return state, estimate
        if len(basis) < self.max_vectors:
            pole.grow(basis, updates)
        _log.info("growing the Krylov space: %d vectors", len(basis))
        state = Approximation(self.task, basis, self.nodes, state.sizes)
        change = state.change_since(sample)
        if len(pole.zones) > 1 and len(basis) < self.max_vectors and change < _IDLE * estimate:
            estimate /= L2_MARGIN
        return state, max(estimate, change)

    def _updates(
        self, state: Approximation, sample: ResidualSample, latest: float
    ) -> tuple[Array, float]:
        """The solutions at the pole for the sample's residuals, and the estimate from them.

        With real scalars each part takes a solve. The residuals are mostly real, so their
        imaginary part waits until the real one has converged.
        """
        residuals = sample.residuals
        updates = self.pole.solve(residuals if COMPLEX else residuals.real, latest)
        estimate = state.error(sample, updates)
        if COMPLEX or estimate > 1:
            return updates, estimate
        both = updates + 1j * self.pole.solve(residuals.imag, estimate)
        estimate = state.error(sample, both)
        return (both if estimate > 1 else updates), estimate
