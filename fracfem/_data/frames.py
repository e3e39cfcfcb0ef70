"""Columns from mappings, structured arrays, and frames or series such as those of pandas.

Frames are known by what they can do, so that no such library is needed.
"""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from fracfem import _checks
from fracfem._data.columns import Column, Kind, text_fault
from fracfem._errors import InputError

_MISSING_TYPES = ("NoneType", "NAType", "NaTType")  # the last two are pandas'


def columns_of(data: Any) -> list[Column] | None:
    """None if `data` has no named columns."""
    if isinstance(data, np.ndarray):
        if not data.dtype.names:
            return None
        named = [(name, data[name]) for name in data.dtype.names]
    elif isinstance(data, Mapping):
        named = list(data.items())
    elif _index(data) is not None and getattr(data, "ndim", 0) == 1:  # a Series
        named = [(getattr(data, "name", None), data)]
    elif hasattr(data, "columns") and hasattr(data, "items"):  # this keeps repeated names apart
        named = list(data.items())
    elif hasattr(data, "column_names") or hasattr(data, "columns"):
        names = data.column_names if hasattr(data, "column_names") else data.columns
        named = [(name, data[name]) for name in names]
    elif hasattr(data, "keys") and hasattr(data, "__getitem__"):
        names = data.keys()
        named = [(name, data[name]) for name in names]
    else:
        return None
    columns = [_column(name, i, values) for i, (name, values) in enumerate(named, 1)]
    _check_alignment([(c, _index(values)) for c, (_, values) in zip(columns, named)])
    return _index_columns(_index(data)) + columns


def _index(data: object) -> Any:
    index = getattr(data, "index", None)
    return None if callable(index) else index  # a list has a method of that name


def _index_columns(index: Any) -> list[Column]:
    if index is None:
        return []
    if getattr(index, "nlevels", 1) > 1:
        return [_column(name, 0, index.get_level_values(i)) for i, name in enumerate(index.names)]
    column = _column(getattr(index, "name", None), 0, index)
    # The row numbers that a frame gets by default are none of the user's data.
    default = hasattr(index, "step") and not column.name and column.counts_rows
    return [] if default else [column]


def _check_alignment(indexed: list[tuple[Column, Any]]) -> None:
    """Columns are paired by position, but pandas would pair these by their labels."""
    series = [(column, index) for column, index in indexed if hasattr(index, "equals")]
    for column, index in series[1:]:
        first, labels = series[0]
        if not index.equals(labels) and set(index) == set(labels):
            raise InputError(
                f"{column.label}: its rows are in another order than those of {first.label}; "
                "put both in one frame"
            )


def _column(heading: object, position: int, given: Any) -> Column:
    if isinstance(heading, tuple):  # pandas' two header rows: the name and the unit
        heading, *below = heading
    else:
        below = []
    name = "" if heading is None else str(heading).strip()
    unit = " ".join(str(part) for part in below if not str(part).startswith("Unnamed"))
    label = Column(name, position, np.empty(0)).label
    cells = _checks.listed(given)
    if not _checks.is_list(cells):
        value = np.array([_number(cells)], float)  # None becomes NaN
        return Column(name, position, value, f"{label}: must be a list of numbers")
    values, masked = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    fault, kind = None, Kind.TEXT
    for row, cell in enumerate(cells):
        masked[row] = cell is np.ma.masked
        if masked[row] or type(cell).__name__ in _MISSING_TYPES:
            continue
        if (number := _number(cell)) is not None:
            values[row] = number
        elif fault is None:
            cause, kind = _fault(cell)
            fault = f"{label}: {cause}"
    return Column(name, position, values, fault, kind, unit, masked)


def _number(cell: Any) -> float | None:
    """Text counts if it is a number, as from the csv module, and so do weights of True or False."""
    if isinstance(cell, np.ndarray) and cell.ndim == 0:
        cell = cell[()]
    if not (_checks.is_number(cell) or isinstance(cell, str | bytes | bool | np.bool | Decimal)):
        return None
    try:
        return np.nan if isinstance(cell, str) and not cell.strip() else float(cell)
    except (ValueError, OverflowError):
        return None


def _fault(cell: object) -> tuple[str, Kind]:
    if isinstance(cell, str):
        return text_fault(cell)
    if clock := _checks.clock_fault(cell):
        return f"{_checks.shown(cell)} {clock}", Kind.CLOCK
    return f"must be a list of numbers, but holds {_checks.shown(cell)}", Kind.GARBLED
