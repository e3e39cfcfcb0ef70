"""Reads columns from CSV files and workbooks, as people and spreadsheets save them."""

import logging
import re
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from fracfem._checks import LARGEST
from fracfem._data.columns import REMARKS, Column, Kind, text_fault
from fracfem._data.table import choose_columns
from fracfem._errors import InputError
from fracfem._files import workbook
from fracfem._files.alignment import align_short_rows
from fracfem._files.delimited import NUMBER, STARTS_NUMBER, Row, find_delimiter, split_rows
from fracfem._files.layout import Layout, find_layout
from fracfem._text import decode, read_bytes
from fracfem._types import Array

_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
_USE_SEMICOLONS = "with decimal commas, separate the columns with semicolons"
_log = logging.getLogger("fracfem.tables")


@dataclass(frozen=True)
class Sheet:
    columns: list[Column]
    lines: list[int]  # of the rows

    @property
    def values(self) -> Array:
        """As [row, column], with NaN where there is no number."""
        return np.column_stack([column.values for column in self.columns])


def read_sheet(path: Path) -> Sheet:
    """The file's contents, not its name, tell a workbook from text."""
    try:
        data = read_bytes(path, "text_bytes")
        if data.startswith((workbook.ZIP, workbook.OLD_OFFICE)):
            return _sheet(workbook.read_workbook(data), delimiter="")
        return parse_sheet(decode(data))
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def parse_sheet(text: str) -> Sheet:
    text = text.replace("\u2212", "-")
    delimiter = find_delimiter(text)
    return _sheet(split_rows(text, delimiter), delimiter)


def _sheet(rows: list[Row], delimiter: str) -> Sheet:
    layout = find_layout(rows)
    if delimiter:
        _check_split_numbers(layout, delimiter)
    if delimiter == " ":
        layout = align_short_rows(layout)
    _check_decimal_marks(layout.body, delimiter)
    lines = [row.line for row in layout.body]
    cells = zip_longest(layout.header, layout.units, *(r.cells for r in layout.body), fillvalue="")
    columns: list[Column] = []
    for position, (name, unit, *own) in enumerate(cells, 1):
        # Under a header, a first column without a name is an index.
        index = layout.header and not name and not columns
        column = _column(name, 0 if index else position, unit, own, lines)
        if name or column.numeric or column.fault:
            columns.append(replace(column, maybe_prose=layout.maybe_prose))
    return Sheet(columns, lines)


def _check_split_numbers(layout: Layout, delimiter: str) -> None:
    """Refuse the signs that a decimal comma or a thousands separator has split a number."""
    header, body = layout.header, layout.body
    for row in body if header else ():
        if any(map(STARTS_NUMBER.match, row.cells[len(header) :])):
            cause, kind = text_fault(row.cells[0])
            if kind is not Kind.CLOCK:
                cause = f"has more cells than the header; {_USE_SEMICOLONS}"
            raise InputError(f"line {row.line}: {cause}")
    if delimiter != "," or any("." in cell for row in body for cell in row.cells):
        return
    for row in body:
        for name, cell in zip(header, row.cells):
            if cell.isdigit() and REMARKS.fullmatch(name):
                raise InputError(f"line {row.line}: has a number under {name}; {_USE_SEMICOLONS}")


def _check_decimal_marks(body: list[Row], delimiter: str) -> None:
    """Refuse marks that could separate thousands just as well as decimals."""
    numbers = [(row.line, cell) for row in body for cell in row.cells if NUMBER.fullmatch(cell)]
    points, commas = ([(line, c) for line, c in numbers if mark in c] for mark in ".,")
    if points and commas:
        line, cell = min(points, commas, key=len)[0]
        raise InputError(
            f"line {line}: {cell!r} has a different decimal mark from other numbers; use one mark "
            "throughout, and no thousands separators"
        )
    suspects = commas or (points if delimiter == ";" else [])
    if suspects and all(_GROUPED.fullmatch(cell) for _, cell in suspects):
        line, cell = suspects[0]
        raise InputError(
            f"line {line}: {cell!r} is ambiguous, as its mark may separate decimals or thousands; "
            "remove thousands separators, or add a 0 to one of the decimals"
        )


def _column(name: str, position: int, unit: str, cells: list[str], lines: list[int]) -> Column:
    values = np.full(len(cells), np.nan)
    fault, kind = None, Kind.TEXT
    for row, cell in enumerate(cells):
        if NUMBER.fullmatch(cell):
            value = float(cell.lower().replace(",", ".").replace("d", "e"))
            if abs(value) < LARGEST:
                values[row] = value
                continue
        if fault is None and cell.lower() not in _MISSING:
            cause, kind = text_fault(cell)
            if cell == workbook.UNCALCULATED:
                kind = Kind.GARBLED
                cause = (
                    "a formula has no saved value, and formulas are not evaluated here; "
                    "recalculate and save the workbook in a spreadsheet program, or paste values"
                )
            fault = f"line {lines[row]}: {cause}"
    return Column(name, position, values, fault, kind, unit)


def read_columns(
    path: Path, column: str | None = None, time: str | None = None
) -> tuple[Array, Array]:
    """The times and the values of a table. `column` and `time` name them among more."""
    sheet = read_sheet(path)
    try:
        times, values = choose_columns(sheet.columns, column, time)
        gaps = np.isnan(times.values) | np.isnan(values.values)
        if gaps.any():
            raise InputError(f"line {sheet.lines[gaps.argmax()]}: a number is missing; add it")
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    _report(path, sheet, times, values)
    return times.values, values.values


def _report(path: Path, sheet: Sheet, times: Column, values: Column) -> None:
    """Say how the table was read, unless it is just times and then values, without units."""
    has_units = times.unit or values.unit
    if sheet.columns == [times, values] and not has_units:
        return
    first, second = (
        f"{c.label} ({c.unit_below})" if c.unit_below else c.label for c in (times, values)
    )
    parts = [f"{first} is the time and {second} the value"]
    if ignored := [c.label for c in sheet.columns if c not in (times, values)]:
        parts.append("ignored: " + ", ".join(ignored))
    if has_units:
        parts.append("units are not converted")
    _log.info("%s: %s", path.name, "; ".join(parts))
