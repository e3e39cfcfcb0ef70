"""Cuts a mesh into one part for each rank.

Recursive coordinate bisection makes the parts, and each is put in Morton order. This takes the
place of `dolfinx.mesh.create_mesh`, which builds and reorders the graph of the cells and takes
about ten times as long; see benchmarks/by_hand.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from fracfem._geometry.cells import Cells
from fracfem._geometry.lineage import NO_LINEAGE
from fracfem._geometry.refine import take
from fracfem._types import Array

_MORTON_BITS = 10  # for each axis; cells that share one of the 1024 steps are near enough already


@dataclass(frozen=True, eq=False)
class Part:
    """One rank's cells, with only the vertices that they use."""

    mesh: Cells
    original: Array  # each cell's index in the whole mesh
    names: Array  # a whole number for each vertex, which is the same in every part that has it

    @staticmethod
    def of(
        mesh: Cells, cells: Array | slice, original: Array, names: Array | None = None
    ) -> "Part":
        """Some `cells` of a mesh. By default a vertex's name is its index there."""
        own = take(mesh, cells)
        used = np.zeros(len(mesh.points), bool)
        used[own.vertices] = True
        places = np.cumsum(used, dtype=np.int32) - 1
        lineage = NO_LINEAGE
        if mesh.lineage.generations.any():
            lineage = mesh.lineage.padded(len(used)).among(used)
        own = replace(
            own,
            points=mesh.points[used],
            vertices=places[own.vertices],
            family=mesh.family,
            lineage=lineage,
        )
        return Part(own, original, np.flatnonzero(used) if names is None else names[used])


def partition(mesh: Cells, ranks: int) -> list[Part]:
    """The cells that came from one coarser cell stay together."""
    family = mesh.family
    centres = centres_of(mesh.points, mesh.vertices[::family])
    parents = _bisect(centres, np.arange(centres.shape[1]), ranks)
    shares = (children(_morton_order(centres, own), family) for own in parents)
    return [Part.of(mesh, cells, cells) for cells in shares]


def centres_of(points: Array, vertices: Array) -> Array:
    """[axis, cell]."""
    return np.array([axis[vertices].mean(axis=1) for axis in points.T])


def children(parents: Array, family: int) -> Array:
    """The indices of their cells in a mesh that has `family` consecutive cells for each."""
    return (parents[:, None] * family + np.arange(family)).ravel()


def share(centres: Array, rank: int, ranks: int, weights: Array | None = None) -> Array:
    """That rank's cells, in order."""
    return _morton_order(
        centres, _bisect(centres, np.arange(centres.shape[1]), ranks, weights)[rank]
    )


def _bisect(centres: Array, cells: Array, ranks: int, weights: Array | None = None) -> list[Array]:
    """Cut across the axis of greatest spread, in proportion to the ranks on each side."""
    if ranks == 1 or not len(cells):
        return [cells] * ranks
    own = centres[:, cells]
    along = own[own.std(axis=1).argmax()]
    lower = ranks // 2
    if weights is None:
        cut = len(cells) * lower // ranks
        cells = cells[np.argpartition(along, cut)]
    else:
        cells = cells[np.argsort(along, kind="stable")]
        sums = np.cumsum(weights[cells])
        cut = int(np.searchsorted(sums, sums[-1] * lower / ranks, "right"))
    sides = (cells[:cut], lower), (cells[cut:], ranks - lower)
    return [part for side in sides for part in _bisect(centres, *side, weights)]


def _morton_order(centres: Array, cells: Array) -> Array:
    """The cells in Morton order, so that neighbours are close in memory."""
    if not len(cells):
        return cells
    own = centres[:, cells]
    steps, extent = 2**_MORTON_BITS, np.ptp(own, axis=1).max() or 1
    grid = ((steps - 1) * (own - own.min(axis=1, keepdims=True)) / extent).astype(int)
    # The code interleaves the axes' bits; `spread` moves bit k of a number to k * dimension.
    spread = sum((np.arange(steps) >> bit & 1) << (len(own) * bit) for bit in range(_MORTON_BITS))
    code = sum(np.asarray(spread)[axis] << i for i, axis in enumerate(grid))
    return cells[np.argsort(code, kind="stable")]
