"""What the demos share: their flags, and printing and drawing from one rank."""

import argparse
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from matplotlib.figure import Figure
from rich import progress
from rich.console import Console

import fracfem as ff

ROOT = MPI.COMM_WORLD.rank == 0
SOLVERS = {"krylov": ff.Krylov(), "each-node": ff.EachNode()}


def arguments(description: str | None, levels: Sequence[int] = ()) -> argparse.Namespace:
    """A demo without `levels` lets a tolerance choose its mesh."""
    parser = argparse.ArgumentParser(description=description)
    parser.set_defaults(levels=levels)
    if levels:
        parser.add_argument(
            "--levels", type=int, nargs="+", choices=range(1, 11), metavar="L",
            help="cell sizes h = 2^-L (default: %(default)s)",
        )  # fmt: skip
    parser.add_argument(
        "--solver", choices=SOLVERS, default="krylov", help="each-node is the paper's"
    )
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for pictures")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    args = parser.parse_args()
    args.solver, args.levels = SOLVERS[args.solver], sorted(set(args.levels))
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def track[T](items: Sequence[T], description: str) -> Iterable[T]:
    return progress.track(items, description, console=Console(stderr=True, quiet=not ROOT))


def report(args: argparse.Namespace, rows: list[dict[str, Any]], *tables: Any, **keys: Any) -> None:
    """Print the tables or, with --json, the rows and any further keys."""
    if ROOT and args.json:
        print(json.dumps({"rows": rows, **keys}))
    elif ROOT:
        Console().print(*tables)


def fit_cells(fit: ff.Fit) -> dict[str, str]:
    """For a table: each parameter with its standard error, then the rms residual and the AIC."""
    errors = fit.standard_errors
    cells = {name: f"{value:.5g}\n± {errors[name]:.2g}" for name, value in fit.parameters.items()}
    return cells | {"rms": f"{fit.rms:.4g}", "aic": f"{fit.aic:.1f}"}


def save(figure: Figure, path: Path) -> None:
    if ROOT:
        figure.savefig(path, dpi=110)
        Console(stderr=True).print(f"wrote {path}", markup=False)
