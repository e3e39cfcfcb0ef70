"""Puts a step of Newton's method back into its triangle, however long and thin that is."""

import numpy as np

from fracfem._geometry import reference
from fracfem._types import Array


def in_triangle(target: Array, inverse: Array) -> Array:
    """The reference points [cell, axis] nearest to `target`, by the distance in the real cell.

    `inverse` [cell, reference axis, axis] is that of the Jacobian. Clipping each coordinate would
    not do: in a thin curved cell, the first step misses by many thicknesses, and clipping would
    lose the progress along the cell too.
    """
    (a, b), (c, d) = np.nan_to_num(inverse).transpose(1, 2, 0)
    columns = np.stack([d - 1j * c, 1j * a - b], axis=1)  # of the Jacobian, but for a factor
    starts, ends = reference.vertices("triangle")[reference.facets("triangle").T]
    along = columns @ (ends - starts).T  # [cell, facet]
    offsets = (columns * target).sum(axis=1, keepdims=True) - columns @ starts.T
    s = np.clip((offsets / np.where(along == 0, 1, along)).real, 0, 1)
    facet = np.abs(offsets - s * along).argmin(axis=1)
    on_facet = starts[facet] + s[np.arange(len(s)), facet, None] * (ends - starts)[facet]
    inside = (target >= 0).all(axis=1) & (target.sum(axis=1) <= 1)
    return np.where(inside[:, None], target, on_facet)
