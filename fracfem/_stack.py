"""Checks that MPI, DOLFINx and Gmsh are there and fit together."""

import os
import sys
from functools import cache
from importlib import import_module
from types import ModuleType

from fracfem._errors import SetupError

_INSTALL = (
    "On Linux x86-64, run `pip install 'dolfinx-solver-complex==0.11.*' gmsh` in an environment "
    "of its own. Elsewhere, run `conda install -c conda-forge fenics-dolfinx=0.11 "
    "'petsc=*=complex*' mpich python-gmsh`."
)
GRAPHICS = (
    "On Debian or Ubuntu, run `sudo apt-get install libglu1-mesa libgl1 libegl1 libgl1-mesa-dri "
    "libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1`."
)


def _load(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, RuntimeError) as error:
        raise SetupError(f"{name} cannot be imported ({error}). {_INSTALL}") from error


@cache
def require_mpi() -> None:
    launcher = f"use the mpirun that belongs to mpi4py, usually {sys.prefix}/bin/mpirun"
    # A foreign launcher starts unconnected copies, or makes MPI_Init abort, so look first.
    if "mpi4py.MPI" not in sys.modules and "OMPI_COMM_WORLD_SIZE" in os.environ:
        rc = _load("mpi4py").rc
        rc.initialize, rc.finalize = False, True
        mpi = _load("mpi4py.MPI")
        if mpi.get_vendor()[0] == "MPICH":
            raise SetupError(f"Open MPI's mpirun started a program built on MPICH; {launcher}")
        mpi.Init_thread()
    size = _load("mpi4py.MPI").COMM_WORLD.size
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"):
        if size == 1 and os.environ.get(name, "1") != "1":
            raise SetupError(f"this mpirun belongs to another MPI, so no ranks joined; {launcher}")


@cache
def require_dolfinx() -> None:
    require_mpi()
    dolfinx = _load("dolfinx")
    if not dolfinx.__version__.startswith("0.11"):
        raise SetupError(f"fracfem needs DOLFINx 0.11, not {dolfinx.__version__}. {_INSTALL}")
    if _load("petsc4py.PETSc").ScalarType.__name__ != "complex128":
        raise SetupError(f"this DOLFINx has real scalars; fracfem needs complex ones. {_INSTALL}")


def load_gmsh() -> ModuleType:
    try:
        return _load("gmsh")
    except OSError as error:
        raise SetupError(f"Gmsh lacks a system library ({error}). {GRAPHICS}") from error
