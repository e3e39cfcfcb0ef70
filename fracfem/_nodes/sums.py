"""Judges a growing reduced space by the sums in time that are made of its solutions."""

import math

import numpy as np

from fracfem._nodes.basis import Basis
from fracfem._nodes.reduced import quadratic_form
from fracfem._nodes.task import Task
from fracfem._types import Array

_TINY = np.finfo(float).tiny
_CANCELLATION = 100  # a sum is measured against no less than its terms over this
_LEVEL_SHARE = 1e-3  # a sum's level is the size of shift beyond which lies this share of its terms
# The sums that should be 0 need only be accurate beside their terms, and to no more than this.
_VANISHING = 1e-8
_EXPLORATION = 0.3  # chances that are spread evenly, beside 1 that follows the change

# Between two tests a basis grows by between these shares of its size, but by some steps at least.
_GROWTH, _LEAST_STEPS = (0.08, 0.25), 3
_MARGIN = 2  # over the change, for where the error falls slowly
# An error below the first number, which so many tests do not halve, is rounding. That can be large
# where a mode is far slower than all others, as in escape over a barrier.
_STALLS = (1e-8, 3), (1e-5, 5)


class Sums:
    """The rows of a request's `sums`, followed by those of its `zeros`."""

    def __init__(self, task: Task, accuracy: float) -> None:
        request, form = task.request, task.form
        self.task, self.accuracy = task, accuracy
        # Without the weights' phases, nothing can be assumed to cancel.
        sums = request.importance if request.sums is None else request.sums
        self._weights = sums if request.zeros is None else np.r_[sums, request.zeros]
        self._sizes = np.abs(self._weights)
        self._guesses = task.guesses(form.lowest)
        terms = np.einsum("rnk,nk->rn", self._sizes, self._guesses)
        #: a mask of the sums that give a time, and have a load
        self.timed = (np.arange(len(terms)) < len(sums)) & terms.any(axis=1)
        order = np.argsort(-np.abs(form.shifts))
        beyond = np.cumsum(terms[:, order], axis=1)
        first = np.argmax(beyond >= _LEVEL_SHARE * beyond[:, -1:], axis=1)
        #: for each, the size of the pole that suits it best
        self.levels = np.abs(form.shifts[order[first]]) + form.lowest

    def _norms(self, basis: Basis, y: Array) -> Array:
        return np.sqrt(np.abs(quadratic_form(y, basis.projected[basis.gram])))

    def _terms(self, basis: Basis, y: Array) -> Array:
        """[row]: the sum of the terms' L2 norms."""
        norms = self.task.floored(self._norms(basis, y), self._guesses, len(basis) > basis.nullity)
        return np.einsum("rnk,nk->r", self._sizes, norms) + _TINY

    def _summed(self, y: Array) -> Array:
        if self.task.request.sums is None:
            return np.einsum("rnk,nkv->rv", self._weights, np.abs(y))
        return (self._weights.reshape(len(self._weights), -1) @ y.reshape(-1, y.shape[2])).real

    def shares(self, basis: Basis, rows: Array, y: Array) -> Array:
        """[node, load]: how much a solution's error counts in those rows, if nothing cancels."""
        terms = self._terms(basis, y)
        rows = rows & self.timed if np.any(rows & self.timed) else rows
        return (self._sizes[rows] / terms[rows, None, None]).max(axis=0)

    def chances(self, basis: Basis, shares: Array, change: Array) -> Array:
        """[node]: how much each needs a step, by its part in the latest `change` of the sums.

        A node that no step has served changes little, so all that matter have some chance.
        """
        parts = (shares * self._norms(basis, change)).sum(axis=1)
        matter = (shares * self._guesses).sum(axis=1) > self.accuracy
        return (
            parts / (parts.sum() + _TINY) + _EXPLORATION * matter / (matter.sum() + _TINY) + _TINY
        )

    def errors(self, basis: Basis, change: Array, y: Array) -> Array:
        """[row]: the estimated L2 errors over the allowed ones, from the solutions' `change`."""
        if not len(basis):
            return np.zeros(len(self._weights))
        terms = self._terms(basis, y)
        scales = np.maximum(self._norms(basis, self._summed(y)), terms / _CANCELLATION)
        allowed = np.where(
            self.timed, self.accuracy * scales, max(self.accuracy, _VANISHING) * terms
        )
        return _MARGIN * self._norms(basis, self._summed(change)) / allowed


class Progress:
    """The tests at one pole. Errors are in units of the allowed one."""

    def __init__(self) -> None:
        self._errors: list[float] = []
        self._taken: list[int] = []

    def record(self, error: float, steps: int) -> None:
        self._errors.append(error)
        self._taken.append(steps)

    @property
    def steps(self) -> int:
        return sum(self._taken)

    @property
    def latest(self) -> float:
        return self._errors[-1] if self._errors else math.inf

    def passed(self, tests: int) -> bool:
        return len(self._errors) >= tests and max(self._errors[-tests:]) <= 1

    def _remaining(self) -> float:
        """The steps until the error is 1, at the latest rate. A test tells the error before it."""
        if self.latest <= 1:
            return 0
        if len(self._errors) < 2 or self._errors[-1] >= self._errors[-2]:
            return math.inf
        rate = math.log(self._errors[-2] / self._errors[-1]) / self._taken[-2]
        return math.log(self._errors[-1]) / rate - self._taken[-1]

    def next_steps(self, size: int, block: int) -> int:
        """For a basis of that size, and steps that add up to twice `block` vectors."""
        least, most = (share * size / (2 * block) for share in _GROWTH)
        wanted = np.clip(self._remaining(), least, most) if self._errors else least
        return math.ceil(max(wanted, _LEAST_STEPS))

    def needs_more_than(self, steps: float) -> bool:
        return len(self._errors) > 1 and self._remaining() > steps

    def at_rounding(self, accuracy: float) -> bool:
        return any(
            self.latest * accuracy < level
            and len(self._errors) > tests
            and min(self._errors[-tests:]) > min(self._errors[:-tests]) / 2
            for level, tests in _STALLS
        )
