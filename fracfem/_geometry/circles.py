"""Fits the cells of a plan's mesh, which are all anticlockwise, to its circles.

A cell with an edge on a circle is bent by the blending-function method. In a thin ring that would
fold it, so there the whole cell is a straight triangle in polar coordinates.
"""

import math
from dataclasses import replace

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry import reference, refine
from fracfem._geometry.cells import Cells, place
from fracfem._geometry.curves import as_complex, as_pairs, cross
from fracfem._geometry.plan import Plan, Ring
from fracfem._types import Array

MAX_ORDER = 6  # of curved cells, whose equispaced nodes grow ill-conditioned with the order
END_CLIP = 1e-3  # avoids 0 / 0 at the ends of an arc, where the blending weight is 0 anyway
_PAST_RIM = 1e-3  # of a ring's thickness; vertices that were merged can lie a little outside it
_ROUNDING = 4e-15  # of a coordinate: about twenty units in the last place
_RING_ERROR = 1e-3  # of its thickness: how far a ring's cells may stray, so that probes find them
_PINCHED = 0.25  # a corner is pinched if its Jacobian is below this share of the centre's
_FOLDED = -0.05  # the same share; at a cusp it is 0 but for the error of interpolation
_ON_CIRCLE_ULPS = 4  # a vertex within so many units in the last place of a circle is not moved
_FLIP_ROUNDS = 3


def circle_name(index: int) -> str:
    """The hidden name of the facets on one of a plan's circles."""
    return f"\0circle{index}"


def _facet_circles(mesh: Cells, plan: Plan) -> Array:
    """The circle that each labelled facet lies on, or -1."""
    index = {circle_name(i): i for i in range(len(plan.circles))}
    by_label = [max((index.get(name, -1) for name in names), default=-1) for names in mesh.sides]
    return np.array(by_label)[mesh.labels]


def _in_ring(z: Array, ring: Ring) -> Array:
    """Whether each set of points (the last axis) is in the ring, and not all on one rim."""
    depth = (np.abs(z - ring.center) - ring.inner) / (ring.outer - ring.inner)
    low, high = depth.min(axis=-1), depth.max(axis=-1)
    rim = _ROUNDING * (abs(ring.center) + ring.outer) / (ring.outer - ring.inner)
    past = _PAST_RIM + rim
    return (low > -past) & (high < 1 + past) & (high > rim) & (low < 1 - rim)


def _polar_offsets(corners: Array, centers: Array, weights: Array) -> Array:
    """How far interpolation in polar coordinates departs from the linear one; 0 if no centre.

    `corners` is [cell, corner] and `weights` is [point, corner].
    """
    offsets = np.zeros((len(corners), len(weights)), complex)
    polar = ~np.isnan(centers)
    corners, spoke = corners[polar], corners[polar, :1] - centers[polar, None]
    # All is relative to the first corner, so that tiny cells keep their digits.
    steps = (corners - corners[:, :1]) / spoke
    growth = ((2 * steps.real + np.abs(steps) ** 2) / (1 + np.abs(1 + steps))) @ weights.T
    turn = np.expm1(1j * np.angle(1 + steps) @ weights.T)
    offsets[polar] = spoke * (growth + turn + growth * turn - steps @ weights.T)
    return offsets


def _centers(mesh: Cells, plan: Plan) -> tuple[Array, Array]:
    """The points that the cells and the facets [cell, facet] bend around; NaN where straight."""
    corners = as_complex(mesh.points)[mesh.vertices]
    of_cells = np.full(len(corners), np.nan, complex)
    for ring in plan.rings:
        of_cells[_in_ring(corners, ring)] = ring.center
    index = refine.facet_edges(mesh)
    of_edges = np.empty(index.max(initial=-1) + 1, complex)
    of_edges[index] = of_cells[:, None]
    of_edges[index[of_edges[index] != of_cells[:, None]]] = np.nan  # its two cells disagree
    labelled = mesh.labels > 0
    known = np.array([*(circle.center for circle in plan.circles), np.nan])
    of_edges[index[labelled]] = known[_facet_circles(mesh, plan)[labelled]]
    return of_cells, of_edges[index]


def bulging(mesh: Cells, plan: Plan) -> Array:
    """The facets [cell, facet] that are arcs in cells whose other edges stay straight."""
    of_cells, of_facets = _centers(mesh, plan)
    return ~np.isnan(of_facets) & (of_facets != of_cells[:, None])


def _shapes(mesh: Cells, plan: Plan, order: int) -> Array:
    """Each cell's nodes, from its first corner."""
    weights = reference.node_weights("triangle", order)
    corners = as_complex(mesh.points)[mesh.vertices]
    of_cells, of_facets = _centers(mesh, plan)
    nodes = (corners - corners[:, :1]) @ weights.T + _polar_offsets(corners, of_cells, weights)
    for facet, (a, b) in enumerate(reference.facets("triangle")):
        wanted = of_facets[:, facet]
        cells = np.flatnonzero((wanted != of_cells) & ~(np.isnan(wanted) & np.isnan(of_cells)))
        s = np.clip((1 + weights[:, b] - weights[:, a]) / 2, END_CLIP, 1 - END_CLIP)
        ends, along = corners[cells][:, [a, b]], np.c_[1 - s, s]
        bulge = _polar_offsets(ends, wanted[cells], along)
        bulge -= _polar_offsets(ends, of_cells[cells], along)
        nodes[cells] += weights[:, a] * weights[:, b] / (s * (1 - s)) * bulge
    return nodes


def _jacobian_ratios(nodes: Array, order: int) -> Array:
    """The least Jacobian at the nodes near each corner, over its size at the cell's centre."""
    element = reference.element("triangle", order)
    _, by_x, by_y = element.tabulate(1, np.r_[element.points, [[1 / 3, 1 / 3]]])[..., 0]
    jacobians = cross(nodes @ by_x.T, nodes @ by_y.T)
    nearest = reference.node_weights("triangle", order).argmax(axis=1)
    least = np.stack([jacobians[:, :-1][:, nearest == i].min(axis=1) for i in range(3)], axis=1)
    return least / np.maximum(np.abs(jacobians[:, -1:]), np.finfo(float).tiny)


def pinched(mesh: Cells, plan: Plan) -> Array:
    """The corners [cell, corner] that curving nearly closes, other than the plan's own angles."""
    order = 4  # shows a fold as well as any higher one
    ratios = _jacobian_ratios(_shapes(mesh, plan, order), order)
    drawn = plan.cusps | np.array([len(around) > 1 for around in plan.wedges])
    given = np.pad(drawn, (0, len(mesh.points) - len(drawn)))[mesh.vertices]
    index = refine.facet_edges(mesh)
    on_curve = np.isin(index, index[mesh.labels > 0])
    given &= np.roll(on_curve, 1, axis=1) & np.roll(on_curve, -1, axis=1)  # both facets at a corner
    return ratios < np.where(given, _FOLDED, _PINCHED)


def curve(mesh: Cells, plan: Plan, degree: int) -> Cells:
    """Curved cells for that degree. A thin ring can need a higher order than the degree."""
    order = min(max(degree, _order_for_rings(mesh, plan)), MAX_ORDER)
    if order == 1 or not plan.circles:
        return mesh
    nodes, corners = _shapes(mesh, plan, order), mesh.points[mesh.vertices]
    ratios = _jacobian_ratios(nodes, order).min(axis=1)
    if ratios.min() < _FOLDED:
        raise InputError(
            f"domain: curved cells fold near {place(corners[ratios.argmin(), 0])}, where a circle "
            "comes very close to another edge; widen or close that gap, or try another cell size"
        )
    curved = corners[:, :1] + as_pairs(nodes)
    curved[:, :3] = corners
    return replace(mesh, order=order, curved=curved)


def _order_for_rings(mesh: Cells, plan: Plan) -> int:
    corners = as_complex(mesh.points)[mesh.vertices]
    order = 1
    for ring in plan.rings:
        spokes = corners[_in_ring(corners, ring)] - ring.center
        sweep = np.abs(np.angle(spokes / np.roll(spokes, 1, axis=1))).max(initial=0)
        allowed = _RING_ERROR * (1 - ring.inner / ring.outer)
        # The bound on the error of interpolation at equispaced nodes.
        while order < MAX_ORDER and (sweep / order) ** (order + 1) / (4 * order + 4) > allowed:
            order += 1
    return order


def snap(mesh: Cells, plan: Plan) -> Cells:
    """Move the vertices that one refinement has added from the chords to the arcs."""
    if not plan.circles:
        return mesh
    z = as_complex(mesh.points)
    ends = mesh.facet_vertices()
    if plan.rings:
        z = _snapped_in_rings(mesh, plan, z, np.unique(ends[mesh.labels > 0]))
    on = _facet_circles(mesh, plan)
    for index, circle in enumerate(plan.circles):
        moved = np.unique(ends[on == index])
        moved = moved[moved >= len(plan.points)]
        spokes = z[moved] - circle.center
        excess = np.abs(spokes) - circle.radius
        rounding = _ON_CIRCLE_ULPS * math.ulp(abs(circle.center) + circle.radius)
        z[moved] -= np.where(np.abs(excess) > rounding, excess, 0) * spokes / np.abs(spokes)
    mesh = replace(mesh, points=as_pairs(z))
    for _ in range(_FLIP_ROUNDS):
        if not (bad := pinched(mesh, plan)).any():
            break
        mesh = _flip(mesh, bad)
    return mesh


def _snapped_in_rings(mesh: Cells, plan: Plan, z: Array, labelled: Array) -> Array:
    """A new vertex is known by being exactly halfway between two older neighbours."""
    edges = refine.distinct_edges(mesh)[0]
    edges = edges[~np.isin(edges[:, 1], labelled)]
    older, middle = edges[np.argsort(edges[:, 1], kind="stable")].T
    found = [np.empty((0, 3), int)]
    for shift in range(1, np.bincount(middle, minlength=1).max()):
        at, a, b = middle[shift:], older[:-shift], older[shift:]
        found.append(np.c_[at, a, b][(at == middle[:-shift]) & ((z[a] + z[b]) / 2 == z[at])])
    # It may be halfway between other new vertices too, so the oldest pair counts.
    triples = np.concatenate(found)
    triples = triples[np.argsort(triples[:, 2], kind="stable")]
    at, first = np.unique(triples[:, 0], return_index=True)
    ends = z[triples[first, 1:]]
    z = z.copy()
    for ring in plan.rings:
        centers = np.where(_in_ring(ends, ring), ring.center, np.nan)
        z[at] += _polar_offsets(ends, centers, np.full((1, 2), 0.5))[:, 0]
    return z


def _flip(mesh: Cells, pinched_corners: Array) -> Cells:
    """Open each pinched corner by flipping the unlabelled edge at it, where that is possible."""
    z, vertices, labels = as_complex(mesh.points), mesh.vertices.copy(), mesh.labels.copy()
    index = refine.facet_edges(mesh)
    done: set[int] = set()
    for cell, corner in np.argwhere(pinched_corners):
        for facet in ((corner + 1) % 3, (corner + 2) % 3):
            cells, facets = np.nonzero(index == index[cell, facet])
            if len(cells) < 2 or done & {*cells} or labels[cells, facets].any():
                continue
            turned = cells[:, None], (facets[:, None] + np.arange(3)) % 3
            (p, a, b), (q, _, _) = vertices[turned]
            (_, bp, pa), (_, aq, qb) = labels[turned]
            if min(cross(z[a] - z[p], z[q] - z[p]), cross(z[b] - z[q], z[p] - z[q])) > 0:
                vertices[cells], labels[cells] = [[p, a, q], [q, b, p]], [[aq, 0, pa], [bp, 0, qb]]
                done |= {*cells}
    return replace(mesh, vertices=vertices, labels=labels, family=1) if done else mesh
