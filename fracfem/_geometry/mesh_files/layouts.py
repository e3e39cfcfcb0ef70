"""Where the nodes of VTK, XDMF and MED cells lie in Gmsh's reference cells. Corners come first."""

from dataclasses import dataclass

import numpy as np

from fracfem._errors import InputError
from fracfem._types import Array

_SQUARE, _TRIANGLE = [(-1, -1), (1, -1), (1, 1), (-1, 1)], [(0, 0), (1, 0), (0, 1)]
CORNERS: dict[str, Array] = {
    "point": np.zeros((1, 0)),
    "line": np.array([(-1,), (1,)]),
    "triangle": np.array(_TRIANGLE),
    "quadrilateral": np.array(_SQUARE),
    "tetrahedron": np.r_[np.zeros((1, 3)), np.eye(3)],
    "hexahedron": np.array([(*p, z) for z in (-1, 1) for p in _SQUARE]),
    "prism": np.array([(*p, z) for z in (-1, 1) for p in _TRIANGLE]),
    "pyramid": np.array([*((*p, 0) for p in _SQUARE), (0, 0, 1)]),
}
# Each further node of a second-order cell is the mean of these corners.
_EDGES = {
    "line": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
    "prism": "01 12 20 34 45 53 03 14 25",
    "pyramid": "01 12 23 30 04 14 24 34",
}
_VTK_FACES = {
    "quadrilateral": "0123",
    "hexahedron": "0374 1265 0154 3267 0123 4567 01234567",
    "prism": "0143 1254 2035",
}
MED_FACES = _VTK_FACES | {"hexahedron": "0123 0154 1265 2376 3047 4567 01234567"}
_VTK_LAGRANGE = {
    "line": "vtkLagrangeCurve",
    "triangle": "vtkLagrangeTriangle",
    "quadrilateral": "vtkLagrangeQuadrilateral",
    "tetrahedron": "vtkLagrangeTetra",
    "hexahedron": "vtkLagrangeHexahedron",
    "prism": "vtkLagrangeWedge",
}
_HIGHEST_ORDER = 10  # as in Gmsh


@dataclass(frozen=True, eq=False)
class Layout:
    kind: str
    order: int
    local: Array  # [node, axis]; a cell's nodes beyond these are not needed


def standard(kind: str, count: int, faces: dict[str, str] = _VTK_FACES) -> Layout:
    """A cell of `count` nodes, of first or second order, or else one of VTK's Lagrange cells."""
    corners = CORNERS[kind].astype(float)
    if count == len(corners):
        return Layout(kind, 1, corners)
    if (kind, count) == ("triangle", 7):
        count = 6  # the centre does not change the cell's outline
    edges = _EDGES.get(kind, "").split()
    for words in (edges, edges + faces.get(kind, "").split()):
        if count == len(corners) + len(words):
            means = [corners[list(map(int, word))].mean(axis=0) for word in words]
            return Layout(kind, 2, np.vstack([corners, *means]))
    return lagrange(kind, count)


def lagrange(kind: str, count: int) -> Layout:
    """One of VTK's Lagrange cells, whose node order VTK itself gives."""
    from vtkmodules import vtkCommonDataModel

    def nodes(order: int) -> int:
        n = order + 1
        triangle = n * (n + 1) // 2
        special = {"triangle": triangle, "tetrahedron": triangle * (n + 2) // 3}
        return (special | {"prism": triangle * n}).get(kind, n**dimension)

    dimension = CORNERS[kind].shape[1]
    order = next((k for k in range(1, _HIGHEST_ORDER + 1) if nodes(k) == count), None)
    if order is None or kind not in _VTK_LAGRANGE:
        raise InputError(
            f"has {kind} cells of {count} nodes, which fracfem cannot use; save it with cells of "
            "first or second order"
        )
    cell = getattr(vtkCommonDataModel, _VTK_LAGRANGE[kind])()
    cell.GetPointIds().SetNumberOfIds(count)
    cell.GetPoints().SetNumberOfPoints(count)
    if hasattr(cell, "SetUniformOrderFromNumPoints"):
        cell.SetUniformOrderFromNumPoints(count)
    cell.Initialize()
    if kind == "line":
        unit = np.r_[0, order, 1:order][:, None] / order
    else:
        unit = np.reshape(cell.GetParametricCoords(), (count, 3))[:, :dimension]
    low = CORNERS[kind].min(axis=0)  # VTK's cells start at 0 along each axis
    return Layout(kind, order, low + (1 - low) * np.rint(unit * order) / order)
