"""Reads the cells of an .xlsx workbook. A formula gives its saved value, and is never evaluated."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from fracfem import _limits
from fracfem._errors import InputError
from fracfem._files.delimited import NUMBER, Row, make_row

ZIP, OLD_OFFICE = b"PK\3\4", b"\xd0\xcf\x11\xe0"  # how such files start
UNCALCULATED = "=(a formula with no saved value)"  # stands in such a cell
_SAVE_AS = "save it as .xlsx or CSV"


def read_workbook(data: bytes) -> list[Row]:
    """The rows of the one visible sheet that has numbers."""
    if data.startswith(OLD_OFFICE):
        raise InputError(f"is an old .xls workbook, or has a password; {_SAVE_AS}, without one")
    try:
        placeholders = _inspect(data)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which do not matter
            sheets = _sheets(data, placeholders)
    except (InputError, ImportError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"is a damaged workbook or another archive ({type(error).__name__}); {_SAVE_AS} again"
        ) from None
    filled = {name: rows for name, rows in sheets.items() if any(map(_has_data, rows))}
    if len(filled) > 1:
        raise InputError(
            f"has numbers on several sheets ({', '.join(filled)}); hide the others, or save the "
            "one that you want as a file of its own"
        )
    return next(iter((filled or sheets).values()), [])


def _has_data(row: Row) -> bool:
    """One number alone may be a setting on a sheet of notes."""
    values = [cell for cell in row.cells if cell[:1].isdigit() or NUMBER.fullmatch(cell)]
    return len(values) + row.cells.count(UNCALCULATED) > 1


def _inspect(data: bytes) -> bool:
    """Check the kind and size of the archive, and say if it asks for all formulas to be redone."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than the size that is declared here.
        size = sum(member.file_size for member in archive.infolist())
        _limits.enforce("workbook_bytes", size, "unpacked size", "save the sheet as CSV")
        names = archive.namelist()
        if "content.xml" in names:
            raise InputError(f"is an OpenDocument (.ods) workbook; {_SAVE_AS}")
        if "xl/workbook.bin" in names:
            raise InputError(f"is a binary (.xlsb) workbook; {_SAVE_AS}")
        book = archive.read("xl/workbook.xml") if "xl/workbook.xml" in names else b""
    return bool(re.search(rb'fullCalcOnLoad="(1|true)"', book))


def _sheets(data: bytes, placeholders: bool) -> dict[str, list[Row]]:
    import openpyxl

    def load(saved: bool) -> Any:
        file = io.BytesIO(data)
        return openpyxl.load_workbook(file, read_only=True, data_only=saved, keep_links=False)

    # Only the second reading tells a formula without a value from an empty cell.
    with closing(load(True)) as saved, closing(load(False)) as written:
        return {
            sheet.title: list(_rows(sheet, source, placeholders))
            for sheet, source in zip(saved.worksheets, written.worksheets)
            if sheet.sheet_state == "visible"
        }


def _rows(saved: Any, written: Any, placeholders: bool) -> Iterator[Row]:
    # Some programs declare too small a range, which would cut rows off.
    saved.reset_dimensions()
    written.reset_dimensions()
    count, most = 0, _limits.limit("workbook_cells")
    for line, (cells, sources) in enumerate(zip(saved.iter_rows(), written.iter_rows()), 1):
        count += len(cells) or 1
        if count > most:
            _limits.enforce("workbook_cells", count, "size", "save the sheet as CSV")
        texts = [_text(c, s.data_type == "f", placeholders) for c, s in zip(cells, sources)]
        row = make_row(line, texts)
        if any(row.cells):
            # A file leaves out a row's last empty cells, but a time alone is still a row of data.
            yield row._replace(cells=row.cells + [""] * (2 - len(row.cells)))


def _text(cell: Any, formula: bool, placeholders: bool) -> str:
    value = cell.value
    # Libraries that cannot calculate save nothing, or a 0 and a request to calculate on opening.
    if formula and ((value is None and cell.data_type != "str") or (placeholders and value == 0)):
        return UNCALCULATED
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).replace("\u2212", "-")
