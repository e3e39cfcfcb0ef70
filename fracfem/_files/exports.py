"""Results for other programs: CSV, and a time series for ParaView."""

import csv
import re
import uuid
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fracfem._files.snapshot import Snapshot, spread_over
from fracfem._results import ERRORS, Results
from fracfem._types import Array

SERIES = "solution.pvd"
_TAIL_BYTES = 30  # hold the closing tag of a .vtu file and the blanks after it


def columns(results: Results) -> dict[str, Array]:
    """The histories by the names that measurement files use too.

    Users' names follow "flux:" or "total:", or are plain words, so none can pass for a formula.
    """
    named = {"t": results.times, "total": results.total}
    named |= {f"probe{i}": values for i, values in enumerate(results.probes.T, 1)}
    named |= {f"flux:{name}": values for name, values in results.flux.items()}
    named |= {f"total:{name}": values for name, values in results.region_totals.items()}
    named |= results.quantities
    errors = {key: getattr(results, key) for key in ERRORS}
    return named | {key: values for key, values in errors.items() if values is not None}


def write_csv(results: Results, path: Path) -> None:
    named = columns(results)
    with path.open("w", newline="", encoding="utf-8") as file:
        # Quoted, since some spreadsheets split at semicolons, which a name may hold.
        plain = all(re.fullmatch(r"[\w: ]*", name) for name in named)
        csv.writer(file, quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL).writerow(named)
        csv.writer(file).writerows(np.column_stack(list(named.values())).tolist())


def write_series(snapshot: Snapshot, times: Array, frames: int, folder: Path) -> str:
    """Write the .pvd file, and its frames into a folder of a new name, which is returned."""
    name = f"frames-{uuid.uuid4().hex[:8]}"
    (folder / name).mkdir()
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    grid = snapshot.drawable() if frames else None
    for frame, index in enumerate(spread_over(times, frames)):
        assert grid is not None
        file = f"{name}/u{frame:06d}.vtu"
        grid["u"] = snapshot.field(index)
        grid.save(folder / file)
        # VTK only logs a full disk, so look for the closing tag.
        if b"</VTKFile>" not in (folder / file).read_bytes()[-_TAIL_BYTES:]:
            raise OSError("a ParaView file was cut short")
        ElementTree.SubElement(
            collection, "DataSet", timestep=repr(float(times[index])), part="0", file=file
        )
    ElementTree.ElementTree(root).write(folder / SERIES, xml_declaration=True)
    return name


def series_files(folder: Path) -> list[Path]:
    """The frames of the series that fracfem last wrote into the folder, and nothing else."""
    if not (folder / SERIES).is_file():
        return []
    text = (folder / SERIES).read_text(errors="replace")
    return [folder / file for file in re.findall(r'file="(frames-[0-9a-f]{8}/u\d+\.vtu)"', text)]
