"""Corrects the solution at one node for the rounding in its factorisation."""

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._linear.interface import LinearSolver
from fracfem._parallel import summed
from fracfem._types import Array

_MOST_STEPS = 30  # rounding spoils about one direction for each fast region, and each takes a step
_SOLVE_TOLERANCE = 1e-2  # the iteration makes up for the rest


def in_null_space(family: OperatorFamily, theta: Array, b: Array, x: Array) -> Array:
    """x [load, unknown], corrected by Galerkin's method in the null space.

    At a tiny shift, rounding in the stiffness matrix would otherwise change the mass.
    """
    if not len(null_space := family.null_space):
        return x
    dot, others = family.layout.dot, np.where(family.annihilates, 0, theta)
    diagonal = dot(family.apply(others, null_space.sum(axis=0)[None]), null_space)
    return x + (dot(b - family.apply(others, x), null_space) / diagonal) @ null_space


def refined(
    family: OperatorFamily, linear: LinearSolver, theta: Array, b: Array, x: Array, accuracy: float
) -> tuple[Array, float]:
    """One solution after iterative refinement, and its estimated relative error.

    This is the generalised conjugate residual method on P^-1 A x = P^-1 b, where A is applied
    in its difference form and P is the factorisation. It converges even where P is far off.
    """

    def dot(u: Array, v: Array) -> complex:
        return complex(summed(family.layout.comm, np.vdot(u, v)))

    def inverse(r: Array) -> Array:
        return in_null_space(family, theta, r[None], linear.solve(r[None], _SOLVE_TOLERANCE))[0]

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
