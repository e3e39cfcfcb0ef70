"""Times each job in a process of its own. The raw result then serves every table and chart."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import work

HERE, VENV = Path(__file__).parent, Path(sys.prefix)
BUILDS = {"complex": VENV, "real": VENV / "real", "release": VENV, "ngsolve": VENV / "ngsolve"}
SCRIPTS = {"fracfem": "own_worker.py", "ngsolve": "baseline_ngsolve.py", "counts": "messages.py"}
ACCURACY = 1e-8

type Timing = dict[str, Any]


@dataclass
class Bench:
    out: Path
    level: int  # the full size is h = 2^-level
    results: dict[str, Timing] = field(default_factory=dict)

    @property
    def h(self) -> float:
        return 2.0**-self.level

    @property
    def raw(self) -> Path:
        return self.out / "benchmarks.json"

    def resume(self) -> None:
        self.results = json.loads(self.raw.read_text())

    def time(
        self, who: str, job: str, h: float, build: str = "complex", cores: int = 1, **options: Any
    ) -> Timing:
        """`who` is a key of SCRIPTS or a function of baselines.py."""
        asked = {"who": who, "job": job, "h": h, "build": build, "cores": cores}
        asked |= {"repeats": 3, "accuracy": ACCURACY} | options
        if (key := json.dumps(asked, sort_keys=True)) not in self.results:
            self.results[key] = result = asked | self._run(asked)
            self.raw.write_text(json.dumps(self.results, indent=1))
            print(f"  {result['seconds']:.2f} s: {key}", file=sys.stderr)
        return self.results[key]

    def _run(self, asked: dict[str, Any]) -> Timing:
        build, who = asked["build"], asked["who"]
        command = [BUILDS[build] / "bin/python", HERE / SCRIPTS.get(who, "worker.py")]
        if who == "ngsolve":
            asked = asked | {"arrays": str(self.out / "mesh.npz")}
            self._run(asked | {"who": "export", "build": "real", "cores": 1})
        else:
            command = [BUILDS[build] / "bin/mpirun", "-n", str(asked["cores"]), *command]
        # A second core serves as a rank or as NGSolve's thread; BLAS threads did not help anyone.
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        if build == "release":
            environment["PYTHONPATH"] = str(VENV / "release")
        done = subprocess.run(
            [*command, json.dumps(asked)], env=environment, stdout=subprocess.PIPE, check=True
        )
        return json.loads(done.stdout.splitlines()[-1])

    def truth(self, job: str, h: float) -> Timing:
        """A far tighter run on the same mesh. In 2D it factorises, and so checks multigrid."""
        multigrid = work.JOBS[job].box
        return self.time("fracfem", job, h, cores=2, accuracy=1e-11, repeats=1, multigrid=multigrid)


def errors(result: Timing, truth: Timing) -> Any:
    """For each set of outputs: the largest difference in one, over its largest value."""
    exact = np.reshape(truth["values"], (-1, 1 + len(work.PROBES)))
    differences = np.abs(np.reshape(result["values"], (-1, *exact.shape)) - exact)
    return (differences.max(axis=1) / np.abs(exact).max(axis=0)).max(axis=1)


def error(result: Timing, truth: Timing) -> float:
    return float(errors(result, truth).max())


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def head(*names: str) -> str:
    return f"{row(*names)}\n{'|---' * len(names)}|"


def seconds(result: Timing) -> str:
    return f"{result['seconds']:#.3g}".rstrip(".")
