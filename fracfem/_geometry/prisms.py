"""Tetrahedra from the product of a plane mesh and levels in z.

Each prism is cut into three by the staircase rule. All triangles order their vertices alike, so
neighbours conform. Each tetrahedron has one upright edge and two level ones, so no angle nears
180 degrees however long or flat it is, and the elements keep their order (Apel's condition).
"""

from collections.abc import Sequence

import numpy as np

from fracfem._geometry import arcs, generate, reference
from fracfem._geometry.cells import EXTERIOR, Cells
from fracfem._geometry.corners import Corner
from fracfem._geometry.extrusion import ENDS, Extruded
from fracfem._geometry.lengths import SMALLEST_H, cells_along
from fracfem._types import Array

# [tetrahedron, corner]: the rank of the triangle's vertex, and whether it is on the upper level.
_RANKS = np.array([[0, 1, 2, 2], [0, 1, 1, 2], [0, 0, 1, 2]])
_UPPER = np.array([[0, 0, 0, 1], [0, 0, 1, 1], [0, 1, 1, 1]])
PER_PRISM = len(_RANKS)

# The fewest cells across a plate or a rod. With one, linear cells might have no unknown.
_FEWEST_ACROSS, _DEFAULT_ACROSS = 2, 8
_TRIANGLES_PER_SQUARE = 2  # of side h; too few, as this count only spares a hopeless section


def extruded_mesh(
    domain: Extruded, h: float, corners: Sequence[Corner], degree: int, default: bool = False
) -> Cells:
    """Cells of size at most `h`, graded toward the upright edges at the section's `corners`.

    The levels are even: walls meet the base and the lid at right angles, where the exponent is
    1 or 2 under any conditions. A `default` mesh has more cells across a thin domain.
    """
    section = domain.section
    across = _DEFAULT_ACROSS if default else _FEWEST_ACROSS
    h = max(h, SMALLEST_H * domain.width)
    slabs = max(across, int(cells_along(domain.height, h)))
    h = min(h, section.width / across)
    triangles = _TRIANGLES_PER_SQUARE * section.area_and_perimeter()[0] / h**2
    generate.check_size(PER_PRISM * triangles * slabs, "tetrahedron", degree)
    plane = generate.outline_mesh(section, h, corners, degree)
    generate.check_size(PER_PRISM * len(plane.vertices) * slabs, "tetrahedron", degree)
    return extrude(arcs.curve(plane, section, degree), np.linspace(0, domain.height, slabs + 1))


def extrude(section: Cells, levels: Array) -> Cells:
    """The cells are in the order [slab, triangle, tetrahedron of the prism].

    The section's labels keep their numbers, and those of the base and the lid follow.
    """
    slabs, count = len(levels) - 1, len(section.points)
    local = np.argsort(section.vertices, axis=1)[:, _RANKS]  # [triangle, tetrahedron, corner]
    triangles = np.arange(len(local))[:, None, None]
    level = np.arange(slabs)[:, None, None, None] + _UPPER
    vertices = section.vertices[triangles, local] + count * level
    points = np.c_[np.tile(section.points, (len(levels), 1)), np.repeat(levels, count)]

    # A facet has the number of the corner opposite. It lies over an edge of the triangle if that
    # corner is the only one over its vertex.
    alone = (_RANKS[:, :, None] == _RANKS[:, None]).sum(axis=2) == 1
    labels = np.tile(np.where(alone, section.labels[triangles, local], 0), (slabs, 1, 1, 1))
    labels[0, :, 0, -1], labels[-1, :, -1, 0] = len(section.sides), len(section.sides) + 1
    return Cells(
        "tetrahedron",
        points,
        vertices.reshape(-1, 4),
        labels.reshape(-1, 4).astype(np.int32),
        (*section.sides, *(frozenset({EXTERIOR, name}) for name in ENDS)),
        np.tile(np.repeat(section.zones, PER_PRISM), slabs),
        section.regions,
        section.order,
        None if section.curved is None else _nodes(section, local, levels),
        flaws=section.flaws,
    )


def _nodes(section: Cells, local: Array, levels: Array) -> Array:
    """[cell, node, axis]. Each node of a tetrahedron lies over a node of its curved triangle."""
    assert section.curved is not None
    solid, plane = (
        reference.node_weights(kind, section.order) for kind in ("tetrahedron", "triangle")
    )
    orderings, index = np.unique(local, axis=0, return_inverse=True)
    shadows = solid @ np.eye(3)[orderings]  # barycentric, in the triangle
    below = np.abs(shadows[..., None, :] - plane).sum(axis=-1).argmin(axis=-1)[index.ravel()]
    nodes = np.empty((len(levels) - 1, *below.shape, 3))
    nodes[..., :2] = section.curved[np.arange(len(local))[:, None, None], below]
    rise = np.rint(_UPPER @ solid.T * section.order) / section.order
    low, high = levels[:-1, None, None, None], levels[1:, None, None, None]
    nodes[..., 2] = np.where(rise == 1, high, low + rise * (high - low))
    return nodes.reshape(-1, len(solid), 3)
