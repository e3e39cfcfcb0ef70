"""Fits a sector's mesh to its arc."""

from dataclasses import replace

import numpy as np

from fracfem._geometry import reference
from fracfem._geometry.cells import Cells
from fracfem._geometry.shapes import Outline
from fracfem._types import Array

_MAX_ORDER = 6  # of curved cells, whose equispaced nodes grow ill-conditioned with the order
_END_CLIP = 1e-3  # avoids 0 / 0 at the ends of an arc, where the blending weight is 0 anyway
_SECTOR_TOLERANCE = 1e-6  # of the radius; allows for points that were typed with a few digits


def _arc_facets(mesh: Cells) -> tuple[Array, Array, Array]:
    """The cells on the arc, and the local indices of the two vertices that lie on it."""
    cells, facets = np.nonzero(np.array(["arc" in names for names in mesh.sides])[mesh.labels])
    return cells, *reference.facets("triangle")[facets].T


def snap(mesh: Cells, domain: object) -> Cells:
    """Move a sector's new vertices from the chords to the arc."""
    if not isinstance(domain, Outline) or domain.radius is None:
        return mesh
    cells, a, b = _arc_facets(mesh)
    moved, points = np.union1d(mesh.vertices[cells, a], mesh.vertices[cells, b]), mesh.points.copy()
    points[moved] *= domain.radius / np.linalg.norm(points[moved], axis=1, keepdims=True)
    return replace(mesh, points=points)


def curve(mesh: Cells, domain: object, degree: int) -> Cells:
    """Bend a sector's cells at the arc, smoothly enough inside for `degree` to keep its order.

    This is the blending-function method. With barycentric coordinates l_a and l_b for the arc's
    ends and s = (1 + l_b - l_a) / 2, a node moves by l_a l_b / (s (1 - s)) (arc(s) - chord(s)).
    """
    if not isinstance(domain, Outline) or domain.radius is None or degree == 1:
        return mesh
    order = min(degree, _MAX_ORDER)
    weights = reference.shape_functions("triangle", 1, reference.element("triangle", order).points)
    corners = mesh.points[mesh.vertices] @ [1, 1j]
    nodes = corners[:, :1] + (corners - corners[:, :1]) @ weights.T
    cells, a, b = _arc_facets(mesh)
    start, end = corners[cells, a, None], corners[cells, b, None]
    l_a, l_b = weights.T[a], weights.T[b]
    s = np.clip((1 + l_b - l_a) / 2, _END_CLIP, 1 - _END_CLIP)
    bulge = start * np.exp(1j * s * np.angle(end / start)) - start - s * (end - start)
    nodes[cells] += l_a * l_b / (s * (1 - s)) * bulge
    return replace(mesh, order=order, curved=np.stack([nodes.real, nodes.imag], axis=-1))


def in_sector(domain: Outline, x: Array) -> Array:
    """Whether the points [point, axis] lie in the true sector, which its mesh only approximates."""
    assert domain.radius is not None
    r, slack = np.hypot(x[:, 0], x[:, 1]), _SECTOR_TOLERANCE * domain.radius
    theta = np.arctan2(x[:, 1], x[:, 0]) % (2 * np.pi)
    past = np.clip(np.minimum(theta - domain.angle, 2 * np.pi - theta), 0, 1)
    return (r <= domain.radius + slack) & (r * past <= slack)
