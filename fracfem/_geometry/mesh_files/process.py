"""Runs a reader in a process of its own, because a damaged file can crash or hang its library."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from fracfem._errors import InputError, SetupError
from fracfem._geometry.blocks import Block
from fracfem._stack import load_gmsh
from fracfem._types import Array

# With these, a library built with MPI would try to join the job of the parent, and abort.
_LAUNCHER_PREFIXES = (
    *("PMI_", "PMI2_", "PMIX_", "OMPI_", "ORTE_", "PRTE_", "HYDRA_", "HYDI_", "I_MPI_", "MPIR_"),
    *("MPI_LOCAL", "MPIEXEC_", "MPIRUN_", "MV2_", "SLURM_", "SLURMD_", "PALS_", "ALPS_"),
    *("FLUX_", "JSM_"),
)
# A damaged file can make a library loop. This allows for starting it, and for very slow reading.
_START_SECONDS, _BYTES_PER_SECOND = 20, 1e6
_UNPACKING = 10  # how much longer a compressed byte may take
_SHOWN_CHARACTERS = 200  # from the end of the library's complaint


def environment() -> dict[str, str]:
    kept = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    return kept | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),  # the same fracfem
        "HDF5_PLUGIN_PRELOAD": "::",  # a file must not make HDF5 load a plugin
        "HDF5_USE_FILE_LOCKING": "FALSE",  # cluster file systems often have no locks
    }


def read(form: str, path: Path, data: bytes) -> tuple[Array, list[Block]]:
    """The points and blocks of the file at `path`, which holds `data` in that format."""
    size = len(data)
    if form == "XDMF":
        size += sum(file.stat().st_size for file in path.parent.glob("*.h5") if file.is_file())
    seconds = _START_SECONDS + size / _BYTES_PER_SECOND * (1 if form == "MSH" else _UNPACKING)
    with tempfile.TemporaryDirectory(prefix="fracfem-") as folder:
        target = Path(folder, "mesh.npz")
        if form in ("MSH", "VTU"):
            # A copy in an empty folder: these readers change it, and Gmsh would also run a
            # script NAME.msh.opt beside it.
            path = Path(folder, f"mesh.{form.lower()}")
            path.write_bytes(data)
        command = [sys.executable, "-P", "-m", f"{__package__}.worker", form, path, target]
        try:
            done = subprocess.run(
                list(map(str, command)),
                capture_output=True,
                stdin=subprocess.DEVNULL,
                timeout=seconds,
                env=environment(),
            )
            cause = done.stderr.decode(errors="replace").strip().replace(str(path), "it")
        except subprocess.TimeoutExpired:
            cause = "it did not finish"
        if target.exists():
            return _load(target, form)
    if form == "MSH":
        load_gmsh()  # a broken installation gets its own message
    cause = " ".join(cause.split())[-_SHOWN_CHARACTERS:] or "it crashed"
    reader = "Gmsh" if form == "MSH" else f"the {form} reader"
    raise InputError(f"is damaged, for {reader} cannot read it ({cause}); save it again")


def _load(target: Path, form: str) -> tuple[Array, list[Block]]:
    with np.load(target) as saved:
        notes = json.loads(str(saved["notes"]))
        if "refusal" in notes:
            raise InputError(notes["refusal"])
        if "missing" in notes:
            if form == "MSH":
                load_gmsh()
            needs = "vtk" if form == "VTU" else "h5py"
            raise SetupError(f"cannot read {form} ({notes['missing']}); pip install {needs}")
        return saved["x"], [
            Block(kind, order, saved[f"local{i}"], saved[f"nodes{i}"], frozenset(groups))
            for i, (kind, order, groups) in enumerate(notes["blocks"])
        ]
