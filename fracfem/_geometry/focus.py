"""Grades a simplex mesh toward points, which need not be its vertices."""

import numpy as np

from fracfem._geometry import coats, refine
from fracfem._geometry.cells import Cells
from fracfem._types import Array

_ROOM = 10  # so that refinement by the error can still halve the smallest cells a few times


def focused(
    mesh: Cells,
    points: Array,
    slope: float,
    smallest: float,
    domain: object,
    most: float = np.inf,
) -> tuple[Cells, Array]:
    """Bisect until no cell is longer than `smallest` and `slope` times its distance from a point.

    New vertices go onto the `domain`'s arcs. The grading ends early at about `most` cells.
    Also give each new cell's parent.
    """
    parents = np.arange(len(mesh.vertices))
    if not len(points):
        return mesh, parents
    from scipy.spatial import KDTree  # slow to import

    tree = KDTree(points)
    while len(mesh.vertices) < most:
        corners = mesh.points[mesh.vertices]
        centres, lengths = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
        least = np.maximum(smallest, _ROOM * refine.SMALLEST_EDGE * np.abs(centres).max(axis=1))
        distances = tree.query(centres)[0]
        near = distances < 2 * lengths  # a point at a corner can be a whole length from the centre
        distances[near] = np.minimum(distances[near], 2 * tree.query(corners[near])[0].min(axis=1))
        marked = lengths > np.maximum(slope * distances, least)
        if not marked.any():
            break
        mesh, origins = coats.bisect(mesh, np.flatnonzero(marked), domain, thinner=False)
        parents = parents[origins]
    return mesh, parents
