"""Finds the corners at which solutions are singular, and how strongly to grade them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fracfem._geometry.outline import Outline
from fracfem._geometry.plan import Plan, Wedge, is_square
from fracfem._types import Array

SLIGHT_BEND = 0.1  # an exponent this near 1 is that of an almost straight side (empirical)
_ZERO_ANGLE = 1e-12  # radians; the two faces of a slit differ by rounding alone
_INTEGER_TOLERANCE = 1e-6  # allows for vertices that were typed with a few digits
# The full order needs gamma > degree / exponent, strictly. The size of the margin is empirical.
_GAMMA_MARGIN = 1.04
_GAMMA_STEP = 1 / 8  # gamma is rounded up to this, so that similar corners share one size field
# Empirical bounds on a cell's size over its distance from a vertex, which keep neighbouring
# cells alike in size and so well shaped.
CORNER_GROWTH = 0.7
GAP_GROWTH = 0.6
# Where regions meet, the exponent depends on the contrast, which the mesh should not. These stand
# in for it; refinement by error indicators finds what is worse.
_JUNCTION = 2 / 3  # of three or more regions: as at a right-angled corner of one
_SQUARE_JUNCTION = 2  # with a side: smooth by reflection, but for a factor log r from the data


@dataclass(frozen=True)
class Corner:
    """Within `reach` of the vertex, cells have size h (r / reach)^(1 - 1/gamma)."""

    vertex: int
    gamma: float
    reach: float


def corner_size(corner: Corner, h: float) -> float:
    """The paper's h^gamma, in the domain's units."""
    return corner.reach * min(h / corner.reach, CORNER_GROWTH) ** corner.gamma


def exponents(outline: Outline, fixed: Collection[str], diffusivity: Array | None = None) -> Array:
    """At each vertex, the lowest power of r in solutions; `fixed` are the Dirichlet sides.

    At an interior angle omega it is pi / omega, or half of that if just one side is Dirichlet.
    A constant tensor `diffusivity` acts like a linear change of coordinates, which alters angles.
    If the outline has a plan, the vertices are the plan's, of which its own are the first.
    """
    stretch = np.eye(2) if diffusivity is None else np.linalg.cholesky(np.linalg.inv(diffusivity))
    if outline.plan:
        return _plan_exponents(outline, outline.plan, fixed, stretch)
    following = outline.following
    preceding = np.argsort(following)
    leaving = outline.vertices[following] - outline.vertices
    back = outline.vertices[preceding] - outline.vertices
    if outline.radius is not None:  # the arc's tangents
        leaving[1], back[2] = (0, 1), (np.sin(outline.angle), -np.cos(outline.angle))
    angles = np.angle((back @ stretch @ [1, 1j]) / (leaving @ stretch @ [1, 1j])) % (2 * np.pi)
    angles[angles < _ZERO_ANGLE] = 2 * np.pi  # a slit
    is_dirichlet = np.array([name in fixed for name in outline.names])
    return np.pi / angles / np.where(is_dirichlet == is_dirichlet[preceding], 1, 2)


def _plan_exponents(outline: Outline, plan: Plan, fixed: Collection[str], stretch: Array) -> Array:
    powers = np.array([_exponent(around, fixed, stretch) for around in plan.wedges])
    powers[plan.cusps] = 1  # layers there would be thinner than rounding
    if any(edge.slit for edge in plan.edges):  # the plan has one face of it, and the mesh two
        bare = Outline(outline.loops[:1], outline.names[:3], outline.radius, outline.angle)
        powers[:3] = exponents(bare, fixed, np.linalg.inv(stretch @ stretch.T))
    return powers


def _exponent(around: list[Wedge], fixed: Collection[str], stretch: Array) -> float:
    """At the highest contrast, a region's edge acts as a Dirichlet or as a Neumann side."""
    angles = [wedge.angle(stretch) for wedge in around]
    sides = [side for wedge in around for side in wedge.sides if side is not None]
    if not around:
        return 1
    if not sides:
        return np.pi / max(angles) if len(around) == 2 else min(np.pi / max(angles), _JUNCTION)
    mixed = len({side in fixed for side in sides}) == 2  # a Dirichlet side meets another kind
    own = np.pi / sum(angles) / (2 if mixed else 1)
    if len(around) == 1:
        return own
    if is_square(around, stretch):
        return own if is_singular(np.array(own)) else _SQUARE_JUNCTION
    return min(own, np.pi / 2 / max(angles))


def _edge_lengths(outline: Outline) -> Array:
    """Of an edge at each vertex."""
    if not outline.plan:
        return np.linalg.norm(outline.vertices[outline.following] - outline.vertices, axis=1)
    lengths = np.full(len(outline.plan.points), outline.scale)
    for edge in outline.plan.edges:
        np.minimum.at(lengths, list(edge.ends), edge.curve.length)
    return lengths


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
    lengths = _edge_lengths(outline)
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
