"""Cuts a Gmsh .msh file down to the sections that are needed, and that are safe to give Gmsh."""

import codecs
import re
from collections.abc import Iterator

from fracfem._errors import InputError
from fracfem._text import decode

_HEADER = re.compile(rb"\$MeshFormat\s+(2(?:\.\d)?|4(?:\.[01])?)\s+([01])\s+\d+\s")
_SECTION = re.compile(rb"^\$(\w+)\r?\n", re.M)
_NEEDED = (
    b"PhysicalNames",
    b"Entities",
    b"PartitionedEntities",
    b"Nodes",
    b"ParametricNodes",
    b"Elements",
)
_UTF16_PROBE = 9  # bytes, which is "$Comments" or a part of "$MeshFormat" in any other encoding
_MAX_COUNT_DIGITS = 19  # as many as a 64-bit count has
_TRUNCATED = "is truncated or holds no mesh; save it again from Gmsh"


def cleaned(data: bytes) -> bytes:
    """The same mesh, starting with an exact header, without comments and data sections."""
    if b"\0" in data[:_UTF16_PROBE]:  # UTF-16; a binary mesh starts with plain text too
        data = decode(data).encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    comments = re.match(rb"(?s)(?:\$Comments.*?\$EndComments\s*)*", data)
    data = data[comments.end() if comments else 0 :]
    # Gmsh runs whatever it does not recognise as a script, so the header must be exact.
    if not (header := _HEADER.match(data)):
        raise InputError(
            "is not a Gmsh mesh of format 2 or 4, which starts with $MeshFormat. Gmsh scripts "
            "are never run: mesh a .geo file with Gmsh and give the .msh file that it saves"
        )
    is_text = header[2] == b"0"
    if is_text:
        data = re.sub(rb"[ \t]*[\r\n]\s*", b"\n", data + b"\n")
    start, found, rest = data.partition(b"$EndMeshFormat")
    sections = list(_needed_sections(rest))
    names = {name for name, _ in sections}
    if b"Elements" not in names or not names & {b"Nodes", b"ParametricNodes"}:
        raise InputError(_TRUNCATED)
    for name, section in sections:
        if is_text and name == b"Elements":
            _check_element_count(section)
    return b"\n".join([start + found, *(section for _, section in sections), b""])


def _needed_sections(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    unclosed = set()  # spares a search through the whole file for each of them
    while opening := _SECTION.search(data, at):
        name, closing = opening[1], b"$End" + opening[1]
        end = -1 if name in unclosed else data.find(closing, opening.end())
        if end < 0 and name in _NEEDED:
            raise InputError(_TRUNCATED)
        if end < 0:
            unclosed.add(name)
        at = opening.end() if end < 0 else end + len(closing)
        if name in _NEEDED:
            yield name, data[opening.start() : at]


def _check_element_count(section: bytes) -> None:
    """Gmsh trusts the count, and would drop the elements beyond it without a word."""
    _, first, *rest = section.split(b"\n", 2)
    counts = first.split()[:2]  # of elements, or of blocks and elements
    lines = b"".join(rest).count(b"\n")
    if (
        not all(count.isdigit() and len(count) <= _MAX_COUNT_DIGITS for count in counts)
        or sum(map(int, counts)) != lines
    ):
        raise InputError("is damaged: its count of elements is not the number that it lists")
