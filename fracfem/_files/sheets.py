"""Reads columns of numbers from CSV files as people and spreadsheets save them."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracfem._checks import LARGEST, shown
from fracfem._errors import InputError
from fracfem._text import read_text
from fracfem._types import Array

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_STARTS_NUMBER = re.compile(r"[-+]?[.,]?[0-9]")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}

type Row = tuple[int, list[str]]  # with its line number


@dataclass(frozen=True)
class Sheet:
    header: list[str] | None
    values: Array  # [row, column], NaN where missing
    lines: list[int]


def read_sheet(path: Path) -> Sheet:
    try:
        return parse_sheet(read_text(path))
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def parse_sheet(text: str) -> Sheet:
    text = text.replace("\u2212", "-")
    delimiter = _delimiter(text)
    rows = _rows(text, delimiter)
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError("has no rows of numbers; it needs two or more columns of them")
    if start and any(map(_NUMBER.fullmatch, rows[start - 1][1][1:])):
        start -= 1  # no header holds a number, so this is a row with a slip in it
    # The header is the last line above the numbers, unless one with a column t is above its units.
    above = [cells for _, cells in rows[max(0, start - 2) : start] if sum(map(bool, cells)) > 1]
    header = next(
        (cells for cells in above if {"t", "T"} & set(cells)), above[-1] if above else None
    )
    body = rows[start:]
    for line, cells in rows[:start]:
        if _NUMBER.fullmatch(cells[0]):
            raise InputError(f"line {line}: has a time but no value; fix or remove the row")
    width = max(len(cells) for _, cells in body)
    if header and any(any(cells[len(header) :]) for _, cells in body):
        line = next(line for line, cells in body if any(cells[len(header) :]))
        raise InputError(
            f"line {line}: has more cells than the header; with decimal commas, separate the "
            "columns with semicolons"
        )
    width = max(width, len(header or ()))
    _check_decimal_marks(body, delimiter)
    values = np.array(
        [
            [_number(line, c) for c in cells] + [np.nan] * (width - len(cells))
            for line, cells in body
        ]
    )
    names = (header or []) + [""] * (width - len(header or ()))
    kept = [i for i in range(width) if names[i] or not np.isnan(values[:, i]).all()]
    return Sheet(header and [names[i] for i in kept], values[:, kept], [line for line, _ in body])


def _delimiter(text: str) -> str:
    lines = [line.strip(" ") for line in text.split("\n")]
    numeric = [line for line in lines if _STARTS_NUMBER.match(line.lstrip(" \t;,|\"'"))]
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in line.strip("\t") for line in numeric) > len(numeric):
            # "0,5 1,5" has decimal commas between blanks, but "0.5, 1.5" has commas between cells.
            blanks = delimiter == "," and all(
                re.search(r"[0-9] +[-+0-9]", line) for line in numeric
            )
            return " " if blanks else delimiter
    return " "


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    rows = []
    try:
        for cells in reader:
            cells = [cell.strip().strip("'").strip() for cell in cells]
            if any(cells) and not _is_comment(cells):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num}: is not CSV ({error}); check its quotes"
        ) from None
    return rows


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #VALUE! or ##### in the place of a time is no comment."""
    fault = re.fullmatch(r"#+|#[^\sa-z0-9][^\sa-z]*", cells[0]) and any(
        map(_NUMBER.fullmatch, cells)
    )
    return cells[0].startswith("#") and not fault


def _is_data(cells: list[str]) -> bool:
    """A row that starts with a number is data, so that a slip in it is reported, not skipped."""
    filled = [cell for cell in cells if cell]
    return len(cells) > 1 and (
        bool(_NUMBER.fullmatch(filled[0])) or any(_NUMBER.fullmatch(cell) for cell in filled[1:])
        and not filled[0].endswith((":", "=")) and bool(_STARTS_NUMBER.match(filled[0]))
    )  # fmt: skip


def _check_decimal_marks(body: list[Row], delimiter: str) -> None:
    """Refuse marks that could separate thousands just as well as decimals."""
    numbers = [(line, cell) for line, cells in body for cell in cells if _NUMBER.fullmatch(cell)]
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


def _number(line: int, cell: str) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    if _NUMBER.fullmatch(cell):
        value = float(cell.lower().replace(",", ".").replace("d", "e"))
        if abs(value) < LARGEST:
            return value
    raise InputError(
        f"line {line}: {shown(cell)} is not a plain number; remove units and thousands separators"
    )


def read_columns(path: Path) -> tuple[Array, Array]:
    """The two columns of a table in time."""
    sheet = read_sheet(path)
    if sheet.values.shape[1] != 2:
        raise InputError(
            f"{path.name}: has {sheet.values.shape[1]} columns, not the two of time and value; "
            "with decimal commas, separate the columns with semicolons"
        )
    gaps = np.isnan(sheet.values).any(axis=1)
    if gaps.any():
        raise InputError(
            f"{path.name}: line {sheet.lines[gaps.argmax()]}: a number is missing; add it"
        )
    is_time = [name.lower() in ("t", "time") for name in sheet.header or ()]
    # Time comes first, unless only the second column is named so. There, T is a temperature.
    swapped = is_time == [False, True] and sheet.header is not None and sheet.header[1] != "T"
    first, second = sheet.values.T
    return (second, first) if swapped else (first, second)
