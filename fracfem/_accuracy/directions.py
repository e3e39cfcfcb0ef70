"""Tells how much of each cell's error comes from its extent in z, and how much from x and y.

The error is the part of the reference solution that the lower degree cannot represent. Stretching
a cell along z changes a term x^i y^j z^k at the rate k, and stretching it across at the rate i + j.
So the parts of z u_z and of x u_x + y u_y that it cannot represent weigh the two directions.
"""

import numpy as np

from fracfem._accuracy.estimate import Assessment
from fracfem._geometry import reference
from fracfem._space.measure import rule
from fracfem._types import Array

_TINY = np.finfo(float).tiny


def upright_shares(assessment: Assessment) -> Array:
    """For each own cell, the share of z, over the times in proportion to their errors."""
    space, result = assessment.system.space, assessment.fine.result
    points, weights = rule("tetrahedron", 2 * space.degree)
    roots, offsets = np.sqrt(weights), points - 1 / 4  # from the centre
    slopes = space.element.tabulate(1, points)[1:, :, :, 0] * roots[:, None]
    low = reference.shape_functions("tetrahedron", assessment.degree, points) * roots[:, None]
    basis = np.linalg.qr(low)[0]

    corners = space.grid.nodes(slice(None))[:, :, :4]
    jacobians = np.moveaxis(corners[:, :, 1:] - corners[:, :, :1], 0, 1)
    z, upward = jacobians[:, 2] @ offsets.T, np.linalg.inv(jacobians)[:, :, 2]

    def unresolved(values: Array) -> Array:
        return np.linalg.norm(values - values @ basis @ basis.T, axis=1)

    upright, across = np.zeros((2, space.grid.count))
    for index, error in enumerate(assessment.errors):
        u = space.extended(result.fields(index) - result.background)[space.dofs]
        gradient = (u - u[:, :1]) @ slopes.swapaxes(1, 2)  # [reference axis, cell, point]
        along_z = z * np.einsum("rcp,cr->cp", gradient, upward)
        upright += error * unresolved(along_z) ** 2
        across += error * unresolved(np.einsum("rcp,pr->cp", gradient, offsets) - along_z) ** 2
    return upright / (upright + across + _TINY)
