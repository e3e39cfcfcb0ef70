"""A named column of a user's table, whether it came from a file or from Python."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fracfem import _checks
from fracfem._data import headings
from fracfem._errors import InputError
from fracfem._types import Array

# Dates and clock times, such as 2024-03-01T08:00, 1.3.2024, 08:00:30 or 1 Mar 2024.
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
STAMP = re.compile(
    r"(?<![\d.,])(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?([-/.])\d\d?\1\d{2,4})(?!\d)"
    rf"|(?<!\d)\d+:\d\d(?::\d\d)?|\b\d\d?[- ]{_MONTH}\b|\b{_MONTH}[- ]\d",
    re.IGNORECASE,
)
REMARKS = re.compile(r"(note|remark|comment)s?", re.IGNORECASE)
_INDEX = re.compile(r"unnamed: 0(\.\d+)?|index|level_0|row|\.\.\.1|#|n[or]\.?|id", re.IGNORECASE)


class Kind(Enum):
    """What a cell holds in the place of a number."""

    TEXT = auto()
    CLOCK = auto()  # a date, a clock time or a duration
    GARBLED = auto()  # was meant as a number, as "4 kg" or a formula was


@dataclass(frozen=True, eq=False)
class Column:
    """A cell that is no number is a fault only once its column is used."""

    name: str  # as written, perhaps with a unit; empty if there is none
    position: int  # from 1; 0 for a frame's index
    values: Array  # NaN where there is no number
    fault: str | None = None  # about the first cell that is neither a number nor missing
    kind: Kind = Kind.TEXT  # of that cell
    unit_below: str = ""  # from a row of units
    masked: Array | np.bool = np.False_
    maybe_prose: bool = False  # the name is from a line that could be a remark, not a header

    @property
    def label(self) -> str:
        return self.name or (f"column {self.position}" if self.position else "index")

    @property
    def stem(self) -> str:
        return headings.split_unit(self.name)[0]

    @property
    def unit(self) -> str:
        return headings.split_unit(self.name)[1] or self.unit_below

    @property
    def numeric(self) -> bool:
        return not np.isnan(self.values).all()

    @property
    def stamped(self) -> bool:
        return self.kind is Kind.CLOCK

    @property
    def meant_as_numbers(self) -> bool:
        return self.numeric or (self.kind is Kind.GARBLED and not REMARKS.fullmatch(self.name))

    @property
    def is_time(self) -> bool:
        return headings.is_time(self.name, self.unit_below)

    @property
    def is_capital_t(self) -> bool:
        """Whether this is a T without a unit, which may be a time or a temperature."""
        return self.stem == "T" and not self.unit

    @property
    def hints_at_time(self) -> bool:
        return headings.hints_at_time(self.name, self.unit_below)

    @property
    def never_decreases(self) -> bool:
        """Whether the numbers are in an order that a table's times could have."""
        return self.numeric and not (np.diff(self.values) < 0).any()

    @property
    def is_index(self) -> bool:
        """Whether this labels the rows, as pandas and R do."""
        if self.name == "X":  # R's name for an index that it has read back
            return self.position == 1 and self.counts_rows
        return bool(_INDEX.fullmatch(self.name)) if self.name else self.position == 0

    @property
    def counts_rows(self) -> bool:
        rows = np.arange(len(self.values))
        return np.array_equal(self.values, rows) or np.array_equal(self.values, rows + 1)

    def check(self) -> None:
        if self.fault:
            raise InputError(self.fault)


def best_times(candidates: Sequence[Column]) -> list[Column]:
    """Among columns that could be the time, numbers beat time stamps, and any name beats T."""
    numeric = [c for c in candidates if c.numeric] or list(candidates)
    return [c for c in numeric if not c.is_capital_t] or numeric


def text_fault(cell: str) -> tuple[str, Kind]:
    """What is wrong with text in the place of a number, and what it is instead."""
    if STAMP.search(cell):
        return (
            f"{_checks.shown(cell)} is a date or a clock time; {_checks.GIVE_ELAPSED}",
            Kind.CLOCK,
        )
    if re.fullmatch(r"#+|#[A-Z/0]+[!?]", cell):
        return f"{cell!r} is a spreadsheet's error; fix the cell or empty it", Kind.GARBLED
    kind = Kind.GARBLED if re.match(r"[-+<>(~=]? ?[.,]?\d", cell) else Kind.TEXT
    fix = "write it as in -1234.5, without remarks, units or thousands separators"
    return f"{_checks.shown(cell)} is not a plain number; {fix}", kind


def find(key: str, name: object, columns: Sequence[Column]) -> list[Column]:
    """The columns that a user means by `name`, which may leave out the unit."""

    def loose(text: str) -> str:
        return " ".join(text.casefold().split())

    written = str(name)
    found = (
        [c for c in columns if c.label == written]
        or [c for c in columns if loose(c.label) == loose(written)]
        or [c for c in columns if c.name and loose(c.stem) == loose(written)]
    )
    labels = list(dict.fromkeys(c.label for c in found or columns))
    if not found:
        hint = _checks.suggestion(written, labels)
        raise InputError(f"{key}: there is no column {_checks.shown(name)}; {hint}")
    if len(labels) > 1:
        raise InputError(f"{key}: {written!r} could be {' or '.join(labels)}; write it in full")
    return found
