"""The fewest contour nodes and time steps with which the plume's baselines reach its error.

Both are found on the plume's series solution, and none of this is timed. The search for contours
takes minutes, so `python benchmarks/plume_tuning.py 1 0.9` stores those for the orders given.
"""

import json
import sys
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import plume_job as job
from scipy import optimize

# The series and a fine mesh differ a little in their time errors, so tuning aims just below.
AIM = 0.97 * job.ERROR
SPLITS = (2, 4, 7, 12, 30)  # the numbers of the times at which a new window may start
MOST_NODES = 64  # in a window; more than any order needs
# Logarithms of a shape's four numbers. The tuned ones lie well inside.
BOUNDS = np.log([(0.05, 300), (1, 2e4), (3, 2e4), (0.01, 8)])
GENERATIONS = 150  # of the search, which has settled by then
STORE = Path(__file__).with_name("data") / "plume_contours.json"


class Window(NamedTuple):
    """The times [first:last], and a contour for them."""

    first: int
    last: int
    count: int
    shape: list[float]


def contour(shape: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The midpoint rule on the upper half of a hyperbola: u(t) = Re sum of w exp(z t) U(z).

    A shape is its vertex, how far it reaches to the left, its height and its stretch. These give
    any hyperbola, cut off anywhere, and any parabola as the stretch goes to 0.
    """
    vertex, reach, height, stretch = np.asarray(shape)[..., None]
    u = stretch * (np.arange(count) + 0.5) / count
    left, up = reach / (np.cosh(stretch) - 1), height / np.sinh(stretch)
    z = vertex - left * (np.cosh(u) - 1) + 1j * up * np.sinh(u)
    return z, (up * np.cosh(u) + 1j * left * np.sinh(u)) * stretch / (count * np.pi)


def inverse(times: np.ndarray, z: np.ndarray, w: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The outputs [..., time, output] under a steady inflow, from their responses at z^alpha."""
    return (np.exp(times[:, None] * z[..., None, :]) @ ((w / z)[..., None] * responses)).real


@cache
def series(alpha: float) -> np.ndarray:
    """The outputs to rounding, from thousands of nodes on a parabola far from the operator's."""
    z, w = contour(np.array([1.5, 1800, 600, 0.01]), 3000)
    return inverse(job.TIMES, z, w, job.response(z**alpha))


def _best_shape(alpha: float, first: int, last: int, count: int) -> list[float] | None:
    """The shape with the least error, if that is small enough."""
    truth, scale = series(alpha)[first:last], np.abs(series(alpha)).max(axis=0)

    def digits(logs: np.ndarray) -> np.ndarray:
        z, w = contour(np.exp(logs), count)
        values = inverse(job.TIMES[first:last], z, w, job.response(z**alpha))
        return np.nan_to_num(np.log10((np.abs(values - truth) / scale).max(axis=(1, 2))), nan=300)

    with np.errstate(all="ignore"):  # bad shapes overflow
        found = optimize.differential_evolution(
            digits,
            BOUNDS,
            maxiter=GENERATIONS,
            popsize=10,
            tol=1e-3,
            recombination=0.9,
            rng=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
    return np.exp(found.x).tolist() if found.fun <= np.log10(AIM) else None


def _window(alpha: float, first: int, last: int, most: int) -> Window | None:
    """The window with the fewest nodes, by bisection, if `most` are enough."""
    best, too_few, enough, count = None, 0, most + 1, most
    while enough - too_few > 1:
        if shape := _best_shape(alpha, first, last, count):
            best, enough = Window(first, last, count, shape), count
        else:
            too_few = count
        count = (too_few + enough) // 2
    return best


def nodes(windows: list[Window]) -> int:
    return sum(window.count for window in windows)


def _search(alpha: float) -> list[Window]:
    """The one, two or three windows that have the fewest nodes together."""
    end = len(job.TIMES)
    whole = _window(alpha, 0, end, MOST_NODES)
    if whole is None:
        sys.exit(f"no contour of {MOST_NODES} nodes reaches the error at alpha = {alpha}")
    early = {split: _window(alpha, 0, split, whole.count) or whole for split in SPLITS}
    late = {split: _window(alpha, split, end, whole.count) or whole for split in SPLITS}
    best = min([whole], *([early[split], late[split]] for split in SPLITS), key=nodes)
    for first, last in combinations(SPLITS, 2):
        spare = nodes(best) - 1 - nodes([early[first], late[last]])
        if middle := _window(alpha, first, last, spare):
            best = [early[first], middle, late[last]]
    return best


def _stored() -> dict[str, list[list[Any]]]:
    return json.loads(STORE.read_text()) if STORE.exists() else {}


def windows(alpha: float) -> list[Window]:
    """The stored contours for this order, or else those that a search finds."""
    return [Window(*window) for window in _stored().get(f"{alpha:g}", [])] or _search(alpha)


def stepping_error(alpha: float, count: int) -> float:
    """Of corrected BDF2 with so many steps, whose values are a power series' coefficients."""
    size = 4 * count
    radius = 1e-13 ** (1 / size)  # aliasing of 1e-13, and rounding magnified 2,000 times
    zeta = radius * np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
    z = (1 - zeta) * (3 - zeta) / 2 * count / job.TIMES[-1]
    inflow = zeta / (1 - zeta) + zeta / 2
    n = np.arange(1, len(job.TIMES) + 1) * (count // len(job.TIMES))
    values = np.fft.irfft(inflow[:, None] * job.response(z**alpha), size, axis=0)[n]
    return job.error(values / radius ** n[:, None], series(alpha))


def steps(alpha: float) -> int:
    """The fewest that reach the error and land on the output times."""
    unit, trial = len(job.TIMES), 20 * len(job.TIMES)
    count = unit * max(1, int(trial * np.sqrt(stepping_error(alpha, trial) / AIM) / unit) - 1)
    while stepping_error(alpha, count) > AIM:
        count += unit
    return count


if __name__ == "__main__":
    for alpha in map(float, sys.argv[1:]):
        found = _search(alpha)
        print(f"alpha = {alpha:g}: {nodes(found)} nodes in {len(found)} window(s)", flush=True)
        STORE.write_text(json.dumps(_stored() | {f"{alpha:g}": found}, indent=1) + "\n")
