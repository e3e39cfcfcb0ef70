"""Meshes of the built-in shapes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fracfem import _limits
from fracfem._geometry import coats, plan_mesh, reference, refine, spacing
from fracfem._geometry.bricks import PER_BRICK, Bricks
from fracfem._geometry.cells import Cells
from fracfem._geometry.coarse import CoarseMesh
from fracfem._geometry.corners import Corner, corner_size
from fracfem._geometry.lengths import SMALLEST_H, cells_along
from fracfem._geometry.shapes import Box, Outline
from fracfem._geometry.triangulate import triangulate

type Draft = Cells | CoarseMesh | Bricks  # a mesh, or what it can be made from in parts

_PER_BRICK = {"triangle": 2, "tetrahedron": PER_BRICK}
_ADVICE = "use larger cells or a lower degree"

# Measured needs of a solve by multigrid: the mesh and the Krylov space, then the matrices and their
# copies. A factorisation needs more, which the solver checks for itself.
_BYTES_PER_UNKNOWN = 400
_BYTES_PER_CELL_MATRIX_ENTRY = 60

_TRIANGLES_PER_SQUARE = 2.3  # equilateral ones of side h in an area h^2: 4 / sqrt(3)
_MAX_GRADING_COST = 36  # caps gamma - 1 in the count of cells, since cells stop shrinking
_MAX_HALVINGS = 3
_MAX_GMSH_CELLS = 8000  # above this, Gmsh is asked for a quarter as many
_MAX_COARSE_CELLS = 32_000  # and above this, even past the most halvings: it works on one rank

# Fractions of the domain's size.
_LAYERS_BELOW = 1e-9  # corner cells well below what Gmsh can make come from geometric layers
_SMALLEST_CORNER_CELL = 1e-16


def unknowns(cells: float, kind: str, degree: int) -> float:
    """About how many a large mesh has."""
    return cells * degree ** (len(reference.topology(kind)) - 1) / _PER_BRICK.get(kind, 1)


def check_size(cells: float, kind: str, degree: int) -> None:
    """Refuse a mesh that is past the limits, before the memory is taken."""
    count, local = unknowns(cells, kind, degree), reference.element(kind, degree).dim
    _limits.enforce("unknowns", count, "mesh", _ADVICE)
    memory = _BYTES_PER_UNKNOWN * count + _BYTES_PER_CELL_MATRIX_ENTRY * cells * local**2
    _limits.enforce("memory_bytes", memory, "mesh", _ADVICE)


def whole(draft: Draft) -> Cells:
    return draft if isinstance(draft, Cells) else draft.whole()


def outline_mesh(outline: Outline, h: float, corners: Sequence[Corner], degree: int = 1) -> Cells:
    """Straight triangles of size `h`, graded at the corners; `degree` counts toward the limits."""
    return coarse_mesh(outline, h, corners, degree).straight()


def coarse_mesh(outline: Outline, h: float, corners: Sequence[Corner], degree: int) -> CoarseMesh:
    """Stands for `outline_mesh`. Only a large mesh has halvings still to come.

    Gmsh is slow for large meshes, so it makes a coarse one whose edges are then halved. Each
    halving leaves a corner's cells finer than the paper's mesh conditions ask, so only meshes of
    millions of cells get more than three. A coarse mesh of a few thousand cells keeps the density
    from drifting between sizes.
    """
    area, perimeter = outline.area_and_perimeter()
    h = min(h, outline.scale / 2 if outline.radius else outline.width)
    h = max(h, SMALLEST_H * outline.scale)
    # Grading adds as many cells as would an area of about (gamma - 1) reach^2.
    extra_areas = [min(c.gamma - 1, _MAX_GRADING_COST) * min(c.reach**2, area) for c in corners]
    estimate = _TRIANGLES_PER_SQUARE * (area + max(extra_areas, default=0)) / h**2 + perimeter / h
    estimate += _cells_at_circles(outline, h)
    check_size(estimate, "triangle", degree)
    halvings = 0
    while (
        estimate / 4**halvings
        > (_MAX_GMSH_CELLS if halvings < _MAX_HALVINGS else _MAX_COARSE_CELLS)
        and 2**halvings * h < area / perimeter / 2  # coarse cells must fit across a thin domain
    ):
        halvings += 1
    if outline.plan:
        mesh = plan_mesh.triangulate(outline, outline.plan, h, corners, halvings)
    else:
        mesh = triangulate(outline, h, corners, halvings)
    check_size(len(mesh.vertices) * 4**halvings, "triangle", degree)
    coarse = CoarseMesh(mesh, outline, halvings, degree)
    # The order to which a thin ring is curved depends on all of its cells.
    if estimate < _MAX_GMSH_CELLS * 4**halvings or (outline.plan and outline.plan.rings):
        coarse = replace(coarse, mesh=coarse.straight(), halvings=0)
    return replace(coarse, mesh=_with_layers(coarse, h, corners))


def _with_layers(coarse: CoarseMesh, h: float, corners: Sequence[Corner]) -> Cells:
    """Strong grading goes on below the sizes that Gmsh can make."""
    mesh, outline = coarse.mesh, coarse.outline
    deep = [c for c in corners if corner_size(c, h) < _LAYERS_BELOW * outline.scale]
    if not deep:
        return mesh
    vertices = np.array([corner.vertex for corner in deep])
    rounding = refine.SMALLEST_EDGE * np.abs(mesh.points[vertices]).max(axis=1)
    smallest = np.maximum(_SMALLEST_CORNER_CELL * outline.scale, rounding)
    sizes = 2**coarse.halvings * np.maximum([corner_size(corner, h) for corner in deep], smallest)
    return coats.toward(mesh, vertices, sizes, outline if outline.plan else None)


def _cells_at_circles(outline: Outline, h: float) -> float:
    """About how many the grading toward the smallest circle adds."""
    if not outline.plan or not outline.plan.circles:
        return 0
    sweep, radius = spacing.sweep(outline, h), min(c.radius for c in outline.plan.circles)
    return _TRIANGLES_PER_SQUARE * 2 * np.pi * max(0, np.log(h / sweep / radius)) / sweep**2


def box_mesh(box: Box, h: float, degree: int = 1) -> Cells | Bricks:
    """Bricks with edges of at most `h`. A small mesh is made at once."""
    counts = cells_along(box.high - box.low, max(h, SMALLEST_H * box.width))
    cells = PER_BRICK * counts.prod()
    check_size(cells, "tetrahedron", degree)
    bricks = Bricks(box, counts.astype(int))
    return bricks if cells > _MAX_GMSH_CELLS * 4**_MAX_HALVINGS else bricks.whole()
