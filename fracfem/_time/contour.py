"""The quadrature of the Laplace inversion formula on a hyperbola (section 8 of the paper).

    U(t) = step / (2 pi i) * sum over j = -M, ..., M of exp(z_j t) u^(z_j) z'_j,

with z(xi) = mu (1 - sin(delta - i xi)), z_j = z(xi_j) and xi_j = j * step.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fracfem._types import Array

# With delta = pi/4 the integrand is analytic in a strip of half-width pi/4. The rule's error is
# exp(-2 pi d / step) for any d inside it.
_STRIP = 0.7
# mu times the last time, on a long contour: exp(zt) then amplifies errors by less than 2.
_LOW_APEX = 2.0
# Ratios of the last to the first time that are tried when times are grouped into windows.
_WINDOW_RATIOS = (1.5, 10, 100, 1e3, 1e4)
_ROUNDING = 1e-12  # a time this close to the end of a window belongs to it


@dataclass(frozen=True)
class Contour:
    """The nodes z_0, ..., z_M, and the weights of u^(z_j) without their factor exp(z_j t)."""

    nodes: Array
    weights: Array

    def at(self, times: Array) -> Array:
        """w[time, j], such that U(t) = Re sum of w[t, j] u^(z_j)."""
        return self.weights * np.exp(np.outer(times, self.nodes))


def hyperbola(mu: float, delta: float, step: float, M: int) -> Contour:
    """The trapezoidal rule with M + 1 nodes; `step` is the paper's Delta xi."""
    xi = step * np.arange(M + 1)
    z = mu * (1 - np.sin(delta - 1j * xi))
    dz = 1j * mu * np.cos(delta - 1j * xi)
    weights = step / (2j * np.pi) * dz
    weights[1:] *= 2  # for real data, the term -j is the conjugate of the term j
    return Contour(z, weights)


@lru_cache(maxsize=1024)
def _optimum(ratio: float) -> tuple[float, float, float]:
    """delta, a = M * step and the rate B for times in [t, ratio * t] (Weideman and Trefethen).

    a = arccosh(((pi - 2 delta) ratio + 4 delta - pi) / ((4 delta - pi) sin delta)), and delta
    maximises B = pi (pi - 2 delta) / a. B is flat there, so a grid finds it well enough.
    """
    delta = np.linspace(np.pi / 4, np.pi / 2, 4001)[1:-1]
    slant = 4 * delta - np.pi
    a = np.arccosh(((np.pi - 2 * delta) * ratio + slant) / (slant * np.sin(delta)))
    rates = np.pi * (np.pi - 2 * delta) / a
    best = np.argmax(rates)
    return float(delta[best]), float(a[best]), float(rates[best])


def rate(ratio: float) -> float:
    """B in the error exp(-BM) of the shortest contour for times from t to `ratio` * t."""
    return _optimum(ratio)[2]


def shortest(first: float, last: float, M: int) -> Contour:
    """The best M + 1 nodes for a window of times. For one time this is the paper's contour."""
    delta, a, _ = _optimum(last / first)
    return hyperbola(np.pi * (4 * delta - np.pi) * M / (a * last), delta, a / M, M)


def cautious(last: float, reach: float, error: float) -> Contour:
    """A long contour, out to |z| = `reach`, that hardly amplifies errors up to time `last`."""
    mu = _LOW_APEX / last
    step = 2 * np.pi * _STRIP / -math.log(error)
    return hyperbola(mu, np.pi / 4, step, math.ceil(math.log(2 * reach / mu) / step))


def windows(times: Array, widest: float) -> list[tuple[float, float]]:
    """Cover the sorted times with windows whose last time is at most `widest` times the first."""
    found, start = [], 0
    while start < len(times):
        stop = int(np.searchsorted(times, times[start] * widest * (1 + _ROUNDING), "right"))
        found.append((float(times[start]), float(times[stop - 1])))
        start = stop
    return found


def cheapest_windows(times: Array, accuracy: float) -> list[tuple[float, float]]:
    """The windows whose shortest contours have the fewest nodes in all."""

    def cost(cover: list[tuple[float, float]]) -> float:
        return sum(1 - math.log(accuracy) / rate(last / first) for first, last in cover)

    return min((windows(times, widest) for widest in _WINDOW_RATIOS), key=cost)
