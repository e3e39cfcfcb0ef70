"""A function given by rows, linear between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem import _checks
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


def make_table(name: str, columns: Any) -> Table:
    key = f"tables.{name}"
    if not _checks.is_list(columns) or len(columns) != 2:
        raise InputError(f"{key}: must be a CSV file or a pair (times, values)")
    times, values = (_checks.numbers(key, column) for column in columns)
    if len(times) != len(values) or len(times) < 2:
        raise InputError(f"{key}: needs two or more rows, each with a time and a value")
    # A time that stands twice is a jump.
    wrong = np.r_[np.diff(times) < 0] | np.r_[False, times[2:] == times[:-2]]
    if wrong.any():
        at = times[np.argmax(wrong) + 1]
        raise InputError(f"{key}: times must increase, and do not at t = {at:g}; sort the rows")
    return Table(name, times, values)
