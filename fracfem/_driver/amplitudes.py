"""Loads that a fit multiplies by constants, their amplitudes, and so need not make again.

A background level is taken out of the initial data, the Dirichlet values and the ambient values.
Their loads are then differences, which scale only if all of them and the level change alike.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from fracfem._data.datum import Datum, Term
from fracfem._data.ratios import common, is_unchanged
from fracfem._data.tree import constant
from fracfem._driver import background
from fracfem._driver.changes import Change, Origin, Place, Varied, data_of
from fracfem._driver.loads import Kind, make_loads, of_background
from fracfem._driver.operators import ADVECTION, REACTION, Part
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._space.loads import Effort

_LEVELS = (Kind.INITIAL, Kind.DIRICHLET, Kind.ROBIN)  # the kinds that a background is taken from


class ScalableLoads:
    """The `loads` of u - level. Without `varied` data they are those of `make_loads`."""

    def __init__(
        self, system: System, equation: Equation, effort: Effort, level: float, varied: Varied
    ) -> None:
        self._level, self._varied = level, varied
        self._terms = {
            (origin, i): term
            for origin, terms in data_of(equation).items()
            for i, term in enumerate(terms)
        }
        # The terms from which the background has been taken.
        self._lowered = {
            (("boundary", side), i)
            for side, condition in enumerate(equation.conditions)
            for i in range(len(condition.data))
            if level and Kind.of(condition) in _LEVELS
        }
        free = self._terms.keys() - self._lowered
        self._groups = [own for group in varied.groups if (own := group & free)]
        rest = _with_only(equation, self._terms.keys() - set().union(*self._groups))
        self._operators: dict[Datum, Part] = {}  # the operator of each load -A_i level
        self._acts_on_level = bool(level) and system.has(REACTION, ADVECTION)
        if self._acts_on_level and (varied.on_level or varied.initial):
            lowering = of_background(system, equation, level)
            self._operators = {load.term.space: part for part, load in lowering.items()}
            self.loads = [
                *make_loads(system, background.without(rest, level), effort),
                *lowering.values(),
            ]
        else:
            self.loads = make_loads(system, rest, effort, level)
        for group in self._groups:
            self.loads += make_loads(system, _from_zero(_with_only(equation, group)), effort)

    def amplitudes(
        self, change: Change, scales: Mapping[Part, float]
    ) -> tuple[dict[Datum, float], float] | None:
        """`Factors.amplitudes` and `Factors.initial`, or None if these loads will not do.

        `scales` are those of the operators.
        """
        initial = common([change.initial, *(change.data[place] for place in self._lowered)])
        fixed = change.data.keys() - self._lowered.union(*self._groups)
        if initial is None or not all(is_unchanged(change.data[place]) for place in fixed):
            return None
        if not (self._varied.initial or is_unchanged(initial)):
            return None
        acting = [scale for part, scale in scales.items() if part.term in (REACTION, ADVECTION)]
        if self._acts_on_level and not self._operators and not all(map(is_unchanged, acting)):
            return None
        initial = 1.0 if math.isnan(initial) else initial
        kinds = _LEVELS if self._level else (Kind.INITIAL,)
        found = {load.term.space: initial for load in self.loads if load.kind in kinds}
        found |= {datum: initial * scales[part] for datum, part in self._operators.items()}
        for group in self._groups:
            if (ratio := common(change.data[place] for place in group)) is None:
                return None
            if not math.isnan(ratio):
                found |= {self._terms[place].space: ratio for place in group}
        return found, initial


def _with_only(equation: Equation, places: Collection[Place]) -> Equation:
    """With the initial data, and of the other data only these terms."""
    data = data_of(equation)

    def kept(origin: Origin) -> tuple[Term, ...]:
        return tuple(term for i, term in enumerate(data[origin]) if (origin, i) in places)

    points, conditions = enumerate(equation.point_sources), enumerate(equation.conditions)
    sources = [replace(point, rate=kept(("point_sources", i))) for i, point in points]
    return replace(
        equation,
        source=kept(("source", 0)),
        initial_rate=kept(("initial_rate", 0)),
        point_sources=tuple(sources),
        conditions=tuple(replace(c, data=kept(("boundary", i))) for i, c in conditions),
    )


def _from_zero(equation: Equation) -> Equation:
    conditions = tuple(
        replace(c, storage=replace(c.storage, initial=0.0)) if c.storage else c
        for c in equation.conditions
    )
    return replace(equation, initial=Datum("initial", constant(0)), conditions=conditions)
