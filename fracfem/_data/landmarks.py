"""Finds the times at which an expression switches, or may hide a narrow pulse.

Crossings are found by bisection and extrema by ternary search, on all brackets at once.
`scipy.optimize.elementwise` does not serve. Its `find_root` stops at any zero, so it misses the
time at which a function such as min(t - 1, 0) comes to rest on a level. It is also slower at the
jumps and kinks that are sought here, and importing it takes about 0.1 s, against about 1 ms for
a search. benchmarks/by_hand.py has the comparisons.
"""

from collections.abc import Callable

import numpy as np

from fracfem import _limits
from fracfem._data.operations import FLATTENING
from fracfem._data.tree import Node
from fracfem._time.piecewise import approximate
from fracfem._types import Array

# Operations that can turn a slow argument into a narrow feature, at its zeros or at its extrema,
# each with the position of that argument.
_SHARPENING = dict.fromkeys(FLATTENING, 0) | {"^": 0, "/": 1}

# A rough piecewise fit says where to sample; it only has to bracket each crossing and extremum.
_FIT_TOLERANCE = 1e-6
_MAX_NEW_PANELS = 50_000
_SAMPLES_PER_PANEL = 16  # as many as the fit has coefficients
_HUGE = 1e100  # stands for infinity, and leaves room for the fit's arithmetic

# 53 halvings give every bit of a time as large as its bracket; the rest serve times near 0.
_BISECTIONS = 120
# These shrink a bracket to 3e-11 of its length. Rounding hides a smooth extremum from 1e-8 on.
_TERNARY_STEPS = 60


def landmarks(key: str, tree: Node, variable: str, end: float) -> Array:
    """Points of (0, end) that a piecewise polynomial fit of `tree` should take as edges."""
    found = np.empty(0)
    seen = set()
    for node in tree.walk():
        argument, levels = node.switch(), np.zeros(1)
        if node.op == "table":
            argument, levels = node.args[0], np.unique(node.value.times)
        elif node.op in _SHARPENING:
            argument = node.args[_SHARPENING[node.op]]
        if argument is None or argument.variables != {variable} or (argument, node.value) in seen:
            continue
        seen.add((argument, node.value))
        if argument.op != "variable":
            levels = _features(key, argument, levels, found, end, node.op in _SHARPENING)
        found = np.union1d(found, levels[(levels > 0) & (levels < end)])
    return found


def _features(
    key: str, argument: Node, levels: Array, known: Array, end: float, with_extrema: bool
) -> Array:
    """Where `argument` crosses one of the levels and, if asked, where it turns."""

    def f(t: Array) -> Array:
        return np.nan_to_num(argument.evaluate(lambda _: t), posinf=_HUGE, neginf=-_HUGE)

    max_panels = len(known) + _MAX_NEW_PANELS
    fit = approximate(lambda t: f(t)[:, None], known, np.array([end]), _FIT_TOLERANCE, max_panels)
    fractions = np.arange(_SAMPLES_PER_PANEL) / _SAMPLES_PER_PANEL
    t = np.r_[(fit.edges[:-1, None] + np.diff(fit.edges)[:, None] * fractions).ravel(), end]
    extrema = _extrema(argument, t, f(t))
    # With the extrema among the samples, f is monotone between neighbours, and so crosses each
    # of levels[low:high] once.
    t = np.union1d(t, extrema)
    values = f(t)
    low = np.searchsorted(levels, np.minimum(values[:-1], values[1:]), "left")
    high = np.searchsorted(levels, np.maximum(values[:-1], values[1:]), "right")
    counts = np.where(values[:-1] == values[1:], 0, high - low)
    _limits.enforce("time_panels", counts.sum(), key, "ask for fewer switches or earlier times")
    interval = np.repeat(np.arange(len(counts)), counts)
    level = levels[np.arange(counts.sum()) + (low - np.cumsum(counts) + counts)[interval]]
    crossings = bisection(lambda t: f(t) - level, t[interval], t[interval + 1])
    return np.r_[crossings, extrema] if with_extrema else crossings


def _extrema(argument: Node, t: Array, values: Array) -> Array:
    """Where `argument` turns, as bracketed by changes of slope in its `values` at `t`."""
    slope = np.sign(np.diff(values))
    moving = np.flatnonzero(slope)
    turns = np.flatnonzero(slope[moving[:-1]] != slope[moving[1:]])
    if not len(turns):
        return np.empty(0)
    a, b, sign = t[moving[turns]], t[moving[turns + 1] + 1], slope[moving[turns]]
    return ternary_search(lambda t: sign * argument.evaluate(lambda _: t), a, b)


def bisection(f: Callable[[Array], Array], a: Array, b: Array) -> Array:
    """In each bracket [a, b], the first number at which f is 0 or has changed its sign."""
    sign = np.sign(f(a))
    b = np.where(sign == 0, a, b)
    for _ in range(_BISECTIONS):
        middle = (a + b) / 2
        before = np.sign(f(middle)) == sign
        a, b = np.where(before, middle, a), np.where(before, b, middle)
    return b


def ternary_search(f: Callable[[Array], Array], a: Array, b: Array) -> Array:
    """In each bracket [a, b], where f has its one maximum. f must broadcast over a first axis."""
    for _ in range(_TERNARY_STEPS):
        thirds = np.array([2 * a + b, a + 2 * b]) / 3
        left, right = f(thirds)
        a, b = np.where(left < right, thirds[0], a), np.where(left < right, b, thirds[1])
    return (a + b) / 2
