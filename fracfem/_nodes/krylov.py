"""Solves at all nodes by Galerkin's method in one real rational Krylov space.

This is Ruhe's rational Krylov method (1984) in its residual form, as in Davidson's method. A step
solves (pole M + S) p = r for a random combination r of the nodes' residuals, and adds the real
and imaginary parts of p to the basis. The residuals of one load all point the same way, so the
space is that of shift-and-invert Arnoldi at the pole and its conjugate. With several loads or
inexact solves, the largest residuals come first. So they do with several memories, where the matrix
at the pole is only a preconditioner, and the residuals point several ways.

The product of p and r estimates the error (see `estimate`). It is taken from the full matrices,
so the test also holds for new shifts in an old space.

This module decides which pole serves which nodes, and `iteration` takes the steps at one pole.
"""

from collections.abc import Callable

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._linear.interface import LinearSolver
from fracfem._nodes import poles
from fracfem._nodes.basis import Basis
from fracfem._nodes.compression import compressed
from fracfem._nodes.estimate import Approximation
from fracfem._nodes.interface import Expansion, Request, Reuse
from fracfem._nodes.iteration import Iteration
from fracfem._nodes.monitor import NotConverged, Outcome
from fracfem._nodes.nearby import nearby_requests
from fracfem._nodes.pool import Pole, Pool
from fracfem._nodes.reduced import galerkin_solution
from fracfem._nodes.shifts import shifted_form
from fracfem._nodes.task import Task
from fracfem._types import Array

# Costs, in steps.
_STARTING_STEPS = 2  # that a new pole takes to get going, besides its factorisation
_STEPS_OF_NEW_POLE = 5  # about the fewest that it needs to converge
_STEPS_IF_PREFERRED = 25  # that an old pole may take, when many similar requests follow

# Distances between poles and shifts, as logarithms of the ratio of their sizes. Empirically, an
# old space slows a pole that is further than the first, and a pole serves shifts within the second.
_DISTANT_POLE, _NEAR_SHIFT = 2, 3
# When a pole fails its shifts, the next plan aims three digits further, so many times.
_RETRY_GAIN, _MOST_RETRIES = np.log(1e3), 3
# A space for several memories is compressed once it has grown by this factor, and to this size.
_GROWTH, _WORTH_COMPRESSING = 1.3, 60
_WORTH_COMPRESSING_MODAL = 200  # for one memory, where only a fit by region makes it grow so
_WORTH_COMPRESSING_LOADS = 120  # likewise, for several loads
_REACH = 2.0  # with several memories, the distance within which a new pole serves the nodes
# A fit keeps a pole for nodes so far beyond its reach: one theta_i up a decade or so, and one down.
_BEYOND_REACH = np.log(300)
_OUTGROWN = np.log(1e4)  # beyond this distance, rounding in an old basis's energy begins to show


class KrylovSolver:
    """Keeps its basis and its latest factorisation, or for a fit several, between requests."""

    cheap_nodes = True

    def __init__(
        self, family: OperatorFamily, linear_solver: Callable[[], LinearSolver], max_vectors: int
    ) -> None:
        self._family, self._max_vectors = family, max_vectors
        self._pool = Pool(family, linear_solver)
        self._basis: Basis | None = None
        self._compressed_at = 0  # the size of the basis after the latest compression
        self._random = np.random.default_rng(0)  # the same on all ranks
        self._stalled_at = 0.0  # the relative error of the latest request, if above its accuracy

    @property
    def factorisations(self) -> int:
        return self._pool.factorisations

    def release(self) -> None:
        """Free the factorisations; the space stays."""
        self._pool.release()

    def solve(self, request: Request) -> Expansion:
        form = shifted_form(self._family, request.theta)
        if form is None or not self._family.symmetric:
            raise NotConverged("the Krylov solver needs symmetric matrices")
        task = Task(self._family, request, form)
        if self._basis is None or self._outgrown(task):
            self._basis = Basis(self._family, task.typical_theta())
            self._compressed_at = 0
        self._stalled_at = 0.0
        try:
            if request.reuse is not Reuse.ONLY:
                self._converge(task)
            if request.reuse is Reuse.PREFER and not task.plain:
                self._add_derivatives(task)
            solution = galerkin_solution(self._family, self._space, form, request)
        except np.linalg.LinAlgError:  # of the small matrices, which all ranks have alike
            self._basis = None
            raise NotConverged("rounding spoilt the Krylov space") from None
        coordinates = solution.coordinates(solution.amplitudes)
        return Expansion(self._space.vectors, coordinates, self._stalled_at)

    def _outgrown(self, task: Task) -> bool:
        """Whether the regions' coefficients have moved too far apart for the old space to help."""
        if task.plain or task.request.reuse is Reuse.ONLY:
            return False
        return poles.distances(task.typical_theta()[None], self._space.weights)[0] > _OUTGROWN

    def _converge(self, task: Task) -> None:
        """Serve the nodes pole by pole, from the smallest shifts up."""
        needed = Approximation(task, self._space).weights.max(axis=1) > 0
        pending, retries = needed.copy(), 0
        budget = self._pool.setup_cost + _STEPS_OF_NEW_POLE
        if task.request.reuse is Reuse.PREFER:
            budget = _STEPS_IF_PREFERRED
        if self._pool.poles and (len(self._pool.poles) > 1 or not task.plain):
            pending &= ~self._serve_by_kept_poles(task, needed, budget)
        while pending.any():
            basis = self._space
            # With several memories, steps are too dear to try a pole that is out of reach.
            latest = self._pool.poles[-1] if self._pool.poles and task.form.one_memory else None
            if latest and self._contrast(task, latest) > _BEYOND_REACH:
                latest = None
            if latest and self._iterate(task, basis, latest, pending, budget).converged:
                return
            pole, served, near = self._new_pole(task, basis, pending, retries)
            try:
                self._iterate(task, basis, pole, served).require()
            except NotConverged:
                # Distant shifts may matter more than their sizes said. They get poles of their own.
                full = len(basis) >= self._max_vectors
                if retries == _MOST_RETRIES or np.array_equal(near, served) or full:
                    raise
                served, retries = near, retries + 1
                if served.any():
                    self._iterate(task, basis, pole, served).require()
            pending &= ~served
            self._compress(task, needed & ~pending)

    def _add_derivatives(self, task: Task) -> None:
        """Grow the space for a fit's differences. The request itself is met whatever happens."""
        if not self._pool.poles or len(self._family.operators) <= 2:  # then only the shifts move
            return
        stalled_at = self._stalled_at
        for request in nearby_requests(task.request):
            if form := shifted_form(self._family, request.theta):
                nearby = Task(self._family, request, form)
                needed = Approximation(nearby, self._space).weights.max(axis=1) > 0
                self._serve_by_kept_poles(nearby, needed, np.inf, compress=False)
        self._stalled_at = stalled_at
        self._compress(task, task.request.importance.any(axis=(0, 2)))

    @property
    def _space(self) -> Basis:
        assert self._basis is not None
        return self._basis

    def _compress(self, task: Task, nodes: Array) -> None:
        form, request = task.form, task.request
        if request.reuse is Reuse.PREFER:
            wanted = not task.plain
            least = _WORTH_COMPRESSING_MODAL if form.one_memory else _WORTH_COMPRESSING
        else:
            wanted = not form.one_memory or request.loads.count > 1
            least = _WORTH_COMPRESSING_LOADS if form.one_memory else _WORTH_COMPRESSING
        large = len(self._space) > max(least, _GROWTH * self._compressed_at)
        # Compression would mix the zones again.
        if large and wanted and nodes.any() and not self._pool.has_zones():
            self._basis = compressed(task, self._space, nodes)
            self._compressed_at = len(self._basis)

    def _serve_by_kept_poles(
        self, task: Task, nodes: Array, budget: float, compress: bool = True
    ) -> Array:
        """Let each pole try the nodes that are nearest to it. Give those that have converged."""
        served = np.zeros_like(nodes)
        distances = self._pool.distances(task.request.theta)
        wide = task.request.reuse is Reuse.PREFER and not task.plain
        if wide:
            budget = np.inf  # the residuals point several ways, so the first steps show no rate
        for i, pole in enumerate(self._pool.poles):
            own = (
                nodes
                & (distances.argmin(axis=0) == i)
                & (distances[i] <= pole.reach + _BEYOND_REACH)
            )
            if own.any() and self._contrast(task, pole) <= _BEYOND_REACH:
                served[own] = self._iterate(task, self._space, pole, own, budget, wide).converged
                if compress:
                    self._compress(task, nodes)
        return served

    def _contrast(self, task: Task, pole: Pole) -> float:
        """The distance of the pole in the stiffness matrices alone, which all nodes share."""
        own = self._family.annihilates
        if own.sum() <= 1:
            return 0.0
        return poles.distances(task.form.stiffness[None, own], pole.sizes[own])[0]

    def _new_pole(
        self, task: Task, basis: Basis, pending: Array, retries: int
    ) -> tuple[Pole, Array, Array]:
        """Factorise at the next pole. Give it, the nodes that it should serve, and those near."""
        if task.form.one_memory:
            return self._new_shift(task, basis, pending, retries * _RETRY_GAIN)
        theta = task.request.theta
        served = pending.copy()
        reach = _REACH / (1 + retries)
        floors = np.where(self._family.shifted, self._family.floors(theta[0]), 0)
        chosen, served[pending] = poles.choose_among(
            theta[pending], floors, reach, real=not self._pool.complex_shifts
        )
        pole = self._pool.add(chosen, theta[served], task.request.reuse is Reuse.PREFER)
        return pole, served, served & (self._pool.distances(theta)[-1] < reach / 2)

    def _new_shift(
        self, task: Task, basis: Basis, pending: Array, extra_gain: float
    ) -> tuple[Pole, Array, Array]:
        """`_new_pole` for one memory. The errors should fall by a further exp(`extra_gain`)."""
        form, request, pool = task.form, task.request, self._pool
        loads = request.loads.count
        state = Approximation(task, basis)
        reductions = (state.sizes * state.weights).max(axis=1)[pending]
        gains = np.log(reductions + np.finfo(float).tiny) + extra_gain
        lowest = max(state.lowest, form.lowest)
        cost = _STARTING_STEPS + pool.setup_steps / loads  # a step takes a solve for each load
        served = pending.copy()
        shift, served[pending] = poles.choose(
            form.shifts[pending], gains, lowest, cost, not pool.complex_shifts, loads
        )

        def distance(size: Array | float) -> Array:
            return np.abs(np.log((size + lowest) / (abs(shift) + lowest)))

        previous = form.compare(pool.poles[-1].theta)[1] if pool.poles else 0.0
        pole = pool.add(form.theta(shift), request.theta[served], request.reuse is Reuse.PREFER)
        if distance(previous) > _DISTANT_POLE and loads == 1 and len(basis) > basis.nullity:
            self._start_afresh(task, basis, pole, served)
        return pole, served, served & (distance(np.abs(form.shifts)) < _NEAR_SHIFT)

    def _start_afresh(self, task: Task, basis: Basis, pole: Pole, nodes: Array) -> None:
        """Grow a space for the new pole alone, and take it in.

        The last vectors of a converged space are partly rounding error. Distant shifts would
        use them, and their residuals would no longer point one way, which doubles the steps.
        """
        own = Basis(self._family, np.abs(pole.theta))
        self._iterate(task, own, pole, nodes)  # the test that counts is made in the whole space
        if len(fresh := own.vectors[: max(0, self._max_vectors - len(basis))]):
            basis.add(fresh)

    def _iterate(
        self,
        task: Task,
        basis: Basis,
        pole: Pole,
        nodes: Array,
        budget: float = np.inf,
        wide: bool = False,
    ) -> Outcome:
        """Run an `Iteration`, and note if rounding has stopped it in the solver's own space."""
        outcome = Iteration(task, basis, pole, nodes, self._max_vectors, self._random).run(
            budget, wide
        )
        if outcome.at_rounding and basis is self._basis:
            self._stalled_at = max(self._stalled_at, outcome.error)
        return outcome
