"""The limits on lengths that all shapes share, and the count of cells along a length."""

import numpy as np

from fracfem._types import Array

SMALLEST, LARGEST = 1e-30, 1e30  # sizes whose powers in volumes and norms still fit a float
NARROWEST = 1e-7  # of the domain's size; the mesher could merge the two sides of a smaller gap
SMALLEST_H = 1e-30  # of that size; keeps the count of cells finite, so that limits can refuse it
_COUNT_ROUNDING = 1e-9  # of a cell; rounding in length / h must not add one


def cells_along(length: Array | float, h: float) -> Array:
    """How many cells of at most `h` each length needs. As floats, since a count may be huge."""
    return np.maximum(1, np.ceil(length / h - _COUNT_ROUNDING))
