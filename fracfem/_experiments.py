"""Runs the paper's experiments and sets out their tables, for `fracfem demo` and the demos."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from rich.table import Table

from fracfem import paper
from fracfem._methods import EachNode, Krylov
from fracfem._model import Model

type Row = dict[str, Any]
_ALPHAS = (0.25, 0.5, 0.75)


def _row(model: Model, exact: str, level: int, gamma: float, alpha: float) -> Row:
    solution = model.solve([1], alpha=alpha)
    error = float(solution.error(exact)[0])
    return {
        "level": level,
        "gamma": gamma,
        "alpha": alpha,
        "dofs": solution.dofs,
        "error_l2": error,
    }


def example1(levels: Iterable[int], solver: Krylov | EachNode) -> Iterator[Row]:
    problem, exact = paper.example1()
    for level in levels:
        for gamma in paper.SLOPES:
            model = Model(problem, h=2.0**-level, grading=gamma, solver=solver, nodes=8)
            yield _row(model, exact, level, gamma, 0.5)


def example2(levels: Iterable[int], solver: Krylov | EachNode) -> Iterator[Row]:
    for level in levels:
        model = Model(paper.example2()[0], h=2.0**-level, grading=3, solver=solver, nodes=8)
        for alpha in _ALPHAS:  # the three share one factorisation
            yield _row(model, paper.example2(alpha)[1], level, 3.0, alpha)


def table1(rows: Sequence[Row]) -> Table:
    table = Table(
        "gamma", "h", "unknowns", "L2 error", "slope", "paper's slope", title="Example 1, at t = 1"
    )
    for gamma, theirs in paper.SLOPES.items():
        own = [row for row in rows if row["gamma"] == gamma]
        x, y = (np.log([row[key] for row in own]) for key in ("dofs", "error_l2"))
        slope = f"{np.polyfit(x, y, 1)[0]:.3f}" if len(set(x)) > 1 else ""
        for row in own:
            ends = (slope, f"{theirs:.3f}") if row is own[-1] else ()
            cells = f"{gamma:g}", f"2^-{row['level']}", str(row["dofs"]), f"{row['error_l2']:.3e}"
            table.add_row(*cells, *ends, end_section=row is own[-1])
    return table


def table2(rows: Sequence[Row]) -> Table:
    headings = "alpha", "h", "N", "L2 error", "rate", "error N", "paper's N", "its error"
    table = Table(*headings, title="Example 2, at t = 1, with N unknowns")
    for alpha in _ALPHAS:
        own = sorted((row for row in rows if row["alpha"] == alpha), key=lambda row: row["level"])
        for coarser, row in zip([None, *own], own):
            level, dofs, error = row["level"], row["dofs"], row["error_l2"]
            rate = ""
            if coarser and coarser["level"] < level:
                rate = f"{np.log2(coarser['error_l2'] / error) / (level - coarser['level']):.3f}"
            theirs = paper.TABLE.get(level)
            beside = (str(theirs[0]), f"{theirs[1][alpha]:.3e}") if theirs else ()
            cells = (
                f"{alpha:g}",
                f"2^-{level}",
                str(dofs),
                f"{error:.3e}",
                rate,
                f"{error * dofs:.2f}",
            )
            table.add_row(*cells, *beside, end_section=row is own[-1])
    return table
