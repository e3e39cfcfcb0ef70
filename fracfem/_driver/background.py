"""A constant background, such as a head of 100 m, which is taken out before solving.

Every error of the solve is relative to what is solved for. With u = c + w, they are relative to
w, and so a background changes neither the accuracy nor the cost.
"""

from dataclasses import dataclass, replace

import numpy as np

from fracfem._conditions import Condition
from fracfem._data.datum import Datum, Signal, Term
from fracfem._data.tree import constant
from fracfem._driver.operators import REACTION
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._geometry import reference
from fracfem._parallel import summed, together
from fracfem._space.points import Points
from fracfem._space.sampler import make_sampler
from fracfem._types import Array

_SAMPLES = 2000  # of the initial data; a feature that they miss does not change the median
_OFF_CENTRE = np.array([0.0123, -0.0071, 0.0047])  # so that no sample hits a symmetric singularity
_UNIFORM = 0.5  # initial data that vary by more than this share of their level have no background
# While m(1/t) is this many times the slowest rate of relaxation, the body is mostly as it started.
_EARLY = 100
_ROUNDING = 1e-13  # of the entries of a row, whose sum should vanish


@dataclass(frozen=True)
class Start:
    """The median and the range of the initial data."""

    level: float
    low: float
    high: float


def survey(system: System, initial: Datum) -> Start:
    if initial.constant is not None:
        return Start(initial.constant, initial.constant, initial.constant)
    grid = system.space.grid
    data = make_sampler(system.space, initial)
    cells = np.flatnonzero(grid.original % (1 + grid.total_count // _SAMPLES) == 0)
    point = reference.vertices(grid.kind).mean(axis=0) + _OFF_CENTRE[: grid.dimension]
    with together(grid.comm):
        own = data(Points(grid, cells, point[None])).ravel() if len(cells) else np.empty(0)
    values = np.concatenate(grid.comm.allgather(own))
    return Start(float(np.median(values)), float(values.min()), float(values.max()))


def choose(system: System, equation: Equation, start: Start, shift: float) -> float:
    """The background for a solve whose last time t has m(1/t) = `shift`.

    It is the initial level, unless the solution relaxes toward a level that is nearer to 0. The
    slowest rate of relaxation is taken as the sum of G / V over the open sides, where V is the
    volume, and G is the conductance K A^2 / V of a side of area A, in series with any Robin k A.
    """
    if start.level == 0 or start.high - start.low > _UNIFORM * abs(start.level):
        return 0.0
    comm = system.space.comm
    volume = summed(comm, system.volumes.sum())
    if system.has(REACTION) and not equation.source:
        decay = summed(comm, system.matrix(REACTION).sum()) / volume
        if shift < _EARLY * decay:
            return 0.0
    crossed = (
        [equation.conditions[side].kind for side in system.flow.crossed] if system.flow else []
    )
    if "total_flux" in crossed and not any(condition.data for condition in equation.conditions):
        return 0.0  # the flow washes the level out, or piles it up
    levels, rate = set(), 0.0
    for index, (side, condition) in enumerate(zip(system.sides, equation.conditions)):
        if condition.essential or index in system.robin:
            levels.add(_steady_level(condition))
            area = summed(comm, side.facets.integrals(lambda p: np.ones(p.shape)).sum())
            conductance = system.diffusivity.least * area**2 / volume
            if index in system.robin:  # in series with the body's own
                robin = summed(comm, system.robin[index].sum())
                conductance *= robin / (robin + conductance or 1)
            rate += conductance / volume
    final = levels.pop() if len(levels) == 1 else None
    if final is not None and shift < _EARLY * rate:
        return min(start.level, final, key=abs)
    return start.level


def _steady_level(condition: Condition) -> float | None:
    if condition.storage is not None:
        return None if condition.data else condition.storage.initial
    values = [None if term.time else term.space.constant for term in condition.data]
    return None if None in values else sum(value for value in values if value)


def without(equation: Equation, level: float) -> Equation:
    """The equation of u - level, but for the loads of the reaction and the velocity."""
    if level == 0:
        return equation

    def lowered(c: Condition) -> Condition:
        if c.storage is not None:
            return replace(c, storage=replace(c.storage, initial=c.storage.initial - level))
        if c.gives_flux:
            return c
        return replace(c, data=_lowered(c.data, level, f"boundary.{c.name}"))

    conditions = tuple(map(lowered, equation.conditions))
    return replace(equation, initial=replace(equation.initial, offset=level), conditions=conditions)


def _lowered(terms: tuple[Term, ...], level: float, key: str) -> tuple[Term, ...]:
    """The level is taken from the term that holds it, so that nothing large is left to cancel."""
    for i, term in sorted(enumerate(terms), key=lambda entry: entry[1].time is not None):
        if term.time is None:
            term = Term(replace(term.space, offset=level))
        elif isinstance(term.time, Signal) and term.space.constant:
            term = Term(term.space, replace(term.time, offset=level / term.space.constant))
        else:
            continue
        return (*terms[:i], *([] if term.space.constant == 0 else [term]), *terms[i + 1 :])
    return (*terms, Term(Datum(key, constant(-level))))


def image_of_one(system: System, operator: int) -> Array:
    """A_i times the constant 1, without the rounding where a velocity has no divergence."""
    matrix = system.whole.operators[operator].matrix
    image = matrix.sum(axis=1)
    return np.where(np.abs(image) > _ROUNDING * abs(matrix).sum(axis=1), image, 0)
