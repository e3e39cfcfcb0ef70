"""The first section of an extruded mesh, on the way to a tolerance.

Each triangle costs a whole column of cells. So there are far fewer than in a plane mesh, with
steeper layers at the corners, and the degree does more of the work. The constants are empirical.
"""

from dataclasses import replace

import numpy as np

from fracfem._geometry import arcs, corners, generate, refine
from fracfem._geometry.cells import Cells
from fracfem._geometry.shapes import Outline
from fracfem._types import Array

_LEAST_SIZE, _SIZE = 0.1, 0.55  # of the outline's scale
_RATIO = 3  # each layer at a corner is so many times as wide as the next
_CORNER_ERROR = 0.15  # what a corner's cells of size 1 would cause, at the usual degrees
_RIGHT_ANGLE_SLACK = 2  # the longest edge at a corner is about so many times the cells' width
_SMALLEST = 1e-12  # of the coordinates; a cell then still has four digits


def cell_size(outline: Outline) -> float:
    """Away from the corners. A thin outline gets twice its width, or long cells if very thin."""
    area, perimeter = outline.area_and_perimeter()
    return float(np.clip(4 * area / perimeter, _LEAST_SIZE * outline.scale, _SIZE * outline.scale))


def first(outline: Outline, exponents: Array, tolerance: float) -> Cells:
    """With layers at the singular corners; the rates are those of `adapt.first_outline_mesh`."""
    mesh = generate.outline_mesh(outline, cell_size(outline), [])
    singular = corners.is_singular(exponents) & (np.abs(exponents - 1) > corners.SLIGHT_BEND)
    for vertex in np.flatnonzero(singular).tolist():
        mesh = _layered(mesh, outline, vertex, _corner_size(outline, exponents[vertex], tolerance))
    return mesh


def at_places(
    mesh: Cells, outline: Outline, places: Array, exponents: Array, tolerance: float
) -> Cells:
    """The same layers at the vertices nearest to the places, where materials meet."""
    for place, exponent in zip(places, exponents):
        vertex = int(np.abs(mesh.points - place).sum(axis=1).argmin())
        mesh = _layered(mesh, outline, vertex, _corner_size(outline, exponent, tolerance))
    return mesh


def at_right_angles(mesh: Cells, outline: Outline, exponents: Array, size: float) -> Cells:
    """Cut the sides down to `size` where the exponent is about 2, and data may add a factor log r.

    Layers along the sides then grade the cells in the other direction.
    """
    for vertex in np.flatnonzero(np.abs(exponents - 2) < corners.SLIGHT_BEND).tolist():
        star = mesh.vertices[np.any(mesh.vertices == vertex, axis=1)]
        if len(star) == 1 and np.isfinite(size):  # the layers of the two sides need a mitre
            mesh = refine.split(mesh, np.sort(star[star != vertex])[None])[0]
        mesh = _layered(mesh, outline, vertex, _RIGHT_ANGLE_SLACK * size, inner=False)
    return arcs.snap(mesh, outline)


def _corner_size(outline: Outline, exponent: float, tolerance: float) -> float:
    return outline.scale * (tolerance / _CORNER_ERROR) ** (1 / min(2 * exponent, exponent + 1))


def _layered(mesh: Cells, outline: Outline, vertex: int, size: float, inner: bool = True) -> Cells:
    """Cut the edges at the vertex, the `inner` ones too, until none is longer than `size`."""
    size = max(size, _SMALLEST * np.abs(mesh.points).max())
    while True:
        edges, index = refine.distinct_edges(mesh)
        chosen = np.any(edges == vertex, axis=1)
        if not inner:
            chosen &= np.bincount(index.ravel()) == 1  # on the boundary
        edges = edges[chosen]
        if refine.lengths(mesh, edges).max() <= size:
            return mesh
        new = slice(len(mesh.points), None)
        mesh, _ = refine.split(mesh, edges)
        points = mesh.points.copy()
        points[new] = points[vertex] + (points[new] - points[vertex]) * 2 / _RATIO
        mesh = arcs.snap(replace(mesh, points=points), outline)
