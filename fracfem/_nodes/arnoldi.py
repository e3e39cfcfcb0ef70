"""The rational Krylov solver for nodes close to the spectrum: with advection, or with waves.

Galerkin's method keeps the reduced matrices within the numerical range of the full ones, so a
contour that is safe for these is safe for them. See `growth` for the steps.

The test is on the sums in time and not on each node. The contour runs close to the imaginary axis,
so the errors at its nodes are large, but mostly cancel; to remove them takes five times the steps.
The error of a sum is estimated by how much a further share of steps changes it, after Knizhnerman
and Simoncini (2010).
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._linear.interface import LinearSolver
from fracfem._nodes.basis import Basis
from fracfem._nodes.growth import COMPLEX_STEP, Arnoldi, Residuals
from fracfem._nodes.interface import Expansion, Request, Reuse
from fracfem._nodes.monitor import NotConverged, Outcome
from fracfem._nodes.pool import Pole, Pool
from fracfem._nodes.schur import Reduced
from fracfem._nodes.shifts import shifted_form
from fracfem._nodes.sums import Progress, Sums
from fracfem._nodes.task import Task
from fracfem._types import Array

_log = logging.getLogger("fracfem")

# The nodes are chosen by a sketch of this accuracy. Until they resolve it the sums mean little, so
# a sketch also ends at this size, or when it has grown by this factor.
_SKETCH, _SKETCH_SIZE, _SKETCH_GROWTH = 3e-3, 30, 1.4
_BEST = 1e-12  # the best accuracy that the sums allow

# A pole lies this far above the level of the slowest sum. It serves those above it up to a ratio
# of about the steps that a new pole costs.
_ABOVE = 3.0
_SAME_POLE = np.log(4)  # a kept pole within this distance of the wanted one will do
_IDENTICAL = 1e-12  # the distance within which repeated steps meet their old pole
_SCATTER = 3  # a further pole is drawn within this factor of the worst sum's level
_STEPS_OF_NEW_POLE = 10  # about the fewest that it needs, besides its factorisation
_MOST_BUDGETS = 10  # times those steps, after which a pole is sought nearer to the worst sum


class ArnoldiSolver:
    """Keeps its basis and its factorisations between requests."""

    cheap_nodes = True

    def __init__(
        self, family: OperatorFamily, linear_solver: Callable[[], LinearSolver], max_vectors: int
    ) -> None:
        self._family = _with_slow_pieces(family)
        self._max_vectors, self._pool = max_vectors, Pool(self._family, linear_solver)
        self._basis: Basis | None = None
        self._arnoldi: Arnoldi | None = None  # until a request needs `Residuals`
        self._enough = np.inf  # vectors for the present request
        self._reduced: Reduced | None = None
        self._random = np.random.default_rng(0)  # the same on all ranks
        self._stalled_at = 0.0  # the relative error of the latest test, if above its accuracy
        self._budget = _STEPS_OF_NEW_POLE + self._pool.setup_steps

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
            self._start(task)
        try:
            self._follow(task)
            if request.reuse is not Reuse.ONLY:
                sketch = request.reuse is Reuse.SKETCH
                self._enough = (
                    max(_SKETCH_SIZE, _SKETCH_GROWTH * len(self._space)) if sketch else np.inf
                )
                self._converge(task, max(request.accuracy, _SKETCH if sketch else _BEST))
            y = self._solutions(task)
        except np.linalg.LinAlgError:  # of the small matrices, which all ranks have alike
            self._basis = self._reduced = None
            raise NotConverged("rounding spoilt the Krylov space") from None
        tested = request.reuse not in (Reuse.ONLY, Reuse.SKETCH)
        return Expansion(self._space.vectors, y, self._stalled_at, tested=tested)

    def _start(self, task: Task) -> None:
        family = self._family
        self._basis = Basis(family, task.typical_theta() * family.definite)
        # With the constant as a test function, mass balances to rounding. The pieces have theirs.
        self._basis.add((family.pieces < 0)[None].astype(float))
        self._arnoldi, self._reduced = Arnoldi(task), None

    def _follow(self, task: Task) -> None:
        """Start again if the matrices or the loads have changed, as they do in a fit.

        An old space would serve new coefficients badly. A request that asks for no test repeats
        the old steps, so that the solution is a smooth function of the coefficients.
        """
        old = self._arnoldi
        if not (old and Arnoldi.applies(task)):
            return
        if not old.has_matrices_of(task):
            self._pool.forget()
        elif old.has_loads_of(task):
            return
        self._start(task)
        assert self._arnoldi
        for shift, steps in groupby(old.shifts if task.request.reuse is Reuse.ONLY else ()):
            pole = self._pole_for(task, shift, _IDENTICAL)
            for _ in steps:
                self._arnoldi.step(self._space, pole)

    @property
    def _space(self) -> Basis:
        assert self._basis is not None
        return self._basis

    def _solutions(self, task: Task) -> Array:
        """[node, load, vector]."""
        basis, loads = self._space, task.request.loads
        if self._reduced is None or not self._reduced.serves(task.form, basis):
            self._reduced = Reduced(task.form, basis, self._family.layout.comm)
        b = loads.combined(basis.project(loads.vectors))
        return self._reduced.solve(task.form.shifts, task.request.theta, b)

    def _converge(self, task: Task, accuracy: float) -> None:
        """Serve the sums pole by pole, from the latest times to the earliest."""
        sums, self._stalled_at = Sums(task, accuracy), 0.0
        pending, pole = sums.timed.copy(), None
        while pending.any() and len(self._space) < self._enough:
            level = _ABOVE * sums.levels[pending].min()
            kept = self._kept(self._theta_at(task, level), _SAME_POLE)
            rest = pending | ~sums.timed
            if pole and not kept and self._iterate(sums, pole, rest, budget=self._budget) is None:
                return
            pole = self._pole_for(task, level)
            served = pending & (sums.levels <= self._budget * level)
            pending &= ~served
            served |= ~sums.timed & ~pending.any()
            while (worst := self._iterate(sums, pole, served)) is not None:
                # Either way, since the level of a sum is only a guess.
                level = sums.levels[worst] * _SCATTER ** self._random.uniform(-1, 1)
                pole = self._pole_for(task, level, _SAME_POLE / 2)

    def _theta_at(self, task: Task, level: float) -> Array:
        """That of a pole. Several memories take their ratios from the node of nearest size."""
        family, form, theta = self._family, task.form, task.request.theta
        turn = 1 + 1j * COMPLEX_STEP if self._pool.complex_shifts else 1
        if form.one_memory:
            return form.theta(level * turn)
        nearest = np.abs(np.log((np.abs(form.shifts) + form.lowest) / level)).argmin()
        sizes = np.abs(theta[nearest]) + family.floors(form.stiffness)
        return np.where(family.shifted, sizes * turn, form.stiffness)

    def _kept(self, theta: Array, within: float) -> Pole | None:
        if not self._pool.poles:
            return None
        distances = self._pool.distances(theta[None])[:, 0]
        return self._pool.poles[distances.argmin()] if distances.min() < within else None

    def _pole_for(self, task: Task, level: float, within: float = _SAME_POLE) -> Pole:
        theta = self._theta_at(task, level)
        return self._kept(theta, within) or self._pool.add(theta, theta[None], keep=True)

    def _iterate(self, sums: Sums, pole: Pole, rows: Array, budget: float = np.inf) -> int | None:
        """Grow the space until those sums have converged, and else give the worst of them.

        It gives up if they need more than `budget` further steps, or after very many.
        """
        task, basis = sums.task, self._space
        if not Arnoldi.applies(task):
            self._arnoldi = None
        y = self._solutions(task)
        block, change = (self._arnoldi or Residuals).block, np.zeros(y.shape)
        progress = Progress()
        most_steps = _MOST_BUDGETS * self._budget + len(basis) / (2 * block)
        while len(basis) < self._enough:
            if len(basis) >= self._max_vectors:
                Outcome(False, len(basis), min(1, progress.latest * sums.accuracy)).require()
            if self._arnoldi:
                step = partial(self._arnoldi.step, basis, pole)
            else:
                shares = sums.shares(basis, rows, y)
                pole_for = partial(self._pole_for, task)
                chances = sums.chances(basis, shares, change)
                step = partial(Residuals(task, shares, chances, pole_for, self._random).step, basis)
            for _ in range(steps := progress.next_steps(len(basis), block)):
                if len(basis) < self._max_vectors:
                    step()
                    _log.info("growing the Krylov space: %d vectors", len(basis))
            earlier, y = y, self._solutions(task)
            change = y - np.pad(earlier, [(0, 0), (0, 0), (0, len(basis) - earlier.shape[2])])
            errors = np.where(rows, sums.errors(basis, change, y), 0)
            progress.record(errors.max(), steps)
            # Steps at nodes that are drawn by chance can miss the worst ones, so they pass twice.
            if progress.passed(tests=1 if self._arnoldi else 2):
                return None
            if progress.at_rounding(sums.accuracy):
                self._stalled_at = max(self._stalled_at, errors.max() * sums.accuracy)
                return None
            if progress.steps > most_steps or progress.needs_more_than(budget):
                return int(errors.argmax())
        return None


def _with_slow_pieces(family: OperatorFamily) -> OperatorFamily:
    """The family without the pieces that a flow flushes.

    A piece's constant belongs in the basis if an eigenvalue is near 0: if the flow keeps the mass
    in, or leaves the constant as it is.
    """
    if not len(pieces := family.null_space):
        return family
    layout, flow = family.layout, (~family.definite).astype(float)
    # By piece: the slowest rate of diffusion times the volume, against 1^T A and A 1 for the flow.
    slow = family.lowest * layout.dot(family.gram_diagonal[None], pieces)[0]
    images = [flow @ family.column_sums, family.apply(flow, pieces.sum(axis=0)[None])[0]]
    kept = layout.dot(np.abs(images), pieces).min(axis=0) < slow
    numbers = np.r_[np.where(kept, np.cumsum(kept) - 1, -1), -1]
    return replace(family, pieces=numbers[np.minimum(family.pieces, len(pieces) - 1)])
