"""L2 and H1 errors, by a quadrature that adapts to the exact solution's corners."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fracfem._parallel import summed, together
from fracfem._space import features
from fracfem._space import patches as patching
from fracfem._space.adaptive import Effort, adapted
from fracfem._space.points import Points, in_cells
from fracfem._space.sampler import Sampler
from fracfem._space.space import Space
from fracfem._types import Array

_EFFORT = Effort(1e-4, 1500)  # relative to the squared error, so this is ample
_EXTRA_DEGREE = 4  # of the rule, above that for u_h^2; the error's square has a higher degree
_MAX_ROUGH_CELLS = 300  # the cells with the largest errors, which get adaptive quadrature
# Times are taken in batches, whose fields and cell integrals are held at once.
_BATCH_NUMBERS = 2e7  # on each rank, which is 160 MB
_MAX_BATCH_TIMES = 500


def errors(
    space: Space, field: Callable[[int], Array], times: Array, exact: Sampler, gradient: bool
) -> Array:
    """[norm, time]: the L2 norm of e = `field(i)` - `exact` at `times[i]`.

    With `gradient`, a second row holds the H1 norm, (integral of e^2 + |grad e|^2)^(1/2).
    """
    grid, degree = space.grid, space.quadrature_degree + _EXTRA_DEGREE
    norm_count = 2 if gradient else 1

    def squares(points: Points, fields: list[Array], at: Array) -> Iterator[list[Array]]:
        """At each time, e^2 and if asked |grad e|^2, as [cell, point]."""
        dofs, basis = space.dofs[points.cells], points.table(space.element)[0]
        exact_values = exact.values_in_time(points)
        if gradient:
            derivatives = points.table(space.element, 1)
            exact_gradient = exact.gradient_in_time(points)
        for u, t in zip(fields, at):
            local = u[dofs]
            parts = [(points.combine(basis, local) - exact_values(t)) ** 2]
            if gradient:
                parts.append(
                    ((points.gradient(derivatives, local) - exact_gradient(t)) ** 2).sum(0)
                )
            yield parts

    def integrals(blocks: Iterable[Points], fields: list[Array], at: Array) -> Array:
        """[time, norm, cell]: the integrals of `squares` over the blocks."""
        totals = np.zeros((len(at), norm_count, grid.count))
        with together(space.comm):
            for points in blocks:
                for at_time, parts in zip(totals, squares(points, fields, at)):
                    for total, part in zip(at_time, parts):
                        np.add.at(total, points.cells, (part * points.weights).sum(axis=1))
        return totals

    def rough_cells(by_cell: Array, u: Array, t: float) -> tuple[Array, patching.Patches]:
        """The cells for which the plain rule will not do at time t, and patches to cover them."""
        size = float(summed(space.comm, by_cell.sum()))
        rough = patching.worst(space.comm, by_cell, _EFFORT.tolerance * size, _MAX_ROUGH_CELLS)
        with together(space.comm):
            rough |= features.near(grid, exact.datum.interfaces(), exact.datum.ramps())
        patches, _ = adapted(
            patching.over_cells(grid, np.flatnonzero(rough)),
            lambda points: next(squares(points, [u], np.array([t])))[-1],
            [exact], size, _EFFORT,
        )  # fmt: skip
        return rough, patches

    numbers_per_time = space.index_map.size_global + norm_count * grid.total_count
    step = int(np.clip(_BATCH_NUMBERS * space.comm.size // numbers_per_time, 1, _MAX_BATCH_TIMES))
    latest_first = np.argsort(-times, kind="stable")
    totals = np.empty((len(times), norm_count))
    for start in range(0, len(times), step):
        batch = latest_first[start : start + step]
        fields, at = [space.extended(field(i)) for i in batch.tolist()], times[batch]
        if start == 0:
            # Corners do not move, so the patches that suit the latest time serve for all.
            plain = integrals(in_cells(grid, np.arange(grid.count), degree), fields, at)
            rough, patches = rough_cells(plain[0, -1], fields[0], at[0])
        else:
            plain = integrals(in_cells(grid, np.flatnonzero(~rough), degree), fields, at)
        totals[batch] = plain.sum(axis=2, where=~rough)
        del plain  # make room for the patches' integrals
        totals[batch] += integrals(patches.blocks(degree), fields, at).sum(axis=2)
    return np.sqrt(np.cumsum(summed(space.comm, totals), axis=1)).T
