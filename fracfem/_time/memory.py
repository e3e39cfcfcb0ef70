"""Memories: the function m(z) that multiplies the mass matrix after the Laplace transform."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from fracfem._time.piecewise import Piecewise
from fracfem._types import Array

type Memory = Callable[[Array], Array]

_GAUSS_POINTS = 20  # a few more than the density's polynomials need, to allow for z^alpha
_ROUNDING = 1e-13  # relative; exp(log z) loses |log z| units in the last place
_ANGLE_TOLERANCE = 1e-3  # radians; lets pass a memory that lies on a bound, as m(z) = z does


@dataclass(frozen=True)
class Powers:
    """m(z) = sum of weight * z^alpha."""

    weights: tuple[float, ...]
    alphas: tuple[float, ...]

    def __call__(self, z: Array) -> Array:
        return np.exp(np.multiply.outer(np.log(z), self.alphas)) @ np.array(self.weights)


@dataclass(frozen=True)
class Tempered:
    """m(z) = (z + tempering)^alpha - tempering^alpha, without cancellation at small z."""

    alpha: float
    tempering: float

    def __call__(self, z: Array) -> Array:
        logarithm = special.log1p(z / self.tempering)
        return self.tempering**self.alpha * special.expm1(self.alpha * logarithm)


def distributed(density: Piecewise) -> Powers:
    """m(z) = integral of density(alpha) z^alpha, by Gauss's rule on each panel of the density."""
    x, w = legendre.leggauss(_GAUSS_POINTS)
    half = np.diff(density.edges)[:, None] / 2
    alphas = (density.edges[:-1, None] + half * (x + 1)).ravel()
    return Powers(tuple((half * w).ravel() * density(alphas)[:, 0]), tuple(alphas))


def wave_part(memory: Memory) -> Powers | None:
    """The terms of an order above 1, if there are any. They make the solution oscillate."""
    terms = zip(memory.weights, memory.alphas) if isinstance(memory, Powers) else ()
    above = [(weight, alpha) for weight, alpha in terms if weight and alpha > 1]
    return Powers(*zip(*above)) if above else None


def is_classical(memory: Memory) -> bool:
    """Whether m(z) = z, for which the Caputo and Riemann-Liouville forms agree."""
    z = np.logspace(-9, 9, 7) * (1 + 1j)  # samples over the time scales of practice
    return bool(np.allclose(memory(z), z, rtol=_ROUNDING, atol=0))


def is_diffusive(z: Array, m: Array) -> bool:
    """Whether 0 <= arg m(z) <= arg z, which keeps m(z) + lambda away from 0 on every contour."""
    angle = np.angle(m)
    in_sector = (angle > -_ANGLE_TOLERANCE) & (angle < np.angle(z) + _ANGLE_TOLERANCE)
    return bool(np.all(np.isfinite(m) & (m != 0) & in_sector))
