"""Guarded access to the XML and HDF5 in which mesh files keep their data."""

import math
import re
from typing import Any
from xml.etree import ElementTree

from fracfem import _limits
from fracfem._errors import InputError
from fracfem._types import Array

_NUMBER_BYTES = 8  # each number is widened to this


class Budget:
    """Counts the bytes that one mesh takes once it is decompressed."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, numbers: int) -> None:
        self._spent += _NUMBER_BYTES * max(numbers, 0)
        _limits.enforce("mesh_bytes", self._spent, "decompressed size", "use a smaller mesh")


def parse_xml(text: str) -> ElementTree.Element:
    """The tree. ElementTree opens no DTD and follows no XInclude."""
    if "<!ENTITY" in text:
        raise InputError("declares XML entities, which are never expanded; write them out in full")
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"is damaged or truncated XML ({error}); save it again") from None


def member(group: Any, path: str) -> Any:
    """An HDF5 group or dataset, reached without any link that could leave the file."""
    import h5py

    for name in re.findall("[^/]+", path):
        link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
        if link is None:
            raise InputError(f"is damaged or of another format: its HDF5 data lack {path!r}")
        if not isinstance(link, h5py.HardLink):
            raise InputError(
                f"has an HDF5 link at {path!r}, and links are never followed; save the data itself"
            )
        group = group[name]
    return group


def dataset(group: Any, path: str, budget: Budget) -> Array:
    found = member(group, path)
    if not hasattr(found, "dtype") or found.dtype.base.kind not in "iufS":
        raise InputError(f"is damaged: {path!r} in its HDF5 data is not an array of numbers")
    if found.is_virtual or found.external:
        raise InputError(
            f"keeps {path!r} in external HDF5 storage, which is never opened; save the data itself"
        )
    entries = max(math.prod(found.shape), math.prod(found.chunks or [0]))
    budget.spend(entries * math.ceil(found.dtype.itemsize / _NUMBER_BYTES))
    if found.size and not found.id.get_storage_size():
        raise InputError(f"is damaged: {path!r} in its HDF5 data was never written")
    return found[()]
