"""Solves at all nodes by Galerkin's method in one real rational Krylov space.

This is Ruhe's rational Krylov method (1984) in its residual form, as in Davidson's method. A step
solves (pole M + S) p = r for a random combination r of the nodes' residuals, and adds the real
and imaginary parts of p to the basis. The residuals of one load all point the same way, so the
space is that of shift-and-invert Arnoldi at the pole and its conjugate. With several loads or
inexact solves, the largest residuals come first.

The product of p and r estimates the error (see `estimate`). It is taken from the full matrices,
so the test also holds for new shifts in an old space.
"""

import logging

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._linear.interface import LinearSolver
from fracfem._nodes import poles
from fracfem._nodes.basis import Basis
from fracfem._nodes.estimate import Approximation, Task
from fracfem._nodes.interface import Expansion, Request, Reuse
from fracfem._nodes.monitor import Monitor, NotConverged, Outcome
from fracfem._nodes.reduced import GalerkinSolution
from fracfem._nodes.shifts import shifted_form
from fracfem._parallel import summed
from fracfem._types import Array

_log = logging.getLogger("fracfem")

_BLOCK = 6  # the most residuals in a step; a factorisation solves for several at little extra cost
_SOLVE_TOLERANCE = 1e-2  # only the direction of an update matters
# Parts of an update that are smaller than this are the linear solver's error.
_DIRECT_NOISE, _ITERATIVE_NOISE = 1e-9, 1e-4
_CERTAIN = 1e-3  # random phases do not cancel this far by chance, so no step need confirm it
# An estimate that stagnates below this has met rounding. So it has below the relative energy of
# the rounding errors in a vector, times the second factor for the estimate's own caution.
_ROUNDING, _ROUNDING_MARGIN = 1e-10, 1e3

# Costs, in steps. A new pole takes some steps to get going, besides its factorisation, which is
# cheap beside the work in Python below so many unknowns.
_STARTING_STEPS, _SMALL_PROBLEM = 2, 3e4
_STEPS_OF_NEW_POLE = 5  # about the fewest that it needs to converge
_STEPS_IF_PREFERRED = 25  # that an old pole may take, when many similar requests follow

# Distances between poles and shifts, as logarithms of the ratio of their sizes. Empirically, an
# old space slows a pole that is further than the first, and a pole serves shifts within the second.
_DISTANT_POLE, _NEAR_SHIFT = 2, 3
# When a pole fails its shifts, the next plan aims three digits further, so many times.
_CAUTION, _MOST_RETRIES = np.log(1e3), 3


class KrylovSolver:
    """Keeps its basis and its latest factorisation from one request to the next."""

    cheap_nodes = True

    def __init__(self, family: OperatorFamily, linear: LinearSolver, max_vectors: int) -> None:
        self._family, self._linear, self._max_vectors = family, linear, max_vectors
        self._basis: Basis | None = None
        self._pole: Array | None = None  # theta of the matrix that the linear solver holds
        self._random = np.random.default_rng(0)  # the same on all ranks
        self._stalled_at = 0.0  # the relative error of the latest request, if above its accuracy
        self.factorisations = 0

    def release(self) -> None:
        """Free the factorisation; the space stays."""
        self._linear.close()
        self._pole = None

    def solve(self, request: Request) -> Expansion:
        form = shifted_form(self._family, request.theta)
        if form is None:
            raise NotConverged("the Krylov solver needs symmetric matrices with one memory")
        if self._basis is None:  # its energy is that of a low but typical shift
            used = np.abs(form.shifts[request.importance.max(axis=(0, 2)) > 0]) + form.lowest
            middle = np.sqrt(used.min() * np.median(used)) if len(used) else form.lowest
            self._basis = Basis(self._family, form.theta(middle))
        self._stalled_at = 0.0
        try:
            if request.reuse is not Reuse.ONLY:
                self._converge(Task(self._family, request, form), self._basis)
            solution = GalerkinSolution(self._family, self._basis, form, request.loads)
        except np.linalg.LinAlgError:  # of the small matrices, which all ranks have alike
            self._basis = None
            raise NotConverged("rounding spoilt the Krylov space") from None
        coordinates = solution.coordinates(solution.amplitudes)
        return Expansion(self._basis.vectors, coordinates, self._stalled_at)

    def _converge(self, task: Task, basis: Basis) -> None:
        """Serve the nodes pole by pole, from the smallest shifts up."""
        budget = self._linear.setup_cost + _STEPS_OF_NEW_POLE
        if task.request.reuse is Reuse.PREFER:
            budget = _STEPS_IF_PREFERRED
        pending, retries = Approximation(task, basis).weights.max(axis=1) > 0, 0
        while pending.any():
            if self._pole is not None and self._iterate(task, basis, pending, budget).converged:
                return
            served, near = self._new_pole(task, basis, pending, retries * _CAUTION)
            try:
                self._iterate(task, basis, served).require()
            except NotConverged:
                # Distant shifts may matter more than their sizes said. They get poles of their own.
                full = len(basis) >= self._max_vectors
                if retries == _MOST_RETRIES or np.array_equal(near, served) or full:
                    raise
                served, retries = near, retries + 1
                if served.any():
                    self._iterate(task, basis, served).require()
            pending &= ~served

    def _new_pole(
        self, task: Task, basis: Basis, pending: Array, caution: float
    ) -> tuple[Array, Array]:
        """Factorise at the next pole. Give the nodes that it should serve, and those near it."""
        form, layout, state = task.form, self._family.layout, Approximation(task, basis)
        loads = task.request.loads.count
        reductions = (state.sizes * state.weights).max(axis=1)[pending]
        gains = np.log(reductions + np.finfo(float).tiny) + caution
        lowest = max(state.lowest, form.lowest)
        setup = self._linear.setup_cost * min(1.0, layout.total / _SMALL_PROBLEM)
        cost = _STARTING_STEPS + setup / loads  # a step takes a solve for each load
        served = pending.copy()
        pole, served[pending] = poles.choose(
            form.shifts[pending], gains, lowest, cost, real=not self._linear.direct
        )

        def distance(size: Array | float) -> Array:
            return np.abs(np.log((size + lowest) / (abs(pole) + lowest)))

        previous = 0.0 if self._pole is None else form.compare(self._pole)[1]
        _log.info("factorising for %d unknowns", layout.total)
        self._pole = None  # if this fails, there is no factorisation left
        self._linear.set_matrix(self._family.matrix(form.theta(pole)))
        self._pole = form.theta(pole)
        self.factorisations += 1
        if distance(previous) > _DISTANT_POLE and loads == 1 and len(basis) > basis.nullity:
            self._start_afresh(task, basis, served, abs(pole))
        return served, served & (distance(np.abs(form.shifts)) < _NEAR_SHIFT)

    def _start_afresh(self, task: Task, basis: Basis, nodes: Array, shift: float) -> None:
        """Grow a space for the new pole alone, and take it in.

        The last vectors of a converged space are partly rounding error. Distant shifts would
        use them, and their residuals would no longer point one way, which doubles the steps.
        """
        own = Basis(self._family, task.form.theta(shift))
        self._iterate(task, own, nodes)  # the test that counts is made in the whole space
        if len(fresh := own.vectors[: max(0, self._max_vectors - len(basis))]):
            basis.add(fresh)

    def _iterate(self, task: Task, basis: Basis, nodes: Array, budget: float = np.inf) -> Outcome:
        """Grow the space at the present pole, while the nodes can converge in `budget` steps."""
        loads, accuracy = task.request.loads.count, task.request.accuracy
        block = min(loads, _BLOCK)
        if len(basis) == basis.nullity:
            self._seed(task, basis)
        monitor, state = Monitor(period=-(-loads // block)), Approximation(task, basis)
        while True:
            size = len(basis)
            state, estimate = self._step(task, basis, state, nodes, block)
            monitor.record(estimate)
            stalled = monitor.stagnated() or len(basis) == size
            if estimate <= 1 or stalled or monitor.needs_more_than(budget):
                break
        error = monitor.best() * accuracy
        noise = np.sqrt(np.finfo(float).eps * self._family.rounding / self._family.lowest)
        rounding = estimate > 1 and stalled and error < max(_ROUNDING, _ROUNDING_MARGIN * noise)
        if rounding and basis is self._basis:
            self._stalled_at = max(self._stalled_at, error)
        return Outcome(estimate <= 1 or rounding, len(basis), error)

    def _seed(self, task: Task, basis: Basis) -> None:
        """Start from the solutions at the pole itself, for the loads that are lifts.

        Such a load has a part for M and one for S. Only with these solutions in the space do its
        residuals point one way; without them it takes twice the steps.
        """
        assert self._pole is not None
        loads = task.request.loads.of_lifts(self._pole)
        if len(loads) <= min(_BLOCK, (self._max_vectors - len(basis)) // 2):
            for x in self._linear.solve(loads, _SOLVE_TOLERANCE):
                basis.add(np.array([x.real, x.imag]), self._noise)

    @property
    def _noise(self) -> float:
        return _DIRECT_NOISE if self._linear.direct else _ITERATIVE_NOISE

    def _step(
        self, task: Task, basis: Basis, state: Approximation, nodes: Array, block: int
    ) -> tuple[Approximation, float]:
        """The next approximation, and the error of this one over the allowed error."""
        assert self._pole is not None
        sample = state.sample(nodes, self._pole, block, self._random)
        updates = self._linear.solve(sample.residuals, _SOLVE_TOLERANCE)
        energy = summed(self._family.layout.comm, np.vdot(updates, sample.residuals))
        estimate = float(np.sqrt(abs(energy) / block))
        if estimate < _CERTAIN:
            return state, estimate
        if len(basis) < self._max_vectors:
            basis.add(np.r_[updates.real, updates.imag], self._noise)
        _log.info("growing the Krylov space: %d vectors", len(basis))
        state = Approximation(task, basis)
        return state, max(estimate, state.change_since(sample))
