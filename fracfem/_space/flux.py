"""Boundary fluxes as linear functionals of the solution."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np

from fracfem._parallel import together
from fracfem._space.boundary import Side
from fracfem._space.patches import Patches
from fracfem._space.points import Points
from fracfem._space.space import DATA_DEGREE, Space
from fracfem._space.velocity import Velocity
from fracfem._types import Array

type WeightedFacets = Iterable[tuple[Patches, Array]]  # each set with an extended vector


class Diffusivity(Protocol):
    def apply(self, points: Points, vectors: Array) -> Array: ...


def normal_flux(
    space: Space, diffusivity: Diffusivity, zones: Array, parts: WeightedFacets
) -> Array:
    """The functional that integrates K du/dn times an extended vector, over each set of facets.

    Only the marked `zones` count.
    """
    contributions = []
    with together(space.comm):
        for facets, weight in parts:
            facets = facets[zones[space.grid.zones[facets.cells]]]
            for p in facets.blocks(space.quadrature_degree + DATA_DEGREE):
                dofs = space.dofs[p.cells]
                density = p.combine(p.table(space.element)[0], weight[dofs]) * p.weights
                conormals = diffusivity.apply(p, p.normals) * density
                contributions.append(
                    (dofs, p.project_gradient(p.table(space.element, 1), conormals))
                )
    return space.added(contributions)


def advective_flux(space: Space, velocity: Velocity, parts: WeightedFacets) -> Array:
    """`normal_flux` for -(v . n) u."""
    contributions = []
    with together(space.comm):
        for facets, weight in parts:
            for p in facets.blocks(velocity.degree):
                dofs, table = space.dofs[p.cells], p.table(space.element)[0]
                density = p.combine(table, weight[dofs]) * p.weights * velocity.outflow(p)
                contributions.append((dofs, -p.project(table, density)))
    return space.added(contributions)


def residual_shares(
    space: Space, sides: Sequence[Side], inflow: Callable[[WeightedFacets], Array]
) -> Iterable[tuple[Array, Array]]:
    """For each side that holds u at its `touched` unknowns:
    weights of the residual, and a functional to add to their sum.

    Where sides meet, one residual holds the flux through both. Each side gets what `inflow`
    says flows through it, and a share of the remainder. The additions cancel over all sides, so
    the fluxes still balance the total.
    """
    if not sides:
        return
    sharing = np.maximum(1, np.sum([side.sharing * side.touched for side in sides], axis=0))
    shared = space.extended(np.sum([side.touched for side in sides], axis=0) > 1)
    near = [side.facets[shared[space.dofs[side.facets.cells]].any(axis=1)] for side in sides]
    touched = [space.extended(side.touched) for side in sides]
    for side in sides:
        share = side.sharing * side.touched / sharing
        extended = space.extended(share)
        parts = [
            (facets, own * (1 - extended if other is side else -extended))
            for other, facets, own in zip(sides, near, touched)
            if len(facets)
        ]
        yield share, inflow(parts)
