"""Tells a sheet's header and its row of units from the titles above and the numbers below."""

import re
from dataclasses import dataclass

from fracfem._data.columns import STAMP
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
    header_text: str  # the line as written
    maybe_prose: bool  # whether that line could be a remark just as well


def find_layout(rows: list[Row]) -> Layout:
    rows = _restore_labels(rows)
    plain = [row for row in rows if not row.comment]
    start = _first_data(plain)
    for row in plain[:start]:
        if NUMBER.fullmatch(row.cells[0]):
            raise InputError(f"line {row.line}: has a time but no value; fix or remove the row")
    body = plain[start:]
    above = [row for row in rows if row.line < body[0].line]
    width = max(len(row.cells) for row in body)
    header, units = _header(above, width)
    _refuse_second_header([row for row in rows if row.line > body[0].line], header)
    source = next((r for r in above[::-1] if header in (r.cells, _fitted(r, width))), Row(0, []))
    maybe_prose = _is_title(header) or (source.comment and _reads_as_prose(source.text))
    # R's write.table gives its row numbers no heading.
    if header and all(row.labelled and len(row.cells) == len(header) + 1 for row in body):
        header, units = ["", *header], units and ["", *units]
    return Layout(header, [bare_unit(unit) for unit in units], body, source.text, maybe_prose)


def _refuse_second_header(rows: list[Row], header: list[str]) -> None:
    """The numbers under a later "# t,probe2" are not those that the first header names."""
    for row in rows:
        cells = _fitted(row, len(header)) if row.comment and header else None
        if cells and cells != header and _names_time(cells) and not _reads_as_prose(row.text):
            raise InputError(
                f"line {row.line}: starts a block with another header; give each series a column "
                "of its own under one header"
            )


def _restore_labels(rows: list[Row]) -> list[Row]:
    """In a first column of text, "#1a" is a sample's label and not a row that is commented out."""
    headers = [row for row in rows if _names_time(row.cells) and not _numbers(row.cells)]
    header = next((row for row in reversed(headers) if not row.comment), Row(0, []))
    time = next((i for i, cell in enumerate(header.cells) if is_time(cell)), 1)
    plain = [row.cells for row in rows if row.line > header.line and not row.comment]
    labels = [cells[0] for cells in plain if _numbers(cells[1:])]
    if time == 0 or not plain + header.cells or (not header.cells and _numbers(labels)):
        return rows
    all_numbers = bool(labels) and all(NUMBER.fullmatch(label) or not label for label in labels)
    numbered = any(STARTS_NUMBER.match(label) for label in labels)
    restored = []
    for row in rows:
        cells = row.cells
        fits = row.comment and row.line > header.line and _numbers(cells[time : time + 1])
        label = fits and re.fullmatch(r"[0-9][\w.-]*", cells[0]) and not STAMP.match(cells[0])
        if not label or (all_numbers and NUMBER.fullmatch(cells[0])):
            restored.append(row)
        elif numbered:
            raise InputError(
                f"line {row.line}: its # could start a label or a comment; remove the # to use "
                "the row, or else remove the row"
            )
        else:
            restored.append(row._replace(cells=["#" + cells[0], *cells[1:]], comment=False))
    return restored


def _numbers(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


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


def _has_time_unit(cells: list[str], header: list[str]) -> bool:
    return any(is_time(name) and is_time_unit(unit) for name, unit in zip(header, cells))


def _are_units(cells: list[str], header: list[str]) -> bool:
    """Whether a row gives the units of the row above it."""
    if _has_time_unit(cells, header):  # "h,1" under "t,total"
        return True
    # "t,q" is a header itself, "A,1" is data, and a title such as "Run 3" has no units.
    if _names_time(cells) or _numbers(cells) or _filled(header) < 2:
        return False
    if all(bare_unit(cell) != cell for cell in cells if cell):  # "(m),[kg]"
        return True
    # Units: "-,mg" under "t,total", and "l/s,h" under "Menge,Dauer". A header: "d,flow rate".
    short = any(is_time_unit(cell) for cell in cells) and len(cells) == len(header)
    return _names_time(header) or (short and not any(" " in cell for cell in cells))


def _header(above: list[Row], width: int) -> tuple[list[str], list[str]]:
    """The last line above the numbers, or the one above their units. It may follow a #."""
    plain = [_split_at_gaps(row, width) or row.cells for row in above if not row.comment]
    if not any(map(_names_time, plain[-2:])):
        # Loggers write "rate,time" above "l/s,d" and "avg,smp".
        if len(plain) > 2 and len(plain[-3]) == len(plain[-1]):
            for units in plain[-2:]:
                if _has_time_unit(units, plain[-3]):
                    return plain[-3], units
        commented = [cells for row in above if row.comment and (cells := _fitted(row, width))]
        timed = [i for i, cells in enumerate(commented) if _names_time(cells)]
        # "# t,total" with at most a title such as "Run 3" outside the comments
        if timed and not any(_filled(cells) > 1 for cells in plain[-1:]):
            return _with_units(commented[timed[-1] :][:2])
        # "# t,total" above "h,mg"
        if timed and plain and _are_units(plain[-1], commented[timed[-1]]):
            return commented[timed[-1]], plain[-1]
        # "# day,mass", which names no time
        if not any(_filled(cells) > 1 for cells in plain[-2:]) and commented:
            return _with_units(commented[-2:])
    return _with_units(plain[-2:])  # "t,total", perhaps above "h,mg"


def _split_at_gaps(row: Row, width: int) -> list[str]:
    """The names in "flow rate   time", if there is one for each column."""
    names = re.split(r" {2,}", row.text.strip("# "))
    fits = len(names) == width and not re.search('[,;|"\t]', row.text)
    return names if fits and len(row.text.strip("# ").split()) > width else []


def _fitted(comment: Row, width: int) -> list[str] | None:
    """A comment's cells, if it has one for each column and is not plainly a remark."""
    words = comment.cells[0].split() if len(comment.cells) == 1 else []
    for cells in (comment.cells, _split_at_gaps(comment, width), words):
        cells = cells[1:] if len(cells) > width and not cells[0] else cells
        if len(cells) == width and not _numbers(cells) and not _is_remark(cells, comment.text):
            return cells
    return None


def _is_remark(cells: list[str], text: str) -> bool:
    """As are "# in days", "# volume, over time" and "# pumping time"."""
    phrase = any(cell.lower().partition(" ")[0] in _PROSE for cell in cells if " " in cell)
    compound = re.fullmatch(r"[#\s]*[a-z]+ing time\b[^,;\t]*", text.lower()) and len(cells) == 2
    return cells[0].lower() in _PROSE or phrase or bool(compound) or _is_title(cells)


def _is_title(cells: list[str]) -> bool:
    """A numbered thing and a note on the time's unit, as in "Pump 1, time in days"."""
    return bool(re.fullmatch(r"[^,]+ [0-9]+,times? in \w+", ",".join(cells).lower()))


def _reads_as_prose(text: str) -> bool:
    """Unlike "# rate,time" or "# rate time_s", "# contact time" is spaced as a sentence is."""
    text = text.strip("# ")
    return " " in text and not re.search(r"[_\t]|  |[,;|]\S", text)


def _with_units(lines: list[list[str]]) -> tuple[list[str], list[str]]:
    if len(lines) == 2 and _are_units(lines[1], lines[0]):
        return lines[0], lines[1]
    # A line with one cell is a title, unless it follows the empty heading of an index.
    headers = [c for c in lines if _filled(c) > 1 or (len(c) == 2 and not c[0])]
    return (headers[-1] if headers else []), []
