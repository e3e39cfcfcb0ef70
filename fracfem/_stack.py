"""Checks that MPI, DOLFINx and Gmsh are there and fit together."""

import os
import sys
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from types import ModuleType

from fracfem._errors import SetupError

_INSTALL = (
    "On Linux x86-64, run `pip install 'dolfinx-solver-complex==0.11.*' gmsh` in an environment "
    "of its own. Elsewhere, run `conda install -c conda-forge fenics-dolfinx=0.11 "
    "mpich python-gmsh`."
)
GRAPHICS = (
    "On Debian or Ubuntu, run `sudo apt-get install libglu1-mesa libgl1 libegl1 libgl1-mesa-dri "
    "libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1`."
)
_LAUNCHER = f"use the mpirun that belongs to mpi4py, usually {sys.prefix}/bin/mpirun"
_LAUNCHED_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_INDEPENDENT = "FRACFEM_INDEPENDENT"
_IF_MEANT = f"If you mean separate copies, each with its own output, set {_INDEPENDENT}=1."


def _load(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, RuntimeError) as error:
        raise SetupError(f"{name} cannot be imported ({error}). {_INSTALL}") from error


@cache
def require_mpi() -> None:
    # A foreign launcher starts unconnected copies, or makes MPI_Init abort, so look first.
    if "mpi4py.MPI" not in sys.modules and "OMPI_COMM_WORLD_SIZE" in os.environ:
        rc = _load("mpi4py").rc
        rc.initialize, rc.finalize = False, True
        mpi = _load("mpi4py.MPI")
        if mpi.get_vendor()[0] == "MPICH":
            raise SetupError(f"Open MPI's mpirun started a program built on MPICH; {_LAUNCHER}")
        mpi.Init_thread()
    size = _load("mpi4py.MPI").COMM_WORLD.size
    if size == 1:
        refuse_unjoined_copies(os.environ)


def refuse_unjoined_copies(environment: Mapping[str, str]) -> None:
    """For a process that is alone in its MPI world: raise if a launcher started others beside it.

    Each would solve the whole problem, and all would write to one folder.
    """
    if environment.get(_INDEPENDENT) == "1":
        return
    sizes = {environment[name] for name in _LAUNCHED_SIZES if name in environment}
    # mpirun starts its helpers with srun, so its own count goes before Slurm's.
    if sizes == {"1"}:
        return
    # Only srun sets this one. SLURM_NTASKS is also set for a serial command in a batch script.
    tasks = environment.get("SLURM_STEP_NUM_TASKS", "1")
    # With `srun --pty bash`, the first task is the user's shell, and the others end at once.
    shell = "SLURM_PTY_PORT" in environment and environment.get("SLURM_PROCID") == "0"
    if tasks != "1" and not shell and sizes <= {tasks}:
        raise SetupError(
            f"srun started {tasks} separate copies, which MPI did not join. Give srun the plugin "
            "that this MPI needs, --mpi=pmix for Open MPI or --mpi=pmi2 for MPICH (`srun "
            f"--mpi=list` shows them), or {_LAUNCHER}. {_IF_MEANT}"
        )
    if sizes:
        raise SetupError(
            f"this mpirun belongs to another MPI, so no ranks joined; {_LAUNCHER}. {_IF_MEANT}"
        )


@cache
def require_dolfinx() -> None:
    require_mpi()
    dolfinx = _load("dolfinx")
    if not dolfinx.__version__.startswith("0.11"):
        raise SetupError(f"fracfem needs DOLFINx 0.11, not {dolfinx.__version__}. {_INSTALL}")
    if _load("petsc4py.PETSc").ScalarType.__name__ not in ("complex128", "float64"):
        raise SetupError(f"this PETSc has single precision; fracfem needs double. {_INSTALL}")


def load_gmsh() -> ModuleType:
    try:
        return _load("gmsh")
    except OSError as error:
        raise SetupError(f"Gmsh lacks a system library ({error}). {GRAPHICS}") from error
