"""Time-fractional diffusion on domains with corners, without time stepping."""

import typing as _typing
from importlib import import_module as _import_module

__version__ = "1.1.0"

__all__ = [
    "AccuracyWarning",
    "Dirichlet",
    "EachNode",
    "Fit",
    "InputError",
    "Krylov",
    "Laplace",
    "Model",
    "Neumann",
    "Problem",
    "Reservoir",
    "Robin",
    "Separable",
    "SetupError",
    "Solution",
    "SolverError",
    "Switched",
    "TotalFlux",
    "box",
    "disc",
    "fit",
    "interval",
    "load",
    "lshape",
    "mesh_file",
    "polygon",
    "read_problem",
    "rectangle",
    "sector",
    "solve",
    "tagged_mesh",
]

# Names load on first use, so that `fracfem --help` is quick and a missing DOLFINx gets a message.
_HOMES = {
    "_errors": ["AccuracyWarning", "InputError", "SetupError", "SolverError"],
    "_geometry.interval": ["interval"],
    "_geometry.shapes": ["box", "disc", "lshape", "mesh_file", "polygon", "rectangle", "sector"],
    "_geometry.tagged": ["tagged_mesh"],
    "_data.datum": ["Laplace", "Separable", "Switched"],
    "_conditions": ["Dirichlet", "Neumann", "Reservoir", "Robin", "TotalFlux"],
    "_problem": ["Problem"],
    "_methods": ["EachNode", "Krylov"],
    "_model": ["Model", "solve"],
    "_solution": ["Solution", "load"],
    "_fit.fitting": ["fit"],
    "_fit.result": ["Fit"],
    "_files.problem_file": ["read_problem"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}

if _typing.TYPE_CHECKING:  # editors and type checkers see the same names as ordinary imports
    from fracfem._conditions import Dirichlet, Neumann, Reservoir, Robin, TotalFlux
    from fracfem._data.datum import Laplace, Separable, Switched
    from fracfem._errors import AccuracyWarning, InputError, SetupError, SolverError
    from fracfem._files.problem_file import read_problem
    from fracfem._fit.fitting import fit
    from fracfem._fit.result import Fit
    from fracfem._geometry.interval import interval
    from fracfem._geometry.shapes import box, disc, lshape, mesh_file, polygon, rectangle, sector
    from fracfem._geometry.tagged import tagged_mesh
    from fracfem._methods import EachNode, Krylov
    from fracfem._model import Model, solve
    from fracfem._problem import Problem
    from fracfem._solution import Solution, load
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'fracfem' has no attribute {name!r}")
        return getattr(_import_module(f"fracfem.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
