"""The levels in z of an extruded mesh, on the way to a tolerance. A slab lies between two."""

import math

import numpy as np

from fracfem._types import Array

_FEWEST, _MOST = 2, 8  # slabs of the first mesh; a long rod gets more only where it needs them
_MAX_HALVINGS = 2  # of a slab in one call, since the predicted errors grow stale
_THINNEST = 1e-9  # of the height; a slab at the lid then still has seven digits


def first(height: float, size: float) -> Array:
    """Even slabs of about that size."""
    return np.linspace(0, height, min(max(math.ceil(height / size), _FEWEST), _MOST) + 1)


def refined(levels: Array, squares: Array, degree: int, most: float) -> Array:
    """Halve the worst slab until their squared errors should sum to 1, or there are `most`."""
    # The order h^(degree + 1) is credited with only its square root, to be safe.
    reduction = 2.0 ** -(degree + 1)
    halvings = np.zeros(len(squares), int)
    while squares.sum() > 1 and len(squares) + 1 <= most:
        free = (halvings < _MAX_HALVINGS) & (np.diff(levels) > _THINNEST * levels[-1])
        if not free.any() or squares[free].sum() < squares[~free].sum():
            break
        worst = np.where(free, squares, -1).argmax()
        levels = np.insert(levels, worst + 1, levels[worst : worst + 2].mean())
        squares, halvings = (np.insert(each, worst, each[worst]) for each in (squares, halvings))
        squares[worst : worst + 2] *= reduction / 2
        halvings[worst : worst + 2] += 1
    return levels


def layered(levels: Array, widths: Array, ratio: float) -> Array:
    """Cut the slabs at the base and the lid geometrically, down to those two `widths`."""

    def distances(thickness: float, width: float) -> Array:
        depth = max(1, thickness / max(width, _THINNEST * levels[-1]))
        return thickness / ratio ** np.arange(1, math.ceil(math.log(depth, ratio)) + 1)

    thickness = np.diff(levels)
    lower, upper = distances(thickness[0], widths[0]), distances(thickness[-1], widths[1])
    return np.sort(np.r_[levels, lower, levels[-1] - upper])
