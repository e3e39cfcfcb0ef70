"""The mesh of a box, of which each rank can make its own part."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from fracfem._geometry.cells import EXTERIOR, Cells
from fracfem._geometry.lineage import Lineage
from fracfem._geometry.partition import Part, children, share
from fracfem._geometry.shapes import BOX_SIDES, Box
from fracfem._types import Array

PER_BRICK = 6
_FEWEST = 4  # bricks along each axis of multigrid's coarsest level
_MAX_HALVINGS = 3
_BLOCK = 2**_MAX_HALVINGS  # ranks get whole bricks of the coarsest level, so many fine ones wide


@dataclass(frozen=True, eq=False)
class Bricks:
    """So many along each axis, each cut into six tetrahedra (Kuhn's triangulation)."""

    box: Box
    counts: Array

    def whole(self) -> Cells:
        return self._between(np.zeros(3, int), self.counts)

    def part(self, rank: int, ranks: int) -> Part:
        lows = _BLOCK * _lattice(-(-self.counts // _BLOCK))
        highs = np.minimum(lows + _BLOCK, self.counts)
        own = share((lows + highs).T / 2, rank, ranks, (highs - lows).prod(axis=1))
        bounding = own if len(own) else [0]
        low, high = lows[bounding].min(axis=0), highs[bounding].max(axis=0)
        bricks = low + _lattice(high - low)
        blocks = np.ravel_multi_index((bricks // _BLOCK).T, lows[-1] // _BLOCK + 1)
        chosen = np.flatnonzero(np.isin(blocks, own))
        original = children(np.ravel_multi_index(bricks[chosen].T, self.counts), PER_BRICK)
        names = np.ravel_multi_index((low + _lattice(high - low + 1)).T, self.counts + 1)
        return Part.of(self._between(low, high), children(chosen, PER_BRICK), original, names)

    def _between(self, low: Array, high: Array) -> Cells:
        """The cells between those planes of vertices."""
        shape = high - low + 1
        grid, box = _lattice(shape), self.box
        axes = [np.linspace(*limits) for limits in zip(box.low, box.high, self.counts + 1)]
        points = np.stack([axis[index] for axis, index in zip(axes, (low + grid).T)], axis=1)
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
        first = np.flatnonzero(np.all(grid < shape - 1, axis=1))
        vertices = (first[:, None, None] + paths).reshape(-1, 4)
        labels = np.zeros(vertices.shape, np.int32)
        for side in range(len(BOX_SIDES)):
            axis, is_high = divmod(side, 2)
            on = low[axis] + grid[:, axis] == (self.counts[axis] if is_high else 0)
            near = children(np.flatnonzero(on[first] | on[first + strides.sum()]), PER_BRICK)
            corners = on[vertices[near]]
            # A facet has the number of the vertex opposite, which is the one off the side.
            cells, facets = np.nonzero((corners.sum(axis=1, keepdims=True) == 3) & ~corners)
            labels[near[cells], facets] = side + 1
        sides = (frozenset[str](), *(frozenset({EXTERIOR, name}) for name in BOX_SIDES))
        zones, lineage = np.zeros(len(labels), np.int32), self._lineage(grid, shape)
        return Cells("tetrahedron", points, vertices, labels, sides, zones, lineage=lineage)

    def _lineage(self, indices: Array, shape: Array) -> Lineage:
        """For the vertices with those `indices` in a lattice of that `shape`.

        A coarser mesh keeps every other plane of vertices, and the last. Where the count of bricks
        is odd, a vertex is thus only roughly midway between its parents.
        """
        halvings = int(np.clip(np.log2(self.counts.min() / _FEWEST), 0, _MAX_HALVINGS))
        generations = np.zeros(len(indices), np.int8)
        parents = np.zeros((len(indices), 2), np.int32)
        remaining = np.arange(len(indices))
        for level in range(halvings):
            step, own = 2**level, indices[remaining]
            between = ((own & step) > 0) & (own < shape - 1)
            new = between.any(axis=1)
            for end, sign in enumerate((-1, 1)):
                places = np.minimum(own[new] + sign * step * between[new], shape - 1)
                parents[remaining[new], end] = np.ravel_multi_index(places.T, shape)
            generations[remaining[new]], remaining = halvings - level, remaining[~new]
        return Lineage(generations, parents)


def _lattice(shape: Array) -> Array:
    """[point, axis]."""
    return np.indices(tuple(shape)).reshape(3, -1).T
