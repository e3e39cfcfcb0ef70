"""Finds the vertices at which regions of different diffusivity make a strong singularity.

Where the fast cells around a vertex hang together, u ~ r^exponent with an exponent of at least
1/4. Where they touch only at the vertex, as in a checkerboard, all the flow squeezes through it.
For a contrast c the exponent is then about (4 / pi) arctan(c^-1/2), which is exact for the
checkerboard, and half of that on the boundary. A Dirichlet side counts as a fast region.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fracfem._geometry import reference
from fracfem._geometry.cells import EXTERIOR, Cells
from fracfem._types import Array

_LEAST_CONTRAST = 3  # below it, the exponent is that of an ordinary corner
_LEVELS = (0.1, 0.5, 0.9)  # between a vertex's log K, at which fast is told from slow


def pinch_points(mesh: Cells, diffusivity: Array, dirichlet: Array) -> tuple[Array, Array]:
    """The vertices and their exponents.

    `diffusivity` has each cell's value, or NaN if it has no single one. `dirichlet` says which
    labels are on Dirichlet sides.
    """
    count, corners = len(mesh.points), mesh.vertices.shape[1]
    vertex, level = mesh.vertices.ravel(), np.repeat(np.log(diffusivity), corners)
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, vertex, level)
        np.maximum.at(high, vertex, level)
    span = high - low

    # The graph has a node for each corner of each cell, and one for each vertex's Dirichlet side.
    # Two corners at one vertex are joined if their cells share a facet.
    facets = reference.facets(mesh.kind)
    nodes = corners * np.arange(len(mesh.vertices))[:, None, None] + facets
    names = mesh.facet_keys()[:, :, None] + vertex[nodes].astype(np.uint64)
    order = np.argsort(names.ravel())
    same = np.flatnonzero(np.diff(names.ravel()[order]) == 0)
    held = nodes[dirichlet[mesh.labels]].ravel()
    first = np.r_[nodes.ravel()[order[same]], held]
    second = np.r_[nodes.ravel()[order[same + 1]], len(vertex) + vertex[held]]
    owner = np.r_[vertex, np.arange(count)]
    on_side = np.isin(np.arange(count), vertex[held])

    pinched = np.zeros(count, bool)
    for share in _LEVELS:
        fast = np.r_[level > (low + share * span)[vertex], on_side]
        joined = fast[first] & fast[second]
        graph = coo_array(
            (np.ones(joined.sum()), (first[joined], second[joined])), (len(fast),) * 2
        )
        labels = connected_components(graph, directed=False)[1]
        clusters = np.unique(labels[fast], return_index=True)[1]
        pinched |= np.bincount(owner[fast][clusters], minlength=count) > 1
    found = np.flatnonzero(pinched & (span > np.log(_LEAST_CONTRAST)))
    on_boundary = np.isin(found, vertex[nodes[mesh.in_group(EXTERIOR)]])
    return found, np.where(on_boundary, 2, 4) / np.pi * np.arctan(np.exp(-span[found] / 2))
