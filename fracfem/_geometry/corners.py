"""Finds the corners at which solutions are singular, and how strongly to grade them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fracfem._geometry.shapes import Outline
from fracfem._types import Array

SLIGHT_BEND = 0.1  # an exponent this near 1 is that of an almost straight side (empirical)
_ZERO_ANGLE = 1e-12  # radians; the two faces of a slit differ by rounding alone
_INTEGER_TOLERANCE = 1e-6  # allows for vertices that were typed with a few digits
# The full order needs gamma > degree / exponent, strictly. The size of the margin is empirical.
_GAMMA_MARGIN = 1.04
_GAMMA_STEP = 1 / 8  # gamma is rounded up to this, so that similar corners share one size field


@dataclass(frozen=True)
class Corner:
    """Within `reach` of the vertex, cells have size h (r / reach)^(1 - 1/gamma)."""

    vertex: int
    gamma: float
    reach: float


def exponents(outline: Outline, fixed: Collection[str], diffusivity: Array | None = None) -> Array:
    """At each vertex, the lowest power of r in solutions; `fixed` are the Dirichlet sides.

    At an interior angle omega it is pi / omega, or half of that if just one side is Dirichlet.
    A constant tensor `diffusivity` acts like a linear change of coordinates, which alters angles.
    """
    following = outline.following
    preceding = np.argsort(following)
    leaving = outline.vertices[following] - outline.vertices
    back = outline.vertices[preceding] - outline.vertices
    if outline.radius is not None:  # the arc's tangents
        leaving[1], back[2] = (0, 1), (np.sin(outline.angle), -np.cos(outline.angle))
    stretch = np.eye(2) if diffusivity is None else np.linalg.cholesky(np.linalg.inv(diffusivity))
    angles = np.angle((back @ stretch @ [1, 1j]) / (leaving @ stretch @ [1, 1j])) % (2 * np.pi)
    angles[angles < _ZERO_ANGLE] = 2 * np.pi  # a slit
    is_dirichlet = np.array([name in fixed for name in outline.names])
    return np.pi / angles / np.where(is_dirichlet == is_dirichlet[preceding], 1, 2)


def is_singular(powers: Array) -> Array:
    """Whether r^power is not smooth, which is when the power is not an integer."""
    return np.abs(powers - np.rint(powers)) > _INTEGER_TOLERANCE


def graded_corners(
    outline: Outline, powers: Array, degree: int, grading: float | None
) -> list[Corner]:
    """The corners to grade, by the given gamma or else by one that keeps the full order."""
    needed = is_singular(powers) & (powers <= degree)
    if grading is not None and outline.radius is not None:
        needed[0] = True  # whoever grades a sector means its apex
    lengths = np.linalg.norm(outline.vertices[outline.following] - outline.vertices, axis=1)
    corners = []
    for vertex in np.flatnonzero(needed):
        sufficient = _GAMMA_MARGIN * degree / powers[vertex]
        gamma = grading or np.ceil(sufficient / _GAMMA_STEP) * _GAMMA_STEP
        reach = outline.scale
        if grading is None and abs(powers[vertex] - 1) < SLIGHT_BEND:
            # A slight bend, as in a polygon that traces a curve, is felt only nearby.
            reach = min(reach, 2.0 ** np.ceil(np.log2(lengths[vertex] / reach)) * reach)
        if gamma > 1:
            corners.append(Corner(int(vertex), float(gamma), reach))
    return corners
