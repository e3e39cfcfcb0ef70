"""Turns the data into fixed vectors with factors in time."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from fracfem import _limits
from fracfem._data.datum import Datum, Laplace, Signal, Term, call
from fracfem._driver.request import Settings
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._errors import InputError
from fracfem._parallel import summed, together
from fracfem._space.loads import Effort, cell_blocks, cell_load, facet_blocks, load_on
from fracfem._space.sampler import Sampler
from fracfem._time import lowrank
from fracfem._time.inversion import History
from fracfem._time.piecewise import Piecewise, approximate
from fracfem._time.transforms import IMPULSE, STEADY, Transform
from fracfem._types import Array

_log = logging.getLogger("fracfem")

type Kind = Literal["initial", "source", "value", "flux", "transfer"]

ROUGH = 1e-4  # a relative error in a load vector above this is worth a warning


@dataclass(frozen=True, eq=False)
class Part:
    """One term of the data in space: its vector, or a function of time that gives it."""

    kind: Kind
    side: int | None
    term: Term
    vector: Array | Callable[[float], Array]
    error: float  # of its quadrature


@dataclass(frozen=True, eq=False)
class Drive:
    """A part as `vectors[k]` with the factors `history`, which are off by about `error`."""

    part: Part
    vectors: Array
    history: History
    error: float = 0.0
    unresolved: float = 0.0  # the share of a moving datum that its fixed quadrature gets wrong


def make_parts(system: System, equation: Equation, settings: Settings) -> Iterator[Part]:
    terms: list[tuple[Kind, int | None, Term]] = []
    if equation.initial.constant != 0:
        terms.append(("initial", None, Term(equation.initial)))
    terms += [("source", None, term) for term in equation.source]
    for index, condition in enumerate(equation.conditions):
        if condition.kind != "transfer" or index in system.transfers:
            terms += [(condition.kind, index, term) for term in condition.data]
    for kind, side, term in terms:
        yield Part(kind, side, term, *_vector(system, kind, side, term.space, settings.effort))


def _vector(
    system: System, kind: Kind, side: int | None, datum: Datum, effort: Effort
) -> tuple[Array | Callable[[float], Array], float]:
    space = system.space
    data = Sampler(space.grid, datum, space.degree)
    load: Callable[[float], Array]
    if side is None:
        if not datum.in_time:
            return cell_load(space, data, effort)
        load, error = load_on(space, cell_blocks(space, data), [data]), 0.0
    elif kind == "value":
        load, error = partial(system.sides[side].values, data), 0.0
    else:
        factors = [data, *system.transfers.get(side, ())[:1]]
        points, error = facet_blocks(space, system.sides[side].facets, factors, effort)
        load = load_on(space, points, factors)
    return load if datum.in_time else load(0), error


def _unresolved(system: System, part: Part, fit: Piecewise) -> float:
    """Compare the fixed quadrature with an adaptive one, at the peak and at a few other times."""
    assert callable(part.vector)
    if part.kind == "value":  # interpolated, so there is no quadrature to compare
        return 0.0
    lengths, count = np.diff(fit.edges), len(fit.coefficients)
    peak = np.argmax(np.abs(fit.coefficients[:, 0]).sum(axis=1) * lengths)
    sums = []
    for panel in {int(peak), count // 4, count // 2, 3 * count // 4}:
        t = fit.edges[panel] + 0.4321 * lengths[panel]
        still = part.term.space.at(t)
        careful = np.asarray(_vector(system, part.kind, part.side, still, Effort(1e-6, 1000))[0])
        sums.append(t * np.abs([careful - part.vector(t), careful]).sum(axis=1))
    wrong, size = summed(system.space.comm, sums).max(axis=0)
    return wrong / size if wrong > ROUGH * size > 0 else 0.0


def make_drive(system: System, part: Part, times: Array, accuracy: float) -> Drive:
    """`times` are sorted and positive."""
    comm, key, factor = system.space.comm, part.term.space.key, part.term.time
    tolerance = max(accuracy / 30, 3e-13)
    if callable(part.vector):
        _log.info("sampling %s in time", key)
        load = part.vector
        # In this scaling the length of a vector is about the L2 norm of what it stands for.
        scale = system.whole.mass.diagonal() ** (0.0 if part.kind == "value" else -0.5)
        low, high = system.space.grid.bounds
        breaks = part.term.space.landmarks(times[-1], np.linspace(low, high, 3))
        vectors, fit, error = lowrank.compress(
            lambda batch: np.array([load(t) * scale for t in batch]),
            partial(summed, comm), breaks, times, 3 * tolerance,
        )  # fmt: skip
        return Drive(
            part, vectors / scale, _usable(key, fit), error, _unresolved(system, part, fit)
        )
    if isinstance(factor, Signal):
        with together(comm):
            breaks = factor.landmarks(times[-1])
            _limits.enforce("time_panels", len(breaks), key, "use fewer rows or switches")
            factor(times[-1:])  # the fit never samples the very end, which a table must reach too
            most = _limits.limit("time_panels")
            fit = approximate(lambda t: factor(t)[:, None], breaks, times, tolerance, most)
        return Drive(part, part.vector[None], _usable(key, fit), fit.error)
    if isinstance(factor, Laplace):
        return Drive(part, part.vector[None], Transform(partial(_transform, key, factor), key))
    return Drive(part, part.vector[None], IMPULSE if part.kind == "initial" else STEADY)


def _usable(key: str, fit: Piecewise) -> Piecewise:
    if fit.edges[1] < 1e-279:
        masses = np.abs(fit.coefficients[:, 0]).max(axis=1) * np.diff(fit.edges)
        if masses[:50].sum() > 1e-3 * masses.sum():
            raise InputError(f"{key}: is too singular at t = 0 to be integrated; weaken it there")
    return fit


def _transform(key: str, factor: Laplace, z: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array([call(key, factor.transform, point).item() for point in z], complex)


def condition_flux(system: System, part: Part, times: Array, summed_up: Array) -> Array:
    """The integral of a flux or transfer term over its side, where that is known exactly.

    `summed_up` is the same from the contour, which at a switch gives the value just before it.
    Data that are singular at t = 0 have NaN there.
    """
    comm, factor = system.space.comm, part.term.time
    values = summed_up.copy()
    chosen = times == 0 if callable(part.vector) else np.ones(len(times), bool)
    if isinstance(factor, Laplace):
        return np.where(times == 0, np.nan, values)
    for subset in (chosen & (times > 0), chosen & (times == 0)):
        if subset.any():
            try:
                vector = part.vector(0) if callable(part.vector) else part.vector
                with together(comm):
                    scale = 1 if factor is None else factor(times[subset])
                values[subset] = scale * summed(comm, vector.sum())
            except InputError:
                values[subset & (times == 0)] = np.nan
    return values
