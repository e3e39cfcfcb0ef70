"""Finds which cells a short row leaves out, where only blanks separate the columns."""

from dataclasses import replace

from fracfem._errors import InputError
from fracfem._files.delimited import NUMBER, Row
from fracfem._files.layout import Layout

type Span = tuple[int, int]  # of characters in a line


def align_short_rows(layout: Layout) -> Layout:
    """Put values under the headings that they stand below, if all rows are lined up."""
    header = _trimmed(layout.header)
    if all(len(_trimmed(row.cells)) >= len(header) for row in layout.body):
        return layout
    headings = _spans(header, layout.header_text)
    placed = [_placed(row, headings) for row in layout.body]
    # With single blanks throughout, cells line up only by chance.
    padded = any("  " in row.text.rstrip() for row in layout.body)
    if padded and all(placed):
        body = [row._replace(cells=cells) for row, cells in zip(layout.body, placed)]
        return replace(layout, body=body)
    # Remarks after the last column of numbers may be left out.
    needed = max(
        (
            i
            for row in layout.body
            for i, cell in enumerate(row.cells[: len(header)], 1)
            if NUMBER.fullmatch(cell)
        ),
        default=0,
    )
    for row in layout.body:
        if 1 < len(_trimmed(row.cells)) < needed and not row.text.rstrip().endswith('""'):
            raise InputError(
                f"line {row.line}: has fewer cells than the header, and blanks do not show which "
                "is missing; write NA in its place"
            )
    return layout


def _trimmed(cells: list[str]) -> list[str]:
    """Blanks at the end of a line give an empty cell."""
    return cells[:-1] if cells and not cells[-1] else cells


def _spans(cells: list[str], text: str) -> list[Span]:
    """Empty if the cells are not in the text as they are."""
    spans, end = [], 0
    for cell in cells:
        if (start := text.find(cell, end)) < 0:
            return []
        end = start + len(cell)
        spans.append((start, end))
    return spans


def _placed(row: Row, headings: list[Span]) -> list[str]:
    """A cell for each heading. Empty unless each of the row's is under one heading of its own."""
    cells = _trimmed(row.cells)
    placed = [""] * len(headings)
    for cell, (start, end) in zip(cells, _spans(cells, row.text)):
        above = [i for i, (left, right) in enumerate(headings) if start < right and left < end]
        if len(above) != 1 or placed[above[0]]:
            return []
        placed[above[0]] = cell
    return placed if any(placed) else []
