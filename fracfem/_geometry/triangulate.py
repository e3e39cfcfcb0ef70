"""Triangulates an outline with Gmsh, graded toward its corners."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry.cells import Cells, keys, label_facets
from fracfem._geometry.corners import CORNER_GROWTH, GAP_GROWTH, Corner, corner_size
from fracfem._geometry.session import gmsh_model
from fracfem._geometry.shapes import Outline

_SMALLEST = 1e-8  # Gmsh is reliable down to this fraction of the domain
_LONGEST_ARC = 2.5  # radians; Gmsh's arcs must be shorter than pi
_GMSH_LINE, _GMSH_TRIANGLE = 1, 2  # element types


def triangulate(outline: Outline, h: float, corners: Sequence[Corner], halvings: int) -> Cells:
    """A mesh that has size `h`, graded at the corners, once its edges are halved that often.

    Its first points are the outline's vertices.
    """
    scale, given = outline.scale, outline.vertices
    origin = np.zeros(2) if outline.radius else given[0]
    with gmsh_model({"Mesh.MeshSizeMax": 2**halvings * h / scale}) as gmsh:
        draw = _draw_sector if outline.radius else _draw_polygon
        curves = draw(gmsh.model.geo, outline, (given - origin) / scale)
        gmsh.model.geo.synchronize()
        _set_sizes(gmsh.model.mesh.field, outline, h, corners, 2**halvings)
        try:
            gmsh.model.mesh.generate(2)
        except Exception as error:
            raise InputError(
                f"domain: Gmsh could not mesh it ({error}); try another cell size"
            ) from error
        tags, x, _ = gmsh.model.mesh.getNodes()
        index = np.zeros(tags.max() + 1, np.int64)
        index[np.sort(tags)] = np.arange(len(tags))
        points = origin + scale * x.reshape(-1, 3)[np.argsort(tags), :2]
        triangles = index[gmsh.model.mesh.getElementsByType(_GMSH_TRIANGLE)[1]].reshape(-1, 3)
        lines: dict[str, list[Any]] = {}
        for curve, name in curves.items():
            nodes = gmsh.model.mesh.getElementsByType(_GMSH_LINE, curve)[1]
            lines.setdefault(name, []).append(index[nodes])
    points[: len(given)] = given
    groups = {
        n: keys(np.concatenate(ends).reshape(-1, 2), len(points)) for n, ends in lines.items()
    }
    labels, sides = label_facets("triangle", triangles, len(points), groups)
    if not len(triangles) or any(len(names) == 1 for names in sides):
        raise InputError("domain: Gmsh left gaps in its mesh; try another cell size")
    return Cells("triangle", points, triangles, labels, sides, np.zeros(len(triangles), np.int32))


def _draw_polygon(geo: Any, outline: Outline, vertices: Any) -> dict[int, str]:
    points = [geo.addPoint(x, y, 0) for x, y in vertices]
    lines = [geo.addLine(point, points[after]) for point, after in zip(points, outline.following)]
    ends = np.cumsum([0, *map(len, outline.loops)])
    geo.addPlaneSurface([geo.addCurveLoop(lines[a:b]) for a, b in zip(ends, ends[1:])])
    return dict(zip(lines, outline.names))


def _draw_sector(geo: Any, outline: Outline, vertices: Any) -> dict[int, str]:
    apex, first, last = (geo.addPoint(x, y, 0) for x, y in vertices)
    count = 1 if outline.angle < _LONGEST_ARC else 2 if outline.angle < 2 * _LONGEST_ARC else 4
    angles = np.linspace(0, outline.angle, count + 1)[1:-1]
    rim = [first, *(geo.addPoint(math.cos(a), math.sin(a), 0) for a in angles), last]
    arcs = [geo.addCircleArc(a, apex, b) for a, b in zip(rim, rim[1:])]
    start, end = geo.addLine(apex, first), geo.addLine(apex, last)
    loops = [[start, *arcs, -end]]
    if count == 4:  # two faces, so that neither holds both sides of a slit
        seam = geo.addLine(apex, rim[2])
        loops = [[start, *arcs[:2], -seam], [seam, *arcs[2:], -end]]
    for loop in loops:
        geo.addPlaneSurface([geo.addCurveLoop(loop)])
    return {start: "start", end: "end"} | dict.fromkeys(arcs, "arc")


def _set_sizes(
    field: Any, outline: Outline, h: float, corners: Sequence[Corner], coarsening: int
) -> None:
    """Size fields in units of the outline's scale. Only our own numbers enter the formulas.

    R is the distance from the vertex, and the sizes are `coarsening` times the final ones.
    """
    scale = outline.scale
    formulas: dict[str, list[int]] = {}
    for corner in corners:
        least = max(coarsening * corner_size(corner, h) / scale, _SMALLEST)
        size, reach, power = coarsening * h / scale, corner.reach / scale, 1 - 1 / corner.gamma
        graded = f"{size:.9e} * (R / {reach:.9e})^{power:.9f}"
        formula = f"max({least:.9e}, min({graded}, {CORNER_GROWTH} * R))"
        formulas.setdefault(formula, []).append(corner.vertex + 1)
    if outline.radius is None:  # cells grow gradually from short edges and narrow gaps
        from scipy.spatial import KDTree  # slow to import, and only polygons need it

        gaps = KDTree(outline.vertices).query(outline.vertices, 2)[0][:, 1] / scale
        for vertex in np.flatnonzero(gaps < coarsening * h / scale / 2):
            size = 2 ** np.ceil(np.log2(gaps[vertex]))
            formulas.setdefault(f"{size:.9e} + {GAP_GROWTH} * R", []).append(int(vertex) + 1)
    sizes = []
    for formula, points in formulas.items():
        distance = field.add("Distance")
        field.setNumbers(distance, "PointsList", points)
        sizes.append(field.add("MathEval"))
        field.setString(sizes[-1], "F", formula.replace("R", f"F{distance}"))
    if sizes:
        smallest = field.add("Min")
        field.setNumbers(smallest, "FieldsList", sizes)
        field.setAsBackgroundMesh(smallest)
