"""Results as tables for people."""

import math

from rich.table import Column, Table
from rich.text import Text

from fracfem._cli import digits
from fracfem._cli.terminal import printable
from fracfem._data.quantities import make_quantities
from fracfem._files.exports import by_column, columns
from fracfem._fit.result import Fit
from fracfem._results import ERRORS
from fracfem._solution import Solution
from fracfem._types import Array

_ROWS, _COLUMNS = 20, 20  # more would scroll away; --json and --out give them all
_WIDTH, _BORDER = 79, 3  # characters: of a table but for its last edge, and between two columns


def solution_tables(solution: Solution, quantities: object = None) -> list[Table | str]:
    """With the `quantities` as they were given to the solve."""
    count = len(solution.times)
    rows = sorted({round(i * (count - 1) / (_ROWS - 1)) for i in range(_ROWS)})
    cells = _cells(solution, _estimates(solution, quantities), rows)
    times, *named = cells
    parts: list[Table | str] = [f"{solution.dofs:,} unknowns of degree {solution.degree}"]
    for names in _side_by_side(cells, times, named[:_COLUMNS]):
        table = Table()
        for name in names:
            table.add_column(Text(printable(name)), justify="right", overflow="fold")
        for row in zip(*(cells[name] for name in names)):
            table.add_row(*row)
        parts.append(table)
    if solution.estimates is None:
        parts.append("The errors were not estimated, so the last digits may be wrong; use --check.")
    else:
        parts.append("± is the estimated error, to which each value is rounded.")
    if (solution.times[rows] == 0).any():
        parts.append("At t = 0 a flux is that of the initial data, whatever the boundary's value.")
    if count > _ROWS or len(named) > _COLUMNS:
        parts.append("This is a selection; --json and --out give all the results.")
    return parts


def _side_by_side(cells: dict[str, list[str]], first: str, names: list[str]) -> list[list[str]]:
    """The columns of each table. Each has the `first`, and as many more as fit."""
    widths = {name: max(map(len, [name, *column])) + _BORDER for name, column in cells.items()}
    tables: list[list[str]] = []
    for name in names:
        if not tables or sum(widths[own] for own in (*tables[-1], name)) > _WIDTH:
            tables.append([first])
        tables[-1].append(name)
    return tables


def _cells(
    solution: Solution, estimates: dict[str, Array], rows: list[int]
) -> dict[str, list[str]]:
    """Each column's text, at those of the times."""
    cells = {}
    for name, values in columns(solution).items():
        if name == "t":
            cells[name] = [f"{t:.7g}" for t in values[rows]]
        elif name in estimates:
            cells[name] = list(map(digits.with_error, values[rows], estimates[name][rows]))
        elif name in ERRORS:
            cells[name] = [f"{error:.2e}" for error in values[rows]]
        else:
            cells[name] = digits.without_errors(values[rows])
    return cells


def _estimates(solution: Solution, quantities: object) -> dict[str, Array]:
    """By the names of the columns."""
    if (found := solution.estimates) is None:
        return {}
    named = by_column(
        found["total"], found["probes"], found["flux"], found.get("region_totals", {})
    )
    outputs = columns(solution) | dict(solution._initial_totals)
    derived = make_quantities(quantities, solution._scope, solution.probes.shape[1])
    return named | {name: quantity.error(outputs, named) for name, quantity in derived.items()}


def column_lines(result: Fit) -> list[str]:
    """Which columns of the data were used, and which ignored."""
    used, ignored = [], []
    for column in result.columns:
        name, unit, role = column["name"], column["unit"], column["used_as"]
        label = f"{name} ({unit})" if unit and unit not in name else name
        if role is None:
            ignored.append(label)
        else:
            used.append(label if label == role else f"{label} as {role}")
    lines = ["columns used: " + ", ".join(used)]
    if ignored:
        lines.append("columns ignored: " + ", ".join(ignored))
    if any(column["unit"] and column["used_as"] for column in result.columns):
        lines.append("units are not converted: the problem must be in the same ones")
    return lines


def fit_table(result: Fit) -> Table:
    names = list(result.parameters)
    headings = ["parameter", "value", "standard error", "95% interval", "correlations"]
    caption = f"root mean square residual: {result.rms:.3g}; AIC: {result.aic:.2f}"
    table = Table(*(Column(text, overflow="fold") for text in headings), caption=caption)
    for name, row in zip(names, result.correlations):
        error = result.standard_errors[name]
        # One digit beyond the standard error's first, as is usual for a fit.
        value, low, high = (
            digits.rounded(x, error / 10)
            for x in (result.parameters[name], *result.intervals[name])
        )
        correlations = " ".join(f"{correlation:+.2f}" for correlation in row)
        interval = f"{low} to {high}" if math.isfinite(error) else "not determined"
        table.add_row(name, value, f"{error:.2g}", interval, correlations)
    return table
