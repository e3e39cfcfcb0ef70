"""Chooses and checks the contours for data whose Laplace transform is known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fracfem._errors import InputError
from fracfem._time import contour
from fracfem._time.contour import Contour
from fracfem._time.memory import Memory
from fracfem._types import Array

type OfZ = Callable[[Array], Array]
type Factor = Callable[[Array, Array], Array]  # of z and m(z)

# The widest windows, as the last time over the first. A user's transform may have a pole of high
# order at 0, which spoils the early times of a wide one.
_USERS_WINDOW = 4
_CHEAP_WINDOW = 300
# A long contour ends where |z| t reaches this, and |exp(zt)| = exp(-|z| t / sqrt 2) is below 1e-18.
_TAIL = 60
_LONG_ERRORS = (1e-16, 1e-24)  # the second leaves room for a transform that is large near 0
_REFERENCE_ERROR = 1e-36
_MODEL_MARGIN = 4  # the scalar model problems are not quite the worst case
_EXTRA_NODES = 12  # beyond twice the predicted M, for transforms with strong poles at 0
# Model eigenvalues beyond those that relax in the window: slower, faster, and much faster.
_SLOW, _FAST = np.array([0, 0.1]), np.array([10, 1e3])
_MODEL_TIMES = 7  # in each window

# The path of the Cauchy test hugs the negative real axis, more closely than any contour in use.
_TEST_APEX, _TEST_DELTA, _TEST_STEP = 0.1, 1.25, 0.03
_TEST_RANGE = 1e8  # singularities are sought out to |z| = this over the first time
_TEST_ROUNDING = 1e-11  # relative to the terms, a larger integral is a residue


@dataclass(frozen=True)
class Transform:
    """The transform of a time factor. Only a user's own has a `key`, and needs checking."""

    function: OfZ
    key: str = ""

    def __call__(self, z: Array) -> Array:
        return self.function(z)


IMPULSE = Transform(np.ones_like)
STEADY = Transform(np.reciprocal)


@dataclass(frozen=True)
class Window:
    """The contour for the times from `first` to `last`."""

    first: float
    last: float
    contour: Contour
    error: float  # measured on scalar model problems


def is_singular(transform: OfZ, first: float, last: float, noise: float = _TEST_ROUNDING) -> bool:
    """Whether a transform is singular right of the contours, or grows to the left.

    The sum would be wrong, and adding nodes need not show it. By Cauchy's theorem the integral
    of the transform times a decaying filter is zero only if there is no such singularity.
    """
    count = int(math.log(_TEST_RANGE**2 * last / first) / _TEST_STEP)
    path = contour.hyperbola(_TEST_APEX / last, _TEST_DELTA, _TEST_STEP, count)
    z, values = path.nodes, path.weights * transform(path.nodes)
    filters = int(math.log(_TEST_RANGE * last / first))
    scales = np.geomspace(1 / last, _TEST_RANGE / first, filters)[:, None]
    with np.errstate(all="ignore"):
        # Two filters at each scale, since a residue can be invisible to the real part of one.
        for power in (2, 3):
            terms = values * (z / (z + scales)) ** power * (scales / (z + scales)) ** 3
            if not np.all(np.abs(terms.sum(1).real) <= noise * np.abs(terms).sum(1)):
                return True
    return False


def check_transforms(transforms: Sequence[Transform], times: Array) -> None:
    """Refuse a user's transform that no contour can invert at the sorted times."""
    for transform in transforms:
        if transform.key and is_singular(transform, times[0], times[-1]):
            raise InputError(
                f"{transform.key}: this Laplace transform is singular off the negative real "
                "axis or grows to the left, as those of oscillating, growing and delayed data "
                "do, and a contour sum of it would be wrong; give the data in time instead"
            )


def choose_windows(
    times: Array,
    data: Sequence[tuple[Transform, Factor]],
    memories: Sequence[Memory],
    accuracy: float,
    M: int | None,
    cheap_nodes: bool,
) -> list[Window]:
    """Contours for the sorted positive times, for loads that are a transform times a factor.

    Unless M is given, cheap nodes are spent freely and others are kept few.
    """
    users = [transform for transform, _ in data if transform.key]
    check_transforms(users, times)
    if M is not None:  # the paper has one contour for each time
        covers = contour.windows(times, 1)
    elif users:
        covers = contour.windows(times, _USERS_WINDOW)
    elif cheap_nodes:
        covers = contour.windows(times, _CHEAP_WINDOW)
    else:
        covers = contour.cheapest_windows(times, accuracy)
    chosen = []
    for first, last in covers:
        if M is not None:
            candidates = [contour.shortest(first, last, M)]
        elif cheap_nodes:
            candidates = [contour.cautious(last, _TAIL / first, error) for error in _LONG_ERRORS]
        else:  # from the M that theory predicts, until rounding has long taken over
            least = max(2, int(-math.log(accuracy) / contour.rate(last / first)))
            candidates = [
                contour.shortest(first, last, n) for n in range(least, 2 * least + _EXTRA_NODES)
            ]
        chosen.append(_first_accurate(first, last, candidates, data, memories, accuracy))
    return chosen


def _first_accurate(
    first: float,
    last: float,
    candidates: list[Contour],
    data: Sequence[tuple[Transform, Factor]],
    memories: Sequence[Memory],
    accuracy: float,
) -> Window:
    """The first contour that inverts load / (m + lambda), for lambda across the spectrum."""
    times = np.geomspace(first, last, _MODEL_TIMES)

    def with_memory(path: Contour, memory: Memory) -> Array:
        typical = memory(1 / times + 0j).real  # the eigenvalues that relax at those times
        spectrum = np.r_[_SLOW * typical[-1], typical, _FAST * typical[0]]
        z, m = path.nodes, memory(path.nodes)
        loads = np.array([transform(z) * factor(z, m) for transform, factor in data])
        values = (path.at(times) @ (loads[:, :, None] / (m[:, None] + spectrum))).real
        return values * (typical[:, None] + spectrum)

    def responses(path: Contour) -> Array:
        return np.concatenate([with_memory(path, memory) for memory in memories])

    reference = responses(contour.cautious(last, 2 * _TAIL / first, _REFERENCE_ERROR))
    scale = np.abs(reference).max(axis=2, keepdims=True) + np.finfo(float).tiny
    tried = []
    for path in candidates:
        error = float(np.max(np.abs(responses(path) - reference) / scale))
        tried.append(Window(first, last, path, error))
        if error <= accuracy / _MODEL_MARGIN:
            break
    return min(tried, key=lambda window: window.error)
