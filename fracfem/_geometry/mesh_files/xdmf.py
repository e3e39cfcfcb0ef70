"""Reads XDMF as meshio, DOLFINx and legacy FEniCS write it: a grid of cells, and grids of tags."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry.blocks import Block
from fracfem._geometry.mesh_files import layouts, matching, storage, tags
from fracfem._text import decode, read_bytes
from fracfem._types import Array

_KINDS = {kind: kind for kind in layouts.CORNERS} | {
    "polyvertex": "point",
    "polyline": "line",
    "edge": "line",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "wedge": "prism",
    "hex": "hexahedron",
}
# The codes in a mixed topology. After the first three comes the number of nodes.
_COUNTED = {1: "polyvertex", 2: "polyline", 3: "polygon"}
_MIXED = {
    4: "tri",
    5: "quad",
    6: "tet",
    7: "pyramid",
    8: "wedge",
    9: "hex",
    34: "edge_3",
    35: "quad_9",
    36: "tri_6",
    37: "quad_8",
    38: "tet_10",
    39: "pyramid_13",
    40: "wedge_15",
    41: "wedge_18",
    48: "hex_20",
    50: "hex_27",
}
_MOST_HEXAHEDRON_NODES = 27  # beyond this, XDMF's node order is not VTK's
_SHOWN_CHARACTERS = 100  # of NumPy's complaint
_INCLUDE = "{*}include"


def read(path: Path) -> tuple[Array, list[Block]]:
    document = _Document(path)
    x, parts = np.zeros((0, 3)), list[tags.Elements]()
    for grid in document.grids():
        own_x, own = document.points(grid), document.elements(grid)
        count = len(own_x) or math.inf
        nodes = [tags.indices(part.nodes, count) for part in own]
        if not parts:
            x = own_x
        elif len(x) or len(own_x):
            if not len(x) or not (any(p.data for p in own) or np.array_equal(x, own_x)):
                raise InputError("holds several meshes; save one, with its tags, in each file")
            nodes = matching.renumbered(x, np.arange(len(x)), own_x, nodes)
        # Legacy FEniCS calls every array f, so two grids may use one name for different tags.
        taken = {(part.dimension, name) for part in parts for name in part.data}
        for part, checked in zip(own, nodes):
            data = {
                f"{name}{len(parts)}" if (part.dimension, name) in taken else name: values
                for name, values in part.data.items()
            }
            parts.append(replace(part, nodes=checked, data=data))
    return x, tags.tagged_blocks(parts)


class _Document:
    def __init__(self, path: Path) -> None:
        self._folder, self._budget = path.parent.resolve(), storage.Budget()
        self._top = Element("document")  # so that absolute paths can be searched for
        self._top.append(storage.parse_xml(decode(read_bytes(path, "mesh_bytes"))))
        self._points: dict[Element, Array] = {}
        if any(include.get("href") for include in self._top.iterfind(f".//{_INCLUDE}")):
            raise InputError(
                "includes another file by XInclude, which is never followed; give the file that "
                "holds the mesh"
            )

    def grids(self) -> list[Element]:
        """The plain grids. A time series holds results, and counts only if there is no other."""
        grids = self._top.findall("Xdmf/Domain/Grid")
        series = [g for g in grids if g.get("CollectionType", "").lower() == "temporal"]
        steps = [step for g in series for step in g.findall("Grid")]
        grids = [g for g in grids if g not in series] or steps[:1]
        if not grids:
            raise InputError("holds no mesh, for it has no Grid; save the mesh in it")
        if any(grid.find("Grid") is not None for grid in grids):
            raise InputError("holds a collection of grids; merge them and save one grid")
        return grids

    def points(self, grid: Element) -> Array:
        """There are no points if the grid refers to a geometry that is in another file."""
        geometry = self._child(grid, "Geometry")
        if geometry is None:
            return np.zeros((0, 3))
        if geometry not in self._points:
            form = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
            if form in ("X", "XY", "XYZ"):
                x = self._array(geometry.find("DataItem"))
                if x.ndim > 1 and x.shape[-1] != len(form):
                    raise InputError(f"is damaged: its points are not of the type {form}")
                x = x.reshape(-1, len(form))
            elif form in ("X_Y", "X_Y_Z"):
                x = np.transpose([self._array(i).ravel() for i in geometry.findall("DataItem")])
            else:
                raise InputError(f"has a {form} geometry; save it as an unstructured grid")
            self._points[geometry] = tags.points(x)
        return self._points[geometry]

    def elements(self, grid: Element) -> list[tags.Elements]:
        topology = self._child(grid, "Topology")
        if topology is None:
            raise InputError("is damaged: a grid has no Topology")
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        if topology.get("Order"):
            raise InputError("lists its nodes in an Order of its own; save it without that")
        if name == "mixed":
            pieces = _unmix(tags.indices(self._array(topology.find("DataItem")), math.inf).ravel())
        else:
            layout, width = _layout(name, int(topology.get("NodesPerElement", 0)))
            nodes = self._array(topology.find("DataItem"))
            if nodes.size % width or (nodes.ndim > 1 and nodes.shape[-1] != width):
                raise InputError(f"is damaged: its {name} cells do not have {width} nodes each")
            pieces = [(layout, nodes.reshape(-1, width), np.arange(nodes.size // width))]
        count, base = sum(len(piece[1]) for piece in pieces), int(topology.get("BaseOffset", 0))
        if count != int(topology.get("NumberOfElements", count)):
            raise InputError("is damaged: its count of elements is not the number that it lists")
        data = self._cell_data(grid, count)
        return [
            tags.Elements(layout, nodes - base, {key: values[at] for key, values in data.items()})
            for layout, nodes, at in pieces
        ]

    def _cell_data(self, grid: Element, count: int) -> dict[str, Array]:
        data = {}
        for attribute in grid.findall("Attribute"):
            name = attribute.get("Name", "")
            if attribute.get("Center", "").lower() == "cell":
                values = self._array(attribute.find("DataItem"))
                if values.size == count:
                    data[name] = values.ravel()
                elif values.shape[:1] != (count,):  # otherwise a vector for each cell
                    raise InputError(f"is damaged: {name!r} does not have a value for each cell")
        return data

    def _child(self, grid: Element, tag: str) -> Element | None:
        """A grid's Geometry or Topology, which may be a pointer within the document."""
        if (own := grid.find(tag)) is not None:
            return self._referred(own)
        for include in grid.findall(_INCLUDE):
            pointer = include.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            if tag in pointer:
                return self._find(re.sub(r"\*\[self::[^\]]*\]$", tag, pointer))
        return None

    def _referred(self, element: Element) -> Element | None:
        if (reference := element.get("Reference")) is None:
            return element
        return self._find((element.text or "") if reference == "XML" else reference)

    def _find(self, pointer: str) -> Element | None:
        try:
            return self._top.find("." + pointer.strip())
        except (SyntaxError, TypeError, KeyError):
            raise InputError(f"has the pointer {pointer!r}, which is not a plain path") from None

    def _array(self, item: Element | None) -> Array:
        item = None if item is None else self._referred(item)
        if item is None:
            raise InputError("is damaged: a DataItem is missing")
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise InputError(f"has a {item.get('ItemType')} DataItem; save it with plain arrays")
        form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        shape = [int(word) for word in item.get("Dimensions", "").split()]
        number = item.get("NumberType", item.get("DataType", "")).lower()
        if form == "HDF":
            import h5py

            name, _, inner = text.rpartition(":")
            with h5py.File(self._data_file(name), "r") as file:
                values = storage.dataset(file, inner, self._budget)
        elif form == "XML":
            self._budget.spend(len(words := text.split()))
            values = _numbers(words, number == "float")
        elif form == "BINARY":
            order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
            letter = {"int": "i", "uint": "u", "char": "i", "uchar": "u"}.get(number, "f")
            size = 1 if "char" in number else int(item.get("Precision", 4))
            self._budget.spend(count := abs(math.prod(shape)))
            dtype, start = np.dtype(f"{order}{letter}{size}"), int(item.get("Seek", 0))
            values = np.fromfile(self._data_file(text), dtype, count, offset=start)
        else:
            raise InputError(f"has data in the format {form}; save it with XML or HDF5 data")
        if shape and values.size != math.prod(shape):
            raise InputError(
                f"is damaged: an array of shape {shape} has {values.size} numbers; save it again, "
                "and in DOLFINx give each set of tags a name of its own"
            )
        return values.reshape(shape or values.shape)

    def _data_file(self, name: str) -> Path:
        path = (self._folder / name.strip().replace("\\", "/")).resolve()
        if "://" in name or not path.is_relative_to(self._folder):
            raise InputError(
                f"names the data file {name!r} outside its own folder, which is never opened; "
                "put that file beside it, and name it without a folder"
            )
        if not path.is_file():
            raise InputError(f"needs its data file {name!r}, which is missing; put it beside it")
        return path


def _numbers(words: list[str], is_float: bool) -> Array:
    # DOLFINx declares no type for its tags, and legacy FEniCS has some as large as 2^64 - 1.
    for dtype in [float] if is_float else [np.int64, np.uint64, float]:
        try:
            return np.array(words, dtype)
        except (ValueError, OverflowError) as error:
            cause = str(error)[:_SHOWN_CHARACTERS]
    raise InputError(f"is damaged: an array holds something other than numbers ({cause})")


def _layout(name: str, given: int) -> tuple[layouts.Layout, int]:
    """The layout of a type of topology, and its number of nodes. `given` is that number, or 0."""
    stem, _, digits = name.partition("_")
    kind = {3: "triangle", 4: "quadrilateral"}.get(given) if stem == "polygon" else _KINDS.get(stem)
    count = int(digits) if digits.isdecimal() else len(layouts.CORNERS[kind or "point"])
    if kind is None or count > _MOST_HEXAHEDRON_NODES or (stem[:4] == "poly" and given > count):
        raise InputError(
            f"has {name or 'unnamed'} cells, which fracfem cannot use; save it as an unstructured "
            "grid of triangles, quadrilaterals, tetrahedra or hexahedra"
        )
    return layouts.standard(kind, count), count


def _unmix(stream: Array) -> list[tuple[layouts.Layout, Array, Array]]:
    """For each type in a mixed topology: its layout, its cells' nodes, and their places."""
    numbers, at, place = stream.tolist(), 0, 0
    types, found = {}, defaultdict(list)
    while at < len(numbers):
        code, start, given = numbers[at], at + 1, 0
        if code in _COUNTED:
            given = numbers[start] if start < len(numbers) else 0
            start += 1
        key = code, given
        if key not in types:
            types[key] = _layout((_COUNTED | _MIXED).get(code, f"type {code}"), given)
        found[key].append((start, place))
        at = start + types[key][1]
        place += 1
    if at > len(numbers):
        raise InputError("is damaged: its last cell is cut short")
    pieces = []
    for key, (layout, count) in types.items():
        starts, places = np.transpose(found[key])
        pieces.append((layout, stream[starts[:, None] + np.arange(count)], places))
    return pieces
