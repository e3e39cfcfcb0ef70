"""Contour weights for data given in time.

With y(z, t) the integral of exp(z(t - s)) q(s) over 0 < s < t, the response to q of a system
with transfer function G is the contour integral of G(z) y(z, t) (McLean and Thomée, 2010). No
transform of q is needed, so q may oscillate, grow or switch. To make the integrand decay fast,
q is continued smoothly past t, which by causality leaves the response at t unchanged.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from fracfem._time.contour import Contour, cautious
from fracfem._time.piecewise import TERMS, Piecewise
from fracfem._types import Array

# Moments use Gauss's rule for |w| below half the number of terms, where so many more points than
# terms are exact to rounding, and integration by parts above it, where that sum cancels less.
_EXTRA_POINTS = 8
_ROUNDING = 1e-14  # of a panel's largest coefficient; steps and tables need only one term or two
# _RIGHT[k, d] is the k-th derivative of the Legendre polynomial of degree d at x = 1.
_RIGHT = np.array([legendre.legval(1, legendre.legder(np.eye(TERMS), k)) for k in range(TERMS)])
_LEFT = _RIGHT * (-1.0) ** np.add.outer(np.arange(TERMS), np.arange(TERMS))
_CHUNK = 512  # panels whose moments are held at once

# The continuation of q is exp(-x) (c0 + c1 x + c2 x^2 / 2), with x = 2 (s - t) / age. This gives
# the c from q and its first two derivatives by x, so that all three are continuous at t.
_MATCHING = np.array([[1, 0, 0], [1, 1, 0], [1, 2, 1]])
# The contour is cut off at |z| age = 2 / sqrt(accuracy), with the accuracy kept in this range,
# and its rule aims at a share of the accuracy, kept in the second range. All are empirical.
_CUTOFF_ACCURACIES = 1e-11, 1e-6
_CONTOUR_SHARE = 1e-3
_CONTOUR_ERRORS = 1e-15, 1e-7
TAIL = 36  # where Re z times an age is below minus this, exp(z age) is lost in rounding


@cache
def _projection(terms: int) -> tuple[Array, Array]:
    x, weights = legendre.leggauss(terms + _EXTRA_POINTS)
    return x, weights[:, None] * legendre.legvander(x, terms - 1)


def _moments(w: Array, terms: int) -> Array:
    """The integrals of exp(w(1 - x)) P_d(x) over (-1, 1), with d < `terms` on a new last axis."""
    moments, (x, projection) = np.empty((*w.shape, terms), complex), _projection(terms)
    small = np.abs(w) < terms / 2
    moments[small] = np.exp(np.outer(w[small], 1 - x)) @ projection
    large = w[~small][:, None]  # by parts, which is exact for polynomials
    powers = np.cumprod(np.broadcast_to(1 / large, (len(large), terms)), axis=1)
    left, right = _LEFT[:terms, :terms], _RIGHT[:terms, :terms]
    moments[~small] = np.exp(2 * large) * (powers @ left) - powers @ right
    return moments


def _ages(data: list[Piecewise], times: Array) -> Array:
    return np.min([times - q.edges[q.panel(times)] for q in data], axis=0)


def _cutoff(accuracy: float) -> float:
    return 2 / np.sqrt(np.clip(accuracy, *_CUTOFF_ACCURACIES))


def reach_of(data: list[Piecewise], times: Array, accuracy: float) -> tuple[float, float]:
    """The |z| out to which a contour must run, and the least age of the times."""
    youngest = _ages(data, times).min()
    return _cutoff(accuracy) / youngest, youngest


class Convolution:
    """Weights for the sorted positive `times`, at a cost linear in times plus panels.

    A time's age is how long after the start of its panel it is; `ages` has the least over the data.
    The contour is a hyperbola, unless one is given.
    """

    def __init__(
        self, data: list[Piecewise], times: Array, accuracy: float, contour: Contour | None = None
    ) -> None:
        self._data, self._times = data, times
        self._cutoff, self.ages = _cutoff(accuracy), _ages(data, times)
        error = np.clip(accuracy * _CONTOUR_SHARE, *_CONTOUR_ERRORS)
        self._contour = contour or cautious(times[-1], self._cutoff / self.ages.min(), error)
        self.nodes = self._contour.nodes
        self._pasts = [self._past(q) for q in data]

    def _integrals(self, lengths: Array, coefficients: Array) -> Array:
        """[panel, node, component]: the integral of exp(z (b - s)) q(s) over each panel (a, b)."""
        distinct, index = np.unique(lengths / 2, return_inverse=True)
        sizes = np.abs(coefficients).max(axis=2, initial=0)
        needed = np.any(sizes > _ROUNDING * sizes.max(axis=1, keepdims=True), axis=0)
        terms = 1 + int(np.flatnonzero(needed).max(initial=0))
        moments = distinct[:, None, None] * _moments(np.outer(distinct, self.nodes), terms)
        return moments[index] @ coefficients[:, :terms]

    def _steps(self, q: Piecewise, count: int) -> Iterator[tuple[Array, Array]]:
        """For the first panels (a, b), the terms of y(b) = exp(z (b - a)) y(a) + integral."""
        lengths = np.diff(q.edges)[:count]
        for start in range(0, len(lengths), _CHUNK):
            part = slice(start, min(count, start + _CHUNK))
            decay = np.exp(np.outer(lengths[part], self.nodes))[:, :, None]
            yield from zip(decay, self._integrals(lengths[part], q.coefficients[part]))

    def _past(self, q: Piecewise) -> dict[int, Array]:
        """y at the start of each panel that holds an output time."""
        wanted = set(q.panel(self._times).tolist())
        y = np.zeros((len(self.nodes), q.coefficients.shape[2]), complex)
        past = {0: y}
        for panel, (decay, integral) in enumerate(self._steps(q, max(wanted)), 1):
            y = decay * y + integral
            if panel in wanted:
                past[panel] = y
        return past

    def weights(self, index: int, times: Array) -> Array:
        """Weights [time, node, component] for `data[index]`, at some of the times."""
        q, z = self._data[index], self.nodes
        panel = q.panel(times)
        length = np.diff(q.edges)[panel]
        age = np.minimum(times - q.edges[panel], length)
        head = q.head(panel, age / length)
        past = np.array([self._pasts[index][p] for p in panel.tolist()])
        y = np.exp(np.outer(age, z))[:, :, None] * past + self._integrals(age, head)
        # The continuation adds (age / 2) times the sum of c_k / (1 + z age / 2)^(k + 1).
        matched = _MATCHING @ _RIGHT[:3] @ head
        pole = 1 / (1 + np.outer(age / 2, z))
        y += (
            age[:, None, None]
            / 2
            * (np.stack([pole, pole * pole, pole * pole * pole], 2) @ matched)
        )
        # Further out there is nothing left but rounding error.
        kept = (np.outer(age, np.abs(z)) <= self._cutoff) | (np.outer(age, z.real) > -TAIL)
        return y * np.where(kept, self._contour.weights, 0)[:, :, None]
