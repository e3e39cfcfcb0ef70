"""Times an Allen-Cahn problem against the L1 scheme and BDF2 convolution quadrature.

Every run starts from a finished mesh with its forms compiled, on one core, and is timed in CPU
seconds. Its error is the relative L2 distance at the final time from a tight run of fracfem on the
same mesh. A first table shows on a small mesh that the baselines converge to that same answer.
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

import argparse
import math
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import allen_cahn_job as job
import baseline_allen_cahn as baselines
import numpy as np
from baseline_allen_cahn import Tuning
from matplotlib.figure import Figure

# The small mesh is coarse on purpose, and only the error in time is compared.
warnings.filterwarnings("ignore", "the mesh is too coarse")

LOOSE, STRICT = 1e-4, 1e-8  # the errors at which the seconds are compared
TARGETS = {LOOSE: 1, STRICT: 20}  # a baseline's time over fracfem's
TIGHT = 1e-11  # the accuracy of the run that errors are measured against
ACCURACIES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)  # until STRICT is reached
BETWEEN = (5, 2)  # multiples of the first accuracy that reaches an error, which are tried too
MARGIN = 1.02  # on the steps that a baseline's rate predicts, so that the search ends soon
REPEATED_BELOW = 10  # seconds; a shorter run is noisy, and gets the median of three
SMALL = 3000  # unknowns, for compiling the forms and for checking the rates
CHECKED_STEPS = (400, 800, 1600, 3200)
LONGER, LONGER_ACCURACY = 10, 1e-7  # the factor on the final time, which is also the target


@dataclass(frozen=True)
class Scheme:
    name: str
    march: Callable[[baselines.Forms, int, Tuning, float], np.ndarray]
    rate: float  # the error falls as steps^-rate
    swept: tuple[int, ...]  # numbers of steps; the last is the base of the extrapolation
    loose: Tuning  # for errors down to LOOSE
    strict: Tuning  # for smaller ones


# The tunings were the best at 50,000 unknowns among 2 to 4 points, reductions of 0.03 to 0.3,
# SuperLU (two to four times as slow), several tolerances, and gradings of 1 to 2.3. All take
# about one Newton iteration in a step. With two points, what that iteration leaves cancels a part
# of the scheme's own error. The baselines keep that luck, which does not last to small errors.
SCHEMES = (
    Scheme(
        "BDF2 convolution quadrature",
        baselines.bdf2,
        rate=baselines.BDF2_ORDER,
        swept=(60, 120, 1000, 2500, 6000),
        loose=Tuning(tolerance=15, points=2, reduction=0.1),
        strict=Tuning(tolerance=1, points=4, reduction=0.1),
    ),
    Scheme(
        "L1 on graded steps",
        baselines.l1,
        rate=baselines.L1_ORDER,
        swept=(100, 400, 4000),
        loose=Tuning(tolerance=15, points=2, reduction=0.3, grading=1.5),
        strict=Tuning(tolerance=15, points=3, reduction=0.1, grading=1.5),
    ),
)
CONVERGED = Tuning(tolerance=1e-3, points=4, reduction=0.01, grading=(2 - job.ALPHA) / job.ALPHA)


@dataclass(frozen=True)
class Run:
    setting: float  # fracfem's accuracy, or a baseline's number of steps
    seconds: float
    error: float
    again: Callable[[], "Run"] | None  # None if the run is extrapolated

    def steadied(self) -> "Run":
        if self.again is None or self.seconds > REPEATED_BELOW:
            return self
        seconds = [self.seconds, self.again().seconds, self.again().seconds]
        return replace(self, seconds=float(np.median(seconds)))


class Bench:
    """One mesh, with the answer that errors are measured against."""

    def __init__(self, unknowns: int) -> None:
        self.grid = job.grid_of(unknowns)
        self.forms, self.truth = baselines.Forms(self.grid.mesh), job.solved(self.grid, TIGHT)
        self._mass = baselines.assembled(self.forms.mass)

    def error(self, u: np.ndarray) -> float:
        gap, size = (v @ (self._mass @ v) for v in (u - self.truth, self.truth))
        return math.sqrt(gap / size)

    def _timed(self, name: str, setting: float, solve: Callable[[], np.ndarray]) -> Run:
        start = time.process_time()
        u = solve()
        seconds, error = time.process_time() - start, self.error(u)
        print(f"  {name}, {setting:g}: {seconds:.2f} s, error {error:.2e}", file=sys.stderr)
        return Run(setting, seconds, error, lambda: self._timed(name, setting, solve))

    def fracfem(self, accuracy: float) -> Run:
        return self._timed("fracfem", accuracy, lambda: job.solved(self.grid, accuracy))

    def baseline(self, scheme: Scheme, steps: int, tuning: Tuning) -> Run:
        arguments = self.forms, steps, tuning, job.FINAL_TIME
        return self._timed(scheme.name, steps, lambda: scheme.march(*arguments))


type Sweep = tuple[list[Run], dict[float, Run]]  # all the runs, and the one for each target's error


def own_sweep(bench: Bench) -> Sweep:
    """Like the baselines, fracfem gets the loosest setting that reaches each error."""
    runs, chosen = [], {}
    for accuracy in ACCURACIES:
        runs.append(run := bench.fracfem(accuracy))
        for error in (e for e in TARGETS if e not in chosen and run.error <= e):
            looser = (bench.fracfem(factor * accuracy) for factor in BETWEEN)
            chosen[error] = next((r for r in looser if r.error <= error), run).steadied()
        if STRICT in chosen:
            return runs, chosen
    sys.exit(f"fracfem does not reach an error of {STRICT:g}")


def baseline_sweep(bench: Bench, scheme: Scheme) -> Sweep:
    """The steps for LOOSE are searched from below. Those for STRICT would take minutes or more.

    They follow from the longest run, the rate and the cost of a step, which is taken not to
    grow with their number, although the history needs more exponentials.
    """

    def needed(run: Run, error: float) -> float:
        return run.setting * (run.error / error) ** (1 / scheme.rate)

    runs: list[Run] = []
    for steps in scheme.swept:
        beyond = bool(runs) and steps > needed(runs[-1], LOOSE)
        runs.append(bench.baseline(scheme, steps, scheme.strict if beyond else scheme.loose))
    loose = next((run for run in reversed(runs) if run.error > LOOSE), runs[0])
    while loose.error > LOOSE:
        loose = bench.baseline(scheme, math.ceil(MARGIN * needed(loose, LOOSE)), scheme.loose)
    steps, last = math.ceil(needed(runs[-1], STRICT)), runs[-1]
    strict = Run(steps, last.seconds * steps / last.setting, STRICT, None)
    return runs, {LOOSE: loose.steadied(), STRICT: strict}


def head(*names: str) -> str:
    return f"{row(*names)}\n{'|---' * len(names)}|"


def row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def rates() -> Iterator[str]:
    """If the discrete problems differed, the errors would stop falling."""
    bench = Bench(SMALL)
    yield f"Errors with Newton's method converged, {len(bench.truth):,} unknowns\n"
    counts = (f"{steps:,} steps" for steps in CHECKED_STEPS)
    yield head("solver", *counts, "last rate", "in theory", "Richardson's limit")
    for scheme in SCHEMES:
        answers = [scheme.march(bench.forms, n, CONVERGED, job.FINAL_TIME) for n in CHECKED_STEPS]
        errors = [bench.error(u) for u in answers]
        limit = answers[-1] + (answers[-1] - answers[-2]) / (2**scheme.rate - 1)
        rate = f"{math.log2(errors[-2] / errors[-1]):.2f}", f"{scheme.rate:.2f}"
        yield row(scheme.name, *(f"{e:.1e}" for e in errors), *rate, f"{bench.error(limit):.1e}")


def cost(unknowns: int, final_time: float) -> tuple[float, float]:
    """fracfem's seconds, and the process's peak memory in GB, with its imports and meshing."""
    job.solved(job.grid_of(SMALL), ACCURACIES[0])  # compiles the forms
    grid, start = job.grid_of(unknowns), time.process_time()
    job.solved(grid, LONGER_ACCURACY, final_time)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def final_times(unknowns: int) -> Iterator[str]:
    """Each run has a new process. That inherits its parent's peak memory, so they come first."""
    times, fresh = (job.FINAL_TIME, LONGER * job.FINAL_TIME), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        short, long = (pool.submit(cost, unknowns, t).result() for t in times)
    names = (f"to t = {t:g}" for t in times)
    yield head(f"fracfem, accuracy {LONGER_ACCURACY:g}", *names, "ratio", "target")
    ratio = long[0] / short[0]
    verdict = f"at most {LONGER}x: {'met' if ratio <= LONGER else 'missed'}"
    yield row("CPU seconds", f"{short[0]:.1f}", f"{long[0]:.1f}", f"{ratio:.2f}x", verdict)
    yield row("peak GB", f"{short[1]:.2f}", f"{long[1]:.2f}", f"{long[1] / short[1]:.2f}x", "")


def comparison(sweeps: dict[str, Sweep]) -> Iterator[str]:
    yield head("error", "solver", "work", "CPU seconds", "error reached", "ratio", "target")
    for error, target in TARGETS.items():
        own = sweeps["fracfem"][1][error]
        for name, (_, chosen) in sweeps.items():
            run = chosen[error]
            ratio = run.seconds / own.seconds
            work = f"{run.setting:,} steps"
            verdict = f"{ratio:.2f}x", f"{target}x: {'met' if ratio >= target else 'missed'}"
            if run is own:
                work, verdict = f"accuracy {run.setting:.0e}", ("", "")
            reached = f"{run.error:.1e}" if run.again else "extrapolated"
            yield row(f"{error:.0e}", name, work, f"{run.seconds:.1f}", reached, *verdict)


def draw(sweeps: dict[str, Sweep], unknowns: int, path: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for error in TARGETS:
        axes.axhline(error, color="lightgrey", linewidth=1)
    for name, (runs, chosen) in sweeps.items():
        by_setting = {run.setting: run for run in (*runs, *chosen.values()) if run.again}
        measured = [by_setting[key] for key in sorted(by_setting)]
        points = np.array([(run.seconds, run.error) for run in measured])
        (line,) = axes.loglog(*points.T, "o-", label=name)
        if not chosen[STRICT].again:
            onward = np.array([points[-1], (chosen[STRICT].seconds, STRICT)])
            axes.loglog(*onward.T, "o--", color=line.get_color(), markerfacecolor="none")
    axes.plot([], [], "o--", color="grey", markerfacecolor="none", label="extrapolated")
    axes.set(
        xlabel="CPU seconds",
        ylabel=f"relative time error at t = {job.FINAL_TIME:g}",
        title=f"Allen–Cahn on the L-shape, α = {job.ALPHA:g}, {unknowns:,} unknowns",
    )
    axes.legend(loc="upper right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def report(unknowns: int, out: Path) -> Iterator[str]:
    longer = list(final_times(unknowns))
    yield from rates()
    bench = Bench(unknowns)
    sweeps = {"fracfem": own_sweep(bench)} | {s.name: baseline_sweep(bench, s) for s in SCHEMES}
    yield f"\n{len(bench.truth):,} unknowns\n"
    yield from comparison(sweeps)
    yield ""
    yield from longer
    draw(sweeps, len(bench.truth), out / "allen_cahn.png")
    yield "\nSee allen_cahn.png."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--unknowns", type=int, default=50_000, help="5000 is a quick trial")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the picture's folder")
    args = parser.parse_args()
    for line in report(args.unknowns, args.out):
        print(line, flush=True)
