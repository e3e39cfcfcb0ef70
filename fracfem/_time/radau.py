"""Radau IIA collocation with s stages: order 2 s - 1, and L-stable.

The stages lie at t + c_i h, and the last at the step's end. For y' = f, their increments are
Z = h A f. With A^-1 = T diag(shifts) T^-1, they decouple into problems at z = shift / h. For an
even s the shifts are conjugate pairs, so s / 2 complex solves do.
"""

import numpy as np
from numpy.polynomial import legendre

from fracfem._types import Array


def _lagrange(nodes: Array, x: Array) -> Array:
    """[x, node]: the weights of interpolation, for nodes in [0, 1]."""
    at, own = (legendre.legvander(2 * y - 1, len(nodes) - 1) for y in (x, nodes))
    return np.linalg.solve(own.T, at.T).T


class Radau:
    def __init__(self, stages: int) -> None:
        self.stages = stages
        self.c = (np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real) + 1) / 2
        self.c[-1] = 1
        x, w = legendre.leggauss(stages)
        self.A = np.array([c / 2 * w @ _lagrange(self.c, c * (x + 1) / 2) for c in self.c])
        self.inverse = np.linalg.inv(self.A)
        values, T = np.linalg.eig(self.inverse)
        upper = values.imag > 0
        self.shifts = values[upper]
        self._T = T[:, upper]
        self._T_inverse = np.linalg.inv(T)[upper]

    def decoupled(self, rows: Array) -> Array:
        """[shift, :] from real [stage, :]."""
        return self._T_inverse.real @ rows + 1j * (self._T_inverse.imag @ rows)

    def coupled(self, rows: Array) -> Array:
        return 2 * (self._T.real @ rows.real - self._T.imag @ rows.imag)

    def through_stages(self, fraction: float) -> Array:
        """[stage]: the weights of the polynomial through the stages, at that part of the step."""
        return _lagrange(self.c, np.array([fraction]))[0]

    def of_increments(self, fraction: float) -> Array:
        """The same for the collocation polynomial, which is also 0 at the start."""
        return _lagrange(np.r_[0, self.c], np.array([fraction]))[0, 1:]
