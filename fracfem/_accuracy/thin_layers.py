"""Says how thin the last layer of cells should be at each side of an extruded shape.

Three things ask for layers, which in a product cost far less than bisection:

- A boundary layer of the width w, at an early time.
- The wall of a plate or the end of a rod, whose effect fades within the thickness at any time.
- Initial data that miss a Dirichlet value by a. Where two such sides meet at a right angle,
  u ~ a (r / w)^2 log r, so cells of the width d and degree p leave an L2 error of about
  C a (d / w)^2 (d / L) / p^5, where L^2 is about the volume over the length of all edges.

The constants are empirical. They steer the cost; each mesh's error is estimated for itself.
"""

from contextlib import suppress

import numpy as np

from fracfem._accuracy.estimate import Assessment
from fracfem._errors import InputError
from fracfem._geometry.extrusion import ENDS, Extruded
from fracfem._parallel import largest, summed
from fracfem._space.boundary import label_owners
from fracfem._space.sampler import make_sampler
from fracfem._types import Array

_TOO_HIGH = 4  # a cell that is so many widths high gets layers
_LAST_LAYER = 3  # in widths
_SIGNIFICANT = 0.1  # of the largest error at a time; cells with less need no layers
_EDGE_ERROR = 0.4  # the C above
_TINY = np.finfo(float).tiny


def wanted(assessment: Assessment, domain: Extruded, target: float) -> tuple[Array, float]:
    """The thickness for each side, and the size of the cells at right-angled upright edges.

    Either is infinite if any will do.
    """
    sides, system = assessment.layers, assessment.system
    comm = system.space.comm
    owners = label_owners(system.space.grid, system.conditions)
    driven = np.isin(owners, system.driven_sides())
    rims = driven[: -len(ENDS)].any() and driven[-len(ENDS) :].any()
    area, perimeter = domain.section.area_and_perimeter()
    thickness = min(domain.height, 4 * area / perimeter)
    size = np.sqrt(area * domain.height / (2 * perimeter + 4 * domain.height))

    layers, edges = np.full((2, len(system.sides)), np.inf)
    for index in np.flatnonzero(
        (assessment.errors > 2 * target) & (assessment.fine.times > 0)
    ).tolist():
        errors = assessment.compare(index).unresolved / np.sqrt(assessment.cells.volumes)
        significant = errors[sides.cells] > _SIGNIFICANT * largest(comm, errors)
        widths = np.minimum(sides.widths(index), thickness / np.pi if rims else np.inf)
        missed = significant & (sides.heights > _TOO_HIGH * widths)
        np.minimum.at(layers, sides.sides[missed], _LAST_LAYER * widths[missed])

        factors = _EDGE_ERROR * _disagreement(assessment, index)[sides.sides]
        at = significant & (factors > target)
        cubes = target * widths[at] ** 2 * size * (assessment.degree + 1) ** 5 / factors[at]
        np.minimum.at(edges, sides.sides[at], np.cbrt(cubes))
    layers, edges = np.min(comm.allgather([layers, edges]), axis=0)
    at_walls = np.r_[edges, np.inf][owners[: -len(ENDS)]].min()
    return np.minimum(layers, edges), float(at_walls)


def _disagreement(assessment: Assessment, index: int) -> Array:
    """For each Dirichlet side, the mean of |u - initial| on it, over the field's variation."""
    system = assessment.system
    initial = make_sampler(system.space, assessment.fine.evolution.equation.initial)
    u = system.space.extended(assessment.fine.result.fields(index))
    sums = np.zeros((len(system.sides), 2))
    for own, side, condition in zip(sums, system.sides, system.conditions):
        if condition.dirichlet and len(side.cells):
            with suppress(InputError):  # singular on the side; bisection will have to do
                gaps = np.abs(u[side.closure].ravel() - initial(side.nodes, facets=True).ravel())
                own[:] = gaps.sum(), len(gaps)
    total, count = summed(system.space.comm, sums).T
    return total / (count * assessment.field.variation + _TINY)
