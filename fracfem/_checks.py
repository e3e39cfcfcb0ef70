"""Checks of plain values, with messages that name the key and the fix."""

import datetime
import difflib
import math
import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeGuard

import numpy as np

from fracfem._errors import InputError
from fracfem._types import Array

LARGEST = 1e300  # leaves room to add and scale numbers before a float overflows
_MOST_SUGGESTIONS = 40  # a mesh may have thousands of names
_SHORT = reprlib.Repr(maxstring=70, maxother=70)  # keeps a value within one line
GIVE_ELAPSED = "give elapsed times as plain numbers, in the problem's unit of time"


def shown(value: object) -> str:
    plain = isinstance(value, np.generic) and not clock_fault(value)
    return _SHORT.repr(value.item() if plain else value)  # type: ignore[attr-defined]


def clock_fault(value: object) -> str | None:
    """Why a duration or a date cannot stand for a number; None for anything else."""
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return (
            "is a duration, and the problem's unit of time is not known; divide it by that unit, "
            'as in t / np.timedelta64(1, "s")'
        )
    if isinstance(value, np.datetime64 | datetime.date | datetime.time):
        return f'is a time stamp; {GIVE_ELAPSED}, as in (t - start) / np.timedelta64(1, "s")'
    return None


def is_number(value: object) -> TypeGuard[float]:
    # NumPy counts a duration as an integer, often of nanoseconds.
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    """Whether this is a sequence or an array of any library. `listed` gives its entries."""
    if isinstance(value, Sequence):
        return not isinstance(value, str | bytes | bytearray)
    protocols = ("__array__", "__array_interface__")
    return any(hasattr(value, name) for name in protocols) and np.ndim(value) > 0  # type: ignore[arg-type]


def listed(value: Any) -> Any:
    """A list's entries by position, and a frame's or a record array's rows. All else is kept."""
    if isinstance(value, Sequence) or not is_list(value):
        return value
    array = np.asarray(value) if isinstance(value, np.matrix) else np.asanyarray(value)
    if names := array.dtype.names:
        return list(zip(*(array[name] for name in names)))
    return array


def number(
    key: str,
    value: object,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
    below: float = math.inf,
) -> float:
    if not is_number(value) or not -LARGEST < value < LARGEST:
        if fault := clock_fault(value):
            raise InputError(f"{key}: {shown(value)} {fault}")
        if value is np.ma.masked:
            raise InputError(f"{key}: has a masked entry where a number is needed; leave it out")
        raise InputError(f"{key}: must be a finite number, not {shown(value)}")
    if not (above < value < below and least <= value <= most):
        bounds = [("above", above), ("at least", least), ("at most", most), ("below", below)]
        wanted = " and ".join(f"{word} {x:g}" for word, x in bounds if math.isfinite(x))
        raise InputError(f"{key}: must be {wanted}, not {shown(value)}")
    return float(value)


def whole(key: str, value: object, *, least: int = 1, most: float = math.inf) -> int:
    checked = number(key, value, least=least, most=most)
    if not checked.is_integer():
        raise InputError(f"{key}: must be a whole number, not {shown(value)}")
    return int(checked)


def numbers(key: str, values: object, sizes: Collection[int] = ()) -> Array:
    values = listed(values)
    if clock_fault(values):
        number(key, values)
    if not is_list(values) or (sizes and len(values) not in sizes):
        count = " or ".join(map(str, sizes)) + " " if sizes else ""
        raise InputError(f"{key}: must be a list of {count}numbers, not {shown(values)}")
    return np.array([number(key, value) for value in values])


def suggestion(name: str, known: Iterable[str]) -> str:
    known = sorted(known)
    close = difflib.get_close_matches(name.lower(), known, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    return "use one of " + ", ".join(known[:_MOST_SUGGESTIONS]) if known else "there are none"


def choice(key: str, value: object, known: Collection[str], what: str = "value") -> str:
    """The known name that `value` means; letter case and stray spaces are forgiven."""
    if isinstance(value, str):
        if value in known:
            return value
        alike = [name for name in known if name.strip().casefold() == value.strip().casefold()]
        if len(alike) == 1:
            return alike[0]
    raise InputError(f"{key}: unknown {what} {shown(value)}; {suggestion(str(value), known)}")


def mapping(key: str, value: object) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key}: must be a table of names and values, not {shown(value)}")
    return value


def table(
    key: str, value: object, known: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """A table whose keys are all known, spelled as in `known`."""
    entries: dict[str, Any] = {}
    for written, entry in mapping(key, value).items():
        name = choice(key, written, known, "key")
        if name in entries:
            raise InputError(f"{key}: {name} is given twice; keep one")
        entries[name] = entry
    for name in required:
        if name not in entries:
            raise InputError(f"{key}: {name} is missing; add it")
    return entries
