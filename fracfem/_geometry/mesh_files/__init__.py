"""Reads users' mesh files. `read_mesh` is the one entry."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fracfem._errors import InputError
from fracfem._geometry.blocks import Block, assemble
from fracfem._geometry.cells import Cells
from fracfem._geometry.mesh_files import formats, matching, msh_read, process
from fracfem._geometry.shapes import MeshFile
from fracfem._text import read_bytes
from fracfem._types import Array


def read_mesh(domain: MeshFile, simplices: bool = False) -> Cells:
    """The cells of the highest dimension. Mixed kinds, or any if `simplices`, become simplices."""
    with _blaming("file", domain.path):
        x, blocks = _read(domain.path)
        if blocks and not len(x):
            raise InputError("has tags but no points; give it as facets, beside the mesh's file")
    if domain.facets is not None and blocks:
        with _blaming("facets", domain.facets):
            blocks = matching.with_facets(x, blocks, *_read(domain.facets))
    with _blaming("file", domain.path):
        return assemble(x, blocks, simplices)


@contextmanager
def _blaming(key: str, path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {path.name}: {error}") from None


def _read(path: Path) -> tuple[Array, list[Block]]:
    data = read_bytes(path, "mesh_bytes")
    form = formats.recognise(path, data)
    if form == "MSH":
        data = msh_read.cleaned(data)
    return process.read(form, path, data)
