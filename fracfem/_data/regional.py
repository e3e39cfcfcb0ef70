"""Data that are given by region."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fracfem._data.datum import Datum, Level, Ramp, Term, make_datum, make_terms
from fracfem._data.parse import Scope
from fracfem._data.tree import constant
from fracfem._errors import InputError
from fracfem._types import Array


@dataclass(frozen=True, eq=False)
class RegionalDatum(Datum):
    """Its `source` has a datum for each region's name. Only a `Sampler` can evaluate it."""

    source: Mapping[str, Datum]

    @property
    def on_mesh(self) -> bool:
        return any(entry.on_mesh for entry in self.source.values())

    @property
    def opaque(self) -> bool:
        return any(entry.opaque for entry in self.source.values())

    def interfaces(self) -> list[Level]:
        return [level for entry in self.source.values() for level in entry.interfaces()]

    def ramps(self) -> list[Ramp]:
        return [ramp for entry in self.source.values() for ramp in entry.ramps()]

    def at(self, t: float) -> Datum:
        still = {name: d.at(t) if d.in_time else d for name, d in self.source.items()}
        return replace(self, source=still, in_time=False)

    def landmarks(self, end: float, places: Array) -> Array:
        return np.concatenate([d.landmarks(end, places) for d in self.source.values() if d.in_time])


def by_region(key: str, value: object) -> dict[str, tuple[str, object]]:
    """For each region's name, the key that messages use and its value."""
    if not isinstance(value, Mapping):
        return {"default": (key, value)}
    if not value:
        raise InputError(f"{key}: the table of regions is empty; give a value for each")
    return {str(name): (f"{key}.{name}", entry) for name, entry in value.items()}


def make_regional_datum(key: str, value: object, scope: Scope) -> Datum:
    entries = {name: make_datum(*entry, scope) for name, entry in by_region(key, value).items()}
    return entries["default"] if list(entries) == ["default"] else RegionalDatum(key, entries)


def make_regional_terms(key: str, value: object, scope: Scope) -> tuple[Term, ...]:
    """Each region's terms, which are 0 in the other regions."""
    entries = {name: make_terms(*entry, scope) for name, entry in by_region(key, value).items()}
    if list(entries) == ["default"]:
        return entries["default"]
    zeros = dict.fromkeys(entries, Datum(key, constant(0)))
    return tuple(
        Term(RegionalDatum(key, zeros | {name: term.space}, term.space.in_time), term.time)
        for name, terms in entries.items()
        for term in terms
    )
