"""Refinement that keeps the long thin cells of a coat in line, and new vertices on their circles.

A coat is a thin region, such as a coating. Its cells are needles, with two long edges and a short
one. Halving just one long edge would make an angle near 180 degrees, which approximates badly, and
folds when it is curved. So both are halved, and that runs on across the coat. Domains without a
`Plan` are refined as in `refine`.
"""

from dataclasses import replace

import numpy as np

from fracfem._geometry import arcs, circles, reference, refine
from fracfem._geometry.cells import Cells, keys
from fracfem._geometry.outline import Outline
from fracfem._geometry.plan import Plan
from fracfem._types import Array

_NEEDLE = 4  # the ratio of the longest edge to the shortest
_SMALLEST_AT_CUSP = 1e-3  # of the radius; the thickness there falls as the square of the length


def _long_edges(mesh: Cells) -> tuple[Array, Array, Array, Array]:
    """The edges, each cell's indices into them from short to long, their lengths, the needles."""
    edges, index = refine.distinct_edges(mesh)
    lengths = refine.lengths(mesh, edges)
    index = np.take_along_axis(index, lengths[index].argsort(axis=1, kind="stable"), axis=1)
    return edges, index, lengths, lengths[index[:, 2]] > _NEEDLE * lengths[index[:, 0]]


def bisect(mesh: Cells, marked: Array, domain: object, thinner: bool = True) -> tuple[Cells, Array]:
    """As `refine.bisect`, and snapped. A marked needle is halved along.

    To get `thinner` it is halved across too, which can run on round the whole coat.
    """
    if not isinstance(domain, Outline) or not domain.plan:
        mesh, parents = refine.bisect(mesh, marked)
        return arcs.snap(mesh, domain), parents
    edges, index, _, needles = _long_edges(mesh)
    chosen = np.zeros(len(edges), bool)
    chosen[index[marked, 2]] = True
    across = chosen.copy()
    if thinner:
        across[index[marked[needles[marked]], 0]] = True
    finer, parents = _split(mesh, across, domain.plan, keep_angles=True)
    if domain.plan.circles and (pinched := circles.pinched(finer, domain.plan).any(axis=1)).any():
        # Next to an arc, those cells must get shorter before they get thinner.
        pinched_edges = index[parents[pinched]]
        shortest, longest = pinched_edges[:, 0], pinched_edges[:, 2]
        across[shortest] = chosen[shortest]
        across[longest] = True
        return _split(mesh, across, domain.plan, keep_angles=True)
    return finer, parents


def _split(mesh: Cells, chosen: Array, plan: Plan, keep_angles: bool) -> tuple[Cells, Array]:
    """Halve the chosen ones of the distinct edges, and those that must follow."""
    edges, index, lengths, needles = _long_edges(mesh)
    # A cell that is made thinner needs a shorter arc, or the arc would cross it.
    bent, facets = np.nonzero(circles.bulging(mesh, plan))
    bent_edges = refine.facet_edges(mesh)[bent, facets]
    chosen, count = chosen.copy(), 0
    while chosen.sum() > count:  # until no more edges must follow
        count = chosen.sum()
        cut = chosen[index]
        chosen[index[needles & cut[:, 1:].any(axis=1), 1:]] = True
        if keep_angles:
            chosen[index[~needles & cut.any(axis=1), 2]] = True
            chosen[bent_edges[cut[bent].any(axis=1)]] = True
    order = np.flatnonzero(chosen)[np.argsort(-lengths[chosen], kind="stable")]
    middles = np.full(len(edges), -1)
    middles[order] = len(mesh.points) + np.arange(len(order))  # as `refine.split` numbers them
    finer, parents = refine.split(mesh, edges[order])

    # Two needles that form a thin quadrilateral become two such pairs, with no vertex inside.
    pairs = index[needles & chosen[index[:, 2]] & ~chosen[index[:, 0]]]
    pairs = pairs[np.argsort(pairs[:, 2], kind="stable")]
    shared = np.flatnonzero(pairs[1:, 2] == pairs[:-1, 2])
    first, second = pairs[shared], pairs[shared + 1]
    apart = (edges[first[:, 0], :, None] != edges[second[:, 0], None]).all(axis=(1, 2))
    labelled = refine.facet_edges(mesh)[mesh.labels > 0]
    first = first[apart & ~np.isin(first[:, 2], labelled)]
    first = first[~np.isin(first[:, 1], first[:, 2])]  # none may move onto one that moves too
    finer, kept = _merged(finer, middles[first[:, 2]], middles[first[:, 1]])
    return circles.snap(finer, plan), parents[kept]


def _merged(mesh: Cells, old: Array, new: Array) -> tuple[Cells, Array]:
    """The mesh with each old vertex moved onto a new one, and which cells that leaves."""
    number = np.arange(len(mesh.points))
    number[old] = new
    remains = number == np.arange(len(number))
    vertices = (np.cumsum(remains) - 1)[number][mesh.vertices]
    kept = (vertices != np.roll(vertices, 1, axis=1)).all(axis=1)
    # The labels of the cells that vanish pass to those that now have their facets.
    facets = keys(vertices[:, reference.facets("triangle")], len(number))
    lost = (mesh.labels > 0) & ~kept[:, None]
    distinct, first = np.unique(facets[kept], return_index=True)
    labels = mesh.labels[kept]
    labels.flat[first[np.searchsorted(distinct, facets[lost])]] = mesh.labels[lost]
    points, zones = mesh.points[remains], mesh.zones[kept]
    return replace(mesh, points=points, vertices=vertices[kept], labels=labels, zones=zones), kept


def toward(mesh: Cells, targets: Array, sizes: Array, domain: object) -> Cells:
    """As `refine.toward`, and snapped. Both faces of a coat are refined, down to its thickness."""
    if not isinstance(domain, Outline) or not (plan := domain.plan):
        return arcs.snap(refine.toward(mesh, targets, sizes), domain)
    sizes = np.maximum(
        sizes, refine.SMALLEST_EDGE * np.abs(mesh.points[targets]).max(axis=1, initial=0)
    )
    if plan.circles:
        radius = min(circle.radius for circle in plan.circles)
        at_cusp = np.isin(targets, np.flatnonzero(plan.cusps))
        sizes = np.maximum(sizes, np.where(at_cusp, _SMALLEST_AT_CUSP * radius, 0))
    while True:
        edges, _, lengths, _ = _long_edges(mesh)
        longest = np.zeros(len(mesh.points))
        np.maximum.at(longest, edges, lengths[:, None])
        active = targets[longest[targets] > 2 * sizes]
        if not len(active):
            return mesh
        # Edges longer than this are halved, at a target and at the vertices across a coat from it.
        least = np.full(len(mesh.points), np.inf)
        least[active] = longest[active] / _NEEDLE
        count = 0
        while np.isfinite(least).sum() > count:  # until no more vertices are reached
            count = np.isfinite(least).sum()
            short_edges = edges[lengths < least[edges].min(axis=1)]
            np.minimum.at(least, short_edges, least[short_edges].min(axis=1, keepdims=True))
        mesh = _split(mesh, lengths >= least[edges].min(axis=1), plan, keep_angles=False)[0]
