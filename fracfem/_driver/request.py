"""Checks what is asked of a solve: the settings, the times and the probes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from fracfem import _checks, _limits
from fracfem._data.quantities import Quantity, make_quantities
from fracfem._errors import InputError
from fracfem._methods import EachNode, Krylov
from fracfem._parallel import Comm
from fracfem._problem import Problem
from fracfem._space.loads import Effort
from fracfem._types import Array

ACCURACY = 1e-9  # far below any mesh's error, and well above rounding

_BEST_ACCURACY, _WORST_ACCURACY = 1e-13, 0.1
_MOST_NODES = 60  # the paper's contour then amplifies rounding by exp(0.35 M) = 1e9
_EARLIEST, _LATEST = 1e-30, 1e30  # so that powers of the nodes stay far from overflow
_FARTHEST = 1e100  # a probe is outside either way, and its squared distance stays finite


class Options(TypedDict, total=False):
    """The keywords of `Model`, which `solve` and `fit` pass on."""

    h: float | None
    degree: int | None
    grading: float | str
    solver: Krylov | EachNode | None
    accuracy: float | None
    nodes: int | None
    projection: str
    comm: Comm | None


@dataclass(frozen=True)
class Settings:
    solver: Krylov | EachNode = field(default_factory=Krylov)
    accuracy: float = ACCURACY
    nodes: int | None = None
    projection: str = "l2"
    effort: Effort = field(default_factory=Effort)
    accuracy_given: bool = False  # by the user, who is then told if it is missed


def make_settings(solver: Any, accuracy: Any, nodes: Any, projection: Any) -> Settings:
    if not isinstance(solver, Krylov | EachNode | None):
        raise InputError(f"solver: must be Krylov() or EachNode(), not {_checks.shown(solver)}")
    settings = Settings(
        solver or Krylov(),
        nodes=None if nodes is None else _checks.whole("nodes", nodes, most=_MOST_NODES),
        projection=_checks.choice("projection", projection, ("l2", "ritz")),
    )
    if accuracy is None:
        return settings
    accuracy = _checks.number("accuracy", accuracy, least=_BEST_ACCURACY, most=_WORST_ACCURACY)
    effort = Effort(min(accuracy, Effort.tolerance))
    return replace(settings, accuracy=accuracy, effort=effort, accuracy_given=True)


def make_times(times: Any) -> Array:
    times = _checks.listed(times)
    if isinstance(times, Mapping):
        times = _range(times)
    elif _checks.is_number(times):
        times = [times]
    if _checks.is_list(times):
        _limits.enforce("times", len(times), "times", "ask for fewer")
    times = _checks.numbers("times", times) + 0.0
    if not len(times) or times.min() < 0:
        raise InputError("times: must be one or more times, none of them negative")
    if np.any((times > 0) & ((times < _EARLIEST) | (times > _LATEST))):
        raise InputError("times: must be 0 or within the limits 1e-30 and 1e30; change the unit")
    return times


def _range(given: Mapping[str, Any]) -> Array:
    given = _checks.table(
        "times", given, ("from", "to", "count", "spacing"), ("from", "to", "count")
    )
    spacing = _checks.choice("times.spacing", given.get("spacing", "linear"), ("linear", "log"))
    first, last = (_checks.number(f"times.{key}", given[key], least=0) for key in ("from", "to"))
    count = _checks.whole("times.count", given["count"], least=1 if first == last else 2)
    _limits.enforce("times", count, "times.count", "ask for fewer")
    if spacing == "log" and not (first and last):
        raise InputError('times: log spacing cannot reach 0; start later or use spacing = "linear"')
    return (np.geomspace if spacing == "log" else np.linspace)(first, last, count)


def make_probes(probes: Any, dimension: int) -> Array:
    probes = _checks.listed(probes)
    if not _checks.is_list(probes) or not all(map(_checks.is_list, probes)):
        raise InputError("probes: must be a list of points, such as [[0.5, 0.5]]")
    _limits.enforce("probes", len(probes), "probes", "ask for fewer")
    probes = [_checks.listed(point) for point in probes]
    # Points of a flat mesh may come with their z, if all do.
    size = 3 if len(probes) and all(len(point) == 3 for point in probes) else dimension
    points = np.array([_checks.numbers("probes", point, [size]) for point in probes])
    return np.clip(points.reshape(-1, size), -_FARTHEST, _FARTHEST)


def probe_count(probes: object) -> int:
    """Before they are checked."""
    return len(_checks.listed(probes)) if _checks.is_list(probes) else 0


def checked_quantities(problem: Problem, given: object, probes: object) -> dict[str, Quantity]:
    """Their names are checked as far as can be before meshing, so that a slip costs no solve."""
    quantities = make_quantities(given, problem._scope, probe_count(probes))
    sides = [condition.name for condition in problem._equation.conditions]
    for quantity in quantities.values():
        quantity.check(sides, getattr(problem.domain, "region_names", None))
    return quantities
