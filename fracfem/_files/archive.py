"""Writes and reads an ordinary NumPy archive with all ranks at once.

An archive without compression holds each array in one run of bytes, so each rank can write its own
slab through MPI-IO. h5py's wheels are serial, and ADIOS2 would make a result a folder that not
every DOLFINx can read.
"""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.lib import format as npy

from fracfem._parallel import Comm, from_root, on_root, summed, together
from fracfem._types import Array

_AT_ONCE = 2**28  # bytes; MPI counts them in 32 bits
_LONGEST_HEADER = 2**16  # bytes; NumPy reads no longer one by default
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip entry; it ends with the lengths of two fields
_CRC_POLYNOMIAL, _CRC_ONE = 0xEDB88320, 1 << 31  # a zip's CRC-32 has the lowest power first


@dataclass(frozen=True)
class Slab:
    """This rank's part of an array. The ranks' parts follow each other along the `axis`."""

    values: Array
    axis: int = 0


def can_write(comm: Comm, path: Path) -> bool:
    """Make an empty file there, and say whether all ranks can open it."""
    on_root(comm, path.touch)
    if summed(comm, int(not path.is_file())):
        return False
    try:
        MPI.File.Open(comm, str(path), MPI.MODE_WRONLY).Close()
    except MPI.Exception:  # on all ranks; MPICH takes a colon in the path for a file system's name
        return False
    return True


def write(comm: Comm, path: Path, slabs: Mapping[str, Slab]) -> None:
    """Into the file that `can_write` has made. A failure is an OSError on all ranks."""
    entries, end = [], 0
    file = MPI.File.Open(comm, str(path), MPI.MODE_WRONLY)
    try:
        for name, slab in slabs.items():
            entries.append(entry := zipfile.ZipInfo(f"{name}.npy"))
            entry.header_offset = end
            end = _write_entry(comm, file, entry, slab)
        file.Sync()
    finally:
        file.Close()

    def add_directory() -> None:
        with path.open("r+b") as stream:
            stream.seek(end)
            with zipfile.ZipFile(stream, "w") as archive:
                archive.filelist.extend(entries)

    on_root(comm, add_directory)


def _write_entry(comm: Comm, file: MPI.File, entry: zipfile.ZipInfo, slab: Slab) -> int:
    """Complete the entry with its size and checksum, and give the place of its end."""
    values, axis = np.ascontiguousarray(slab.values), slab.axis
    bounds = np.cumsum([0, *comm.allgather(values.shape[axis])]).tolist()
    shape = (*values.shape[:axis], bounds[-1], *values.shape[axis + 1 :])
    header = io.BytesIO()
    npy.write_array_header_1_0(header, npy.header_data_from_array_1_0(values) | {"shape": shape})
    step = values.itemsize * math.prod(shape[axis + 1 :])  # bytes for each index along the axis
    runs = values.reshape(math.prod(shape[:axis]), math.prod(values.shape[axis:])).view(np.uint8)
    sums = comm.allgather([(zlib.crc32(run), len(run)) for run in runs])
    in_order = (part for parts in zip(*sums) for part in parts)
    entry.CRC = _joined([(zlib.crc32(header.getvalue()), header.tell()), *in_order])
    entry.file_size = entry.compress_size = header.tell() + values.itemsize * math.prod(shape)
    prefix = entry.FileHeader(zip64=True) + header.getvalue()
    start = entry.header_offset + len(prefix)
    with together(comm):
        if comm.rank == 0:
            _write_at(file, entry.header_offset, np.frombuffer(prefix, np.uint8))
        for index, run in enumerate(runs):
            _write_at(file, start + step * (index * bounds[-1] + bounds[comm.rank]), run)
    return start + values.itemsize * math.prod(shape)


def _write_at(file: MPI.File, offset: int, data: Array) -> None:
    status = MPI.Status()
    for start in range(0, len(data), _AT_ONCE):
        part = data[start : start + _AT_ONCE]
        try:
            file.Write_at(offset + start, [part, MPI.BYTE], status)
        except MPI.Exception as error:
            raise OSError(error.Get_error_string().splitlines()[-1]) from None
        if status.Get_count(MPI.BYTE) != len(part):
            raise OSError("the archive was cut short")


def mapped(comm: Comm, path: Path) -> dict[str, Array] | None:
    """The arrays, of which a rank reads only what it uses. All ranks share the check for damage.

    None if the archive is compressed, or some rank cannot see it. Errors are raised on all ranks.
    """

    def directory() -> list[zipfile.ZipInfo]:
        with zipfile.ZipFile(path) as archive:
            return archive.infolist()

    entries = from_root(comm, directory)
    if any(entry.compress_type for entry in entries) or summed(comm, int(not path.is_file())):
        return None
    with together(comm):
        whole = np.memmap(path, np.uint8, "r")
        contents = [_content(whole, entry) for entry in entries]
        shares = [np.array_split(content, comm.size)[comm.rank] for content in contents]
        sums = [(zlib.crc32(share), len(share)) for share in shares]
    for entry, parts in zip(entries, zip(*comm.allgather(sums))):
        if _joined(parts) != entry.CRC:
            raise zipfile.BadZipFile(f"Bad CRC-32 for file {entry.filename!r}")
    with together(comm):
        return {e.filename.removesuffix(".npy"): _array(c) for e, c in zip(entries, contents)}


def _content(whole: Array, entry: zipfile.ZipInfo) -> Array:
    fields = entry.header_offset + _LOCAL_HEADER.size
    if not 0 <= entry.header_offset <= len(whole) - _LOCAL_HEADER.size:
        raise zipfile.BadZipFile(f"no header for file {entry.filename!r}")
    start = fields + sum(_LOCAL_HEADER.unpack(whole[entry.header_offset : fields].tobytes()))
    return whole[start : start + entry.file_size]


def _array(content: Array) -> Array:
    stream = io.BytesIO(content[:_LONGEST_HEADER].tobytes())
    first_version = npy.read_magic(stream) == (1, 0)
    read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, by_columns, kind = read(stream)
    values = np.frombuffer(content[stream.tell() :].data, kind)  # which refuses pickled objects
    return values.reshape(shape, order="F" if by_columns else "C")


def _joined(parts: Iterable[tuple[int, int]]) -> int:
    """The CRC-32 of consecutive runs of bytes, from that of each and its length.

    A CRC is a remainder of polynomials over GF(2), so n further bytes multiply it by x^(8n).
    """
    total = 0
    for checksum, length in parts:
        power = _CRC_ONE >> 8
        while length:
            if length & 1:
                total = _product(total, power)
            power, length = _product(power, power), length >> 1
        total ^= checksum
    return total


def _product(a: int, b: int) -> int:
    """Modulo the CRC's polynomial."""
    product = 0
    for power in range(32):
        if a & _CRC_ONE >> power:
            product ^= b
        b = (b >> 1) ^ (_CRC_POLYNOMIAL if b & 1 else 0)
    return product
