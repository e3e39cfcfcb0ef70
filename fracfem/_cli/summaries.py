"""Results as tables for people."""

from rich.table import Table
from rich.text import Text

from fracfem._cli.terminal import printable
from fracfem._files.exports import columns
from fracfem._fit.result import Fit
from fracfem._solution import Solution

_ROWS, _COLUMNS = 20, 20  # more would scroll away; --json and --out give them all
_PER_TABLE = 4  # with the times, these fit in 80 characters


def solution_tables(solution: Solution) -> list[Table | str]:
    count = len(solution.times)
    rows = sorted({round(i * (count - 1) / (_ROWS - 1)) for i in range(_ROWS)})
    times, *named = columns(solution).items()
    parts: list[Table | str] = [f"{solution.dofs:,} unknowns of degree {solution.degree}"]
    for start in range(0, min(len(named), _COLUMNS), _PER_TABLE):
        shown = [times, *named[start : start + _PER_TABLE]]
        table = Table()
        for name, _ in shown:
            table.add_column(Text(printable(name)), justify="right", overflow="fold")
        for row in rows:
            table.add_row(*(f"{values[row]:.7g}" for _, values in shown))
        parts.append(table)
    if (estimates := solution.estimates) is not None:
        errors = {"total": estimates["total"], "probes": estimates["probes"]}
        errors |= {f"total:{name}": own for name, own in estimates.get("region_totals", {}).items()}
        errors |= {f"flux:{name}": own for name, own in estimates["flux"].items()}
        largest = [f"{printable(name)} {own.max():.1e}" for name, own in errors.items() if own.size]
        parts.append("The largest estimated errors: " + ", ".join(largest))
    if count > _ROWS or len(named) > _COLUMNS:
        parts.append("This is a selection; --json and --out give all the results.")
    return parts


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
    table = Table(*headings, caption=caption)
    for name, row in zip(names, result.correlations):
        table.add_row(
            name,
            f"{result.parameters[name]:.7g}",
            f"{result.standard_errors[name]:.2g}",
            "{:.5g} to {:.5g}".format(*result.intervals[name]),
            " ".join(f"{value:+.3f}" for value in row),
        )
    return table
