"""Puts a step of Newton's method back into its reference cell, however long and thin the cell."""

from itertools import combinations

import numpy as np

from fracfem._geometry import reference
from fracfem._types import Array

_SLENDER = 10  # a cell's length over its thickness, up to which clipping loses no progress


def nearest(kind: str, target: Array, jacobian: Array) -> Array:
    """Reference points [cell, axis] near `target`; in a slender simplex, by the real distance.

    In a thin curved cell the first step misses by many thicknesses, and clipping would lose the
    progress along the cell too. `jacobian` is [cell, axis, reference axis].
    """
    local = np.clip(target, 0, 1)
    if not reference.is_simplex(kind):
        return local
    local /= np.maximum(1, local.sum(axis=1, keepdims=True))
    lengths = np.linalg.norm(jacobian, axis=1).max(axis=1, initial=0)
    slender = _SLENDER * np.abs(np.linalg.det(jacobian)) < lengths ** target.shape[1]
    if (chosen := slender & np.any(local != target, axis=1)).any():
        local[chosen] = _on_boundary(reference.vertices(kind), target[chosen], jacobian[chosen])
    return local


def _on_boundary(corners: Array, target: Array, jacobian: Array) -> Array:
    """The best of the projections onto each vertex, edge and face that lie within it."""
    projections, distances = [], []
    for size in range(1, len(corners)):
        for first, *others in combinations(corners, size):
            span = np.reshape(others, (-1, len(first))) - first
            offset = jacobian @ (target - first)[..., None]
            shares = (np.linalg.pinv(jacobian @ span.T) @ offset)[..., 0]
            projections.append(first + shares @ span)
            distance = np.linalg.norm(jacobian @ (target - projections[-1])[..., None], axis=(1, 2))
            within = np.all(shares >= 0, axis=1) & (shares.sum(axis=1) <= 1)
            distances.append(np.where(within, distance, np.inf))
    return np.array(projections)[np.argmin(distances, axis=0), np.arange(len(target))]
