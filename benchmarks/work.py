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
LONG_RUN = 12  # seconds; such a run is not repeated


@dataclass(frozen=True)
class Job:
    """Example 2's domain, or a cube, with the initial data STEP."""

    times: Any
    alpha: float = 0.5
    box: bool = False
    several_loads: bool = False


JOBS = {
    "one": Job(np.ones(1)),
    "many": Job(np.geomspace(1e-3, 1, 100)),
    "box": Job(np.geomspace(1e-2, 1, 20), box=True),
    "loads": Job(np.geomspace(1e-4, 10, 50), alpha=0.98, several_loads=True),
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
    z, halved = mu * (1 - np.sin(angle)), np.r_[0.5, np.ones(count)]
    return z, np.exp(np.outer(times, z)) * step * mu / np.pi * np.cos(angle) * halved


def request() -> dict[str, Any]:
    return json.loads(sys.argv[1])


def timed(run: Callable[[], Any], repeats: int, comm: Any = None) -> dict[str, Any]:
    """The median time of `run`, its values, and each rank's peak memory in GB."""

    def everyones(value: float) -> list[float]:
        return comm.allgather(value) if comm else [value]

    seconds: list[float] = []
    while len(seconds) < repeats and not (seconds and seconds[0] > LONG_RUN):
        everyones(0)  # start together
        start = time.perf_counter()
        values = run()
        seconds.append(max(everyones(time.perf_counter() - start)))
    peaks = everyones(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    timing = {"seconds": float(np.median(seconds)), "runs": len(seconds), "each_run": seconds}
    return timing | {"gigabytes": sum(peaks), "peaks": peaks, "values": np.ravel(values).tolist()}
