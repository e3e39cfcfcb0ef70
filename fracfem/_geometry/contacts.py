"""Finds parts of a user's mesh that lie on top of each other, or touch without sharing nodes.

Both leave boundary facets inside the body. So it is enough to look, from each boundary facet, at
the centre of its own cell and at points just outside.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fracfem._errors import InputError
from fracfem._geometry import reference
from fracfem._geometry.cells import EXTERIOR, Cells, place
from fracfem._geometry.locate import holders, mapped
from fracfem._types import Array

# How far outside to look, in units of the way from a cell's centre to the facet. Separate pieces
# get the longer look too, as two polygons that trace one curve leave gaps between them.
_TOUCHING, _NEARLY_TOUCHING = 1e-4, 0.2
_MOST_SAMPLES = 32  # toward each corner of a slender cell's facet
_SLENDER = 4  # ordinary cells are less than this many times as long as they are thick
_JOIN = "in Gmsh, join the parts with BooleanFragments or Coherence, and mesh again"


def check_contacts(mesh: Cells) -> tuple[str, ...]:
    """Refuse an overlap, and give a warning if parts touch where they were likely meant to join."""
    cells, facets = np.nonzero(mesh.in_group(EXTERIOR))
    centre = np.tile(reference.vertices(mesh.kind).mean(axis=0), (len(cells), 1))
    ends = reference.vertices(mesh.kind)[reference.facets(mesh.kind)[facets]]
    centres, middles = mapped(mesh, cells, centre), mapped(mesh, cells, ends.mean(axis=1))
    sampled, samples = _samples(mesh, cells, ends)
    pieces, outward = _pieces(mesh), (middles - centres)[sampled]
    looks = [centres, samples + _TOUCHING * outward]
    if pieces.any():
        looks.append(samples + _NEARLY_TOUCHING * outward)
    points, others = holders(mesh, np.concatenate(looks))
    look = np.repeat(np.arange(len(looks)), list(map(len, looks)))[points]
    facet = np.r_[np.arange(len(cells)), sampled, sampled][points]
    own = cells[facet]
    if (overlapping := (look == 0) & (others != own)).any():
        raise InputError(
            f"has cells that overlap at {place(centres[facet[overlapping][0]])}, which would count "
            f"twice, as when an inclusion is meshed on top of its matrix; {_JOIN}"
        )
    suspect = pieces[own] != pieces[others]
    # Within one piece, a slit is taken as meant if it has a name, or if its faces match and have
    # the same region behind them.
    unnamed = np.array([len(names) == 1 for names in mesh.sides])[mesh.labels[cells, facets]]
    slit = (look == 1) & (others != own) & unnamed[facet]
    if slit.any():
        unlike = ~_has_twin(middles, np.linalg.norm(middles - centres, axis=1))[facet]
        suspect |= slit & (unlike | (mesh.zones[own] != mesh.zones[others]))
    if not suspect.any():
        return ()
    return (
        f"the mesh has parts that touch at {place(np.concatenate(looks)[points[suspect][0]])}, or "
        f"overlap there, without sharing nodes, so nothing flows between them; unless that is "
        f"meant, {_JOIN}",
    )


def _samples(mesh: Cells, cells: Array, ends: Array) -> tuple[Array, Array]:
    """Points on the facets with these reference corners, and the facet of each.

    Each has its middle. A slender cell's has more, or another thin part could cross between them.
    """
    corners = mesh.points[mesh.vertices[cells]]
    aspect = np.linalg.cond(corners - corners.mean(axis=1, keepdims=True))
    counts = np.where(aspect > _SLENDER, np.minimum(aspect, _MOST_SAMPLES), 0).astype(int)
    along = np.repeat(np.arange(len(cells)), counts)
    steps = 1 + np.arange(len(along)) - (np.cumsum(counts) - counts)[along]
    middles, shares = ends.mean(axis=1), (steps / (counts[along] + 1))[:, None]
    local = [(1 - shares) * middles[along] + shares * end[along] for end in ends.swapaxes(0, 1)]
    sampled = np.r_[np.arange(len(cells)), np.tile(along, len(local))]
    return sampled, mapped(mesh, cells[sampled], np.concatenate([middles, *local]))


def _pieces(mesh: Cells) -> Array:
    """For each cell, the number of its piece. A shared vertex or edge does not join two pieces."""
    facets = mesh.facet_keys()
    order = np.argsort(facets.ravel())
    shared = np.flatnonzero(np.diff(facets.ravel()[order]) == 0)
    neighbours = order[shared] // facets.shape[1], order[shared + 1] // facets.shape[1]
    graph = coo_array((np.ones(len(shared)), neighbours), (len(facets),) * 2)
    return connected_components(graph, directed=False)[1]


def _has_twin(middles: Array, sizes: Array) -> Array:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(middles).query(middles, 2)[0][:, 1] < _TOUCHING * sizes
