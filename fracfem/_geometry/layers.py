"""Cuts the cells at some sides into long thin ones, for a boundary layer.

A cell there has some vertices W on the sides and the others, I, inside. Each edge from W to I is
cut at the fractions 1/ratio, 1/ratio^2, ... of its length. Between two cuts the cell is a product
W x I x [0, 1], whose staircase triangulation has a simplex for each monotone path through it.
All cells order their vertices alike, so neighbours conform.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np

from fracfem._geometry import reference, refine
from fracfem._geometry.cells import INTERFACE, Cells
from fracfem._types import Array

_THINNEST = 1e-9  # of the coordinates; the thickness then still has seven digits


def along_sides(mesh: Cells, widths: Array, ratio: float, most: float) -> tuple[Cells, Array]:
    """The mesh with layers, and each new cell's parent.

    `widths[label]` is the most that the last layer may measure, or infinite for no layers. They
    stop short of that if the mesh would pass about `most` cells.
    """
    cells, facets = np.nonzero(np.isfinite(widths[mesh.labels]))
    if not len(cells):
        return mesh, np.arange(len(mesh.vertices))
    ends = mesh.vertices[cells[:, None], reference.facets(mesh.kind)[facets]]
    wanted = np.full(len(mesh.points), np.inf)
    np.minimum.at(wanted, ends, widths[mesh.labels[cells, facets], None])
    wanted = np.maximum(wanted, _THINNEST * np.abs(mesh.points).max())
    mesh, parents = refine.split(mesh, _edges_across(mesh, ends, wanted))
    wanted = np.pad(wanted, (0, len(mesh.points) - len(wanted)), constant_values=np.inf)

    cuts = _cuts(mesh, wanted, ratio)
    growth = 2 if mesh.dimension == 2 else 4  # about the cells that each cut adds to a cell
    while cuts.any() and len(parents) + growth * cuts[mesh.vertices].max(axis=1).sum() > most:
        cuts = np.minimum(cuts, cuts.max() - 1)
    mesh, origins = _cut(mesh, np.isfinite(wanted), cuts, ratio)
    return mesh, parents[origins]


def _edges_across(mesh: Cells, facets: Array, wanted: Array) -> Array:
    """Long edges that join the sides through the inside. Their middles will be inner vertices."""
    edges, index = refine.distinct_edges(mesh)
    code = [len(wanted), 1]  # makes one number of an edge's two ends
    on_sides = np.sort(facets[:, reference.edges(mesh.dimension)].reshape(-1, 2))
    across = np.isfinite(wanted)[edges].all(axis=1) & ~np.isin(edges @ code, on_sides @ code)
    lengths = refine.lengths(mesh, edges)
    if any(INTERFACE in names for names in mesh.sides):
        # An edge that runs along a thin coat is only as far from the sides as the coat is thick.
        depths = np.zeros(len(edges))
        np.maximum.at(depths, index, lengths[index].min(axis=1, keepdims=True))
        lengths = depths
    return edges[across & (lengths > 2 * wanted[edges].min(axis=1))]


def _cuts(mesh: Cells, wanted: Array, ratio: float) -> Array:
    """How often to cut the edges that leave each vertex on the sides."""
    edges = refine.distinct_edges(mesh)[0]
    edges = np.where(np.isfinite(wanted[edges[:, :1]]), edges, edges[:, ::-1])
    edges = edges[np.isfinite(wanted[edges[:, 0]]) & np.isinf(wanted[edges[:, 1]])]
    distances, depths = np.full(len(wanted), np.inf), np.ones(len(wanted))
    np.minimum.at(distances, edges[:, 1], refine.lengths(mesh, edges))
    np.maximum.at(depths, edges[:, 0], distances[edges[:, 1]] / wanted[edges[:, 0]])
    return np.ceil(np.log(depths) / np.log(ratio)).astype(int)


def _cut(mesh: Cells, on_sides: Array, cuts: Array, ratio: float) -> tuple[Cells, Array]:
    """A corner of a new cell is the point at some level on the edge from w to i.

    Level 0 is i itself, level j is at the fraction ratio^-j from w, and levels past the cuts at w
    are w itself. Simplices with a repeated corner are left out.
    """
    corners, count = mesh.dimension + 1, len(mesh.points)
    touching = np.where(cuts[mesh.vertices].any(axis=1), on_sides[mesh.vertices].sum(axis=1), 0)
    ranks = np.where(on_sides[mesh.vertices], mesh.vertices, mesh.vertices + count)  # W, then I
    order = np.argsort(ranks, axis=1)
    whole = np.flatnonzero((touching == 0) | (touching == corners))
    own = np.broadcast_to(np.arange(corners), (len(whole), corners))
    parts = [(whole, own, own, np.zeros_like(own))]
    for size in range(1, corners):
        cells = np.flatnonzero(touching == size)
        for path in _monotone_paths(size, corners - size):
            for level in range(cuts.max() + 1):
                cells_here = cells[cuts[mesh.vertices[cells]].max(axis=1) >= level]
                w, i = order[cells_here][:, path[:, 0]], order[cells_here][:, size + path[:, 1]]
                parts.append((cells_here, w, i, np.broadcast_to(level + path[:, 2], w.shape)))
    parents, w, i, levels = map(np.concatenate, zip(*parts))

    outer, inner = (mesh.vertices[parents[:, None], local] for local in (w, i))
    fractions = np.where(levels > cuts[outer], 0, ratio ** -levels.astype(float))
    new = (levels > 0) & (fractions > 0)
    names, numbers = np.unique(
        ((outer * count + inner) * (cuts.max() + 1) + levels)[new], return_inverse=True
    )
    vertices = np.where(levels == 0, inner, outer)
    vertices[new] = count + numbers
    kept = np.all(np.diff(np.sort(vertices, axis=1), axis=1) > 0, axis=1)
    unit = np.eye(corners)
    weights = (1 - fractions[..., None]) * unit[w] + fractions[..., None] * unit[i]
    return _children(mesh, parents[kept], vertices[kept], weights[kept], len(names)), parents[kept]


def _monotone_paths(on_sides: int, inside: int) -> Iterator[Array]:
    """Each path [corner, axis] through W x I x [0, 1], if W and I have so many vertices."""
    axes = [0] * (on_sides - 1) + [1] * (inside - 1) + [2]  # of the steps
    for ordering in sorted(set(permutations(axes))):
        steps = np.eye(3, dtype=int)[list(ordering)]
        yield np.cumsum(np.r_[np.zeros((1, 3), int), steps], axis=0)


def _children(mesh: Cells, parents: Array, vertices: Array, weights: Array, added: int) -> Cells:
    """From each child's corners, as barycentric `weights[child, corner, parent's corner]`."""
    # A facet lies in the parent's facet opposite to the corner that it has no weight of.
    missing = weights[:, reference.facets(mesh.kind)].sum(axis=2) == 0
    labels = np.where(missing, mesh.labels[parents, None], 0).max(axis=2).astype(np.int32)
    shapes = mesh.cell_nodes(parents)
    lattice = reference.node_weights(mesh.kind, mesh.order)
    places = lattice @ weights @ reference.vertices(mesh.kind)
    table = reference.shape_functions(mesh.kind, mesh.order, places.reshape(-1, mesh.dimension))
    table = table.reshape(*places.shape[:2], len(lattice))
    nodes = shapes[:, :1] + table @ (shapes - shapes[:, :1])
    unchanged = np.all(weights == np.eye(weights.shape[1]), axis=(1, 2))
    nodes[unchanged] = shapes[unchanged]
    points = np.empty((len(mesh.points) + added, mesh.dimension))
    points[vertices] = nodes[:, : vertices.shape[1]]
    points[: len(mesh.points)] = mesh.points
    curved = None if mesh.curved is None else nodes
    zones = mesh.zones[parents]
    return replace(
        mesh, points=points, vertices=vertices, labels=labels, zones=zones, curved=curved, family=1
    )
