"""Reads a problem file (TOML)."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypedDict, cast

from fracfem import _checks
from fracfem._errors import InputError
from fracfem._files.sheets import read_columns
from fracfem._files.solver_options import checked_petsc_options
from fracfem._geometry import shapes
from fracfem._geometry.interval import interval
from fracfem._methods import EachNode, Krylov
from fracfem._problem import Domain, Problem
from fracfem._text import read_text
from fracfem._types import Array, PathLike, ProbePoints, Times

_VERSION = 1
_SHAPES: dict[str, Callable[..., Domain]] = {
    name: getattr(shapes, name)
    for name in ("lshape", "sector", "rectangle", "box", "polygon", "disc")
} | {"interval": interval}
METHODS = {"krylov": Krylov, "each-node": EachNode}
_KEYS = {
    "mesh": ("h", "degree", "grading", "tolerance"),
    "equation": (
        "alpha", "tempering", "terms", "density", "memory", "capacity", "point_sources",
        "diffusivity", "velocity", "reaction", "initial", "initial_rate", "source", "form",
    ),
    "output": ("times", "probes", "exact", "quantities"),
    "solver": ("method", "accuracy", "nodes", "projection", "petsc_options"),
}  # fmt: skip
_TABLES = ("domain", "boundary", "parameters", "tables", *_KEYS)


class FileOptions(TypedDict, total=False):
    """The arguments of `solve` that a file gives. `solve` checks their values."""

    h: float
    degree: int
    grading: float | str
    tolerance: float
    times: Times
    probes: ProbePoints
    exact: float | str
    quantities: Mapping[str, str]
    solver: Krylov | EachNode
    accuracy: float
    nodes: int
    projection: str


def read_problem(path: PathLike) -> tuple[Problem, FileOptions]:
    """Read a problem file.

    Args:
        path: The TOML file. The meshes and tables that it names are found from its folder.

    Returns:
        The problem, and the rest of the file as options for `solve(problem, **options)`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("decay.toml").write_text('''
        ... domain = { shape = "lshape" }
        ... equation = { alpha = 0.5, initial = 1 }
        ... boundary = { default = { value = 0 } }
        ... output = { times = [0.1, 1] }
        ... ''')
        >>> problem, options = ff.read_problem("decay.toml")
        >>> problem.alpha, options
        (0.5, {'times': [0.1, 1]})
    """
    path = Path(path)
    try:
        return _interpret(_parse(read_text(path)), path.absolute().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("is nested too deeply to be a problem file") from None
    except ValueError as error:
        raise InputError(
            f"is not valid TOML: {error}. Write decimals with a point, expressions in straight "
            'quotes ("x"), and paths with /'
        ) from None


def _interpret(document: dict[str, Any], folder: Path) -> tuple[Problem, FileOptions]:
    for name in document:
        home = [table for table, keys in _KEYS.items() if name in keys]
        if home:
            raise InputError(f"{name}: belongs in the table [{home[0]}]; move it there")
    document = _checks.table(
        "problem file", document, (*_TABLES, "version"), ("domain", "equation")
    )
    if _checks.whole("version", document.get("version", 1)) > _VERSION:
        raise InputError("version: the file is for a newer fracfem; upgrade it")
    given = {}
    for name, keys in _KEYS.items():
        for key in _checks.mapping(name, document.get(name, {})):
            home = [table for table, others in _KEYS.items() if key in others and table != name]
            if home:
                raise InputError(f"{name}: {key} belongs in the table [{home[0]}]; move it there")
        given[name] = _checks.table(name, document.get(name, {}), keys)
    tables = {
        name: _table(name, file, folder)
        for name, file in _checks.mapping("tables", document.get("tables", {})).items()
    }
    problem = Problem(
        _domain(document["domain"], folder),
        boundary=document.get("boundary", {}),
        parameters=document.get("parameters", {}),
        tables=tables,
        **given["equation"],
    )
    options = given["mesh"] | given["output"] | given["solver"]
    if "method" in options or "petsc_options" in options:
        method = METHODS[_checks.choice("method", options.pop("method", "krylov"), METHODS)]
        petsc_options = checked_petsc_options(options.pop("petsc_options", {}))
        options["solver"] = method(petsc_options=petsc_options)
    return problem, cast(FileOptions, options)


def _path(key: str, name: object, folder: Path) -> Path:
    if not isinstance(name, str):
        raise InputError(f"{key}: must be a file name in quotes, not {_checks.shown(name)}")
    return folder / name.strip().replace("\\", "/")


def _table(name: str, file: object, folder: Path) -> tuple[Array, Array]:
    entry = file if isinstance(file, dict) else {"file": file}
    given = _checks.table(f"tables.{name}", entry, ("file", "column", "time"), ("file",))
    path = _path(f"tables.{name}", given.pop("file"), folder)
    try:
        return read_columns(path, **given)
    except InputError as error:
        raise InputError(f"tables.{name}: {error}") from None


def _domain(table: object, folder: Path) -> Domain:
    arguments = {name: inspect.signature(make).parameters for name, make in _SHAPES.items()}
    known = {"shape", "file", "facets", "symmetry"}.union(*arguments.values())
    given = _checks.table("domain", table, known)
    if set(given) - {"facets", "symmetry"} == {"file"}:
        symmetry = given.pop("symmetry", None)
        paths = {key: _path(key, name, folder) for key, name in given.items()}
        return shapes.mesh_file(paths["file"], paths.get("facets"), symmetry=symmetry)
    if "facets" in given and "file" not in given:
        raise InputError("domain: facets belongs to a mesh file; give file too, or remove it")
    if "shape" not in given or "file" in given:
        raise InputError('domain: give either a shape, such as shape = "lshape", or a file alone')
    shape = _checks.choice("shape", given.pop("shape"), _SHAPES)
    required = [name for name, p in arguments[shape].items() if p.default is p.empty]
    return _SHAPES[shape](**_checks.table(f"domain (a {shape})", given, arguments[shape], required))
