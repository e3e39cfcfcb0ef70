"""Reads a Salome MED file with h5py. Each element is in one family, which lists its groups."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fracfem._errors import InputError
from fracfem._geometry.blocks import Block
from fracfem._geometry.mesh_files import layouts, tags
from fracfem._geometry.mesh_files.storage import Budget, dataset, member
from fracfem._text import decode
from fracfem._types import Array

_TYPES = {
    "point": {"PO1": 1},
    "line": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quadrilateral": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetrahedron": {"TE4": 4, "T10": 10},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
    "prism": {"PE6": 6, "P15": 15, "P18": 18},
    "pyramid": {"PY5": 5, "P13": 13},
}
_CELLS = {name: (kind, count) for kind, types in _TYPES.items() for name, count in types.items()}
_NAME_BYTES = 80

type _Families = dict[int, frozenset[str]]


def read(path: Path) -> tuple[Array, list[Block]]:
    with h5py.File(path, "r") as file:
        return _read(file, Budget())


def _read(file: Any, budget: Budget) -> tuple[Array, list[Block]]:
    name = _only(member(file, "ENS_MAA"), "meshes")
    mesh = member(file, f"ENS_MAA/{name}")
    if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
        raise InputError("is a structured grid, or not Cartesian; export an unstructured mesh")
    # Since MED 3 the mesh is within a time step, and the families are beside the meshes.
    step = mesh if "NOE" in mesh else member(mesh, _only(mesh, "time steps"))
    root, place = (mesh, "FAS") if "FAS" in mesh else (file, f"FAS/{name}")
    listed = member(root, place) if "FAS" in root else {}

    axes = int(mesh.attrs["ESP" if "ESP" in mesh.attrs else "DIM"])
    x = tags.points(dataset(step, "NOE/COO", budget).reshape(axes, -1).T)
    families, blocks = _families(listed, "ELEME", budget), []
    for code in member(step, "MAI"):
        if code not in _CELLS:
            raise InputError(
                f"has cells of the MED type {code}, which fracfem cannot use; split polygons and "
                "polyhedra into triangles and tetrahedra"
            )
        (kind, count), group = _CELLS[code], member(step, f"MAI/{code}")
        nodes = tags.indices(dataset(group, "NOD", budget).reshape(count, -1).T - 1, len(x))
        elements = tags.Elements(layouts.standard(kind, count, layouts.MED_FACES), nodes)
        blocks += _by_family(elements, group, families, budget)
    points = tags.Elements(layouts.standard("point", 1), np.arange(len(x))[:, None])
    grouped = _by_family(points, member(step, "NOE"), _families(listed, "NOEUD", budget), budget)
    return x, blocks + [block for block in grouped if block.groups]


def _only(group: Any, what: str) -> str:
    if len(group) != 1:
        raise InputError(f"holds {len(group)} {what} ({', '.join(group)}); export just one")
    return next(iter(group))


def _families(listed: Any, section: str, budget: Budget) -> _Families:
    families = {}
    for key in member(listed, section) if section in listed else []:
        family = member(member(listed, section), decode(key) if isinstance(key, bytes) else key)
        text = dataset(family, "GRO/NOM", budget).tobytes() if "GRO" in family else b""
        padded = [text[i : i + _NAME_BYTES] for i in range(0, len(text), _NAME_BYTES)]
        names = {decode(name.partition(b"\0")[0]).strip() for name in padded}
        families[int(family.attrs["NUM"])] = frozenset(names - {""})
    return families


def _by_family(
    elements: tags.Elements, group: Any, families: _Families, budget: Budget
) -> list[Block]:
    if "FAM" not in group:
        return [elements.block(slice(None), frozenset())]
    numbers = dataset(group, "FAM", budget)
    if numbers.shape != (len(elements.nodes),):
        raise InputError("is damaged: it does not have one family for each element")
    blocks = []
    for members in tags.by_value(numbers):
        number = int(numbers[members[0]])
        # meshio writes plain tags as families that it does not list.
        unlisted = frozenset({str(number)} if number else ())
        blocks.append(elements.block(members, families.get(number, unlisted)))
    return blocks
