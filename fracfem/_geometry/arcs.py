"""Fits a shape's mesh to its arcs: a plain sector's here, and all others in `circles`."""

from dataclasses import replace

import numpy as np

from fracfem._geometry import circles, reference
from fracfem._geometry.cells import Cells
from fracfem._geometry.circles import END_CLIP, MAX_ORDER
from fracfem._geometry.curves import as_complex
from fracfem._geometry.outline import Outline
from fracfem._types import Array

_TYPING_TOLERANCE = 1e-6  # of the radius; allows for points that were typed with a few digits


def _arc_facets(mesh: Cells) -> tuple[Array, Array, Array]:
    """The cells on the arc, and the local indices of the two vertices that lie on it."""
    cells, facets = np.nonzero(mesh.in_group("arc"))
    a, b = reference.facets("triangle")[facets].T
    return cells, a, b


def snap(mesh: Cells, domain: object) -> Cells:
    """Move new vertices from the chords to the arcs. Call it after each round of refinement."""
    if isinstance(domain, Outline) and domain.plan:
        return circles.snap(mesh, domain.plan)
    if not isinstance(domain, Outline) or domain.radius is None:
        return mesh
    cells, a, b = _arc_facets(mesh)
    moved, points = np.union1d(mesh.vertices[cells, a], mesh.vertices[cells, b]), mesh.points.copy()
    points[moved] *= domain.radius / np.linalg.norm(points[moved], axis=1, keepdims=True)
    return replace(mesh, points=points)


def curve(mesh: Cells, domain: object, degree: int) -> Cells:
    """Bend the cells at the arcs, smoothly enough inside for `degree` to keep its order.

    This is the blending-function method. With barycentric coordinates l_a and l_b for the arc's
    ends and s = (1 + l_b - l_a) / 2, a node moves by l_a l_b / (s (1 - s)) (arc(s) - chord(s)).
    """
    if isinstance(domain, Outline) and domain.plan:
        return circles.curve(circles.snap(mesh, domain.plan), domain.plan, degree)
    if not isinstance(domain, Outline) or domain.radius is None or degree == 1:
        return mesh
    order = min(degree, MAX_ORDER)
    weights = reference.node_weights("triangle", order)
    corners = mesh.points[mesh.vertices] @ [1, 1j]
    nodes = corners[:, :1] + (corners - corners[:, :1]) @ weights.T
    cells, a, b = _arc_facets(mesh)
    start, end = corners[cells, a, None], corners[cells, b, None]
    l_a, l_b = weights.T[a], weights.T[b]
    s = np.clip((1 + l_b - l_a) / 2, END_CLIP, 1 - END_CLIP)
    bulge = start * np.exp(1j * s * np.angle(end / start)) - start - s * (end - start)
    nodes[cells] += l_a * l_b / (s * (1 - s)) * bulge
    return replace(mesh, order=order, curved=np.stack([nodes.real, nodes.imag], axis=-1))


def inside(domain: object, x: Array) -> Array | None:
    """Whether the points [point, axis] lie in the true shape, where its mesh only approximates it.

    It is None for a domain whose sides are all straight. Only x and y are looked at.
    """
    if not isinstance(domain, Outline):
        return None
    curves = [curve for figure in domain.boundary for curve in figure.curves]
    if not any(curve.circle for curve in curves):
        return None
    z, (outer, *holes) = as_complex(x), domain.boundary
    found = outer.holds(z)
    for hole in holes:
        found &= ~hole.holds(z)
    for curve in curves:
        slack = _TYPING_TOLERANCE * (curve.circle.radius if curve.circle else domain.radius or 0)
        found[~found] = curve.nearest(z[~found])[1] <= max(slack, domain.resolution)
    return found
