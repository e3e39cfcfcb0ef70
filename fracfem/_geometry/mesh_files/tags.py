"""Chooses the tags among the arrays of cell data, and splits the cells into blocks by them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry.blocks import Block
from fracfem._geometry.mesh_files.layouts import Layout
from fracfem._types import Array

# Arrays that tools add for their own use.
_BOOKKEEPING = re.compile(
    r"gmsh:(?!physical$).*|vtk[A-Z].*|bulk_(elem|element|face)_ids|number_bulk_elements"
    r"|(global|pedigree)_?(cell|element)?_?ids?|partition(_?ids?)?|process_?ids?|(mpi_?)?rank",
    re.IGNORECASE,
)
_DEFINED_AS_TAGS = {"gmsh:physical", "MaterialIDs"}  # by meshio and by OpenGeoSys
_FEW_CELLS = 100  # among more cells, an array that repeats no value only numbers them
_MOST_TAGS = 10_000  # an array with more values than this is data


@dataclass(frozen=True, eq=False)
class Elements:
    """Cells of one layout, with their arrays of cell data."""

    layout: Layout
    nodes: Array  # [element, node]
    data: dict[str, Array] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.layout.local.shape[1]

    def block(self, members: Array | slice, groups: frozenset[str]) -> Block:
        layout = self.layout
        nodes = self.nodes[members, : len(layout.local)]
        return Block(layout.kind, layout.order, layout.local, nodes, groups)


def points(x: Array) -> Array:
    """Points [node, axis] with three coordinates."""
    if x.ndim != 2 or not 1 <= x.shape[1] <= 3:
        raise InputError("is damaged: its points do not have one to three coordinates each")
    return np.c_[x.astype(float), np.zeros((len(x), 3 - x.shape[1]))]


def is_whole(values: Array) -> bool:
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    exact = np.abs(values) <= 2**53  # false for NaN too
    return bool(exact.all() and np.all(values == np.rint(values)))


def indices(nodes: Array, count: float) -> Array:
    """Checked indices into `count` points."""
    if not is_whole(nodes) or np.any(nodes < 0) or np.any(nodes >= count):
        raise InputError("is damaged: an element names a node that is not there")
    return nodes.astype(np.int64)


def by_value(values: Array) -> Iterator[Array]:
    """The indices that hold each distinct value, or each distinct row."""
    index = np.unique(values, axis=0 if values.ndim > 1 else None, return_inverse=True)[1].ravel()
    if len(index):
        yield from np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])


def tagged_blocks(parts: list[Elements]) -> list[Block]:
    """A tag goes by its number. Among several arrays it is ARRAY=NUMBER, so nothing is guessed."""
    parts, blocks = [part for part in parts if len(part.nodes)], []
    for dimension in sorted({part.dimension for part in parts}):
        own = [part for part in parts if part.dimension == dimension]
        names = _candidates(own)
        plain = names if len(names) == 1 else [name for name in names if name in _DEFINED_AS_TAGS]
        for part in own:
            present = [name for name in names if name in part.data]
            if not present:
                blocks.append(part.block(slice(None), frozenset()))
                continue
            codes = [np.unique(part.data[name], return_inverse=True)[1] for name in present]
            for members in by_value(np.transpose(codes) if codes[1:] else codes[0]):
                numbers = {name: int(part.data[name][members[0]]) for name in present}
                groups = {f"{name}={n}" for name, n in numbers.items() if len(names) > 1}
                groups |= {str(n) for name, n in numbers.items() if plain == [name]}
                blocks.append(part.block(members, frozenset(groups)))
    return blocks


def _candidates(parts: list[Elements]) -> list[str]:
    """The arrays that may be tags: those of integers, or else those of whole numbers."""
    pieces = defaultdict(list)
    for part in parts:
        for name, values in part.data.items():
            pieces[name].append(values)
    integers, others = list[str](), list[str]()
    for name, arrays in pieces.items():
        values = np.concatenate(arrays)
        if _BOOKKEEPING.fullmatch(name) or not is_whole(values):
            continue
        distinct = len(np.unique(values))
        is_data = distinct > _MOST_TAGS or distinct == len(values) > _FEW_CELLS
        if name in _DEFINED_AS_TAGS or not is_data:
            (others if values.dtype.kind == "f" else integers).append(name)
    return integers + [name for name in others if not integers or name in _DEFINED_AS_TAGS]
