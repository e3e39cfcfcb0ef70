"""The parts of `make bench` that time fracfem against its first release and against baselines."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from timings import ACCURACY, Bench, Timing, error, errors, head, row, seconds

JOBS = {"one": "one time", "many": "100 times"}
SMALL = 2**-4  # the h on which the baselines are tuned
POLES, MOST_STEPS = [1, 1.5, 2.5, 4, 6, 10, 15, 25, 40, 60], 40
SPAN = 3.982  # convolution quadrature starts afresh five times in three decades


def release(bench: Bench) -> Iterator[str]:
    """Side by side with release 1.0.0."""
    yield head("job", "unknowns", "ranks", "1.0.0", "complex build", "real build", "errors")
    h, scale = bench.h, 2.0 ** (8 - bench.level)
    jobs = [(name, job, h, cores) for job, name in JOBS.items() for cores in (1, 2)]
    jobs += [(JOBS["many"], "many", size, 1) for size in (4 * h, 16 * h)]
    jobs += [("a cube, 20 times", "box", scale / 40, cores) for cores in (1, 2)]
    jobs += [("α = 0.98, six loads", "loads", 0.02 * scale, 1)]
    jobs += [(name, name, 0, 1) for name in ("quenched square", "step, classical")]
    for name, job, size, cores in jobs:
        old, *new = runs = [
            bench.time("fracfem", job, size, build, cores)
            for build in ("release", "complex", "real")
        ]
        found = [run["error"] if not size else error(run, bench.truth(job, size)) for run in runs]
        yield row(
            name,
            f"{new[0]['dofs']:,}",
            cores,
            f"{seconds(old)} s",
            *(f"{seconds(run)} s, {old['seconds'] / run['seconds']:.1f}×" for run in new),
            ", ".join(f"{e:.0e}" for e in found),
        )


def _least(run: Callable[[int], Timing], start: int, truth: Timing, aim: float) -> Timing:
    """The first run, with ever more steps or nodes, that reaches the aim."""
    count = start
    while error(result := run(count), truth) > aim:
        if count > 10 * start:
            raise RuntimeError(f"{result['who']} does not converge to fracfem's answer")
        count += max(1, count // 20)
    return result


def _lanczos(bench: Bench, who: str, job: str, h: float, cores: int, **options: str) -> Timing:
    """With the pole that needs the fewest steps on a small mesh."""
    sweep = {"poles": POLES, "steps": MOST_STEPS, "each_step": True, "repeats": 1}
    trial = bench.time("with_lanczos", job, SMALL, "real", solver="mumps", **sweep)
    reached = errors(trial, bench.truth(job, SMALL)).reshape(len(POLES), -1) <= ACCURACY
    steps = np.where(reached.any(axis=1), reached.argmax(axis=1) + 1, MOST_STEPS)
    build = "ngsolve" if who == "ngsolve" else "real"
    run = partial(bench.time, who, job, h, build, cores, poles=[POLES[steps.argmin()]], **options)
    return _least(lambda count: run(steps=count), int(steps.min()), bench.truth(job, h), ACCURACY)


def _at_each_node(bench: Bench, job: str, h: float, cores: int) -> Timing:
    """With the fewest nodes that do on a small mesh."""
    trial = partial(bench.time, "each_node", job, SMALL, repeats=1)
    start = _least(
        lambda count: trial(nodes=count),
        7 if job == "one" else 33,
        bench.truth(job, SMALL),
        ACCURACY,
    )["nodes"]
    run = partial(bench.time, "each_node", job, h, cores=cores)
    return _least(lambda count: run(nodes=count), start, bench.truth(job, h), ACCURACY)


def contenders(bench: Bench, job: str, h: float) -> dict[str, Timing]:
    """A small job is quickest on one core, and a large one on two."""
    cores = 2 if h < 2**-5 else 1
    found = {
        "fracfem, real build": bench.time("fracfem", job, h, "real", cores),
        "fracfem, complex build": bench.time("fracfem", job, h, "complex", cores),
        "Lanczos by hand, MUMPS": _lanczos(bench, "with_lanczos", job, h, cores, solver="mumps"),
        "Lanczos in NGSolve": _lanczos(bench, "ngsolve", job, h, cores),
        "LDLᵀ at each node, by hand": _at_each_node(bench, job, h, cores),
        "LDLᵀ at each node, by `EachNode`": bench.time(
            "fracfem", job, h, cores=cores, each_node=True
        ),
    }
    if cores == 2:  # a small mesh has no levels
        own = _lanczos(bench, "with_lanczos", job, h, cores, solver="multigrid")
        found["Lanczos by hand, multigrid"] = own
    return found


def baselines(bench: Bench) -> Iterator[str]:
    """Seconds, and the error, of each contender on three meshes."""
    sizes = [(job, bench.h * factor) for job in JOBS for factor in (16, 4, 1)]
    columns = [(contenders(bench, *size), bench.truth(*size)) for size in sizes]
    yield head("", *(f"{JOBS[job]}, {bench.truth(job, h)['dofs']:,}" for job, h in sizes))
    for name in columns[-1][0]:
        cells = (
            f"{seconds(runs[name])} ({error(runs[name], truth):.0e})" if name in runs else ""
            for runs, truth in columns
        )
        yield row(name, *cells)


def poisson(bench: Bench) -> Iterator[str]:
    """One Poisson solve in real arithmetic, and how many of them fracfem takes."""
    yield head(
        "Poisson solver", "seconds", "error", *(f"{name}, in such solves" for name in JOBS.values())
    )
    own = [bench.time("fracfem", job, bench.h, "real", 2) for job in JOBS]
    run = partial(bench.time, "poisson", "one", bench.h, "real", 2)
    exact = run(solver="mumps")
    for solver, name in (
        ("multigrid", "CG with geometric multigrid"),
        ("gamg", "CG with algebraic multigrid"),
        ("mumps", "MUMPS Cholesky"),
    ):
        result = run(solver=solver)
        ratios = (f"{job['seconds'] / result['seconds']:.1f}" for job in own)
        found = "" if result is exact else f"{error(result, exact):.0e}"
        yield row(name, seconds(result), found, *ratios)


def meshing(bench: Bench) -> Iterator[str]:
    yield head("mesh", "vertices", "1 rank", "2 ranks")
    for who, name in (("mesh", "fracfem"), ("refined_mesh", "coarse Gmsh, refined by DOLFINx")):
        runs = [bench.time(who, "one", bench.h, "real", cores) for cores in (1, 2)]
        yield row(name, f"{runs[0]['values'][0]:,}", *(f"{seconds(run)} s" for run in runs))


def stepping(bench: Bench) -> Iterator[str]:
    """100 times to 1e-4."""
    h, aim = 2 * bench.h, 1e-4
    own, truth = bench.time("fracfem", "many", h, "real", 2, accuracy=aim), bench.truth("many", h)
    trial = partial(bench.time, "quadrature", "many", SMALL, "real", span=SPAN, repeats=1)
    start = _least(lambda count: trial(steps=count), 80, bench.truth("many", SMALL), aim)["steps"]
    run = partial(bench.time, "quadrature", "many", h, "real", 2, span=SPAN)
    theirs = _least(lambda count: run(steps=count), start, truth, aim)
    yield head(f"{own['dofs']:,} unknowns", "seconds", "error")
    for name, result in (("fracfem", own), (f"BDF2, 5 × {theirs['steps']} steps", theirs)):
        yield row(name, seconds(result), f"{error(result, truth):.0e}")


def chart(bench: Bench) -> Iterator[str]:
    h, figure = 4 * bench.h, Figure(figsize=(8, 4.2), layout="constrained")
    truth, axes, tuned = bench.truth("many", h), figure.subplots(), contenders(bench, "many", h)
    tuned["BDF2 convolution quadrature"] = {"who": "quadrature", "build": "real", "steps": 150}
    tuned["L1 on graded steps"] = {"who": "l1", "build": "real", "steps": 150}
    for name, best in tuned.items():
        options = {key: best[key] for key in ("poles", "solver", "each_node") if key in best}
        options |= {"span": SPAN} if best["who"] == "quadrature" else {}
        key = next(key for key in ("steps", "nodes", "accuracy") if key in best)
        values = [1e-2, 1e-5] if key == "accuracy" else [best[key] // 3, 2 * best[key] // 3]
        run = partial(bench.time, best["who"], "many", h, best["build"], 2, **options)
        runs = [run(**{key: value}) for value in (*values, best[key])]
        times, found = [r["seconds"] for r in runs], [error(r, truth) for r in runs]
        axes.loglog(times, found, "o-", label=name.replace("`", ""))
    axes.set(xlabel="seconds", ylabel="relative time error")
    axes.set_title(f"100 times, {truth['dofs']:,} unknowns, two cores")
    axes.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(bench.out / "error_against_time.png", dpi=100)
    yield "See error_against_time.png."
