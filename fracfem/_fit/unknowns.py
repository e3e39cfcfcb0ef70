"""The parameters that a fit varies, and the coordinates in which it varies them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracfem import _checks
from fracfem._errors import InputError
from fracfem._fit.ranges import natural_range
from fracfem._problem import Problem

_REACH = 1e12  # a positive quantity stays within this factor of its start, or nothing would respond
_OPEN = 1e299  # stands for an infinite bound, which the check of numbers would refuse
_FAR = 1e12  # units; a bound beyond this is as good as none


@dataclass(frozen=True)
class Unknown:
    """A positive quantity is varied by its logarithm, and any other in steps of `unit`.

    Its coordinate is 1 at `start`, since SciPy's first step is as long as the coordinates are.
    """

    name: str
    start: float
    low: float
    high: float
    logarithmic: bool
    unit: float

    def coordinate(self, value: float) -> float:
        if self.logarithmic:
            return 1 + math.log(np.clip(value / self.start, 1 / _REACH, _REACH))
        steps = (float(value) - self.start) / self.unit
        return 1 + steps if abs(steps) < _FAR else math.copysign(math.inf, steps)

    def value(self, coordinate: float) -> float:
        if self.logarithmic:
            return self.start * math.exp(coordinate - 1)
        return float(np.clip(self.start + (coordinate - 1) * self.unit, self.low, self.high))

    def slope(self, coordinate: float) -> float:
        return self.value(coordinate) if self.logarithmic else self.unit


def _own(problem: Problem) -> dict[str, Any]:
    """The numbers of the equation that can be varied, as the problem gives them."""
    own = {key: getattr(problem, key) for key in ("diffusivity", "capacity", "reaction")}
    if problem.alpha is not None:
        own |= {"alpha": problem.alpha, "tempering": problem.tempering}
    for i, term in enumerate(problem.terms or (), 1):
        own |= {f"{key.strip().lower()}{i}": value for key, value in term.items()}
    return own


def choose_unknowns(
    problem: Problem, vary: Any, bounds: Mapping[str, Any] | None, in_quantities: Collection[str]
) -> list[Unknown]:
    own = _own(problem)
    starts = own | dict(problem.parameters)
    names = [part for part in vary.split(",") if part.strip()] if isinstance(vary, str) else vary
    if not _checks.is_list(names) or not len(names):
        raise InputError("vary: name one or more parameters, such as alpha,diffusivity")
    names = list(dict.fromkeys(_checks.choice("vary", name, starts, "parameter") for name in names))
    bounds = _checks.table("bounds", bounds or {}, names)
    unknowns = []
    used = {name for _, name in problem._equation.uses}.union(in_quantities)
    for name in names:
        if name in problem.parameters and name not in used:
            raise InputError(
                f"vary: no expression uses the parameter {name}; use it or leave it out"
            )
        if not _checks.is_number(start := starts[name]):
            raise InputError(
                f"vary: {name} is not a single number here; write it with a name from "
                "[parameters], and vary that"
            )
        given = _checked_bounds(name, bounds.get(name, (None, None)))
        low, high, logarithmic = natural_range(problem, name, start, given[1])
        low, high = max(low, given[0]), min(high, given[1])
        if not low <= start <= high or low == high:
            raise InputError(f"bounds.{name}: must hold the starting value {start:g}; widen them")
        unknowns.append(Unknown(name, float(start), low, high, logarithmic, abs(start) or 1))
    return unknowns


def _checked_bounds(name: str, ends: Any) -> list[float]:
    """An open end is None or infinite."""
    if not _checks.is_list(ends) or len(ends) != 2:
        raise InputError(f"bounds.{name}: must be a pair (low, high), not {_checks.shown(ends)}")
    return [
        default if end is None else _checked_end(f"bounds.{name}", end)
        for end, default in zip(ends, (-np.inf, np.inf))
    ]


def _checked_end(key: str, end: Any) -> float:
    if _checks.is_number(end) and abs(end) >= _OPEN:
        return float(np.copysign(np.inf, end))
    return _checks.number(key, end)


def changed(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The problem with these values."""
    values = dict(values)
    parameters = {name: values.pop(name, value) for name, value in problem.parameters.items()}
    terms = problem.terms and [
        {key: values.pop(f"{key.strip().lower()}{i}", value) for key, value in term.items()}
        for i, term in enumerate(problem.terms, 1)
    ]
    return replace(problem, parameters=parameters, terms=terms, **values)  # type: ignore[arg-type]
