"""Tells a sheet's header and its row of units from the titles above and the numbers below."""

from dataclasses import dataclass

from fracfem._data.headings import bare_unit, is_time, is_time_unit
from fracfem._errors import InputError
from fracfem._files.delimited import NUMBER, STARTS_NUMBER, Row

# A comment such as "# in days" or "# over time" is no header.
_PROSE = {"in", "per", "over", "vs", "vs.", "versus", "against", "with", "of", "by", "the"}


@dataclass(frozen=True)
class Layout:
    header: list[str]  # empty if there is none
    units: list[str]
    body: list[Row]


def find_layout(rows: list[Row]) -> Layout:
    plain = [row for row in rows if not row.comment]
    start = _first_data(plain)
    for row in plain[:start]:
        if NUMBER.fullmatch(row.cells[0]):
            raise InputError(f"line {row.line}: has a time but no value; fix or remove the row")
    body = plain[start:]
    header, units = _header([row for row in rows if row.line < body[0].line], body)
    # R's write.table gives its row numbers no heading.
    if header and all(row.labelled and len(row.cells) == len(header) + 1 for row in body):
        header, units = ["", *header], units and ["", *units]
    return Layout(header, [bare_unit(unit) for unit in units], body)


def _numbers(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def _names_time(cells: list[str]) -> bool:
    return any(map(is_time, cells))


def _is_data(cells: list[str]) -> bool:
    """A row that starts with a number is data, so that a slip in it is reported, not skipped."""
    first, *rest = (cell for cell in cells if cell)
    if len(cells) < 2:
        return False
    slip = _numbers(rest) and STARTS_NUMBER.match(first) and not first.endswith((":", "="))
    return bool(NUMBER.fullmatch(first) or slip)


def _first_data(rows: list[Row]) -> int:
    # If no row starts with a number, each may start with a label or a date.
    for test in (_is_data, lambda c: _numbers(c) > 1, lambda c: _numbers(c[1:]) > 0):
        start = next((i for i, row in enumerate(rows) if test(row.cells)), None)
        if start is not None:
            break
    else:
        raise InputError("has no rows of numbers; it needs two or more columns of them")
    # Rows with numbers just above it have a label or a slip, unless they are headings or units.
    while start and _numbers((cells := rows[start - 1].cells)[1:]):
        if _names_time(cells) or (start > 1 and _are_units(cells, rows[start - 2].cells)):
            break
        start -= 1
    return start


def _are_units(cells: list[str], header: list[str]) -> bool:
    """Whether a row gives the units of the row above it."""
    if any(is_time(name) and is_time_unit(unit) for name, unit in zip(header, cells)):
        return True
    if _names_time(cells) or _numbers(cells) or sum(map(bool, header)) < 2:
        return False
    if all(bare_unit(cell) != cell for cell in cells if cell):
        return True
    # Under a title with a comma, "day,rate" and "d,q" are a header.
    short = any(is_time_unit(cell) for cell in cells) and len(cells) == len(header)
    return _names_time(header) or (short and not any(" " in cell for cell in cells))


def _header(above: list[Row], body: list[Row]) -> tuple[list[str], list[str]]:
    """The last line above the numbers, or the one above their units. It may follow a #."""
    plain = [row.cells for row in above if not row.comment]
    if not any(map(_names_time, plain[-2:])):
        width = max(len(row.cells) for row in body)
        commented = [cells for row in above if row.comment and (cells := _fitted(row, width))]
        timed = [i for i, cells in enumerate(commented) if _names_time(cells)]
        if timed and not any(sum(map(bool, cells)) > 1 for cells in plain[-1:]):
            return _with_units(commented[timed[-1] :][:2])
        if timed and plain and _are_units(plain[-1], commented[timed[-1]]):
            return commented[timed[-1]], plain[-1]
        if not any(sum(map(bool, cells)) > 1 for cells in plain[-2:]) and commented:
            return _with_units(commented[-2:])
    return _with_units(plain[-2:])


def _fitted(comment: Row, width: int) -> list[str] | None:
    """A comment's cells, if it has one for each column."""
    for cells in (comment.cells, comment.cells[0].split() if len(comment.cells) == 1 else []):
        cells = cells[1:] if len(cells) > width and not cells[0] else cells
        if len(cells) == width and not _numbers(cells) and cells[0].lower() not in _PROSE:
            return cells
    return None


def _with_units(lines: list[list[str]]) -> tuple[list[str], list[str]]:
    if len(lines) == 2 and _are_units(lines[1], lines[0]):
        return lines[0], lines[1]
    # A line with one cell is a title, unless it follows the empty heading of an index.
    headers = [c for c in lines if sum(map(bool, c)) > 1 or (len(c) == 2 and not c[0])]
    return (headers[-1] if headers else []), []
