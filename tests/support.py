"""Independent answers, small problems and ways to run programs."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest

import fracfem as ff

ROOT = Path(__file__).parents[1]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
ZERO = {"default": ff.Dirichlet(0)}
SEALED = {"default": ff.Neumann(0)}
ENDS = {"left": ff.Dirichlet(0), "right": ff.Dirichlet(0), **SEALED}
SOLVERS = [ff.Krylov(), ff.EachNode()]
PROBLEM = """\
[domain]
shape = "lshape"

[mesh]
h = 0.3

[equation]
alpha = 0.5
initial = 1

[boundary]
default = { value = 0 }

[output]
times = [1, 0.01]
probes = [[-0.5, 0.5]]
"""


def slow(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def strip(**data):
    """A problem that varies along x alone, on a strip of width 0.1."""
    return ff.Problem(ff.rectangle([0, 0], [1, 0.1]), **{"boundary": ENDS} | data)


def inverse(transform, times):
    """mpmath's inverse Laplace transform, at 30 digits."""
    with mpmath.workdps(30):
        return np.array([float(mpmath.invertlaplace(transform, t)) if t > 0 else 0 for t in times])


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def command(*arguments, ranks=1):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, env=None, cwd=None):
    environment = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
    return subprocess.run(
        command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=240, cwd=cwd,
        stdin=subprocess.DEVNULL, env=environment | (env or {}),
    )  # fmt: skip


def cli(*arguments, **options):
    return python("-m", "fracfem", *arguments, **options)


def document(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def solve_file(path):
    problem, options = ff.read_problem(path)
    return ff.solve(problem, **options)


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path
