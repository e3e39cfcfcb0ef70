"""Adaptive quadrature for data with jumps, singular points or narrow peaks.

Cells and facets on which a plain rule would be poor are covered by patches: simplices in the
reference cell. Patches are quartered wherever that changes the integral. All choices are global,
so they do not depend on the ranks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fracfem._geometry import reference
from fracfem._parallel import Comm, summed, together
from fracfem._space.grid import Grid
from fracfem._space.points import Points, in_simplices
from fracfem._types import Array

type Integrand = Callable[[Points], Array]

_DEGREE = 7  # enough on small patches, whatever the degree of the elements
_SMALL_PATCH = 0.1  # of a cell's width (empirical)
# A patch is done if a cheaper rule agrees with the full one to allowed / _SCREENING_SAFETY. The
# factor is empirical; it guards against the two agreeing by chance.
_SCREENING_DEGREE = 4
_SCREENING_SAFETY = 100
_SMALLEST_PATCH = 1e-12  # relative to the coordinates; its points are still distinct numbers
# Symmetry gives patches equal errors, and halving gives errors in simple ratios. Thresholds avoid
# such values, or rounding, which depends on the ranks, would decide. The digits are arbitrary.
_MARKED_FRACTION = 0.0123  # of the largest error: about 1%
_EXPONENT_OFFSET = 0.01234


@dataclass(frozen=True)
class Patches:
    grid: Grid
    cells: Array
    corners: Array  # [patch, corner, reference axis]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Array) -> "Patches":
        return Patches(self.grid, self.cells[chosen], self.corners[chosen])

    def __add__(self, other: "Patches") -> "Patches":
        cells, corners = np.r_[self.cells, other.cells], np.r_[self.corners, other.corners]
        return Patches(self.grid, cells, corners)

    @property
    def spans(self) -> Array:
        """Each patch's width, as a fraction of its cell's."""
        return np.ptp(self.corners, axis=1).max(axis=1)

    @property
    def child_count(self) -> int:
        """How many children a patch has."""
        return len(reference.children(self.corners.shape[1]))

    def split(self) -> "Patches":
        """Each patch's children, next to each other."""
        children = reference.children(self.corners.shape[1])
        corners = (children @ self.corners[:, None]).reshape(-1, *self.corners.shape[1:])
        return Patches(self.grid, np.repeat(self.cells, len(children)), corners)

    def blocks(self, degree: int) -> Iterator[Points]:
        small = self.spans < _SMALL_PATCH
        for part, own in ((self[~small], max(degree, _DEGREE)), (self[small], _DEGREE)):
            yield from in_simplices(self.grid, part.cells, part.corners, own)

    def integrals(
        self, integrand: Integrand, sample_corners: bool = False, degree: int = _DEGREE
    ) -> Array:
        """The integral over each patch."""
        blocks = in_simplices(self.grid, self.cells, self.corners, degree, sample_corners)
        return np.concatenate([[], *((integrand(p) * p.weights).sum(axis=1) for p in blocks)])


def over_cells(grid: Grid, cells: Array) -> Patches:
    corners = reference.vertices(grid.kind)
    parts = corners[reference.simplices(grid.kind, tuple(range(len(corners))))]
    return Patches(grid, np.repeat(cells, len(parts)), np.tile(parts, (len(cells), 1, 1)))


def over_facets(grid: Grid, cells: Array, facets: Array) -> Patches:
    corners = reference.vertices(grid.kind)[reference.facets(grid.kind)[facets]]
    if corners.shape[1] == 4:
        return Patches(grid, np.r_[cells, cells], np.r_[corners[:, :3], corners[:, 1:]])
    return Patches(grid, cells, corners)


def worst(comm: Comm, scores: Array, least: float, count: int) -> Array:
    """Which scores are above `least` and among about the `count` highest of all ranks."""
    own = scores[scores > least]
    if len(own) > count:
        own = np.partition(own, -count - 1)[-count - 1 :]
    top = np.concatenate(comm.allgather(own))
    if len(top) > count:
        # A power of 2 as the threshold, so that rounding cannot separate equal scores.
        first_left_out = np.partition(top, -count - 1)[-count - 1]
        least = 2 ** np.ceil(np.log2(first_left_out) + _EXPONENT_OFFSET)
    return scores > least


def resolve(
    patches: Patches, integrand: Integrand, allowed: float, budget: int, sample_corners: bool
) -> tuple[Patches, float]:
    """Split the patches whose integrals change by more than `allowed`; give the error left.

    A patch's error is |Q(patch) - sum of Q(child)| for the rule Q. Each round splits those near the
    largest error (maximum marking), until `budget` new patches are spent.

    Set `sample_corners` if the integrand may jump at places that the patches were not cut along.
    """
    comm, child_count = patches.grid.comm, patches.child_count

    def changes(some: Patches) -> Array:
        with together(comm):
            first = some.integrals(integrand, sample_corners)
            # Most patches are plainly done, as a cheap rule of lower degree shows.
            errors = np.abs(first - some.integrals(integrand, degree=_SCREENING_DEGREE))
            unsettled = errors > allowed / _SCREENING_SAFETY
            finer = some[unsettled].split().integrals(integrand).reshape(-1, child_count)
            errors[unsettled] = np.abs(finer.sum(axis=1) - first[unsettled])
            return errors

    errors = changes(patches)
    # Points must stay apart in floating point, or one could land on a singularity.
    nodes = patches.grid.nodes(patches.cells)
    distance_in_cells = np.abs(nodes).max(axis=(0, 2)) / np.ptp(nodes, axis=2).max(axis=0)
    finest = _SMALLEST_PATCH * np.maximum(1, distance_in_cells)
    while budget > 0:
        scores = np.where(patches.spans > finest, errors, 0)
        # The worst few first: a singular point needs many levels, a jump many patches.
        peak = comm.allreduce(scores.max(initial=0), op=max)
        chosen = worst(comm, scores, max(allowed, peak * _MARKED_FRACTION), budget // child_count)
        count = summed(comm, chosen.sum())
        if count == 0:
            break
        budget -= child_count * count
        children = patches[chosen].split()
        patches, errors = patches[~chosen] + children, np.r_[errors[~chosen], changes(children)]
        finest = np.r_[finest[~chosen], np.repeat(finest[chosen], child_count)]
    return patches, float(summed(comm, errors.sum()))
