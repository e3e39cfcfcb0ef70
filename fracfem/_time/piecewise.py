"""Adaptive piecewise polynomial fits of data in time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from fracfem._types import Array

TERMS = 16  # Legendre polynomials on each panel, which interpolate at as many Gauss points
TINY = 1e-300  # keeps a denominator from being 0
_GAUSS = legendre.leggauss(TERMS)[0]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_GAUSS, TERMS - 1))
_SAME_TIME = 8e-15  # relative; closer times differ by rounding alone
# Relative to its end. The outer Gauss points of a shorter panel would hardly differ from its edges.
_SHORTEST_PANEL = 64 * _SAME_TIME
_EARLIEST_TIME = 1e-280  # points within a panel that ends here are still well above underflow
_EDGE_OFFSET = 1e-12  # of a panel's length: how far inside its edges the fit is checked
_OUTPUT_RATIO = 4  # no output time in a panel is more than this factor before the panel's end
_LEADING_TERMS = 3  # their coefficients measure the size of the data
_TAIL_TERMS = 2  # theirs measure the error; one would be 0 for data that are even or odd
_NEGLIGIBLE = 1e-100  # beside the largest data; so a tail that underflows needs no panels


@dataclass(frozen=True)
class Piecewise:
    """Legendre `coefficients[panel, degree, component]` between consecutive `edges`."""

    edges: Array
    coefficients: Array
    error: float  # estimated effect of the misfit on a solution, relative
    worst: float  # the time at which the misfit matters most

    def panel(self, times: Array) -> Array:
        """The panel of each time; an edge belongs to the panel on its left."""
        index = np.searchsorted(self.edges, times * (1 - _SAME_TIME)) - 1
        return np.clip(index, 0, len(self.edges) - 2)

    def __call__(self, times: Array) -> Array:
        panel = self.panel(times)
        x = 2 * (times - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return np.einsum("td,tdk->tk", legendre.legvander(x, TERMS - 1), self.coefficients[panel])

    def head(self, panel: Array, fraction: Array) -> Array:
        """The coefficients on the first `fraction` of each given panel."""
        x = fraction[:, None] * (_GAUSS + 1) - 1
        return _TO_LEGENDRE @ (legendre.legvander(x, TERMS - 1) @ self.coefficients[panel])


def approximate(
    sample: Callable[[Array], Array],
    breaks: Array,
    outputs: Array,
    tolerance: float,
    max_panels: float,
    floor: float = _NEGLIGIBLE,
) -> Piecewise:
    """Fit `sample(times)[time, component]` on (0, max(outputs)) by halving panels.

    A panel's misfit counts by its share of the time from it to the next output, against the
    mean size of the data until then. So an integrable singularity is resolved, and data that
    grow by many orders keep their relative accuracy early on, down to `floor` times the largest
    mean. `sample` may return more components from one call to the next.

    So a panel (a, b), whose next output is at T, is halved while

        (its largest error) (b - a) / (T - a) > tolerance (mean size of the data on (0, T)).
    """
    edges = _edges(breaks, outputs)
    a, b = edges[:-1], edges[1:]
    coefficients, tail, ends = _fit(sample, a, b)
    while True:
        size = np.abs(coefficients[:, :_LEADING_TERMS]).max(axis=(1, 2), initial=0)
        following = outputs[np.minimum(np.searchsorted(outputs, a, "right"), len(outputs) - 1)]
        share = (b - a) / (np.maximum(following, b) - a)
        last = np.searchsorted(a, following) - 1
        before = np.r_[0, np.cumsum(size * (b - a))][last]
        mean = (before + size[last] * (following - a[last])) / following
        scale = np.maximum(np.maximum(mean, size * share), floor * mean.max() + TINY)
        misfit = np.maximum(tail, ends) * share / scale
        divisible = (b - a > _SHORTEST_PANEL * b) & (b > _EARLIEST_TIME)
        split = (misfit > tolerance) & divisible
        if not split.any() or len(a) + split.sum() > max_panels:
            misfit = np.where(divisible, misfit, tail * share / scale)
            worst = np.argmax(misfit)
            return Piecewise(np.r_[a, b[-1]], coefficients, misfit[worst], (a + b)[worst] / 2)
        middle = (a + b)[split] / 2
        halves = np.r_[a[split], middle], np.r_[middle, b[split]]
        new = _fit(sample, *halves)
        coefficients = widened(coefficients, new[0].shape[-1])
        order = np.argsort(np.r_[a[~split], halves[0]])
        a, b, coefficients, tail, ends = (
            np.concatenate([old[~split], fresh])[order]
            for old, fresh in zip((a, b, coefficients, tail, ends), (*halves, *new))
        )


def widened(values: Array, width: int) -> Array:
    """`values` with zeros appended along the last axis."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, width - values.shape[-1])])


def _edges(breaks: Array, outputs: Array) -> Array:
    """The first edges: 0, the breaks, the last output, and as few other outputs as will do."""
    # No output lies early in a long panel, where rounding in later, larger data would swamp it.
    ends = [outputs[-1]]
    while earlier := np.searchsorted(outputs, ends[-1] / _OUTPUT_RATIO):
        ends.append(outputs[earlier - 1])
    edges = np.unique(np.r_[0, breaks[(breaks > _EARLIEST_TIME) & (breaks < ends[0])], ends])
    return edges[np.r_[np.diff(edges) > _SAME_TIME * edges[1:], True]]


def _fit(sample: Callable[[Array], Array], a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Coefficients, the size of the last ones, and the misfit just inside the panels' ends."""
    length = b - a
    # Gauss points alone would miss a jump or a narrow pulse near an edge.
    first = np.minimum(np.maximum(_EDGE_OFFSET * length, 2 * _SAME_TIME * a), length / 2)
    last = np.minimum(np.maximum(_EDGE_OFFSET * length, 2 * _SAME_TIME * b), length / 2)
    times = np.c_[a[:, None] + length[:, None] * (_GAUSS + 1) / 2, a + first, b - last]
    values = sample(times.ravel())
    values = values.reshape(*times.shape, values.shape[1])
    coefficients = _TO_LEGENDRE @ values[:, :TERMS]
    x = np.c_[2 * first / length - 1, 1 - 2 * last / length]
    ends = legendre.legvander(x, TERMS - 1) @ coefficients - values[:, TERMS:]
    tail = np.abs(coefficients[:, -_TAIL_TERMS:]).max(axis=(1, 2), initial=0)
    return coefficients, tail, np.abs(ends).max(axis=(1, 2), initial=0)
