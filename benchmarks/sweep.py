"""Solves seeded layered bodies, and counts wrong numbers, false alarms and failures.

    python benchmarks/sweep.py [--first 0] [--count 1000] [--bodies | --columns | --waves]
                               [--only WORD] [--default-solver]

They are slabs on a 2D strip, or with --bodies slabs, cylinders and spheres in 1D, which have
capacities, orders by layer, point sources and reservoirs too. With --columns they are columns
with a flow through them, in 1D or on a strip. With --waves they are strings with an order above 1.

It exits with 1 if a number is wrong without a warning, if a solve fails, or if 2% or more of the
right answers have a warning. Under mpirun, all ranks share each solve.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from bodies import Body, random_body
from columns import Column, random_column
from slabs import Slab, random_slab
from strings import String, random_string

import fracfem as ff

MODES = ("tolerance, layers", "tolerance, rectangle", "default mesh", "own mesh")
BODY_MODES = ("tolerance, 1D", "default mesh, 1D")
COLUMN_MODES = (*BODY_MODES, "own mesh, 1D", "tolerance, strip", "default mesh, strip")
_SHARES = (0.35, 0.15, 0.15, 0.35)
_COLUMN_SHARES = (0.45, 0.2, 0.25, 0.05, 0.05)
# Without a tolerance an answer is right within 1%. On the user's own mesh it is plainly wrong
# beyond 5%, and in between it may or may not get a warning.
_RIGHT, _PLAINLY_WRONG = 0.01, 0.05
_FALSE_ALARMS = 0.02


@dataclass(frozen=True)
class Trial:
    mode: str
    slab: Slab | Body | Column | String
    cells: int | None
    options: dict[str, Any]


def trial(seed: int) -> Trial:
    random = np.random.default_rng([seed, 1])
    mode = str(random.choice(MODES, p=_SHARES))
    options: dict[str, Any] = {"solver": ff.EachNode()} if random.random() < 0.15 else {}
    if mode.startswith("tolerance"):
        options["tolerance"] = float(10 ** random.uniform(-6, -2))
    if mode == "own mesh":
        options["degree"] = int(random.integers(1, 5))
    cells = {"tolerance, layers": 4, "own mesh": int(2 ** random.uniform(1, 6))}.get(mode)
    return Trial(mode, random_slab(seed, most_layers=3 if cells else 1), cells, options)


def body_trial(seed: int) -> Trial:
    random = np.random.default_rng([seed, 3])
    options: dict[str, Any] = {"solver": ff.EachNode()} if random.random() < 0.15 else {}
    if random.random() < 0.7:
        options["tolerance"] = float(10 ** random.uniform(-7, -2))
    return Trial(BODY_MODES[0 if "tolerance" in options else 1], random_body(seed), None, options)


def column_trial(seed: int, make: Callable[..., Column | String] = random_column) -> Trial:
    random = np.random.default_rng([seed, 5])
    mode = str(random.choice(COLUMN_MODES, p=_COLUMN_SHARES))
    column = make(seed, strip=mode.endswith("strip"))
    options: dict[str, Any] = {"solver": ff.EachNode()} if random.random() < 0.1 else {}
    if mode.startswith("tolerance"):
        options["tolerance"] = float(10 ** random.uniform(-5 if column.width else -7, -2))
    if mode.startswith("own mesh"):
        options["h"] = column.length / 2 ** random.uniform(2, 8)
        options["degree"] = int(random.integers(1, 5))
    return Trial(mode, column, None, options)


def wave_trial(seed: int) -> Trial:
    return column_trial(seed, random_string)


def judge(case: Trial) -> tuple[str, bool, str]:
    """Whether the answer is "right", "fair" or "wrong", whether it has a warning, and details."""
    slab = case.slab
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a library's warning is a failure too
        warnings.simplefilter("ignore", ff.AccuracyWarning)
        solution = ff.solve(
            slab.problem(case.cells), slab.times, probes=slab.points, **case.options
        )
    errors = slab.errors(solution)
    right = case.options.get("tolerance", _RIGHT)
    wrong = _PLAINLY_WRONG if case.mode.startswith("own mesh") else right
    # Under a tolerance, a warning excuses only the outputs that it names, unless it is not met.
    excused = " ".join(solution.warnings) if solution.tolerance_met else ""
    worst = max(errors.values())
    unexcused = max((e for kind, e in errors.items() if kind.rstrip("s") not in excused), default=0)
    grade = "right" if worst <= right else "fair" if worst <= wrong else "wrong"
    warned = bool(solution.warnings) and not (solution.tolerance_met and unexcused > wrong)
    figures = ", ".join(f"{kind} {error:.1e}" for kind, error in errors.items())
    return grade, warned, f"{figures}; {solution.dofs} unknowns; {' | '.join(solution.warnings)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--slow", type=float, default=30, help="list solves over these seconds")
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--bodies", action="store_true")
    kinds.add_argument("--columns", action="store_true")
    kinds.add_argument("--waves", action="store_true")
    parser.add_argument("--only", default="", help="solve only the modes that hold this word")
    parser.add_argument("--default-solver", action="store_true", help="skip seeds with EachNode")
    args = parser.parse_args()
    make, modes = (body_trial, BODY_MODES) if args.bodies else (trial, MODES)
    if args.columns or args.waves:
        make, modes = column_trial if args.columns else wave_trial, COLUMN_MODES
    modes = tuple(mode for mode in modes if args.only in mode)
    counts: Counter[tuple[str, str, bool]] = Counter()
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None
    for seed in range(args.first, args.first + args.count):
        case, start = make(seed), time.perf_counter()
        if case.mode not in modes or (args.default_solver and "solver" in case.options):
            continue
        try:
            grade, warned, details = judge(case)
        except Exception as error:
            grade, warned, details = "failed", False, repr(error)
        counts[case.mode, grade, warned] += 1
        seconds = time.perf_counter() - start
        expected = (grade, warned) in (("right", False), ("wrong", True)) or grade == "fair"
        if not expected or seconds > args.slow:
            say(
                f"{seed}: {grade}, {case.mode}, {case.options}, {seconds:.0f} s: {details}",
                flush=True,
            )

    columns = [(g, w) for g in ("right", "fair", "wrong") for w in (False, True)]
    columns.append(("failed", False))
    say("| |", *(f"{grade}{', warned' if warned else ''} |" for grade, warned in columns))
    say("|---" * (1 + len(columns)) + "|")
    for mode in modes:
        say(f"| {mode} |", *(f"{counts[mode, *column]} |" for column in columns))
    total = {column: sum(counts[mode, *column] for mode in modes) for column in columns}
    alarms = total["right", True] / max(1, total["right", True] + total["right", False])
    sys.exit(bool(total["wrong", False] or total["failed", False] or alarms >= _FALSE_ALARMS))


if __name__ == "__main__":
    main()
