"""Saves a solution and opens it again, on any number of ranks. docs/results.md has the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracfem import __version__, _checks
from fracfem._data.parse import Scope
from fracfem._errors import InputError
from fracfem._fields import Fields
from fracfem._files import archive, atomic, exports
from fracfem._files.snapshot import Snapshot, gather, own_part, scatter, share_out, slab_of
from fracfem._geometry.cells import Cells
from fracfem._parallel import Comm, from_root, on_root, unlimited
from fracfem._results import ARRAYS, TABLES, Results
from fracfem._types import Array, PathLike

FORMAT_VERSION = 2
_ARCHIVE = "result.npz"
_MESH_ARRAYS = ("points", "vertices", "labels", "zones")
_FIELD_ARRAYS = ("points", "dofs", "vectors", "coefficients")
_SAME_ON_ALL_RANKS = ("header", "field_points", "field_coefficients")
# A smaller result goes through rank 0. That is as quick, and gives ParaView one file for a frame.
_CELLS_OF_ONE_RANK, _BYTES_OF_ONE_RANK = 5e5, 5e7
_DAMAGE = (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def save(results: Results, folder: PathLike, frames: int) -> None:
    """Everything is finished before anything is replaced, and the archive alone is the result."""
    frames, target = _checks.whole("frames", frames, least=0), Path(folder)
    grid = results._fields.space.grid
    with atomic.writing_to(target), ExitStack() as stack:
        stage = from_root(grid.comm, lambda: stack.enter_context(atomic.staging(target)).resolve())
        large = grid.total_count > _CELLS_OF_ONE_RANK
        if large and archive.can_write(grid.comm, stage / _ARCHIVE):
            series = _write_together(results, stage, frames)
        else:
            series = _write_on_root(results, stage, frames)
        on_root(grid.comm, lambda: _publish(results, stage, target, series))


def _write_together(results: Results, stage: Path, frames: int) -> str:
    space, part = results._fields.space, own_part(results._fields, len(results.times))
    slabs = {}
    for name, values in _arrays(results, slab_of(part, space)).items():
        if name in _SAME_ON_ALL_RANKS and space.comm.rank:
            values = values[:0]
        slabs[name] = archive.Slab(values, axis=1 if name == "field_vectors" else 0)
    archive.write(space.comm, stage / _ARCHIVE, slabs)
    return exports.write_series(space.comm, part, results.times, frames, stage)


def _write_on_root(results: Results, stage: Path, frames: int) -> str:
    snapshot = gather(results._fields, len(results.times))

    def write() -> str:
        assert snapshot is not None
        np.savez(stage / _ARCHIVE, allow_pickle=False, **_arrays(results, snapshot))
        return exports.write_series(MPI.COMM_SELF, snapshot, results.times, frames, stage)

    return from_root(results._fields.space.comm, write)


def _arrays(results: Results, snapshot: Snapshot) -> dict[str, Array]:
    mesh = snapshot.mesh
    header = {
        "format": "fracfem result",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "results": results.as_dict(),
        "mesh": {key: getattr(mesh, key) for key in ("kind", "order", "height", "symmetry")}
        | {key: [sorted(names) for names in getattr(mesh, key)] for key in ("sides", "regions")},
        "parameters": dict(results._scope.parameters),
    }
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= {f"mesh_{key}": getattr(mesh, key) for key in _MESH_ARRAYS}
    arrays |= {} if mesh.curved is None else {"mesh_curved": mesh.curved}
    return arrays | {f"field_{key}": getattr(snapshot, key) for key in _FIELD_ARRAYS}


def _publish(results: Results, stage: Path, folder: Path, series: str) -> None:
    (stage / "results.json").write_text(json.dumps(results.as_dict(), indent=1) + "\n")
    exports.write_csv(results, stage / "results.csv")
    outdated = exports.series_files(folder)
    (stage / series).rename(folder / series)
    for name in (_ARCHIVE, "results.json", "results.csv", exports.SERIES):
        atomic.publish(stage / name, folder / name)
    for path in outdated:
        path.unlink(missing_ok=True)
    for parent in {path.parent for path in outdated}:
        if parent.is_dir() and not os.listdir(parent):
            parent.rmdir()


def _find(folder: Path) -> tuple[Path, int]:
    """The archive and its size."""
    path = folder / _ARCHIVE if folder.suffix != ".npz" or folder.is_dir() else folder
    if not path.is_file():
        raise InputError(f"{folder}: holds no saved result; write one with `fracfem solve --out`")
    return path, path.stat().st_size


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path}: is damaged or is no result of fracfem ({error}); solve again"
        ) from None


def _contents(path: Path, arrays: Mapping[str, Array]) -> tuple[dict[str, Any], Snapshot]:
    header = json.loads(arrays["header"].tobytes())
    if header["version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {header['version']}, from a newer fracfem; upgrade it"
        )
    facts = header["mesh"]
    names: Any = {key: tuple(map(frozenset, facts[key])) for key in ("sides", "regions")}
    mesh = Cells(
        **facts | names | {key: arrays[f"mesh_{key}"] for key in _MESH_ARRAYS},
        curved=arrays.get("mesh_curved"),
    )
    fields = {key: arrays[f"field_{key}"] for key in _FIELD_ARRAYS}
    return header, Snapshot(mesh, header["results"]["degree"], **fields)


def _read(folder: Path, comm: Comm) -> tuple[dict[str, Any], Fields]:
    path, size = from_root(comm, lambda: _find(folder))
    with _reading(path):
        if size > _BYTES_OF_ONE_RANK and (arrays := archive.mapped(comm, path)) is not None:
            header, snapshot = _contents(path, arrays)
            return header, share_out(comm, snapshot)

    def read_whole() -> tuple[dict[str, Any], Snapshot]:
        with _reading(path), path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return _contents(path, arrays)

    saved: Any = on_root(comm, read_whole)
    return unlimited(comm).bcast(saved and saved[0]), scatter(comm, saved and saved[1])


def _estimates(document: Any) -> Any:
    """JSON holds None for the estimate of an infinite output."""
    if isinstance(document, dict):
        return {key: _estimates(entry) for key, entry in document.items()}
    return np.nan_to_num(np.array(document, float), nan=np.inf)


def load(folder: PathLike, comm: Comm) -> Results:
    """The mesh and the fields are dealt out to the ranks of `comm`."""
    header, fields = _read(Path(folder), comm)
    document = header["results"]

    def array(values: object) -> Array:
        return np.array(values, float)

    return Results(
        **{key: array(document[key]) for key in ARRAYS if key in document},  # type: ignore[arg-type]
        dofs=document["dofs"],
        degree=document["degree"],
        **{key: {n: array(v) for n, v in document.get(key, {}).items()} for key in TABLES},  # type: ignore[arg-type]
        tolerance_met=document.get("tolerance_met"),
        warnings=tuple(document["warnings"]),
        estimates=_estimates(document["estimates"]) if "estimates" in document else None,
        _fields=fields,
        _scope=Scope(header["parameters"]),
    )
