"""Corrects the solution at one node for the rounding in its factorisation."""

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._linear.interface import LinearSolver
from fracfem._linear.options import COMPLEX
from fracfem._parallel import summed
from fracfem._types import Array

# Rounding spoils about one complex direction for each fast region, and each takes a step or two.
_MOST_STEPS = 30 if COMPLEX else 60
_SOLVE_TOLERANCE = 1e-2  # the iteration makes up for the rest


class Balance:
    """Corrects solutions so that the mass balance of each sealed piece holds.

    At a tiny shift, rounding in the stiffness matrix would otherwise change the mass. That error
    has the shape of the equilibrium: a constant, or with a velocity the response to a constant.
    """

    def __init__(self, family: OperatorFamily, linear: LinearSolver, theta: Array) -> None:
        self._layout, self._pieces = family.layout, family.null_space
        if not len(self._pieces):
            return
        self._sums = np.where(family.annihilates, 0, theta) @ family.column_sums
        self._shape = self._pieces.sum(axis=0)
        if not family.symmetric:
            load = family.apply(theta * family.shifted, self._shape[None])
            self._shape = linear.solve(load, _SOLVE_TOLERANCE)[0]

    def __call__(self, b: Array, x: Array) -> Array:
        """For loads and solutions [load, unknown]."""
        if not len(self._pieces):
            return x
        defects = self._layout.dot(b - self._sums * x, self._pieces)
        of_shape = self._layout.dot((self._sums * self._shape)[None], self._pieces)
        return x + (defects / of_shape) @ self._pieces * self._shape


def refined(
    family: OperatorFamily,
    linear: LinearSolver,
    balance: Balance,
    theta: Array,
    b: Array,
    x: Array,
    accuracy: float,
) -> tuple[Array, float]:
    """One solution after iterative refinement, and its estimated relative error.

    This is the generalised conjugate residual method on P^-1 A x = P^-1 b, where A is applied
    in its difference form and P is the factorisation. It converges even where P is far off.
    """

    def dot(u: Array, v: Array) -> complex:
        product = complex(summed(family.layout.comm, np.vdot(u, v)))
        # Rounding in real 2 by 2 blocks leaves P^-1 linear over the real numbers only.
        return product if COMPLEX else product.real

    def inverse(r: Array) -> Array:
        return balance(r[None], linear.solve(r[None], _SOLVE_TOLERANCE))[0]

    size = abs(dot(x, x)) ** 0.5
    if size == 0:
        return x, 0.0
    error = inverse(b - family.apply(theta, x[None])[0])
    earlier: list[tuple[Array, Array]] = []
    while abs(dot(error, error)) ** 0.5 > accuracy * size and len(earlier) < _MOST_STEPS:
        direction, image = error, inverse(family.apply(theta, error[None])[0])
        for old_direction, old_image in earlier:
            overlap = dot(old_image, image)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        length = abs(dot(image, image)) ** 0.5
        earlier.append((direction / length, image / length))
        step = dot(image, error) / length**2
        x, error = x + step * direction, error - step * image
    return x, abs(dot(error, error)) ** 0.5 / size
