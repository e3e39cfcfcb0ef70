"""Splits text into rows of cells, whichever way its columns are separated."""

import csv
import re
from typing import NamedTuple

from fracfem._data.columns import STAMP
from fracfem._errors import InputError

NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
STARTS_NUMBER = re.compile(r"[-+]?[.,]?[0-9]")
_QUOTED = re.compile(r'"[^"]*"')


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False  # the cells are then those after the #
    labelled: bool = False  # starts with a row number in quotes, as R writes it
    text: str = ""  # the line as written; empty in a workbook


def find_delimiter(text: str) -> str:
    lines = [line.strip(" ") for line in text.split("\n") if not line.lstrip().startswith("#")]
    numeric = [line for line in lines if STARTS_NUMBER.match(line.lstrip(" \t;,|\"'"))]
    numeric = numeric or [line for line in lines if re.search("[0-9]", line)]  # labels come first
    numeric = numeric or re.findall(r"(?m)^# ?[0-9].*", text)  # and may be such as #1a
    # Neither quoted text nor the blank between a date and its time separates columns.
    numeric = [STAMP.sub("x", _QUOTED.sub("0", line)) for line in numeric]
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in line.strip("\t") for line in numeric) > len(numeric):
            # "0,5 1,5" has decimal commas between blanks, but "0.5, 1.5" has commas between cells.
            blanks = delimiter == "," and all(
                re.search(r"[0-9] +[-+0-9]", line) for line in numeric
            )
            return " " if blanks else delimiter
    return " "


def split_rows(text: str, delimiter: str) -> list[Row]:
    lines = text.split("\n")
    rows, start = [], 0
    while start < len(lines):
        raw = lines[start]
        try:
            cells, count = _record(lines, start, delimiter)
        except csv.Error as error:
            raise InputError(f"line {start + 1}: is not CSV ({error}); check its quotes") from None
        labelled = bool(re.match(r'"[0-9]+"', raw)) and raw.count('"') < 2 * len(cells)
        if delimiter == " " and cells[:1] == ["#"]:  # a comment's mark, not a cell of its own
            cells = [" ".join(cells[:2]), *cells[2:]]
        row = make_row(start + 1, cells)
        if delimiter == " ":
            row = row._replace(cells=_between_blanks(row.cells, row.comment))
        if any(row.cells):
            rows.append(row._replace(labelled=labelled, text=raw))
        start += count
    return rows


def _record(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """A row's cells and its number of lines. Quotes may hold line ends, but no rows of data."""
    end = start + 1 if lines[start].lstrip().startswith("#") else len(lines)
    source = (lines[i] + "\n" for i in range(start, end))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    cells = next(reader)
    for i in range(start + 1, start + reader.line_num):
        parts = lines[i].split(delimiter.strip(" ") or None)
        numbers = [bool(NUMBER.fullmatch(part.strip(' "'))) for part in parts]
        if sum(numbers) > 1 or (len(parts) > 1 and numbers[0]):
            raise InputError(
                f"line {start + 1}: a quote is not closed, and would hide the numbers in line "
                f"{i + 1}; close or remove it, and write out any ditto marks"
            )
    return cells, reader.line_num


def make_row(line: int, cells: list[str]) -> Row:
    cells = [cell.strip().strip("'").strip() for cell in cells]
    if cells and _is_comment(cells):
        return Row(line, [cells[0].lstrip("# \t"), *cells[1:]], comment=True)
    return Row(line, cells)


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #VALUE! or ##### in the place of a time is no comment."""
    fault = re.fullmatch(r"#+|#[^\sa-z0-9][^\sa-z]*", cells[0]) and any(
        map(NUMBER.fullmatch, cells)
    )
    commented_number = NUMBER.fullmatch(cells[0].lstrip("#"))
    return cells[0].startswith("#") and bool(commented_number or not fault)


def _between_blanks(cells: list[str], comment: bool) -> list[str]:
    """Rejoin what blanks have split: a name and its unit, and a date and its time."""
    if comment:  # numpy.savetxt does not make the header follow the delimiter
        cells = [part for cell in cells for part in cell.split(",") if part]
    joined: list[str] = []
    for cell in cells:
        last = joined[-1] if joined else ""
        unit = cell.startswith(("(", "[")) and last[:1].isalpha()
        unclosed = last[:1].isalpha() and re.search(r"[(\[][^)\]]*$", last)
        if unit or unclosed or (STAMP.match(last) and STAMP.match(cell)):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined
