"""Shift-and-invert Lanczos with a real pole, for the baselines. Only NumPy is needed here.

It follows van den Eshof and Hochbruck (2006). With B = (pole M + S)^-1 M, the space starts from
v = (pole M + S)^-1 b, and u(t) = (A + pole) E_alpha(-t^alpha A) v for A = B^-1 - pole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import work

_NODES = 70  # of the contour for the scalar functions; it is exact to rounding for each job


@dataclass
class Operations:
    """On this rank's entries of vectors."""

    solve: Callable[[Any, float], Any]  # with pole M + S, to a relative tolerance
    mass: Callable[[Any], Any]
    observe: Callable[[Any], Any]  # the total and the probes
    summed: Callable[[Any], Any] = np.asarray  # over the ranks


def solve(operations: Operations, load: Any, asked: dict[str, Any]) -> Any:
    """The outputs after `steps` steps, or with `each_step` after every one.

    A late vector counts for little, so an iterative solve may be the looser, the later it comes.
    """
    steps, pole = asked["steps"], asked["pole"]
    basis, H, outputs = np.empty((steps, len(load))), np.zeros((steps + 1, steps + 1)), []
    tolerances = np.geomspace(asked["accuracy"] / 10, 1e-2, steps + 1)
    for k in range(steps + 1):
        w = operations.solve(load, tolerances[k])
        H[:k, k] = operations.summed(basis[:k] @ operations.mass(w))
        if k < steps:
            w = w - H[:k, k] @ basis[:k]
            load = operations.mass(w)
            H[k, k] = np.sqrt(operations.summed(w @ load))
            basis[k], load = w / H[k, k], load / H[k, k]
            outputs.append(operations.observe(basis[k]))
    job = work.JOBS[asked["job"]]
    counts = range(1, steps + 1) if asked.get("each_step") else [steps]
    return [H[0, 0] * _coordinates(H[:m, 1 : m + 1], pole, job) @ outputs[:m] for m in counts]


def _coordinates(H: Any, pole: float, job: work.Job) -> Any:
    """[time, vector], for the start e_1."""
    values, vectors = np.linalg.eig(H)
    z, weights = work.contour(job.times, _NODES if len(job.times) > 1 else 14)
    m = z[:, None] ** job.alpha
    modes = m / z[:, None] / (1 + (m - pole) * values) * np.linalg.inv(vectors)[:, 0]
    return (weights @ modes @ vectors.T).real
