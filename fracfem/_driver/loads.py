"""Turns each term of the data into fixed vectors with factors in time."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial

import numpy as np

from fracfem import _limits
from fracfem._conditions import Condition
from fracfem._data.datum import Datum, Laplace, Signal, Term, call
from fracfem._data.tree import constant
from fracfem._driver import background, contents, wells
from fracfem._driver.operators import ADVECTION, MASS, REACTION, Part
from fracfem._driver.outputs import point_rows
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._errors import InputError
from fracfem._parallel import largest, summed, together
from fracfem._space.loads import Effort, cell_blocks, cell_load, facet_blocks, load_on
from fracfem._space.sampler import make_sampler
from fracfem._time import lowrank
from fracfem._time.inversion import History
from fracfem._time.piecewise import Piecewise, approximate
from fracfem._time.transforms import IMPULSE, STEADY, Transform
from fracfem._types import Array

_log = logging.getLogger("fracfem")

ROUGH = 1e-4  # a relative error in a load vector above this is worth a warning

# Data are followed in time more closely than the accuracy, since many panels add their errors,
# but not below rounding. Data that vary in space too are dearer, and get a looser tolerance.
_TIME_MARGIN, _TIME_ROUNDING, _MOVING_SLACK = 30, 3e-13, 3
_EXTREME = 1e135  # the square of a load beyond this, or below its reciprocal, is out of range
_SPOT_CHECK = Effort(1e-6, 1000)  # enough to tell an error of ROUGH
_OFF_CENTRE = 0.4321  # of a panel: a time at which no symmetry hides an error
# Halving stops short of this time. Data are not integrable if the panels nearest to it, which
# span 15 decades, still hold this share of their integral.
_UNDERFLOW, _LAST_PANELS, _LAST_SHARE = 1e-279, 50, 1e-3


class Kind(Enum):
    """The values of the conditions' kinds are their keys in a problem file."""

    INITIAL = "initial"
    RATE = "initial_rate"
    SOURCE = "source"
    DIRICHLET = "value"
    NEUMANN = "flux"
    ROBIN = "transfer"
    RESERVOIR = "reservoir"  # its rate
    REACTION = "reaction"  # of the background
    ADVECTION = "advection"  # likewise

    @staticmethod
    def of(condition: Condition) -> "Kind":
        return Kind.NEUMANN if condition.gives_flux else Kind(condition.kind)


@dataclass(frozen=True, eq=False)
class Load:
    """A term of the data as the sum of `vectors[k]` times the factors in `history`.

    A Dirichlet term's vectors hold its values, and the others' its integrals against the basis.
    A term that is not a product of space and time has its vectors from `followed`, by `sample`.
    """

    kind: Kind
    side: int | None
    term: Term
    vectors: Array
    sample: Callable[[float], Array] | None = None
    history: History = STEADY
    quadrature_error: float = 0.0  # all three are relative
    time_error: float = 0.0
    unresolved: float = 0.0  # what the fixed quadrature of a moving term gets wrong
    # Of the initial data alone: M_i u0 by operator, and the integral over each region.
    stored: Mapping[int, Array] = field(default_factory=dict)
    region_totals: Array | float = 0.0
    operator: int = 0  # of an initial rate u1: the i of its vector M_i u1

    @property
    def key(self) -> str:
        return self.term.space.key

    @property
    def steady(self) -> bool:
        return self.term.time is None and self.sample is None and self.kind is not Kind.INITIAL


def make_loads(system: System, equation: Equation, effort: Effort, level: float = 0) -> list[Load]:
    """The loads of u - level, as far as they do not depend on the times."""
    equation, loads = background.without(equation, level), []
    if equation.initial.constant != 0 or any(equation.reservoir_levels):
        loads.append(_initial(system, equation, effort))
    loads += _of_initial_rate(system, equation, effort)
    loads += [_in_space(system, Kind.SOURCE, None, term, effort) for term in equation.source]
    loads += _of_point_sources(system, equation)
    loads += of_background(system, equation, level).values()
    for side, condition in enumerate(equation.conditions):
        kind = Kind.of(condition)
        if kind is Kind.RESERVOIR:
            loads += [_at_point(kind, side, term, system.leader(side)) for term in condition.data]
        elif kind is not Kind.ROBIN or side in system.robin_sides:
            loads += [_in_space(system, kind, side, term, effort) for term in condition.data]
    _check_sizes(system, loads)
    return _merged(_merged(loads, Kind.SOURCE), Kind.DIRICHLET)


def of_background(system: System, equation: Equation, level: float) -> dict[Part, Load]:
    """The loads -A_i level, of the operators that act on a constant besides the Robin one."""
    # In the Caputo form that of the reaction is a source like any other, and may cancel one.
    reaction = Kind.REACTION if equation.riemann_liouville else Kind.SOURCE
    kinds = {REACTION: ("reaction", reaction), ADVECTION: ("velocity", Kind.ADVECTION)}
    loads = {}
    for i in system.places(*kinds) if level else ():
        key, kind = kinds[system.parts[i].term]
        vector = -level * background.image_of_one(system, i)
        loads[system.parts[i]] = Load(kind, None, Term(Datum(key, constant(-level))), vector[None])
    return loads


def seed_of_growth(system: System) -> Load:
    """A load that adds nothing to the solution, and is there for Cauchy's test.

    The data may excite a growing mode too little for the test to see, and yet be swamped by it.
    That mode is positive, so a uniform source excites it well.
    """
    term, silent = Term(Datum("velocity", constant(1))), Transform(np.zeros_like)
    return Load(Kind.SOURCE, None, term, system.volumes[None], history=silent)


def _initial(system: System, equation: Equation, effort: Effort) -> Load:
    found = contents.at_start(system, equation, effort)
    return Load(
        Kind.INITIAL, None, Term(equation.initial), found.load[None], history=IMPULSE,
        quadrature_error=found.error, stored=found.stored, region_totals=found.region_totals,
    )  # fmt: skip


def _of_initial_rate(system: System, equation: Equation, effort: Effort) -> list[Load]:
    """One for each mass matrix. A reservoir starts at rest."""
    loads = []
    for term in equation.initial_rate:
        found = contents.at_start(system, replace(equation, initial=term.space), effort)
        load = partial(Load, Kind.RATE, None, term, history=IMPULSE, quadrature_error=found.error)
        loads += [load(found.stored[i][None], operator=i) for i in system.places(MASS)]
    return loads


def _at_point(kind: Kind, side: int | None, rate: Term, vector: Array) -> Load:
    return Load(kind, side, rate, rate.space.constant * vector[None])


def _of_point_sources(system: System, equation: Equation) -> list[Load]:
    """Those with one history share a load, since each load costs its own solves."""
    if not equation.point_sources:
        return []
    rows = point_rows(system.space, wells.in_space(equation, system.space.grid), "point_sources")
    loads: dict[object, Load] = {}
    for i, source in enumerate(equation.point_sources):
        for term in source.rate:
            load = _at_point(Kind.SOURCE, None, term, rows[[i]].toarray()[0])
            history = (
                (term.time.source, term.time.switches)
                if isinstance(term.time, Signal)
                else term.time
            )
            if earlier := loads.get(history):
                load = replace(load, vectors=load.vectors + earlier.vectors)
            loads[history] = load
    return list(loads.values())


def _check_sizes(system: System, loads: list[Load]) -> None:
    sizes = [largest(system.space.comm, np.abs(load.vectors)) for load in loads]
    if max(sizes, default=0) > 0 and not 1 / _EXTREME < max(sizes) < _EXTREME:
        raise InputError(
            f"{loads[np.argmax(sizes)].key}: is too {'large' if max(sizes) > 1 else 'small'} for "
            "floating point, which must hold its square; change the units"
        )


def _merged(loads: list[Load], kind: Kind) -> list[Load]:
    """With the steady loads of that kind as one, since each load costs its own solves."""
    alike = [load for load in loads if load.kind is kind and load.steady]
    if len(alike) < 2:
        return loads
    roughest = max(alike, key=lambda load: load.quadrature_error)
    merged = replace(roughest, vectors=np.sum([load.vectors for load in alike], axis=0))
    return [*(load for load in loads if load not in alike), merged]


def _in_space(system: System, kind: Kind, side: int | None, term: Term, effort: Effort) -> Load:
    space, moving = system.space, term.space.in_time
    data, error = make_sampler(space, term.space), 0.0
    sample: Callable[[float], Array]
    if side is None and not moving:
        vector, error = cell_load(space, data, effort)
        return Load(kind, side, term, vector[None], quadrature_error=error)
    if side is None:
        sample = load_on(space, cell_blocks(space, data), [data])
    elif kind is Kind.DIRICHLET:
        sample = partial(system.sides[side].values, data)
    else:
        factors = [data, system.robin_sides[side].k] if kind is Kind.ROBIN else [data]
        points, error = facet_blocks(space, system.sides[side].facets, factors, effort)
        sample = load_on(space, points, factors)
    if moving:
        return Load(kind, side, term, np.empty((0, space.size)), sample, quadrature_error=error)
    return Load(kind, side, term, sample(0)[None], quadrature_error=error)


def followed(system: System, load: Load, times: Array, accuracy: float) -> Load:
    """The load with its history up to the last of the sorted positive times."""
    tolerance, factor = max(accuracy / _TIME_MARGIN, _TIME_ROUNDING), load.term.time
    if load.sample is not None:
        return _compressed(system, load, load.sample, times, _MOVING_SLACK * tolerance)
    if isinstance(factor, Laplace):
        return replace(load, history=Transform(partial(_transform, load.key, factor), load.key))
    if not isinstance(factor, Signal):
        return load
    with together(system.space.comm):
        breaks = factor.landmarks(times[-1])
        _limits.enforce("time_panels", len(breaks), load.key, "use fewer rows or switches")
        factor(times[-1:])  # the fit never samples the very end, which a table must reach too
        most = _limits.limit("time_panels")
        fit = approximate(lambda t: factor(t)[:, None], breaks, times, tolerance, most)
    _check_integrable(load.key, fit)
    return replace(load, history=fit, time_error=fit.error)


def _compressed(
    system: System, load: Load, sample: Callable[[float], Array], times: Array, tolerance: float
) -> Load:
    _log.info("sampling %s in time", load.key)
    # In this scaling the length of a vector is about the L2 norm of what it stands for.
    scale = 1.0 if load.kind is Kind.DIRICHLET else system.whole.gram_diagonal**-0.5
    low, high = system.space.grid.bounds
    breaks = load.term.space.landmarks(times[-1], np.linspace(low, high, 3))
    vectors, fit, error = lowrank.compress(
        lambda batch: np.array([sample(t) * scale for t in batch]),
        partial(summed, system.space.comm), breaks, times, tolerance,
    )  # fmt: skip
    _check_integrable(load.key, fit)
    # Dirichlet values are interpolated, so they have no quadrature to check.
    missed = 0.0 if load.kind is Kind.DIRICHLET else unresolved(system, load, _telling_times(fit))
    return replace(load, vectors=vectors / scale, history=fit, time_error=error, unresolved=missed)


def _telling_times(fit: Piecewise) -> Array:
    """The peak, and a few other times."""
    lengths, count = np.diff(fit.edges), len(fit.coefficients)
    peak = np.argmax(np.abs(fit.coefficients[:, 0]).sum(axis=1) * lengths)
    panels = np.unique([peak, count // 4, count // 2, 3 * count // 4])
    return fit.edges[panels] + _OFF_CENTRE * lengths[panels]


def unresolved(system: System, load: Load, times: Array) -> float:
    """For data that move: compare the fixed quadrature with an adaptive one, at those times."""
    sample, sums = load.sample, []
    assert sample is not None
    for t in times:
        still = Term(load.term.space.at(t))
        careful = _in_space(system, load.kind, load.side, still, _SPOT_CHECK).vectors[0]
        sums.append(t * np.abs([careful - sample(t), careful]).sum(axis=1))
    wrong, size = summed(system.space.comm, sums).max(axis=0)
    return wrong / size if wrong > ROUGH * size > 0 else 0.0


def _check_integrable(key: str, fit: Piecewise) -> None:
    if fit.edges[1] < _UNDERFLOW:
        masses = np.abs(fit.coefficients[:, 0]).max(axis=1) * np.diff(fit.edges)
        if masses[:_LAST_PANELS].sum() > _LAST_SHARE * masses.sum():
            raise InputError(f"{key}: is too singular at t = 0 to be integrated; weaken it there")


def _transform(key: str, factor: Laplace, z: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array([call(key, factor.transform, point).item() for point in z], complex)
