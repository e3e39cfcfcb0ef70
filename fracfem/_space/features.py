"""Fits patches to what an expression shows and no rule could be trusted to see.

That is its interfaces, where it jumps, and its ramps, on which narrow peaks and layers stand.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fracfem._data.datum import Level, Ramp
from fracfem._geometry import reference
from fracfem._parallel import summed
from fracfem._space.grid import Grid
from fracfem._space.patches import Patches
from fracfem._space.points import Points, at_points
from fracfem._types import Array

# A factor exp(level) is cut into strips along these contours of its level. They end where it is
# 1e-13 of its value at 0; their spacing is empirical.
_STRIP_LEVELS = (-30, -16, -6, 0, 6, 16, 30)
_STEEP = 8  # a plain rule sees all of a ramp that rises by less than this across a patch
_MAX_RAMP_BEND = _STEEP / 4  # with more, straight strips would not follow the contours
_BEND_SAFETY = 2  # the bend is sampled at a few points only, and may be larger between them
_NEAR_CELL = 0.5  # an interface within this many widths of a cell counts as near it
_SMALLEST_PATCH = 1e-11  # of a cell; the points of smaller patches would differ mainly by rounding
_ON_CUT = 1e-11  # of a level's range in a patch; cutting this near a corner would leave a sliver
_FREE_ROUND_DIVISOR = 5  # a round of splitting that takes under budget / this is not charged
_TINY = 1e-300  # keeps a denominator from being 0


def _values(patches: Patches, level: Level, local: Array) -> Array:
    points = Points(patches.grid, patches.cells, local)
    return level(points.x).reshape(points.shape) if len(patches) else np.empty(points.shape)


def _range_and_bend(patches: Patches, level: Level) -> tuple[Array, Array, Array]:
    """The least and the greatest value at the corners, and the bend.

    The bend is how far the level is from linear: the largest |f((a + b)/2) - (f(a) + f(b))/2| over
    the edges (a, b).
    """
    pairs = reference.edges(patches.corners.shape[1])
    ends = _values(patches, level, patches.corners)
    middles = _values(patches, level, patches.corners[:, pairs].mean(axis=2))
    bend = np.abs(middles - ends[:, pairs].mean(axis=2)).max(axis=1)
    return ends.min(axis=1), ends.max(axis=1), bend


def _is_near(low: Array, high: Array, bend: Array, slack: float = 0.0) -> Array:
    """Whether the level may be 0 in a patch, or within `slack` of its widths from it."""
    margin = _BEND_SAFETY * bend + slack * (high - low)
    return (low < margin) & (high > -margin)


def _is_steep(low: Array, high: Array, bend: Array, reach: float) -> Array:
    """Whether a ramp rises too fast for a plain rule, and comes within `reach` of 0."""
    low, high = low - _BEND_SAFETY * bend, high + _BEND_SAFETY * bend
    return (high - low > _STEEP) & (high > -reach) & (low < reach)


def near(grid: Grid, interfaces: Sequence[Level], ramps: Sequence[Ramp] = ()) -> Array:
    """Which of the own cells an interface may cross or lie within, or a peak may hide in."""
    tests: list[tuple[Level, Callable[..., Array]]] = [
        *((level, partial(_is_near, slack=_NEAR_CELL)) for level in interfaces),
        *((ramp.level, partial(_is_steep, reach=ramp.reach)) for ramp in ramps),
    ]
    found, corners = np.zeros(grid.count, bool), reference.vertices(grid.kind)
    if tests:
        for points in at_points(grid, np.arange(grid.count), np.r_[corners, [corners.mean(0)]]):
            for level, test in tests:
                values = level(points.x).reshape(points.shape).T.copy()
                ends, middle = values[:-1], values[-1]
                bend = np.abs(middle - ends.mean(axis=0))
                found[points.cells] |= test(ends.min(axis=0), ends.max(axis=0), bend)
    return found


def expose(patches: Patches, ramp: Ramp, budget: int) -> Patches:
    """Split where a steep ramp bends, and cut it into strips, so that its peak cannot be missed."""
    done = patches[np.zeros(len(patches), bool)]
    free_round = budget // _FREE_ROUND_DIVISOR
    while True:
        low, high, bend = _range_and_bend(patches, ramp.level)
        steep = _is_steep(low, high, bend, ramp.reach)
        done, patches = done + patches[~steep], patches[steep]
        again = (bend[steep] > _MAX_RAMP_BEND) & (patches.spans > _SMALLEST_PATCH)
        count = summed(patches.grid.comm, again.sum()) * patches.child_count
        # Closing in on a point takes few patches at each size, and is always worth finishing.
        if count > free_round:
            budget -= count
        if count == 0 or budget < 0:
            break
        patches = patches[~again] + patches[again].split()
    for height in _STRIP_LEVELS:
        patches = _cut(patches, ramp.level, height)
    return done + patches


def follow(
    patches: Patches, level: Level, tolerance: float, budget: int
) -> tuple[Patches, Patches, Array]:
    """Cut along the zeros of `level`, after splitting where it bends.

    Also give the patches in which it still bends, and the share of each that the cut gets wrong.
    """
    comm, done = patches.grid.comm, patches[np.zeros(len(patches), bool)]
    while True:
        low, high, bend = _range_and_bend(patches, level)
        # How far a straight cut is from the interface, in cells.
        distance = patches.spans * bend / (high - low + bend + _TINY)
        misfit = np.where(_is_near(low, high, bend), distance, 0)
        again = misfit > tolerance
        count = summed(comm, again.sum()) * patches.child_count
        budget -= count
        if count == 0 or budget < 0:
            break
        done, patches = done + patches[~again], patches[again].split()
    bent = patches[again]
    return _cut(done + patches, level), bent, misfit[again] / bent.spans


def _cut(patches: Patches, level: Level, height: float = 0.0) -> Patches:
    """Split each edge where the linear interpolant of `level` equals `height`."""
    values = _values(patches, level, patches.corners) - height
    values = np.where(np.abs(values) < _ON_CUT * np.ptp(values, axis=1, keepdims=True), 0, values)
    for i, j in reference.edges(values.shape[1]):
        crossed = np.sign(values[:, i]) * np.sign(values[:, j]) < 0
        own, part = values[crossed], patches[crossed]
        share = own[:, [i]] / (own[:, [i]] - own[:, [j]])
        root = part.corners[:, i] + share * (part.corners[:, j] - part.corners[:, i])
        patches, values = patches[~crossed], values[~crossed]
        for end in (i, j):
            corners, half = part.corners.copy(), own.copy()
            corners[:, end], half[:, end] = root, 0
            patches, values = patches + Patches(part.grid, part.cells, corners), np.r_[values, half]
    return patches
