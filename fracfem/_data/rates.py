"""Rates that vary in time alone: those of point sources and reservoirs."""

from dataclasses import dataclass

from fracfem import _checks, _limits
from fracfem._data.datum import Datum, Laplace, Term, make_signal
from fracfem._data.parse import Scope
from fracfem._data.tree import Node, constant
from fracfem._errors import InputError
from fracfem._types import Array


@dataclass(frozen=True, eq=False)
class PointSource:
    at: Array
    rate: tuple[Term, ...]


def make_rate(key: str, value: object, scope: Scope) -> tuple[Term, ...]:
    """One term whose factor in space is a constant, or none if the rate is 0."""
    one = Datum(key, constant(1))
    if isinstance(value, Laplace):
        return (Term(one, value),)
    if hasattr(value, "ufl_shape"):
        raise InputError(f"{key}: must be a number or a function of time, not a UFL expression")
    signal = make_signal(key, value, scope)
    if not isinstance(signal.source, Node) or signal.source.variables:
        return (Term(one, signal),)
    steady = Datum(key, signal.source)
    return () if steady.constant == 0 else (Term(steady),)


def make_point_sources(given: object, scope: Scope) -> tuple[PointSource, ...]:
    if not _checks.is_list(given):
        raise InputError("point_sources: must be a list such as [{ at = [0, 0], rate = 1 }]")
    _limits.enforce("probes", len(given), "point_sources", "use fewer")
    sources = []
    for entry in given:
        entry = _checks.table("point_sources", entry, ("at", "rate"), ("at", "rate"))
        at = _checks.numbers("point_sources.at", entry["at"], [1, 2, 3])
        sources.append(PointSource(at, make_rate("point_sources.rate", entry["rate"], scope)))
    return tuple(sources)
