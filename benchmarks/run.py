"""`make bench`: times fracfem and its baselines, and writes the tables of docs/performance.md."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import work
from matplotlib.figure import Figure

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
NGSOLVE = BIN.parent / "ngsolve/bin/python"
NAMES = {
    "krylov": "fracfem",
    "each-node": "fracfem, a solve at each node",
    "by_hand": "FEniCSx by hand",
    "ngsolve": "NGSolve",
    "floor": "the floor",
    "l1": "L1 scheme",
    "quadrature": "convolution quadrature",
}
type Timing = dict[str, Any]


def time_of(who: str, job: str, h: float, cores: int = 1, **options: Any) -> Timing:
    asked = {"who": who, "job": job, "h": h, "cores": cores, "repeats": 3, "accuracy": 1e-8}
    asked |= options
    command = [BIN / "mpirun", "-n", str(cores), sys.executable, HERE / "worker.py"]
    if who == "ngsolve":
        asked["arrays"] = str(args.out / "mesh.npz")
        time_of("export", job, h, arrays=asked["arrays"])
        command = [NGSOLVE, HERE / "baseline_ngsolve.py"]
    # A second core serves as a rank or as NGSolve's thread; BLAS threads did not help anyone.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [*command, json.dumps(asked)], env=environment, stdout=subprocess.PIPE, check=True
    )
    result = asked | json.loads(done.stdout.splitlines()[-1])
    print(
        f"  {who} on {job}, h = {h:.3g}, {cores} core(s): {result['seconds']:.2f} s",
        file=sys.stderr,
    )
    return result


def error(result: Timing, truth: Timing) -> float:
    """The largest difference in the total or a probe, over the largest value of that output."""
    a, b = (np.reshape(r["values"], (-1, 1 + len(work.PROBES))) for r in (result, truth))
    return float((np.abs(a - b).max(axis=0) / np.abs(b).max(axis=0)).max())


def truth(job: str, h: float) -> Timing:
    return time_of("krylov", job, h, 2, accuracy=1e-11, repeats=1)


def fewest_nodes(job: str, start: int) -> int:
    """The smallest M, from `start`, with which the contour baselines reach 1e-8."""
    h = 0.125 if work.JOBS[job].box else 2**-4
    exact = truth(job, h)
    return next(
        M
        for M in range(start, 99)
        if error(time_of("by_hand", job, h, nodes=M, repeats=1), exact) <= 1e-8
    )


def better_cores(who: str, job: str, h: float, **options: Any) -> int:
    return min(
        (1, 2), key=lambda cores: time_of(who, job, h, cores, **options | {"repeats": 1})["seconds"]
    )


def row(job: str, result: Timing, own: Timing, target: str, exact: Timing | None = None) -> str:
    ratio = result["seconds"] / own["seconds"]
    speed = f"fracfem takes {1 / ratio:.2f}x" if result["who"] == "floor" else f"{ratio:.1f}x"
    cells = [job, NAMES[result["who"]], result["cores"], result["runs"], f"{result['seconds']:.1f}"]
    cells += [
        f"{error(result, exact):.0e}" if exact else "",
        "" if result is own else speed,
        target,
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


HEAD = "| job | solver | cores | runs | seconds | error | ratio | target |\n" + "|---" * 8 + "|"


def contours() -> Iterator[str]:
    h = 2.0**-args.level
    cores = {who: better_cores(who, "one", 2 * h, nodes=3) for who in ("by_hand", "ngsolve")}
    floor = min((time_of("floor", "one", h, n) for n in (1, 2)), key=lambda r: r["seconds"])
    yield f"{floor['dofs']:,} unknowns\n\n{HEAD}"
    jobs = {
        "one": (7, "6x", "3x", "2.5x"),
        "row": (7, "15x", "8x", ""),
        "many": (33, "20x", "6x", "8x"),
    }
    for job, (start, *targets) in jobs.items():
        exact, nodes, own = truth(job, h), fewest_nodes(job, start), time_of("krylov", job, h, 2)
        yield row(job, own, own, "", exact)
        for who, target in zip(cores, targets):
            yield row(job, time_of(who, job, h, cores[who], nodes=nodes), own, target, exact)
        yield row(job, floor, own, targets[2])


def stepping() -> Iterator[str]:
    h = 2.0 ** (1 - args.level)
    own, exact, coarse = (
        time_of("krylov", "many", h, 2, accuracy=1e-4),
        truth("many", h),
        truth("many", 2**-4),
    )
    yield f"{own['dofs']:,} unknowns\n\n{HEAD}\n{row('many', own, own, '', exact)}"
    runs = {}
    for who, steps in (("quadrature", 80), ("l1", 300)):  # the fewest steps that reach 1e-4
        while (
            error(run := time_of(who, "many", 2**-4, steps=steps, span=3.982, repeats=1), coarse)
            > 1e-4
        ):
            steps = int(1.1 * steps)
        runs[who] = time_of(who, "many", 2**-5, steps=steps, span=3.982, repeats=1)
    run = min(runs.values(), key=lambda r: r["seconds"])
    options = {"steps": run["steps"], "span": run["span"]}
    cores = better_cores(run["who"], "many", h, **options | {"steps": 8})
    yield row("many", time_of(run["who"], "many", h, cores, **options), own, "50x", exact)
    yield "\n" + "; ".join(
        f"{NAMES[w]}: {r['steps']} steps, {r['seconds']:.1f} s at h = 1/32" for w, r in runs.items()
    )


def scaling() -> Iterator[str]:
    h = 2.0**-args.level
    own, plain = time_of("mesh", "", h), time_of("plain-mesh", "", h, repeats=1)
    yield "| measure | first | second | ratio | target |\n|---|---|---|---|---|"

    def pair(name: str, a: Timing, b: Timing, key: str, target: str) -> str:
        unit = "s" if key == "seconds" else "GB"
        sizes = f"{a[key]:.2f} {unit} | {b[key]:.2f} {unit}"
        return f"| {name} | {sizes} | {a[key] / b[key]:.2f}x | {target} |"

    name = f"mesh: plain Gmsh ({plain['values'][0]:,} vertices), fracfem ({own['values'][0]:,})"
    yield pair(name, plain, own, "seconds", "at least 5x")
    for who, target in (("each-node", "at least 1.7x"), ("krylov", "at least 1x")):
        one, two = (time_of(who, "one", h, cores) for cores in (1, 2))
        yield pair(f"{NAMES[who]}: 1 rank, 2 ranks", one, two, "seconds", target)
    large, small = (
        time_of("krylov", "one", h * factor, repeats=n) for factor, n in ((0.52, 1), (1.68, 3))
    )
    name = f"{large['dofs']:,} and {small['dofs']:,} unknowns, 1 rank"
    yield pair(f"{name}: time", large, small, "seconds", "at most 20x")
    yield pair(f"{name}: memory", large, small, "gigabytes", "at most 13x; 6 GB")


def box() -> Iterator[str]:
    h, nodes = 2.0 ** (8 - args.level) / 40, fewest_nodes("box", 23)
    own = time_of("krylov", "box", h, 2)
    yield f"{own['dofs']:,} unknowns: {own['seconds']:.1f} s, {own['gigabytes']:.2f} GB"
    own, exact = time_of("krylov", "box", 2 * h, 2), truth("box", 2 * h)
    yield f"\n{own['dofs']:,} unknowns\n\n{HEAD}\n{row('box', own, own, '', exact)}"
    cores = better_cores("by_hand", "box", 2 * h, nodes=nodes, only=1)
    yield row("box", time_of("by_hand", "box", 2 * h, cores, nodes=nodes), own, "5x", exact)
    if args.level == 8 and os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") < 24e9:
        yield "\nAt full size, a node by hand needs more memory than this machine has."
        return
    node = time_of("by_hand", "box", h, 2, nodes=nodes, only=1, repeats=1)
    cost = f"{node['seconds']:.1f} s, {node['gigabytes']:.1f} GB"
    yield f"\nAt full size, by hand, 1 of {nodes + 1} nodes: {cost}"


def chart() -> Iterator[str]:
    h, figure = 2.0 ** (2 - args.level), Figure(figsize=(8, 4.5), layout="constrained")
    exact, axes = truth("many", h), figure.subplots()
    sweeps = {
        **dict.fromkeys(("krylov", "each-node"), ("accuracy", (1e-2, 1e-5, 1e-8))),
        **dict.fromkeys(("by_hand", "ngsolve"), ("nodes", (14, 24, 36))),
        **dict.fromkeys(("quadrature", "l1"), ("steps", (25, 60, 150))),
    }
    for who, (key, values) in sweeps.items():
        runs = [time_of(who, "many", h, 2, repeats=1, span=3.982, **{key: v}) for v in values]
        axes.loglog(
            [r["seconds"] for r in runs], [error(r, exact) for r in runs], "o-", label=NAMES[who]
        )
    axes.axvline(
        time_of("floor", "many", h, 2)["seconds"], color="grey", linestyle=":", label="the floor"
    )
    axes.set(
        xlabel="seconds",
        ylabel="relative time error",
        title=f"100 times, {exact['dofs']:,} unknowns",
    )
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(args.out / "error_against_time.png", dpi=100)
    yield "See error_against_time.png."


def script(name: str, *options: str) -> str:
    return subprocess.run(
        [sys.executable, HERE / name, *options], stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def features() -> Iterator[str]:
    yield script("features.py")


def fits() -> Iterator[str]:
    yield script("fits.py")


def adepy() -> Iterator[str]:
    yield script("against_adepy.py")


def pycaputo() -> Iterator[str]:
    yield script("against_pycaputo.py")


def plume() -> Iterator[str]:
    unknowns = max(10_000, round(200_000 * 4.0 ** (args.level - 8)))  # cell Peclet stays below 1
    command = [sys.executable, HERE / "plume.py", "--unknowns", str(unknowns)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield from (line.rstrip("\n") for line in process.stdout)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)


def allen_cahn() -> Iterator[str]:
    unknowns = max(5000, round(50_000 * 4.0 ** (args.level - 8)))  # fewer miss the phases' borders
    yield script("allen_cahn.py", "--unknowns", str(unknowns), "--out", str(args.out))


PARTS = {
    part.__name__: part
    for part in (
        contours,
        stepping,
        scaling,
        chart,
        features,
        fits,
        adepy,
        pycaputo,
        plume,
        allen_cahn,
        box,
    )
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; else all")
parser.add_argument("--level", type=int, default=8, help="h = 2^-level; 6 is a quick trial")
parser.add_argument("--out", type=Path, default=Path("output"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
with (args.out / "benchmarks.md").open("w") as report:
    for name in args.parts or PARTS:
        for stream in (sys.stdout, report):
            print(f"\n## {name}\n", file=stream)
        for line in PARTS[name]():
            for stream in (sys.stdout, report):
                print(line, file=stream, flush=True)
