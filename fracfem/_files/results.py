"""Saves a solution and opens it again, on any number of ranks. docs/results.md has the format."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fracfem import __version__, _checks
from fracfem._data.parse import Scope
from fracfem._errors import InputError
from fracfem._files import atomic, exports
from fracfem._files.snapshot import Snapshot, gather, scatter
from fracfem._geometry.cells import Cells
from fracfem._parallel import Comm, on_root, unlimited
from fracfem._results import ARRAYS, TABLES, Results
from fracfem._types import Array, PathLike

FORMAT_VERSION = 2
_ARCHIVE = "result.npz"
_MESH_ARRAYS = ("points", "vertices", "labels", "zones")
_FIELD_ARRAYS = ("points", "dofs", "vectors", "coefficients")


def save(results: Results, folder: PathLike, frames: int) -> None:
    frames = _checks.whole("frames", frames, least=0)
    snapshot = gather(results._fields, len(results.times))
    on_root(results._fields.space.comm, lambda: _write(results, snapshot, Path(folder), frames))


def _write(results: Results, snapshot: Snapshot | None, folder: Path, frames: int) -> None:
    assert snapshot is not None
    document, mesh = results.as_dict(), snapshot.mesh
    header = {
        "format": "fracfem result",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "results": document,
        "mesh": {key: getattr(mesh, key) for key in ("kind", "order", "height", "symmetry")}
        | {key: [sorted(names) for names in getattr(mesh, key)] for key in ("sides", "regions")},
        "parameters": dict(results._scope.parameters),
    }
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= {f"mesh_{key}": getattr(mesh, key) for key in _MESH_ARRAYS}
    arrays |= {} if mesh.curved is None else {"mesh_curved": mesh.curved}
    arrays |= {f"field_{key}": getattr(snapshot, key) for key in _FIELD_ARRAYS}
    # Everything is finished before anything is replaced, and the archive alone is the result.
    with atomic.staging(folder) as stage:
        np.savez(stage / _ARCHIVE, allow_pickle=False, **arrays)
        (stage / "results.json").write_text(json.dumps(document, indent=1) + "\n")
        exports.write_csv(results, stage / "results.csv")
        series = exports.write_series(snapshot, results.times, frames, stage)
        outdated = exports.series_files(folder)
        (stage / series).rename(folder / series)
        for name in (_ARCHIVE, "results.json", "results.csv", exports.SERIES):
            atomic.publish(stage / name, folder / name)
        for path in outdated:
            path.unlink(missing_ok=True)
        for parent in {path.parent for path in outdated}:
            if parent.is_dir() and not os.listdir(parent):
                parent.rmdir()


def _read(folder: Path) -> tuple[dict[str, Any], Snapshot]:
    path = folder / _ARCHIVE if folder.suffix != ".npz" or folder.is_dir() else folder
    if not path.is_file():
        raise InputError(f"{folder}: holds no saved result; write one with `fracfem solve --out`")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["version"] <= FORMAT_VERSION:
                facts = header["mesh"]
                names: Any = {
                    key: tuple(map(frozenset, facts[key])) for key in ("sides", "regions")
                }
                mesh = Cells(
                    **facts | names | {key: arrays[f"mesh_{key}"] for key in _MESH_ARRAYS},
                    curved=arrays.get("mesh_curved"),
                )
                fields = {key: arrays[f"field_{key}"] for key in _FIELD_ARRAYS}
                return header, Snapshot(mesh, header["results"]["degree"], **fields)
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path}: is damaged or is no result of fracfem ({error}); solve again"
        ) from None
    raise InputError(f"{path}: has format {header['version']}, from a newer fracfem; upgrade it")


def _estimates(document: Any) -> Any:
    """JSON holds None for the estimate of an infinite output."""
    if isinstance(document, dict):
        return {key: _estimates(entry) for key, entry in document.items()}
    return np.nan_to_num(np.array(document, float), nan=np.inf)


def load(folder: PathLike, comm: Comm) -> Results:
    """Read on rank 0, and deal the mesh and the fields out to the ranks of `comm`."""
    saved: Any = on_root(comm, lambda: _read(Path(folder)))
    header = unlimited(comm).bcast(saved and saved[0])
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
        _fields=scatter(comm, saved and saved[1]),
        _scope=Scope(header["parameters"]),
    )
