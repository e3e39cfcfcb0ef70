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
_SMALLEST_EDGE = 1e-13  # of its coordinates: several hundred times the spacing of numbers there
_THINNEST_LAYER = 1e-9  # of the coordinates; the thickness then still has seven digits


def _edges(mesh: Cells) -> tuple[Array, Array]:
    """The distinct edges [edge, end], and each cell's indices into them."""
    first, second = np.transpose(reference.edges(mesh.dimension + 1))
    a, b = mesh.vertices[:, first], mesh.vertices[:, second]
    codes = np.minimum(a, b) * len(mesh.points) + np.maximum(a, b)
    distinct, index = np.unique(codes.ravel(), return_inverse=True)
    return np.stack(np.divmod(distinct, len(mesh.points)), axis=1), index.reshape(a.shape)


def _lengths(mesh: Cells, edges: Array) -> Array:
    return np.linalg.norm(mesh.points[edges[:, 0]] - mesh.points[edges[:, 1]], axis=1)


def quarter(mesh: Cells) -> Cells:
    """Split each straight triangle into four similar ones (red refinement)."""
    edges, index = _edges(mesh)
    nodes = np.c_[mesh.vertices, len(mesh.points) + index]  # 0, 1, 2, then 01, 02, 12
    labels = np.c_[mesh.labels, np.zeros(len(nodes), np.int32)]
    return replace(
        mesh,
        points=np.r_[mesh.points, (mesh.points[edges[:, 0]] + mesh.points[edges[:, 1]]) / 2],
        vertices=nodes[:, [0, 3, 4, 3, 1, 5, 4, 5, 2, 5, 4, 3]].reshape(-1, 3),
        labels=labels[:, [3, 1, 2, 0, 3, 2, 0, 1, 3, 3, 3, 3]].reshape(-1, 3),
        zones=np.repeat(mesh.zones, 4),
        family=4 * mesh.family,
    )


def _take(mesh: Cells, chosen: Array) -> Cells:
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
    labels[:, kept] = 0  # the facet opposite `kept` is the cut
    if curved is not None:
        corners = reference.vertices(mesh.kind).copy()
        corners[moved] = (corners[kept] + corners[moved]) / 2
        lattice = reference.element(mesh.kind, mesh.order).points
        inner = reference.shape_functions(mesh.kind, 1, lattice) @ corners
        origin = curved[:, [kept]]
        curved = origin + reference.shape_functions(mesh.kind, mesh.order, inner) @ (
            curved - origin
        )
    return replace(mesh, vertices=vertices, labels=labels, curved=curved)


def _split(mesh: Cells, edges: Array) -> tuple[Cells, Array]:
    """Halve the edges; also give each new cell's parent.

    Every cell takes its edges in the same order, longest first, so neighbours conform.
    """
    edges = edges[np.argsort(-_lengths(mesh, edges), kind="stable")]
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
        done.append(_take(mesh, which < 0))
        parents.append(parent[which < 0])
        halves, origins = [], []
        for local, (i, j) in enumerate(pairs):
            chosen = which == local
            part, middle = _take(mesh, chosen), count - len(edges) + rank[chosen, local]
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
    edges, index = _edges(mesh)
    longest = index[np.arange(len(index)), _lengths(mesh, edges)[index].argmax(axis=1)]
    chosen = np.zeros(len(edges), bool)
    while not chosen[longest[marked]].all():
        chosen[longest[marked]] = True
        marked = chosen[index].any(axis=1)
    return _split(mesh, edges[chosen])


def _halve_wide_angles(mesh: Cells, wanted: Array) -> Cells:
    """Halve wide angles at vertices that will get layers, since wide layers converge slowly."""
    if mesh.dimension == 3:
        return mesh
    cells, corner = np.nonzero(np.isfinite(wanted)[mesh.vertices])
    apex, a, b = (mesh.vertices[cells, (corner + i) % 3] for i in range(3))
    first, second = ((mesh.points[end] - mesh.points[apex]) @ [1, 1j] for end in (a, b))
    small_edge = np.ptp(mesh.points, axis=0).max() / _SMALL_EDGE_DIVISOR
    large = np.abs(first) > np.maximum(_MIN_SHRINKAGE * wanted[apex], small_edge)
    wide = (np.abs(np.angle(first / second)) > _WIDE_ANGLE) & large
    return _split(mesh, np.unique(np.sort(np.c_[a, b][wide]), axis=0))[0]


def toward(mesh: Cells, targets: Array, sizes: Array) -> Cells:
    """Geometric refinement: add layers of cells at `targets`, each half as wide as the last.

    It stops when no edge at a target is longer than twice its entry in `sizes`.
    """
    wanted = np.full(len(mesh.points), np.inf)
    smallest = _SMALLEST_EDGE * np.abs(mesh.points[targets]).max(axis=1, initial=0)
    wanted[targets] = np.maximum(sizes, smallest)
    done = []
    mesh = _halve_wide_angles(mesh, wanted)
    while True:
        wanted = np.r_[wanted, np.full(len(mesh.points) - len(wanted), np.inf)]
        near = np.isfinite(wanted)[mesh.vertices].any(axis=1)
        done.append(_take(mesh, ~near))
        mesh = _take(mesh, near)
        edges, _ = _edges(mesh)
        longest = np.zeros(len(wanted))
        np.maximum.at(longest, edges, _lengths(mesh, edges)[:, None])
        chosen = (longest > 2 * wanted)[edges].any(axis=1)
        if not chosen.any():
            return _join([*done, mesh])
        mesh, _ = _split(mesh, edges[chosen])


def along_sides(mesh: Cells, widths: Array, most: float) -> tuple[Cells, Array]:
    """Add layers of long thin cells at the sides; also give each new cell's parent.

    `widths[label]` is the thickness of the last layer, or infinite for none. The edges that leave
    the sides are halved again and again, while the mesh stays below about `most` cells.
    """
    cells, facets = np.nonzero(np.isfinite(widths[mesh.labels]))
    ends = mesh.vertices[cells[:, None], reference.facets(mesh.kind)[facets]]
    wanted, parents = np.full(len(mesh.points), np.inf), np.arange(len(mesh.vertices))
    if not len(ends):
        return mesh, parents
    np.minimum.at(wanted, ends, widths[mesh.labels[cells, facets], None])
    wanted = np.maximum(wanted, _THINNEST_LAYER * np.abs(mesh.points).max())
    on_sides = np.sort(ends[:, reference.edges(mesh.dimension)].reshape(-1, 2))
    edges, _ = _edges(mesh)
    # An edge that joins two sides through the inside gets a vertex from which both can be reached.
    across = np.isfinite(wanted)[edges].all(axis=1)
    across &= ~np.isin(edges @ [len(wanted), 1], on_sides @ [len(wanted), 1])
    mesh, parents = _split(mesh, edges[across & (_lengths(mesh, edges) > 2 * wanted[edges].min(1))])
    distances = np.empty(0)  # from the sides, of the vertices next to them
    while True:
        wanted = np.pad(wanted, (0, len(mesh.points) - len(wanted)), constant_values=np.inf)
        edges, _ = _edges(_take(mesh, np.isfinite(wanted)[mesh.vertices].any(axis=1)))
        edges = edges[np.isfinite(wanted)[edges].sum(axis=1) == 1]
        inner = np.where(np.isfinite(wanted[edges[:, 0]]), edges[:, 1], edges[:, 0])
        if not len(distances):
            distances = np.full(len(wanted), np.inf)
            np.minimum.at(distances, inner, _lengths(mesh, edges))
        chosen = np.flatnonzero(distances[inner] > wanted[edges].min(axis=1))
        chosen = chosen[np.argsort(-_lengths(mesh, edges[chosen]), kind="stable")]  # as `_split`
        if not len(chosen):
            return mesh, parents
        finer, origins = _split(mesh, edges[chosen])
        if len(finer.vertices) > most:
            return mesh, parents
        mesh, parents, distances = (
            finer,
            parents[origins],
            np.r_[distances, distances[inner[chosen]] / 2],
        )
