"""Puts tagged elements, whose points are numbered in their own way, on a mesh."""

from dataclasses import replace

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry.blocks import Block
from fracfem._geometry.cells import place
from fracfem._geometry.mesh_files.layouts import CORNERS
from fracfem._geometry.mesh_files.tags import indices
from fracfem._types import Array

_ROUNDING = 1e-5  # of the largest coordinate; allows for points written with six digits
_CLEARLY_NEARER = 0.1  # of the distance to the second nearest node


def with_facets(x: Array, blocks: list[Block], own_x: Array, own: list[Block]) -> list[Block]:
    """The mesh's blocks, with the tagged facets of a second file in place of its own."""
    dimension = max(block.dimension for block in blocks)
    facets = [b for b in own if b.dimension == dimension - 1 and b.groups and b.kind in CORNERS]
    if not facets:
        raise InputError(
            f"has no tagged facets, which for this mesh are cells of dimension {dimension - 1} "
            "with an integer array or groups; check the file, and that it is not swapped with "
            "the mesh's"
        )
    corners = [block.nodes[:, : len(CORNERS[block.kind])] for block in facets]
    used = np.concatenate([b.nodes.ravel() for b in blocks if b.dimension == dimension])
    matched = renumbered(x, np.unique(used), own_x, corners)
    return [block for block in blocks if block.dimension != dimension - 1] + [
        replace(block, order=1, local=block.local[: nodes.shape[1]], nodes=nodes)
        for block, nodes in zip(facets, matched)
    ]


def renumbered(x: Array, used: Array, own_x: Array, nodes: list[Array]) -> list[Array]:
    """Each array of indices into `own_x`, as indices of the same points among `x[used]`."""
    # Tags without points of their own use the mesh's.
    if not len(own_x) or np.array_equal(x, own_x):
        return [indices(part, len(x)) for part in nodes]
    from scipy.spatial import KDTree

    wanted = np.unique(np.concatenate([part.ravel() for part in nodes]))
    if not (np.isfinite(x[used]).all() and np.isfinite(own_x[wanted]).all()):
        raise InputError("is damaged, or its mesh is: a node's coordinates are not finite")
    distances, nearest = KDTree(x[used]).query(own_x[wanted], k=2)
    far = distances[:, 0] > _ROUNDING * np.abs(x[used]).max()
    unclear = distances[:, 0] >= _CLEARLY_NEARER * distances[:, 1]
    for wrong, cause in (
        (far, "where the mesh has no node; save the tags and the cells from the same mesh"),
        (unclear, "which is near several nodes of the mesh; save both with the same points"),
    ):
        if wrong.any():
            where = place(own_x[wanted[wrong.argmax()]])
            raise InputError(f"has an element with a node at {where}, {cause}")
    return [used[nearest[np.searchsorted(wanted, part), 0]] for part in nodes]
