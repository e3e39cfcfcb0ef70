"""Compares fracfem with pycaputo on a Fisher-KPP front, D^alpha u = u_xx + 3 u (1 - u).

    python -m venv .venv/pycaputo && .venv/pycaputo/bin/python -m pip install pycaputo
    python benchmarks/against_pycaputo.py [--pycaputo PYTHON]

pycaputo solves ordinary differential equations, so it gets the method of lines: collocation by
cosines, which shares nothing with fracfem's finite elements. Its implicit trapezoidal rule is of
second order on graded steps, so each doubling of the steps should quarter its distance from
fracfem. The script exits with 1 if that fails, or if the limit of its answers is not fracfem's.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import fracfem as ff

ALPHA, GROWTH, LENGTH = 0.7, 3.0, 10.0  # both ends are sealed, and u(x, 0) = exp(-x^2) / 2
FINAL_TIME = 2.0  # u then falls from 0.93 to 0.59 along the interval
INTERVALS = 64  # between collocation points; 96 change the answer only by rounding
STEPS = (100, 200, 400, 800, 1600, 3200)
GRADING = 2.0  # t_n = T (n / N)^2 keeps the second order, although u - u0 starts as t^alpha
TOLERANCE = 1e-9  # fracfem's, far below pycaputo's error
LOWEST_RATE = 1.9  # of the theoretical 2
LARGEST_GAP = 1e-8  # to pycaputo's limit, which is itself only an estimate

# Reads the problem, and prints u at the collocation points at the final time, and the seconds.
_MARCH = """
import json, sys, time
import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve

alpha, growth, x, final_time, steps, grading = json.load(sys.stdin)
start, x = time.process_time(), np.array(x)
waves = np.pi * np.arange(len(x)) / x[-1]
cosines = np.cos(np.outer(x, waves))
laplacian = (cosines * -waves**2) @ np.linalg.inv(cosines)
control = make_graded_controller(0.0, final_time, nsteps=steps, r=grading)
method = Trapezoidal(
    ds=(CaputoDerivative(alpha),) * len(x),
    control=control,
    source=lambda t, u: laplacian @ u + growth * u * (1 - u),
    source_jac=lambda t, u: laplacian + np.diag(growth * (1 - 2 * u)),
    y0=(np.exp(-x**2) / 2,),
)
*_, last = evolve(method, dtinit=control.dtinit)
if abs(last.t - final_time) > 1e-10:
    sys.exit(f"pycaputo stopped at t = {last.t}")
print(json.dumps([last.y.tolist(), time.process_time() - start]))
"""


def theirs(python: Path, x: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """pycaputo's u at the final time, and its seconds on one core."""
    request = json.dumps([ALPHA, GROWTH, x.tolist(), FINAL_TIME, steps, GRADING])
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [str(python), "-O", "-c", _MARCH]  # -O turns off pycaputo's checks of each step
    answer = subprocess.check_output(command, input=request, text=True, env=environment)
    values, seconds = json.loads(answer)
    return np.array(values), seconds


def ours(x: np.ndarray) -> tuple[np.ndarray, float]:
    """fracfem's u at the final time, and its seconds, which include the choice of a mesh."""
    problem = ff.Problem(
        ff.interval(0, LENGTH),
        alpha=ALPHA,
        form="caputo",
        initial="exp(-x^2) / 2",
        source=f"{GROWTH} * u * (1 - u)",
        boundary={"default": ff.Neumann(0)},
    )
    start = time.process_time()
    solution = ff.solve(problem, [FINAL_TIME], probes=x[:, None], tolerance=TOLERANCE)
    return solution.probes[0], time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(sys.executable).parents[1] / "pycaputo/bin/python"
    parser.add_argument("--pycaputo", type=Path, default=default, help="a Python that has it")
    args = parser.parse_args()
    if not args.pycaputo.exists():
        parser.error(f"{args.pycaputo} is missing; install pycaputo there, or give --pycaputo")
    x = np.linspace(0, LENGTH, INTERVALS + 1)
    ours(x)  # compiles the forms
    own, seconds = ours(x)
    print("| solver | largest difference from fracfem | rate | CPU seconds |\n" + "|---" * 4 + "|")
    print(f"| fracfem, tolerance {TOLERANCE:g} | | | {seconds:.1f} |", flush=True)
    answers, gaps, rate = [], [], np.nan
    for steps in STEPS:
        values, seconds = theirs(args.pycaputo, x, steps)
        answers.append(values)
        gaps.append(np.abs(values - own).max())
        if len(gaps) > 1:
            rate = np.log2(gaps[-2] / gaps[-1])
        cells = f"{gaps[-1]:.1e} | {'' if np.isnan(rate) else f'{rate:.2f}'} | {seconds:.1f}"
        print(f"| pycaputo, {steps} steps | {cells} |", flush=True)
    gap = np.abs((4 * answers[-1] - answers[-2]) / 3 - own).max()
    print(f"| pycaputo, Richardson's limit of the last two | {gap:.1e} | | |")
    sys.exit(not (rate >= LOWEST_RATE and gap <= LARGEST_GAP))


if __name__ == "__main__":
    main()
