"""The rational Krylov solver for a family with advection.

The steps are those of `krylov`. Galerkin's method keeps the reduced matrices within the numerical
range of the full ones, so a contour that is safe for these is safe for them. Two things differ.

The poles are placed from the largest shifts down. A front is made of high frequencies, and a pole
near the highest serves the lower ones almost free, while a low pole needs very many steps for it.

There is no energy to measure an error in. The error A^-1 r of a residual r is taken as P^-1 r, for
the matrix P at the pole, times the gain of A^-1 P on that node's own solution. The change that a
step makes must be as small.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._linear.interface import LinearSolver
from fracfem._nodes.basis import Basis
from fracfem._nodes.interface import Expansion, Request, Reuse
from fracfem._nodes.monitor import Monitor, NotConverged, Outcome
from fracfem._nodes.pool import BLOCK, Pole, Pool
from fracfem._nodes.reduced import quadratic_form
from fracfem._nodes.schur import Reduced
from fracfem._nodes.shifts import shifted_form
from fracfem._nodes.task import Task
from fracfem._parallel import summed
from fracfem._types import Array

_log = logging.getLogger("fracfem")

_ANGLE = np.pi / 4  # of a complex pole; with its conjugate it serves the imaginary axis evenly
_CERTAIN = 1e-2  # random phases do not cancel this far by chance, so no step need confirm it
_ROUNDING = 1e-7  # an estimate that stagnates above this is only waiting for a front to pass
_BALANCE = 1e3  # times the accuracy: the most that a node's solution is changed for the balance
_SAMPLED_NODES = 64  # that steer the steps, before all are tested
# A test solves at all those nodes. Between two tests the basis may grow by this share, in steps
# that solve at few.
_UNTESTED_GROWTH, _FEW_NODES = 0.2, 2

# A pole serves the shifts within a ratio R of it, in about g sqrt(R) / 3 steps, to gain exp(g).
# R is chosen so that those steps cost about as much as a new pole and its first steps.
_STEPS_OF_NEW_POLE, _RATE, _RATIOS = 8, 3, (4, 300)
_SMALL_PROBLEM = 3e4  # unknowns; below, a factorisation is cheap beside the work in Python
_SAME_POLE = np.log(8)  # a kept pole within this distance of the wanted one will do
_PATIENCE = 3  # budgets of steps, after which a pole is sought nearer to the remaining error


@dataclass(frozen=True, eq=False)
class _State:
    """The Galerkin solutions [node, load, vector] at the nodes with these indices."""

    nodes: Array
    reduced: Reduced
    y: Array
    norms: Array  # [node, load], in L2


class UnsymmetricKrylovSolver:
    """Keeps its basis and its factorisations between requests."""

    cheap_nodes = True

    def __init__(
        self, family: OperatorFamily, linear_solver: Callable[[], LinearSolver], max_vectors: int
    ) -> None:
        self._family, self._max_vectors = family, max_vectors
        self._pool = Pool(family, linear_solver)
        self._basis: Basis | None = None
        self._random = np.random.default_rng(0)  # the same on all ranks
        self._stalled_at = 0.0  # the relative error of the latest request, if above its accuracy
        self._shares = np.empty(0)
        share = min(1.0, family.layout.total / _SMALL_PROBLEM)
        self._budget = _STEPS_OF_NEW_POLE + share * self._pool.setup_cost

    @property
    def factorisations(self) -> int:
        return self._pool.factorisations

    def release(self) -> None:
        self._pool.release()

    def solve(self, request: Request) -> Expansion:
        family, form = self._family, shifted_form(self._family, request.theta)
        assert form is not None, "only the capacities' coefficients depend on the node"
        task = Task(family, request, form)
        if self._basis is None:
            self._basis = Basis(family, task.typical_theta() * family.definite)
        self._stalled_at, tested = 0.0, request.reuse is not Reuse.ONLY
        try:
            if tested:
                self._converge(task)
            y = self._balanced(task, self._solved(task, np.arange(len(request.theta))).y)
        except np.linalg.LinAlgError:  # of the small matrices, which all ranks have alike
            self._basis = None
            raise NotConverged("rounding spoilt the Krylov space") from None
        return Expansion(self._space.vectors, y, self._stalled_at, tested=tested)

    @property
    def _space(self) -> Basis:
        assert self._basis is not None
        return self._basis

    def _solved(self, task: Task, nodes: Array) -> _State:
        basis, loads = self._space, task.request.loads
        reduced = Reduced(task, basis, nodes)
        y = reduced.solve(loads.combined(basis.project(loads.vectors), loads.phi[nodes]))
        return _State(nodes, reduced, y, self._norms(y))

    def _norms(self, y: Array) -> Array:
        return np.sqrt(np.abs(quadratic_form(y, self._space.projected[self._space.gram])))

    def _balanced(self, task: Task, y: Array) -> Array:
        """After the least change that makes the equations' sum, the mass balance, hold exactly.

        A sealed piece has its constant in the basis, and needs none.
        """
        family, loads = self._family, task.request.loads
        open_ = family.pieces < 0
        rows = task.request.theta @ family.layout.dot(
            family.column_sums * open_, self._space.vectors
        )
        totals = loads.combined(summed(family.layout.comm, loads.vectors @ open_)[:, None])[:, :, 0]
        defects = totals - np.einsum("nv,nkv->nk", rows, y)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True) + np.finfo(float).tiny
        change = (defects / lengths)[:, :, None] * (rows.conj() / lengths)[:, None]
        # Where the rows nearly vanish, or the space is not converged, it would do harm.
        harmless = self._norms(change) <= _BALANCE * task.request.accuracy * self._norms(y)
        return y + change * harmless[:, :, None]

    def _converge(self, task: Task) -> None:
        """Serve the nodes band by band."""
        form, everywhere = task.form, np.arange(len(task.request.theta))
        levels = np.abs(form.shifts) + form.lowest
        sizes = self._sizes(task, self._solved(task, everywhere), np.zeros(task.load_sizes.shape))
        pending, pole = task.weights(sizes).max(axis=1) > 0, None
        while pending.any():
            gains = np.log((sizes * task.weights(sizes)).max(axis=1)[pending]).clip(1)
            ratios = np.clip((_RATE * self._budget / gains) ** 2, *_RATIOS)
            wanted = max((levels[pending] / ratios).max(), levels[pending].min())
            theta, band = self._theta_at(task, wanted), pending.copy()
            band[pending] = levels[pending] * ratios >= wanted
            kept = self._kept(theta, _SAME_POLE)
            if (
                pole
                and not kept
                and self._iterate(task, pole, pending, sizes, self._budget).converged
            ):
                return
            pole = self._serve(task, kept or self._new_pole(theta), band, sizes)
            pending &= ~band
            sizes[pending] = self._sizes(task, self._solved(task, everywhere), sizes)[pending]

    def _sizes(self, task: Task, state: _State, earlier: Array) -> Array:
        """[node, load]: the L2 norms, or guesses at them while the space is empty."""
        sizes, guess = earlier.copy(), task.guesses(task.form.lowest)
        sizes[state.nodes] = state.norms
        return task.floored(sizes, guess, len(self._space) > self._space.nullity)

    def _theta_at(self, task: Task, level: float) -> Array:
        """That of a pole, from the node whose shift is nearest to that size."""
        family, form, theta = self._family, task.form, task.request.theta
        nearest = np.abs(np.log((np.abs(form.shifts) + form.lowest) / level)).argmin()
        sizes = np.abs(theta[nearest]) + family.floors(form.stiffness)
        turn = np.exp(1j * _ANGLE) if self._pool.direct else 1
        return np.where(family.shifted, sizes * turn, form.stiffness)

    def _kept(self, theta: Array, within: float) -> Pole | None:
        if not self._pool.poles:
            return None
        distances = self._pool.distances(theta[None])[:, 0]
        return self._pool.poles[distances.argmin()] if distances.min() < within else None

    def _new_pole(self, theta: Array) -> Pole:
        return self._pool.add(theta, theta[None], keep=True)

    def _serve(self, task: Task, pole: Pole, band: Array, sizes: Array) -> Pole:
        """Iterate until the band has converged, and give the last pole."""
        levels = np.abs(task.form.shifts) + task.form.lowest
        some = band & (np.cumsum(band) % (1 + band.sum() // _SAMPLED_NODES) == 0)
        for nodes in (band,) if np.array_equal(some, band) else (some, band):
            while True:
                outcome = self._iterate(task, pole, nodes, sizes, steps=_PATIENCE * self._budget)
                if outcome.converged:
                    break
                if outcome.vectors >= min(self._max_vectors, self._family.layout.total):
                    outcome.require()
                # One of the nodes that still change most, so that in time each gets a pole.
                theta = self._theta_at(task, self._random.choice(levels, p=self._shares))
                pole = self._kept(theta, _SAME_POLE / 2) or self._new_pole(theta)
        return pole

    def _iterate(
        self,
        task: Task,
        pole: Pole,
        nodes: Array,
        sizes: Array,
        budget: float = np.inf,
        steps: float = np.inf,
    ) -> Outcome:
        """Take up to so many `steps`, while the nodes can converge within `budget` more."""
        basis, request = self._space, task.request
        loads = request.loads.count
        block = min(loads + min(basis.nullity, 1), BLOCK) if task.form.one_memory else BLOCK
        if len(basis) == basis.nullity:
            pole.seed(basis, request.loads, self._max_vectors)
        monitor, state = (
            Monitor(period=2 + loads // block),
            self._solved(task, np.flatnonzero(nodes)),
        )
        self._note(task, state.nodes, np.ones(len(state.nodes)))
        while True:
            size = len(basis)
            sizes[:] = self._sizes(task, state, sizes)
            state, estimate = self._step(task, pole, state, task.weights(sizes), block)
            taken = max(1, (len(basis) - size) / (2 * block))
            steps -= taken
            monitor.record(estimate)
            error = monitor.best() * request.accuracy
            rounding = (monitor.stagnated() or len(basis) == size) and error < _ROUNDING
            if estimate <= 1 or rounding:
                if estimate > 1:
                    self._stalled_at = max(self._stalled_at, error)
                return Outcome(True, len(basis), error)
            if len(basis) == size:
                Outcome(False, size, error).require()
            if steps <= 0 or monitor.needs_more_than(budget / taken):
                return Outcome(False, len(basis), error)

    def _step(
        self, task: Task, pole: Pole, state: _State, weights: Array, block: int
    ) -> tuple[_State, float]:
        """The next state, and the error of this one over the allowed error."""
        basis, layout = self._space, self._family.layout
        own = weights[state.nodes]
        updates = self._updates(task, pole, state, own * self._gains(state, pole), block)
        parts = np.r_[updates.real, updates.imag]
        square = summed(layout.comm, np.vdot(parts, layout.apply(self._family.gram, parts)))
        estimate = float(np.sqrt(abs(square) / block))
        if estimate < _CERTAIN or len(basis) >= self._max_vectors:
            return state, estimate
        pole.grow(basis, updates)
        # A step gains at most about a factor of e, so these cannot go far past the accuracy.
        for _ in range(int(min(_UNTESTED_GROWTH * len(basis) / (2 * block), np.log(estimate)))):
            few = self._random.choice(len(self._shares), _FEW_NODES, p=self._shares)
            if len(basis) < self._max_vectors:
                nodes = np.unique(few)
                pole.grow(
                    basis,
                    self._updates(task, pole, self._solved(task, nodes), weights[nodes], block),
                )
        _log.info("growing the Krylov space: %d vectors", len(basis))
        new = self._solved(task, state.nodes)
        change = new.y.copy()
        change[..., : state.y.shape[2]] -= state.y
        changes = np.linalg.norm(own * self._norms(change), axis=1)
        self._note(task, state.nodes, changes)
        return new, max(estimate, float(np.linalg.norm(changes)))

    def _note(self, task: Task, nodes: Array, errors: Array) -> None:
        """Keep each node's share of the error, by which nodes are drawn to steer."""
        self._shares = np.zeros(len(task.request.theta))
        self._shares[nodes] = errors + np.finfo(float).tiny
        self._shares /= self._shares.sum()

    def _updates(self, task: Task, pole: Pole, state: _State, scales: Array, block: int) -> Array:
        """P^-1 times combinations of the residuals, with these scales and random phases."""
        mix = scales * np.exp(2j * np.pi * self._random.random((block, *scales.shape)))
        combined = np.einsum("wnk,nkv->wnv", mix, state.y)
        return pole.solve(task.residuals(self._space, state.nodes, mix, combined))

    def _gains(self, state: _State, pole: Pole) -> Array:
        """[node, load]: |A^-1 P y| / |y|, but at least 1. Like a residual, P y gets no mass."""
        loads = state.y @ np.tensordot(pole.theta, state.reduced.matrices, 1).T
        loads[..., : self._space.nullity] = 0
        images = self._norms(state.reduced.solve(loads))
        return np.maximum(1, images / np.maximum(state.norms, np.finfo(float).tiny))
