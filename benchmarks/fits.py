"""Times five fits as whole commands, a warm 1D solve, and Oude Korendijk beside TTim.

Each is run once untimed, which fills both programs' caches of compiled code.
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

import argparse
import json
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import work
from scipy import special

import fracfem as ff

HERE = Path(__file__).resolve().parent
DEMOS = HERE.parent / "demos"
FIELD_DATA = runpy.run_path(str(DEMOS / "field_data.py"))
# MPI's variables in this process would make a command take itself for one of its ranks.
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "PMI_"))}
type Jobs = dict[str, tuple[Path, dict[str, np.ndarray], str]]  # the problem, data and what varies

T, S, Q, BORE = 0.4, 2e-4, 0.6, 0.1  # of the well in the plane, in metres and minutes
ANGLES = np.arange(8) * np.pi / 4
WELL_IN_A_PLANE = f"""
[domain]
shape = "polygon"
vertices = [[-6000, -6000], [6000, -6000], [6000, 6000], [-6000, 6000]]
holes = [{(BORE * np.c_[np.cos(ANGLES), np.sin(ANGLES)]).round(9).tolist()}]

[mesh]
h = 1500
degree = 2

[equation]
alpha = 1
diffusivity = "T / S"

[boundary]
hole1 = {{ flux = "-{Q / (16 * BORE * np.sin(np.pi / 8))} / S" }}
default = {{ value = 0 }}

[output]
probes = [[30, 0], [90, 0]]

[parameters]
T = 0.05
S = 1e-3
"""

SAND_COLUMN = """
[domain]
shape = "interval"
min = 0
max = 30

[mesh]
tolerance = 1e-5

[equation]
alpha = 1
velocity = ["v"]
diffusivity = "D"

[boundary]
left = { total_flux = "v" }
right = { flux = 0 }

[output]
probes = [[11]]

[parameters]
v = 2
D = 0.5
"""


def breakthrough(path: Path) -> dict[str, np.ndarray]:
    t, concentration = np.loadtxt(path, delimiter=",", skiprows=1).T
    return {"t": t, "probe1": concentration}


def theis() -> dict[str, np.ndarray]:
    t = np.geomspace(0.5, 800, 15)
    near, far = (-Q / (4 * np.pi * T) * special.exp1(r**2 * S / (4 * T * t)) for r in (30, 90))
    return {"t": t, "probe1": near, "probe2": far}


def output_of(*command: object) -> dict[str, Any]:
    done = subprocess.run(list(map(str, command)), env=ENVIRONMENT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def fit_command(problem: Path, data: Path, vary: str) -> list[float]:
    found = output_of(
        sys.executable, "-m", "fracfem", "fit", problem, data, "--vary", vary, "--json"
    )
    return list(found["parameters"].values())


def warmed(run: Callable[[], Any], repeats: int) -> dict[str, Any]:
    run()
    return work.timed(run, repeats)


def row(job: str, timing: dict[str, Any], target: str = "") -> str:
    values = ", ".join(f"{value:.5g}" for value in timing["values"])
    return f"| {job} | {timing['seconds']:.3g} | {target} | {values} |"


def wells(folder: Path) -> Jobs:
    (plane := folder / "plane.toml").write_text(WELL_IN_A_PLANE)
    return {
        "Oude Korendijk": (DEMOS / "oude_korendijk.toml", FIELD_DATA["oude_korendijk"](), "k,Ss"),
        "slug test": (DEMOS / "slug_test.toml", FIELD_DATA["slug_test"](), "k,Ss"),
        f"a well in a plane (T = {T}, S = {S})": (plane, theis(), "T,S"),
    }


def columns(folder: Path) -> Jobs:
    (column := folder / "sand.toml").write_text(SAND_COLUMN)
    tritium = breakthrough(DEMOS / "data/cxtfit_tritium_glendale.csv")
    return {
        "tritium column": (DEMOS / "tritium.toml", tritium, "D,beta,omega"),
        "sand column": (column, breakthrough(HERE / "data/cxtfit_sand_11cm.csv"), "v,D"),
    }


def commands(jobs: Jobs, folder: Path, repeats: int) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, (problem, data, vary) in jobs.items():
        path, rows = folder / "data.csv", np.transpose(list(data.values()))
        np.savetxt(path, rows, "%.10g", ",", header=",".join(data), comments="")
        yield name, warmed(partial(fit_command, problem, path, vary), repeats)


def slab() -> float:
    """The error in the total of a slab that releases its load, solved to 1e-8."""
    problem = ff.Problem(
        ff.interval(0, 1), alpha=0.5, initial=1, boundary={"default": {"value": 0}}
    )
    times, k = np.geomspace(0.01, 1, 20), np.pi * np.arange(1, 2000, 2)
    total = ff.solve(problem, times, probes=[[0.5]], tolerance=1e-8).total
    return np.abs(total - special.erfcx(np.outer(np.sqrt(times), k**2)) @ (8 / k**2)).max()


def warm_fit() -> list[float]:
    problem, options = ff.read_problem(DEMOS / "oude_korendijk.toml")
    fit = ff.fit(problem, FIELD_DATA["oude_korendijk"](), "k,Ss", **options)
    return list(fit.parameters.values())


def table(ttim: Path, repeats: int) -> Iterator[str]:
    yield "| job | seconds | target | result |\n|---|---|---|---|"
    whole = {}
    with tempfile.TemporaryDirectory() as folder:
        for jobs, target in ((wells, "under 10"), (columns, "under 15")):
            for name, timing in commands(jobs(Path(folder)), Path(folder), repeats):
                whole[name] = timing
                yield row(f"{name}, whole command", timing, target)
    yield row("1D solve to 1e-8, warm (its error)", warmed(slab, 3 * repeats), "under 0.1")
    yield row("Oude Korendijk, warm", warm := warmed(warm_fit, repeats))
    if not ttim.exists():
        yield f"\nTTim was not timed, as {ttim} is missing; see --ttim."
        return
    script = HERE / "baseline_ttim.py"
    theirs = output_of(ttim, script, repeats)
    cold = work.timed(lambda: output_of(ttim, script, 0)["values"], repeats)
    pairs = {"whole command": (cold, whole["Oude Korendijk"]), "warm": (theirs, warm)}
    for name, (timing, own) in pairs.items():
        ratio = f"over 1x ours; is {timing['seconds'] / own['seconds']:.2f}x"
        yield row(f"Oude Korendijk by TTim {theirs['version']}, {name}", timing, ratio)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(sys.executable).parents[1] / "ttim/bin/python"
    parser.add_argument("--ttim", type=Path, default=default, help="a Python that has ttim")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing; the median counts")
    args = parser.parse_args()
    for line in table(args.ttim, args.repeats):
        print(line, flush=True)
