"""Times a 2D plume against an LU solve at each contour node and BDF2 convolution quadrature.

Short trials at full size, with the first order, choose each contender's ranks and factorisation.
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import plume_job as job
import plume_tuning as tuning

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
CONTENDERS = ("fracfem", "each-node", "stepping")
TARGETS = {"each-node": 5, "stepping": 10}  # their time over fracfem's
TIGHT = 1e-9  # the accuracy of the run that errors are measured against
ACCURACIES = (1e-3, 1e-4, 1e-5, job.ERROR)  # of the whole field, which is more than is compared
TRIAL_NODES = 3  # on each rank; the first pays for the analysis, and the others give the pace
TRIAL_STEPS = 33  # two blocks of the history, after the first step
LONGEST = 240  # seconds of time stepping; a longer run is extrapolated
TIMED_STEPS = 400  # from which it is; every step costs the same
COARSE = 10_000  # unknowns, on which all the steps of such a run are taken, for its error
REPEATED_BELOW = 10  # seconds; a shorter run is noisy, and gets the median of three
HEAD = "| alpha | solver | ranks | work | seconds | error | ratio | target |\n" + "|---" * 8 + "|"
type Run = dict[str, Any]


def measured(*requests: Run) -> list[Run]:
    """Requests for the same number of ranks, which share one launch and its mesh."""
    ranks = str(requests[0]["ranks"])
    command = [
        BIN / "mpirun",
        "-n",
        ranks,
        sys.executable,
        "-m",
        "mpi4py",
        HERE / "plume_worker.py",
    ]
    done = subprocess.run([*command, json.dumps(requests)], stdout=subprocess.PIPE, check=True)
    lines = done.stdout.splitlines()[-len(requests) :]
    runs = [asked | json.loads(line) for asked, line in zip(requests, lines)]
    for run in runs:
        how = [str(run[key]) for key in ("who", "package", "ordering", "accuracy") if key in run]
        how += ["nodes dealt out"] * run.get("dealt", False) + ["projected"] * ("stop" in run)
        size = f"alpha = {run['alpha']:g}, {run['dofs']:,} unknowns, {ranks} rank(s)"
        print(f"  {', '.join(how)}; {size}: {run['seconds']:.2f} s", file=sys.stderr, flush=True)
    return runs


def fastest(base: Run, *choices: Run) -> Run:
    """The run of the fastest choice, with that choice under "choice"."""
    runs = []
    for ranks in sorted({choice["ranks"] for choice in choices}):
        runs += measured(*(base | c | {"choice": c} for c in choices if c["ranks"] == ranks))
    return min(runs, key=lambda run: run["seconds"])


class Bench:
    """Runs the contenders, and keeps what their trials chose."""

    def __init__(self, unknowns: int, ranks: list[int]) -> None:
        self.unknowns, self.ranks = unknowns, ranks
        self.chosen: dict[str, Run] = {}

    def request(self, who: str, alpha: float, **more: Any) -> Run:
        return {"who": who, "alpha": alpha, "unknowns": self.unknowns, "repeats": 1} | more

    def truth(self, alpha: float, **more: Any) -> Run:
        asked = self.request("fracfem", alpha, accuracy=TIGHT, **more) | self.chosen["fracfem"]
        return measured(asked)[0]

    def choose_ranks(self, alpha: float) -> None:
        asked = self.request("fracfem", alpha, accuracy=job.ERROR)
        self.chosen["fracfem"] = fastest(asked, *({"ranks": n} for n in self.ranks))["choice"]

    def fracfem(self, alpha: float, truth: Run) -> Run:
        """Like the baselines, it gets the loosest setting that reaches the error."""
        for accuracy in ACCURACIES:
            asked = self.request("fracfem", alpha, accuracy=accuracy) | self.chosen["fracfem"]
            (run,) = measured(asked)
            if job.error(run["values"], truth["values"]) <= job.ERROR:
                break
        if run["seconds"] < REPEATED_BELOW:
            (run,) = measured(asked | {"repeats": 3})
        return run | {"name": "fracfem", "work": f"accuracy {accuracy:g}"}

    def each_node(self, alpha: float) -> Run:
        windows, most = tuning.windows(alpha), max(self.ranks)
        asked = self.request("each_node", alpha, windows=windows)
        if "each-node" not in self.chosen:
            trial, dealt = asked | {"stop": TRIAL_NODES}, {"ranks": most, "dealt": most > 1}
            orderings = ("AMF", "Scotch", "PORD", "METIS")
            best = fastest(trial, *(dealt | {"ordering": name} for name in orderings))
            if most > 1:  # against one rank, and ranks that share each factorisation
                shared = [{"ranks": n, "ordering": best["ordering"]} for n in self.ranks]
                best = min(best, fastest(trial, *shared), key=lambda run: run["seconds"])
            self.chosen["each-node"] = best["choice"]
        (run,) = measured(asked | self.chosen["each-node"])
        work = f"{' + '.join(str(window.count) for window in windows)} nodes"
        work += ", dealt out" * run.get("dealt", False)
        return run | {"name": f"LU at each node (MUMPS, {run['ordering']})", "work": work}

    def stepping(self, alpha: float) -> Run:
        asked = self.request("stepping", alpha, steps=tuning.steps(alpha))
        if "stepping" not in self.chosen:
            choices = [(1, "SuperLU", "minimum degree"), (1, "SuperLU", "METIS")]
            choices += [(n, "MUMPS", name) for n in self.ranks for name in ("AMF", "METIS")]
            named = (dict(zip(("ranks", "package", "ordering"), choice)) for choice in choices)
            self.chosen["stepping"] = fastest(asked | {"stop": TRIAL_STEPS}, *named)["choice"]
        asked |= self.chosen["stepping"]
        (run,) = measured(asked | {"stop": TIMED_STEPS})
        work = f"{asked['steps']:,} steps"
        if run["seconds"] <= LONGEST:
            (run,) = measured(asked)
        else:
            coarse = {"unknowns": min(COARSE, self.unknowns)}
            (whole,) = measured(asked | coarse)
            run |= {"values": whole["values"], "truth": self.truth(alpha, **coarse)}
            work += f"; time extrapolated from {TIMED_STEPS}, error on {whole['dofs']:,} unknowns"
        name = f"BDF2 convolution quadrature ({run['package']}, {run['ordering']})"
        return run | {"name": name, "work": work}


def row(run: Run, truth: Run, own: Run, target: int | None = None) -> str:
    error = job.error(run["values"], run.get("truth", truth)["values"])
    ratio = run["seconds"] / own["seconds"]
    cells = [f"{run['alpha']:g}", run["name"], run["ranks"], run["work"], f"{run['seconds']:.1f}"]
    cells += [f"{error:.1e}" + ", **too large**" * (not error <= job.ERROR)]
    cells += [f"{ratio:.1f}x", f"{target}x" + ", **missed**" * (ratio < target)] if target else []
    return "| " + " | ".join(map(str, cells)) + " |" + " | |" * (not target)


def table(bench: Bench, alphas: list[float], only: list[str]) -> Iterator[str]:
    notes = []
    bench.choose_ranks(alphas[0])
    for alpha in alphas:
        truth = bench.truth(alpha)
        own = bench.fracfem(alpha, truth)
        if not notes:
            yield f"{own['dofs']:,} unknowns, {len(job.TIMES)} times\n\n{HEAD}"
        yield row(own, truth, own)
        for who, run in (("each-node", bench.each_node), ("stepping", bench.stepping)):
            if who in only:
                yield row(run(alpha), truth, own, TARGETS[who])
        apart = job.error(truth["values"], tuning.series(alpha))
        notes += [f"At alpha = {alpha:g} the mesh's own error, against a series, is {apart:.1e}."]
        notes += [f"fracfem warned: {text}" for text in own["warnings"] + truth["warnings"]]
    yield "\n" + "\n".join(notes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=int, default=200_000, help="10000 is a quick trial")
    parser.add_argument("--alpha", type=float, nargs="+", default=[1, 0.9], help="each up to 1")
    parser.add_argument(
        "--only", nargs="+", choices=CONTENDERS, default=CONTENDERS, help="fracfem always runs"
    )
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2], help="to choose among")
    args = parser.parse_args()
    for line in table(Bench(args.unknowns, args.ranks), args.alpha, args.only):
        print(line, flush=True)
