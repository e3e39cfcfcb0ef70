"""Reads a Gmsh .msh file safely."""

import codecs
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry.blocks import Block, assemble
from fracfem._geometry.cells import Cells
from fracfem._stack import load_gmsh
from fracfem._text import decode, read_bytes

_HEADER = re.compile(rb"\$MeshFormat\s+(2(?:\.\d)?|4(?:\.[01])?)\s+([01])\s+\d+\s")
_NAMES = re.compile(rb"\$PhysicalNames(.*?)\$EndPhysicalNames\r?\n?", re.S)
_NAME = re.compile(rb'^\s*(\d)\s+(-?\d+)\s+"(.*)"', re.M)
_UTF16_PROBE = 12  # bytes, which is "$MeshFormat" and its line end in any other encoding
_MAX_COUNT_DIGITS = 19  # as many as a 64-bit count has
# A damaged file can make Gmsh loop. This allows for starting it, and for very slow reading.
_START_SECONDS, _BYTES_PER_SECOND = 20, 1e6
_SHOWN_CHARACTERS = 200  # from the end of Gmsh's complaint


@dataclass(frozen=True)
class _Contents:
    mesh: bytes
    names: dict[tuple[int, int], str]  # by dimension and physical number


def read_msh(path: Path, simplices: bool = False) -> Cells:
    """The cells of the highest dimension. Mixed kinds, or any if `simplices`, become simplices."""
    try:
        contents = _contents(path)
        return assemble(*_read_with_gmsh(contents), simplices)
    except InputError as error:
        raise InputError(f"file: {path.name}: {error}") from None


def _contents(path: Path) -> _Contents:
    data = read_bytes(path, "mesh_bytes")
    if b"\0" in data[:_UTF16_PROBE]:  # UTF-16; a binary mesh starts with plain text too
        data = decode(data).encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    # Gmsh runs whatever it does not recognise as a script, so the header must be exact.
    if not (header := _HEADER.match(data)):
        raise InputError(
            "is not a Gmsh mesh of format 2 or 4, which starts with $MeshFormat. Gmsh scripts "
            "are never run: mesh a .geo file with Gmsh and give the .msh file that it saves"
        )
    if header[2] == b"0":
        data = re.sub(rb"[ \t]*[\r\n]\s*", b"\n", data + b"\n")
    if (
        b"$EndNodes" not in data
        and b"$EndParametricNodes" not in data
        or b"$EndElements" not in data
    ):
        raise InputError("is truncated or holds no mesh; save it again from Gmsh")
    if header[2] == b"0":
        _check_element_count(data)
    section = _NAMES.search(data)
    entries = _NAME.findall(section[1]) if section else []
    names = {(int(dimension), abs(int(tag))): decode(name) for dimension, tag, name in entries}
    return _Contents(_NAMES.sub(b"", data, count=1), names)


def _check_element_count(data: bytes) -> None:
    """Gmsh trusts the count, and would drop the elements beyond it without a word."""
    first, _, rest = data.partition(b"$Elements\n")[2].partition(b"\n")
    counts = first.split()[:2]  # of elements, or of blocks and elements
    lines = rest.partition(b"$EndElements")[0].count(b"\n")
    if (
        not all(count.isdigit() and len(count) <= _MAX_COUNT_DIGITS for count in counts)
        or sum(map(int, counts)) != lines
    ):
        raise InputError("is damaged: its count of elements is not the number that it lists")


def _read_with_gmsh(contents: _Contents) -> tuple[np.ndarray, list[Block]]:
    # A copy in an empty folder, because Gmsh would also run a script NAME.msh.opt beside it.
    with tempfile.TemporaryDirectory(prefix="fracfem-") as folder:
        source, target = Path(folder, "mesh.msh"), Path(folder, "mesh.npz")
        source.write_bytes(contents.mesh)
        worker = Path(__file__).with_name("msh_worker.py")
        command = [sys.executable, "-P", str(worker), str(source), str(target)]
        try:
            seconds = _START_SECONDS + len(contents.mesh) / _BYTES_PER_SECOND
            done = subprocess.run(
                command, capture_output=True, stdin=subprocess.DEVNULL, timeout=seconds
            )
            cause = done.stderr.decode(errors="replace").strip().replace(str(source), "it")
            cause = cause[-_SHOWN_CHARACTERS:]
        except subprocess.TimeoutExpired:
            cause = "it did not finish"
        if not target.exists():
            load_gmsh()  # a broken installation gets its own message
            raise InputError(f"is damaged, for Gmsh cannot read it ({cause or 'it crashed'})")
        with np.load(target) as saved:
            arrays = dict(saved)
    tags = np.sort(arrays["tags"])
    blocks = []
    for i, code in enumerate(arrays["blocks"]):
        local, nodes = arrays[f"local{code}"], arrays[f"nodes{i}"]
        if not np.isin(nodes, tags).all():
            raise InputError("is damaged: an element names a node that is not there")
        numbers = arrays[f"groups{i}"].tolist()
        names = [*map(str, numbers), *(contents.names.get((local.shape[1], n)) for n in numbers)]
        kind, order = str(arrays[f"name{code}"]), int(arrays[f"order{code}"])
        groups = frozenset(name for name in names if name)
        blocks.append(Block(kind, order, local, np.searchsorted(tags, nodes), groups))
    return arrays["x"][np.argsort(arrays["tags"])], blocks
