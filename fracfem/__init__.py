"""Time-fractional diffusion on domains with corners, without time stepping."""

from importlib import import_module as _import_module
from typing import Any as _Any

__version__ = "1.0.0"

# Names load on first use, so that `fracfem --help` is quick and a missing DOLFINx gets a message.
_HOMES = {
    "_errors": ["AccuracyWarning", "InputError", "SetupError", "SolverError"],
    "_geometry.shapes": ["box", "lshape", "mesh_file", "polygon", "rectangle", "sector"],
    "_geometry.tagged": ["tagged_mesh"],
    "_data.datum": ["Laplace", "Separable", "Switched"],
    "_conditions": ["Dirichlet", "Neumann", "Robin"],
    "_problem": ["Problem"],
    "_methods": ["EachNode", "Krylov"],
    "_driver.model": ["Model", "solve"],
    "_solution": ["Solution", "load"],
    "_fit.fitting": ["fit"],
    "_fit.result": ["Fit"],
    "_files.problem_file": ["read_problem"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> _Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'fracfem' has no attribute {name!r}")
    return getattr(_import_module(f"fracfem.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
