"""Conforming refinement of simplex meshes that keeps their labels and curved shapes.

DOLFINx's refinement is not used, because these meshes are still plain arrays. Each call of
`dolfinx.mesh.refine` builds a whole new mesh, and `toward` would need one for each of dozens of
layers, whereas here a layer visits only the cells at its vertex. Even for a single step, and with
the DOLFINx mesh built at the end, `quarter` takes a third of the time of `uniform_refine`, and
`bisect` about as long as `refine` (90,000 triangles on one rank; see benchmarks/by_hand.py).
"""

from dataclasses import replace

import numpy as np

from fracfem._geometry import reference
from fracfem._geometry.cells import Cells
from fracfem._types import Array

# Before layers are added at a vertex, its wide angles are halved, unless its cells are so small
# or get so few layers that their error does not matter. These three are empirical.
_WIDE_ANGLE = 0.8  # radians: just over 45 degrees, so that half of a right angle is not wide
_MIN_SHRINKAGE = 4  # the ratio of an edge to the size wanted
_SMALL_EDGE_DIVISOR = 200  # an edge is small below the domain's extent / this
SMALLEST_EDGE = 1e-13  # of its coordinates: several hundred times the spacing of numbers there


def distinct_edges(mesh: Cells) -> tuple[Array, Array]:
    """The distinct edges [edge, end], and each cell's indices into them."""
    first, second = np.transpose(reference.edges(mesh.dimension + 1))
    a, b = mesh.vertices[:, first], mesh.vertices[:, second]
    codes = np.minimum(a, b) * len(mesh.points) + np.maximum(a, b)
    distinct, index = np.unique(codes.ravel(), return_inverse=True)
    return np.stack(np.divmod(distinct, len(mesh.points)), axis=1), index.reshape(a.shape)


def facet_edges(mesh: Cells) -> Array:
    """[cell, facet]: the index of each facet of a triangle among the `distinct_edges`."""
    return distinct_edges(mesh)[1][:, ::-1]  # a facet has the number of the vertex opposite


def lengths(mesh: Cells, edges: Array) -> Array:
    return np.linalg.norm(mesh.points[edges[:, 0]] - mesh.points[edges[:, 1]], axis=1)


def quarter(mesh: Cells) -> Cells:
    """Split each straight triangle into four similar ones (red refinement)."""
    edges, index = distinct_edges(mesh)
    nodes = np.c_[mesh.vertices, len(mesh.points) + index]  # 0, 1, 2, then 01, 02, 12
    labels = np.c_[mesh.labels, np.zeros(len(nodes), np.int32)]
    return replace(
        mesh,
        points=np.r_[mesh.points, (mesh.points[edges[:, 0]] + mesh.points[edges[:, 1]]) / 2],
        vertices=nodes[:, [0, 3, 4, 3, 1, 5, 4, 5, 2, 5, 4, 3]].reshape(-1, 3),
        labels=labels[:, [3, 1, 2, 0, 3, 2, 0, 1, 3, 3, 3, 3]].reshape(-1, 3),
        zones=np.repeat(mesh.zones, 4),
        family=4 * mesh.family,
        lineage=mesh.lineage.with_midpoints(len(mesh.points), edges),
    )


def take(mesh: Cells, chosen: Array | slice) -> Cells:
    curved = None if mesh.curved is None else mesh.curved[chosen]
    parts = {name: getattr(mesh, name)[chosen] for name in ("vertices", "labels", "zones")}
    return replace(mesh, curved=curved, family=1, **parts)


def _join(parts: list[Cells]) -> Cells:
    """The cells of all parts, on the points of the last."""
    names = ["vertices", "labels", "zones"]
    if parts[0].curved is not None:
        names.append("curved")
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[-1], **joined)  # type: ignore[arg-type]


def _half(mesh: Cells, kept: int, moved: int, middle: Array) -> Cells:
    """The half of each cell that is left when vertex `moved` goes halfway to vertex `kept`."""
    vertices, labels, curved = mesh.vertices.copy(), mesh.labels.copy(), mesh.curved
    vertices[:, moved] = middle
    # The cut is the facet opposite `kept`. An interval's facets have the numbers of its vertices.
    labels[:, moved if mesh.dimension == 1 else kept] = 0
    if curved is not None:
        corners = reference.vertices(mesh.kind).copy()
        corners[moved] = (corners[kept] + corners[moved]) / 2
        inner = reference.node_weights(mesh.kind, mesh.order) @ corners
        origin = curved[:, [kept]]
        curved = origin + reference.shape_functions(mesh.kind, mesh.order, inner) @ (
            curved - origin
        )
    return replace(mesh, vertices=vertices, labels=labels, curved=curved)


def split(mesh: Cells, edges: Array) -> tuple[Cells, Array]:
    """Halve the edges; also give each new cell's parent.

    Every cell takes its edges in the same order, longest first, so neighbours conform.
    """
    edges = edges[np.argsort(-lengths(mesh, edges), kind="stable")]
    count = len(mesh.points) + len(edges)
    codes = edges[:, 0] * count + edges[:, 1]
    by_code = np.argsort(codes)
    points = np.r_[mesh.points, mesh.points[edges].mean(axis=1)]
    pairs = reference.edges(mesh.dimension + 1)
    mesh, parent = replace(mesh, points=points), np.arange(len(mesh.vertices))
    done, parents = [], []
    while len(edges):
        ends = np.sort(mesh.vertices[:, pairs], axis=2)
        wanted = ends[..., 0] * count + ends[..., 1]
        found = by_code[np.minimum(np.searchsorted(codes[by_code], wanted), len(codes) - 1)]
        rank = np.where(codes[found] == wanted, found, len(codes))
        which = np.where(rank.min(axis=1) < len(codes), rank.argmin(axis=1), -1)
        if np.all(which < 0):
            break
        done.append(take(mesh, which < 0))
        parents.append(parent[which < 0])
        halves, origins = [], []
        for local, (i, j) in enumerate(pairs):
            chosen = which == local
            part, middle = take(mesh, chosen), count - len(edges) + rank[chosen, local]
            halves += [_half(part, i, j, middle), _half(part, j, i, middle)]
            origins += [parent[chosen]] * 2
            if (curved := halves[-1].curved) is not None:
                points[middle] = curved[:, i]
        mesh, parent = _join(halves), np.concatenate(origins)
    return _join([*done, mesh]), np.concatenate([*parents, parent])


def bisect(mesh: Cells, marked: Array) -> tuple[Cells, Array]:
    """Longest-edge bisection of the marked cells; also give each new cell's parent.

    Any cell with a halved edge has its longest edge halved too, which keeps the angles.
    """
    edges, index = distinct_edges(mesh)
    longest = index[np.arange(len(index)), lengths(mesh, edges)[index].argmax(axis=1)]
    chosen = np.zeros(len(edges), bool)
    while not chosen[longest[marked]].all():
        chosen[longest[marked]] = True
        marked = chosen[index].any(axis=1)
    return split(mesh, edges[chosen])


def _halve_wide_angles(mesh: Cells, wanted: Array) -> Cells:
    """Halve wide angles at vertices that will get layers, since wide layers converge slowly."""
    if mesh.dimension != 2:
        return mesh
    cells, corner = np.nonzero(np.isfinite(wanted)[mesh.vertices])
    apex, a, b = (mesh.vertices[cells, (corner + i) % 3] for i in range(3))
    first, second = ((mesh.points[end] - mesh.points[apex]) @ [1, 1j] for end in (a, b))
    small_edge = np.ptp(mesh.points, axis=0).max() / _SMALL_EDGE_DIVISOR
    large = np.abs(first) > np.maximum(_MIN_SHRINKAGE * wanted[apex], small_edge)
    wide = (np.abs(np.angle(first / second)) > _WIDE_ANGLE) & large
    return split(mesh, np.unique(np.sort(np.c_[a, b][wide]), axis=0))[0]


def toward(mesh: Cells, targets: Array, sizes: Array) -> Cells:
    """Geometric refinement: add layers of cells at `targets`, each half as wide as the last.

    It stops when no edge at a target is longer than twice its entry in `sizes`.
    """
    wanted = np.full(len(mesh.points), np.inf)
    smallest = SMALLEST_EDGE * np.abs(mesh.points[targets]).max(axis=1, initial=0)
    wanted[targets] = np.maximum(sizes, smallest)
    done = []
    mesh = _halve_wide_angles(mesh, wanted)
    while True:
        wanted = np.r_[wanted, np.full(len(mesh.points) - len(wanted), np.inf)]
        near = np.isfinite(wanted)[mesh.vertices].any(axis=1)
        done.append(take(mesh, ~near))
        mesh = take(mesh, near)
        edges, _ = distinct_edges(mesh)
        longest = np.zeros(len(wanted))
        np.maximum.at(longest, edges, lengths(mesh, edges)[:, None])
        chosen = (longest > 2 * wanted)[edges].any(axis=1)
        if not chosen.any():
            return _join([*done, mesh])
        mesh, _ = split(mesh, edges[chosen])
