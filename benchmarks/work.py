"""The jobs that fracfem and its baselines are timed on. Only NumPy is needed here."""

import json
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

K = 1 / 2.902586248416954**2
PROBES = [[-0.5, 0.1], [0.2, 0.3]]
STEP = "step(x + y/2 + 0.3)"


@dataclass(frozen=True)
class Job:
    alphas: tuple[float, ...]
    times: Any
    rough: bool = True  # STEP, or else Example 2's eigenfunction
    box: bool = False


JOBS = {
    "one": Job((0.5,), np.ones(1)),
    "row": Job((0.25, 0.5, 0.75), np.ones(1), rough=False),
    "many": Job((0.5,), np.geomspace(1e-3, 1, 100)),
    "box": Job((0.5,), np.geomspace(1e-2, 1, 20), box=True),
}


def contour(times: Any, count: int) -> tuple[Any, Any]:
    """Weideman and Trefethen's nodes, and weights [time, node], for one window.

    One window has the fewest nodes for each of the jobs.
    """
    ratio = times[-1] / times[0]
    delta = np.linspace(np.pi / 4, np.pi / 2, 4001)[1:-1]
    slant = 4 * delta - np.pi
    a = np.arccosh(((np.pi - 2 * delta) * ratio + slant) / (slant * np.sin(delta)))
    best = np.argmax((np.pi - 2 * delta) / a)
    mu, step = np.pi * slant[best] * count / (a[best] * times[-1]), a[best] / count
    angle = delta[best] - 1j * step * np.arange(count + 1)
    z = mu * (1 - np.sin(angle))
    return z, np.exp(np.outer(times, z)) * step * mu / np.pi * np.cos(angle) * np.r_[
        0.5, np.ones(count)
    ]


def request() -> dict[str, Any]:
    return json.loads(sys.argv[1])


def timed(run: Callable[[], Any], repeats: int, comm: Any = None) -> dict[str, Any]:
    """The median time of `run`. One that takes over 25 s is not repeated."""

    def everyones(value: float) -> list[float]:
        return comm.allgather(value) if comm else [value]

    seconds: list[float] = []
    while len(seconds) < repeats and not (seconds and seconds[0] > 25):
        everyones(0)  # start together
        start = time.perf_counter()
        values = run()
        seconds.append(max(everyones(time.perf_counter() - start)))
    peak = sum(everyones(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6))
    median, values = float(np.median(seconds)), np.ravel(values).tolist()
    return {"seconds": median, "runs": len(seconds), "gigabytes": peak, "values": values}
