"""Measures how much of a coefficient is lost where it jumps or peaks inside cells."""

from collections.abc import Iterable

import numpy as np

from fracfem._parallel import summed, together
from fracfem._space import features, patches
from fracfem._space.adaptive import Effort, adapted
from fracfem._space.patches import Integrand
from fracfem._space.points import Points, in_cells
from fracfem._space.sampler import Sampler
from fracfem._space.space import DATA_DEGREE, Space
from fracfem._types import Array

_SURVEY = Effort(1e-4, 1000)  # ample to tell a loss of some per cent


def unresolved_share(
    space: Space, data: list[Sampler], size: Integrand, resists: bool
) -> tuple[float, Array]:
    """`Coefficient.unresolved`, for the `size` of something made of the data.

    It compares the plain rule with an adaptive one. If the coefficient `resists`, as a diffusivity
    does, it also compares the integral of its reciprocal with the reciprocal of its mean.
    """
    grid = space.grid
    levels = [level for entry in data for level in entry.datum.interfaces()]
    ramps = [ramp for entry in data for ramp in entry.datum.ramps()]
    with together(grid.comm):
        rough = features.near(grid, levels, ramps)
    if not summed(grid.comm, rough.sum()):
        return 0.0, np.zeros(grid.count)

    def integrals(blocks: Iterable[Points]) -> Array:  # of 1, it and its reciprocal
        sums = np.zeros((grid.count, 3))
        with together(grid.comm):
            for p in blocks:
                values = size(p)[..., None] ** np.array([0, 1, -1 if resists else 0])
                np.add.at(sums, p.cells, (values * p.weights[..., None]).sum(axis=1))
        return sums

    plain = integrals(in_cells(grid, np.arange(grid.count), space.quadrature_degree + DATA_DEGREE))
    cover = patches.over_cells(grid, np.flatnonzero(rough))
    integral = float(summed(grid.comm, plain[:, 1].sum()))
    accurate = integrals(adapted(cover, size, data, integral, _SURVEY)[0].blocks(0))
    accurate[~rough] = plain[~rough]
    unseen = np.abs(accurate - plain)
    if resists:
        plain[rough, 2] = plain[rough, 0] ** 2 / plain[rough, 1]
    lost, whole = np.abs(accurate - plain), np.maximum(accurate, plain) + np.finfo(float).tiny
    total = summed(grid.comm, whole.sum(axis=0))
    # A polynomial follows a mild jump in part, but not a barrier that outweighs its cell.
    unseen = np.maximum(unseen, lost * (lost / whole)) / total
    worst = summed(grid.comm, unseen.sum(axis=0)).argmax()
    return float(np.max(summed(grid.comm, lost.sum(axis=0)) / total)), unseen[:, worst]
