"""A function given by rows, linear between them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem import _checks
from fracfem._data.columns import Column, best_times, find
from fracfem._data.frames import columns_of
from fracfem._data.headings import spells_time_unit
from fracfem._data.tree import SPACE
from fracfem._errors import InputError
from fracfem._types import Array

_ROUNDING = 1e-14  # relative; a time computed as t - 1 may pass the last row by this much


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    times: Array
    values: Array

    def __call__(self, t: Array) -> Array:
        """NaN beyond the rows, so that `where` can leave those times out."""
        slack = _ROUNDING * np.abs(self.times).max()
        inside = (t >= self.times[0] - slack) & (t <= self.times[-1] + slack)
        return np.where(inside, np.interp(t, self.times, self.values), np.nan)


def choose_columns(
    columns: Sequence[Column], column: str | None = None, time: str | None = None
) -> tuple[Column, Column]:
    """A table's times and values: those that are named, or else those that the header points to."""
    values = None if column is None else _only(find("column", column, columns))
    others = [c for c in columns if c is not values]
    times = _time(others, values is None) if time is None else _only(find("time", time, others))
    times.check()
    if values is None:
        others = [c for c in others if c is not times]
        # With nothing to choose from, the one column's own fault says more than a count.
        numeric = [c for c in others if c.meant_as_numbers and not c.is_index] or others[:1]
        if len(numeric) != 1:
            raise InputError(_too_many(columns, numeric))
        values = numeric[0]
    values.check()
    return times, values


def _only(columns: Sequence[Column]) -> Column:
    if len(columns) > 1:
        raise InputError(f"has {len(columns)} columns {columns[0].label!r}; rename all but one")
    return columns[0]


def _time(columns: Sequence[Column], with_values: bool) -> Column:
    """The first column, unless the header gives the time another place."""
    needed = 2 if with_values else 1
    if len(columns) < needed:
        raise InputError("needs a column of times and one of values; add the other")
    kept = [c for c in columns if (c.meant_as_numbers or c.stamped) and not c.is_index]
    if len(kept) < needed:  # the index may be the time, and a column of text has a fault to tell
        kept = list(columns)
    first = kept[0]
    # After the first column, T is a temperature, and "time" may be a word of a remark.
    named = best_times(
        [c for c in columns if c.is_time and (c is first or not (c.is_capital_t or c.maybe_prose))]
    )
    if len(named) > 1 and len(kept) > needed:
        names = " and ".join(repr(c.label) for c in named)
        raise InputError(f'{names} could each be the time; keep one, or name it with time = "..."')
    return named[0] if named else _hinted_time(kept)


def _hinted_time(columns: Sequence[Column]) -> Column:
    """A hint never overrules a first column that could be the time."""
    first = columns[0]
    hinted = best_times(
        [c for c in columns if c.hints_at_time or (c.is_time and not c.is_capital_t)]
    )
    if not hinted or first in hinted or first.stem in SPACE:  # a table may be a profile in space
        return first
    for column in hinted:
        if column.stamped or (spells_time_unit(column.name) and not column.maybe_prose):
            return column
    possible = [c for c in hinted if c.never_decreases]
    if not possible:
        return first
    if len(possible) == 1 and not first.never_decreases:
        return possible[0]
    names = " and ".join(repr(c.label) for c in (first, *possible) if c.never_decreases)
    raise InputError(
        f"{names} could each be the time; call it t in a plain header, or name it in the problem "
        f'file, as in {{ file = "...", time = "{possible[0].label}" }}'
    )


def _too_many(columns: Sequence[Column], candidates: Sequence[Column]) -> str:
    count = f"has {len(columns)} columns, not the two of time and value"
    if not any(c.name for c in candidates):
        return f"{count}; add a header, or with decimal commas separate the columns with semicolons"
    names = ", ".join(c.label for c in candidates)
    return (
        f"{count}; keep one of {names}, or name it in the problem file, as in "
        f'{{ file = "...", column = "{candidates[0].label}" }}'
    )


def _pair(key: str, given: Any) -> Sequence[Any]:
    """Times and values, without the rows in which either is masked."""
    if isinstance(given, str | os.PathLike):
        raise InputError(
            f"{key}: a path works only in a problem file; in Python, read the file and pass a "
            "frame or a pair (times, values)"
        )
    try:
        if (columns := columns_of(given)) is not None:
            times, values = choose_columns(columns)
            if len(times.values) != len(values.values):
                raise InputError("needs a value for each time")
            kept = ~(times.masked | values.masked)
            return times.values[kept], values.values[kept]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    given = _checks.listed(given)
    if not _checks.is_list(given) or len(given) != 2:
        raise InputError(
            f"{key}: must be a pair (times, values), a Series or a frame; transpose any rows"
        )
    pair = [_checks.listed(column) for column in given]
    if all(map(_checks.is_list, pair)) and len(pair[0]) == len(pair[1]):
        rows = [(t, v) for t, v in zip(*pair) if t is not np.ma.masked and v is not np.ma.masked]
        return [t for t, _ in rows], [v for _, v in rows]
    return pair


def make_table(name: str, given: Any) -> Table:
    key = f"tables.{name}"
    times, values = (_checks.numbers(key, column) for column in _pair(key, given))
    if len(times) != len(values) or len(times) < 2:
        raise InputError(f"{key}: needs two or more rows, each with a time and a value")
    # A time that stands twice is a jump.
    wrong = np.r_[np.diff(times) < 0] | np.r_[False, times[2:] == times[:-2]]
    if wrong.any():
        at = times[np.argmax(wrong) + 1]
        raise InputError(f"{key}: times must increase, and do not at t = {at:g}; sort the rows")
    return Table(name, times, values)
