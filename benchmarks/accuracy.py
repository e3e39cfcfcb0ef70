"""The tables of docs/verification.md: accuracy.py [published] [worked] [tolerances] [coverage]"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import known
import numpy as np
import references

import fracfem as ff


def published() -> None:
    print("| benchmark | reference | fracfem | difference |\n|---|---|---|---|")
    for name, case in references.PUBLISHED.items():
        own = case.solve()
        print(f"| {name} | {case.value:.10g} | {own:.10g} | {abs(own - case.value):.0e} |")


def worked() -> None:
    print("| problem | unknowns | finer | total | probes | fluxes |\n" + "|---" * 6 + "|")
    for name in ("tablet", "aquifer", "bracket"):
        with tempfile.TemporaryDirectory() as folder:
            coarse, fine, differences = references.against_finer(name, Path(folder))
        print(f"| {name} | {coarse:,} | {fine:,} |", *(f"{d:.0e} |" for d in differences))


def tolerances() -> None:
    names = "problem | α | times | tolerance | error | estimate / error | degree | unknowns"
    print(f"| {names} | seconds |")
    print("|---" * 9 + "|")
    for name, case in known.CASES.items():
        start = time.perf_counter()
        solution = ff.solve(case.known[0], case.times, tolerance=case.tolerance)
        seconds, errors = time.perf_counter() - start, known.true_errors(case, solution)
        # Below this the true error is itself only rounding.
        ratios = [
            f"{e / true:.1f}" if true > 1e-12 else "-"
            for e, true in zip(solution.error_estimate, errors)
        ]
        cells = [
            name,
            case.known[0].alpha,
            ", ".join(f"{t:g}" for t in case.times),
            f"{case.tolerance:.0e}",
        ]
        cells += [
            f"{errors.max():.1e}",
            ", ".join(ratios),
            solution.degree,
            solution.dofs,
            f"{seconds:.1f}",
        ]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def coverage(count: int = 200) -> None:
    """Noisy copies of a slab's release curve, which comes from its closed-form transform."""
    truth, times = {"alpha": 0.65, "diffusivity": 0.08}, np.geomspace(0.02, 50, 25)

    def transform(_: None, z: complex) -> complex:
        k = np.sqrt(z ** truth["alpha"] / truth["diffusivity"]) / 2
        return 0.1 * (1 - np.tanh(k) / k) / z

    clean = np.array([known.talbot(transform)(None, t) for t in times])
    boundary = {"left": ff.Dirichlet(0), "right": ff.Dirichlet(0), **known.SEALED}
    problem = ff.Problem(ff.rectangle([0, 0], [1, 0.1]), alpha=0.5, initial=1, boundary=boundary)
    held = dict.fromkeys(truth, 0)
    for seed in range(count):
        data = {
            "t": times,
            "total": clean + 1e-3 * np.random.default_rng(seed).normal(size=len(times)),
        }
        fit = ff.fit(problem, data, list(truth), h=0.1, degree=4)
        for name, (low, high) in fit.intervals.items():
            if low <= truth[name] <= high:
                held[name] += 1
    print("; ".join(f"{name}: {n} of {count} intervals hold the truth" for name, n in held.items()))


warnings.simplefilter("error", ff.AccuracyWarning)
PARTS = {part.__name__: part for part in (published, worked, tolerances, coverage)}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
    print()
