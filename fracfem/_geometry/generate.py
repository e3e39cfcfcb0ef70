"""Meshes of the built-in shapes."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from fracfem import _limits
from fracfem._geometry import arcs, coats, lineage, plan_mesh, reference, refine, spacing
from fracfem._geometry.cells import EXTERIOR, Cells
from fracfem._geometry.corners import Corner, corner_size
from fracfem._geometry.shapes import BOX_SIDES, Box, Outline
from fracfem._geometry.triangulate import triangulate

_PER_BRICK = {"triangle": 2, "tetrahedron": 6}
_ADVICE = "use larger cells or a lower degree"

# Empirical needs of a solve: the factors and the Krylov space, then the matrices and their copies.
_BYTES_PER_UNKNOWN = 2500
_BYTES_PER_CELL_MATRIX_ENTRY = 60

_TRIANGLES_PER_SQUARE = 2.3  # equilateral ones of side h in an area h^2: 4 / sqrt(3)
_MAX_GRADING_COST = 36  # caps gamma - 1 in the count of cells, since cells stop shrinking
_MAX_HALVINGS = 3
_MAX_GMSH_CELLS = 8000  # above this, Gmsh is asked for a quarter as many

# Fractions of the domain's size.
_SMALLEST_H = 1e-30  # keeps the count of cells finite, so that the limits can refuse it
_LAYERS_BELOW = 1e-9  # corner cells well below what Gmsh can make come from geometric layers
_SMALLEST_CORNER_CELL = 1e-16
_COUNT_ROUNDING = 1e-9  # of a brick; rounding in length / h must not add one


def unknowns(cells: float, kind: str, degree: int) -> float:
    """About how many a large mesh has."""
    return cells * degree ** (len(reference.topology(kind)) - 1) / _PER_BRICK.get(kind, 1)


def check_size(cells: float, kind: str, degree: int) -> None:
    """Refuse a mesh that is past the limits, before the memory is taken."""
    count, local = unknowns(cells, kind, degree), reference.element(kind, degree).dim
    _limits.enforce("unknowns", count, "mesh", _ADVICE)
    memory = _BYTES_PER_UNKNOWN * count + _BYTES_PER_CELL_MATRIX_ENTRY * cells * local**2
    _limits.enforce("memory_bytes", memory, "mesh", _ADVICE)


def outline_mesh(outline: Outline, h: float, corners: Sequence[Corner], degree: int = 1) -> Cells:
    """Straight triangles of size `h`, graded at the corners; `degree` counts toward the limits.

    Gmsh is slow for large meshes, so it makes a coarse one whose edges are then halved. At most
    three halvings keep the constants in the paper's mesh conditions independent of h, and a
    coarse mesh of a few thousand cells keeps the density from drifting between sizes.
    """
    area, perimeter = outline.area_and_perimeter()
    h = min(h, outline.scale / 2 if outline.radius else outline.width)
    h = max(h, _SMALLEST_H * outline.scale)
    # Grading adds as many cells as would an area of about (gamma - 1) reach^2.
    extra_areas = [min(c.gamma - 1, _MAX_GRADING_COST) * min(c.reach**2, area) for c in corners]
    estimate = _TRIANGLES_PER_SQUARE * (area + max(extra_areas, default=0)) / h**2 + perimeter / h
    estimate += _cells_at_circles(outline, h)
    check_size(estimate, "triangle", degree)
    halvings = 0
    while (
        halvings < _MAX_HALVINGS
        and estimate > _MAX_GMSH_CELLS * 4**halvings
        and 2**halvings * h < area / perimeter / 2  # coarse cells must fit across a thin domain
    ):
        halvings += 1
    if outline.plan:
        mesh = plan_mesh.triangulate(outline, outline.plan, h, corners, halvings)
    else:
        mesh = triangulate(outline, h, corners, halvings)
    check_size(len(mesh.vertices) * 4**halvings, "triangle", degree)
    for _ in range(halvings):
        mesh = arcs.snap(refine.quarter(mesh), outline)
    # Strong grading goes on below the sizes that Gmsh can make.
    deep = [c for c in corners if corner_size(c, h) < _LAYERS_BELOW * outline.scale]
    if deep:
        sizes = [
            max(corner_size(corner, h), _SMALLEST_CORNER_CELL * outline.scale) for corner in deep
        ]
        vertices = np.array([corner.vertex for corner in deep])
        mesh = coats.toward(mesh, vertices, np.array(sizes), outline if outline.plan else None)
    return mesh


def _cells_at_circles(outline: Outline, h: float) -> float:
    """About how many the grading toward the smallest circle adds."""
    if not outline.plan or not outline.plan.circles:
        return 0
    sweep, radius = spacing.sweep(outline, h), min(c.radius for c in outline.plan.circles)
    return _TRIANGLES_PER_SQUARE * 2 * np.pi * max(0, np.log(h / sweep / radius)) / sweep**2


def box_mesh(box: Box, h: float, degree: int = 1) -> Cells:
    """Bricks with edges of at most `h`, each cut into six tetrahedra (Kuhn's triangulation)."""
    counts = np.maximum(
        1, np.ceil((box.high - box.low) / max(h, _SMALLEST_H * box.width) - _COUNT_ROUNDING)
    )
    check_size(6 * counts.prod(), "tetrahedron", degree)
    shape = counts.astype(int) + 1
    grid = np.indices(shape).reshape(3, -1).T
    axes = [np.linspace(*limits) for limits in zip(box.low, box.high, shape)]
    points = np.stack([axis[index] for axis, index in zip(axes, grid.T)], axis=1)
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    first = np.flatnonzero(np.all(grid < shape - 1, axis=1))
    vertices = (first[:, None, None] + paths).reshape(-1, 4)
    labels = np.zeros(vertices.shape, np.int32)
    for side in range(6):
        axis, is_high = divmod(side, 2)
        on = (grid[:, axis] == (shape[axis] - 1 if is_high else 0))[vertices]
        # A facet has the number of the vertex opposite, which is the one off the side.
        labels[(np.count_nonzero(on, axis=1, keepdims=True) == 3) & ~on] = side + 1
    sides = (frozenset[str](), *(frozenset({EXTERIOR, name}) for name in BOX_SIDES))
    zones, ancestry = np.zeros(len(labels), np.int32), lineage.of_box(grid, shape)
    return Cells("tetrahedron", points, vertices, labels, sides, zones, lineage=ancestry)
