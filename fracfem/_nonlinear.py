"""Takes what depends on u out of a problem's source and diffusivity."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from fracfem._conditions import Condition
from fracfem._data.datum import Datum
from fracfem._data.laws import Law, find_law, split_law
from fracfem._data.parse import Scope
from fracfem._data.regional import RegionalDatum, by_region
from fracfem._errors import InputError
from fracfem._types import Array

type Laws = Mapping[str, Law | None]  # by region; empty if none has one


def split_source(value: object, scope: Scope) -> tuple[object, Laws]:
    parts = {name: split_law(*entry, scope) for name, entry in by_region("source", value).items()}
    laws = {name: law for name, (_, law) in parts.items()}
    if not any(laws.values()):
        return value, {}
    return _like(value, {name: given for name, (given, _) in parts.items()}), laws


def split_diffusivity(
    value: object, scope: Scope, initial: Datum, conditions: Sequence[Condition]
) -> tuple[object, Laws]:
    """K(u) is replaced by a typical K0(x), and the solver adds the difference.

    So the mesh and the checks, which need a diffusivity before there is a solution, have one.
    """
    entries = by_region("diffusivity", value)
    laws = {name: find_law(*entry, scope, in_time=False) for name, entry in entries.items()}
    if not any(laws.values()):
        return value, {}
    terms = [term for c in conditions if not c.gives_flux for term in c.data]
    levels = [term.space.constant for term in terms if term.space.constant is not None]
    typical = {
        name: partial(_typical, law, initial, levels) if law else entries[name][1]
        for name, law in laws.items()
    }
    return _like(value, typical), laws


def _like(value: object, entries: Mapping[str, object]) -> object:
    return entries if isinstance(value, Mapping) else entries["default"]


def _typical(law: Law, initial: Datum, levels: list[float], x: Array) -> Array:
    """The largest K at the initial and the boundary's values; or else at u = 1; or else 1."""
    at = law.values_at(x)

    def largest(*fields: Array | float) -> Array:
        u = np.array([np.broadcast_to(field, x.shape[1]) for field in fields])
        return np.nan_to_num(at(np.zeros(len(u)), u), posinf=0).max(axis=0)

    starts: list[Array | float] = [0.0]
    if isinstance(initial, RegionalDatum):
        starts = [entry.constant or 0.0 for entry in initial.source.values()]
    elif not initial.on_mesh:
        with suppress(InputError):  # it is reported where the data are integrated
            starts = [initial(x)]
    K = largest(*starts, *levels)
    for other in (largest(1.0), 1.0) if np.any(K <= 0) else ():
        K = np.where(K > 0, K, other)
    return K
