"""Reads a cleaned .msh file with Gmsh. It runs only in the reader's process."""

import re
from collections.abc import Iterable
from pathlib import Path

import gmsh
import numpy as np

from fracfem._errors import InputError
from fracfem._geometry.blocks import Block
from fracfem._text import decode
from fracfem._types import Array

_NAMES = re.compile(rb"\$PhysicalNames(.*?)\$EndPhysicalNames\n", re.S)
_NAME = re.compile(rb'^\s*(\d)\s+(-?\d+)\s+"(.*)"', re.M)

type _Names = dict[tuple[int, int], str]  # by dimension and physical number


def read(path: Path) -> tuple[Array, list[Block]]:
    """`path` is a private copy, which is changed."""
    data = path.read_bytes()
    # Gmsh would cut long names, and fail on those that are not UTF-8.
    entries = _NAME.findall(b"".join(_NAMES.findall(data)))
    names = {(int(dimension), abs(int(tag))): decode(name) for dimension, tag, name in entries}
    path.write_bytes(_NAMES.sub(b"", data))
    # In format 2 each element has its own physical tag, but Gmsh keeps groups by entity. With
    # the two tags switched, each physical number becomes an entity.
    switched = bool(re.match(rb"\$MeshFormat\s+2", data))
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.IgnorePeriodicity", 1)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.option.setNumber("Mesh.SwitchElementTags", switched)
    gmsh.merge(str(path))

    mesh = gmsh.model.mesh
    tags, x, _ = mesh.getNodes(returnParametricCoord=False)
    ranking = np.argsort(tags)
    tags, blocks = tags[ranking], []
    entities = gmsh.model.getEntities()
    spare = max((entity for _, entity in entities), default=0)
    for dimension, entity in entities:
        numbers = gmsh.model.getPhysicalGroupsForEntity(dimension, entity)
        if switched:
            numbers = [entity] if entity else []
        groups = _groups(dimension, numbers, names)
        if entity < 0:  # which getElements would take to mean all entities
            spare = max(spare, 0) + 1
            gmsh.model.setTag(dimension, entity, spare)
            entity = spare
        for code, elements, nodes in zip(*mesh.getElements(dimension, entity)):
            if not np.isin(nodes, tags).all():
                raise InputError("is damaged: an element names a node that is not there")
            name, _, order, count, local, _ = mesh.getElementProperties(code)
            local = np.reshape(local, (count, -1))[:, :dimension]
            nodes = np.searchsorted(tags, nodes).reshape(len(elements), -1)
            blocks.append(Block(name.split()[0].lower(), int(order), local, nodes, groups))
    return x.reshape(-1, 3)[ranking], blocks


def _groups(dimension: int, numbers: Iterable[int], names: _Names) -> frozenset[str]:
    """A group goes by its name, and by its number unless that is another group's name."""
    own = [abs(int(number)) for number in numbers]
    taken = {name for (of, _), name in names.items() if of == dimension}
    named = {names.get((dimension, number), "") for number in own} - {""}
    return frozenset(named | (set(map(str, own)) - taken))
