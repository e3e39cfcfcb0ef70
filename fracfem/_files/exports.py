"""Results for other programs: CSV, and a time series for ParaView."""

import csv
import re
import uuid
from collections.abc import Mapping
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from fracfem._files.snapshot import Snapshot, spread_over
from fracfem._parallel import Comm, on_root, together
from fracfem._results import ERRORS, Results
from fracfem._types import Array

if TYPE_CHECKING:
    import pyvista

SERIES = "solution.pvd"
_TAIL_BYTES = 30  # hold the closing tag of a .vtu file and the blanks after it


def columns(results: Results) -> dict[str, Array]:
    """The histories by the names that measurement files use too.

    Users' names follow "flux:" or "total:", or are plain words, so none can pass for a formula.
    """
    named = {"t": results.times}
    named |= by_column(results.total, results.probes, results.flux, results.region_totals)
    named |= results.quantities
    errors = {key: getattr(results, key) for key in ERRORS}
    return named | {key: values for key, values in errors.items() if values is not None}


def by_column(
    total: Array, probes: Array, flux: Mapping[str, Array], region_totals: Mapping[str, Array]
) -> dict[str, Array]:
    """The outputs, or their estimates, by the names of their columns."""
    named = {"total": total}
    named |= {f"probe{i}": values for i, values in enumerate(probes.T, 1)}
    named |= {f"flux:{name}": values for name, values in flux.items()}
    return named | {f"total:{name}": values for name, values in region_totals.items()}


def write_csv(results: Results, path: Path) -> None:
    named = columns(results)
    with path.open("w", newline="", encoding="utf-8") as file:
        # Quoted, since some spreadsheets split at semicolons, which a name may hold.
        plain = all(re.fullmatch(r"[\w: ]*", name) for name in named)
        csv.writer(file, quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL).writerow(named)
        csv.writer(file).writerows(np.column_stack(list(named.values())).tolist())


def write_series(comm: Comm, part: Snapshot, times: Array, frames: int, folder: Path) -> str:
    """Write the .pvd file, and its frames into a folder of a new name, which is returned.

    Each rank writes its own part of each frame.
    """
    name, indices = comm.bcast(f"frames-{uuid.uuid4().hex[:8]}"), spread_over(times, frames)
    stems = [f"{name}/u{frame:06d}" for frame in range(len(indices))]
    endings = [f"-{rank}.vtu" for rank in range(comm.size)] if comm.size > 1 else [".vtu"]
    drawn = comm.allgather(len(part.dofs) > 0)
    on_root(comm, (folder / name).mkdir)
    with together(comm):
        if stems and drawn[comm.rank]:
            grid = part.drawable()
            for stem, index in zip(stems, indices):
                grid["u"] = part.field(index)
                _save_checked(grid, folder / (stem + endings[comm.rank]))

    def write_lists() -> None:
        root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
        collection = ElementTree.SubElement(root, "Collection")
        for stem, index in zip(stems, indices):
            file, time = stem + (".pvtu" if comm.size > 1 else ".vtu"), repr(float(times[index]))
            if comm.size > 1:
                _write_pieces(folder / file, list(compress(endings, drawn)))
            ElementTree.SubElement(collection, "DataSet", timestep=time, part="0", file=file)
        ElementTree.ElementTree(root).write(folder / SERIES, xml_declaration=True)

    on_root(comm, write_lists)
    return name


def _save_checked(grid: "pyvista.UnstructuredGrid", path: Path) -> None:
    """VTK only logs a full disk, so look for the closing tag."""
    grid.save(path)
    if b"</VTKFile>" not in path.read_bytes()[-_TAIL_BYTES:]:
        raise OSError("a ParaView file was cut short")


def _write_pieces(path: Path, endings: list[str]) -> None:
    """The .pvtu file that joins the ranks' files with its name and those endings."""
    add = ElementTree.SubElement
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="1.0")
    grid = add(root, "PUnstructuredGrid", GhostLevel="0")
    add(add(grid, "PPointData", Scalars="u"), "PDataArray", type="Float64", Name="u")
    add(add(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    for ending in endings:
        add(grid, "Piece", Source=path.stem + ending)
    ElementTree.ElementTree(root).write(path, xml_declaration=True)


def series_files(folder: Path) -> list[Path]:
    """The frames of the series that fracfem last wrote into the folder, and nothing else."""
    if not (folder / SERIES).is_file():
        return []
    text = (folder / SERIES).read_text(errors="replace")
    files = [folder / name for name in re.findall(r'file="(frames-[0-9a-f]{8}/u\d+\.p?vtu)"', text)]
    lists = [file for file in files if file.suffix == ".pvtu" and file.is_file()]
    return files + [
        file.parent / name
        for file in lists
        for name in re.findall(r'Source="(u\d+-\d+\.vtu)"', file.read_text(errors="replace"))
    ]
