"""Writes a mesh as a Gmsh .msh file, with its named sides and regions."""

from pathlib import Path
from typing import Any

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry import reference
from fracfem._geometry.blocks import to_basix
from fracfem._geometry.cells import Cells, Names, is_hidden
from fracfem._geometry.session import gmsh_model
from fracfem._types import Array

_FACET = {
    "interval": "point",
    "triangle": "line",
    "quadrilateral": "line",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}
_MAX_TAG_DIGITS = 8  # a physical tag must fit a 32-bit integer, with room for those that follow
_MAX_NAME_BYTES = 120  # the format allows 127 characters


def write_msh(mesh: Cells, path: Path) -> None:
    x, nodes = mesh.nodes()
    x = np.c_[x, np.full((len(x), 3 - mesh.dimension), mesh.height)]
    lattice, corners = (
        reference.element(mesh.kind, mesh.order).points,
        reference.vertices(mesh.kind),
    )
    with gmsh_model({"Mesh.MshFileVersion": 4.1, "Mesh.Binary": 0}) as gmsh:

        def layout(kind: str, own_corners: Array) -> tuple[int, Array]:
            """Gmsh's element type, and where its nodes are among a cell's."""
            kind = kind.replace("interval", "line")
            code = gmsh.model.mesh.getElementType(
                kind.replace("quadrilateral", "quadrangle"), mesh.order
            )
            if kind == "point":
                return code, own_corners[0].astype(int)
            _, dimension, _, count, local, _ = gmsh.model.mesh.getElementProperties(code)
            points = to_basix(kind, np.reshape(local, (count, -1))[:, :dimension])
            weights = reference.shape_functions(kind.replace("line", "interval"), 1, points)
            offsets = (weights @ own_corners)[:, None] - lattice
            return code, np.abs(offsets).sum(axis=2).argmin(axis=1)

        code, order = layout(mesh.kind, corners)
        for zone in np.unique(mesh.zones):
            gmsh.model.addDiscreteEntity(mesh.dimension, zone + 1)
        gmsh.model.mesh.addNodes(mesh.dimension, mesh.zones[0] + 1, range(1, len(x) + 1), x.ravel())
        for zone in np.unique(mesh.zones):
            own = nodes[mesh.zones == zone][:, order]
            gmsh.model.mesh.addElementsByType(zone + 1, code, [], own.ravel() + 1)
        layouts = [layout(_FACET[mesh.kind], corners[f]) for f in reference.facets(mesh.kind)]
        for label in np.setdiff1d(mesh.labels, [0]):
            gmsh.model.addDiscreteEntity(mesh.dimension - 1, label + 1)
            for facet, (code, order) in enumerate(layouts):
                own = nodes[mesh.labels[:, facet] == label][:, order]
                gmsh.model.mesh.addElementsByType(label + 1, code, [], own.ravel() + 1)
        _add_groups(gmsh, mesh.dimension - 1, mesh.sides)
        # Gmsh saves only the cells that are in a group.
        rest = "default" if any("domain" in names for names in mesh.regions) else "domain"
        _add_groups(gmsh, mesh.dimension, tuple(r or frozenset({rest}) for r in mesh.regions))
        gmsh.write(str(path))


def _is_number(name: str) -> bool:
    return name.isascii() and name.isdecimal() and len(name) <= _MAX_TAG_DIGITS


def _add_groups(gmsh: Any, dimension: int, labels: Names) -> None:
    present = [tag for _, tag in gmsh.model.getEntities(dimension)]
    names = sorted({name for tag in present for name in labels[tag - 1] if not is_hidden(name)})
    last_tag = max([0, *(int(name) for name in names if _is_number(name))])
    for name in names:
        if '"' in name or not name.isprintable() or len(name.encode()) > _MAX_NAME_BYTES:
            raise InputError(f"sides: a .msh file cannot hold the name {name!r}; rename it")
        members = [tag for tag in present if name in labels[tag - 1]]
        numbered = _is_number(name) and int(name) > 0 and name[0] != "0"
        if not numbered:
            last_tag += 1
        gmsh.model.addPhysicalGroup(dimension, members, int(name) if numbered else last_tag, name)
