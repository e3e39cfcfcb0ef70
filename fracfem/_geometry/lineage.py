"""How a mesh's vertices arose from coarser meshes, for geometric multigrid."""

from dataclasses import dataclass

import numpy as np

from fracfem._types import Array

_FEWEST_BRICKS = 4  # along each axis of the coarsest box


@dataclass(frozen=True, eq=False)
class Lineage:
    """A vertex of generation g > 0 lies midway between two `parents` of earlier generations.

    It covers the first vertices of a mesh. Any that came later count as generation 0.
    """

    generations: Array
    parents: Array  # [vertex, 2]

    def padded(self, count: int) -> "Lineage":
        """For that many vertices."""
        more = count - len(self.generations)
        return Lineage(
            np.pad(self.generations, (0, more)), np.pad(self.parents, [(0, more), (0, 0)])
        )

    def with_midpoints(self, count: int, edges: Array) -> "Lineage":
        """After those `edges` of a mesh with `count` vertices have been halved."""
        old = self.padded(count)
        new = np.full(len(edges), old.generations.max() + 1, np.int8)
        return Lineage(np.r_[old.generations, new], np.r_[old.parents, edges.astype(np.int32)])


NO_LINEAGE = Lineage(np.empty(0, np.int8), np.empty((0, 2), np.int32))


def of_box(indices: Array, shape: Array) -> Lineage:
    """For Kuhn's triangulation, with the vertices' `indices` [vertex, axis] in a grid of `shape`.

    A coarser mesh keeps every other plane of vertices, and the last. Where the count of bricks is
    odd, a vertex is thus only roughly midway between its parents.
    """
    halvings = max(0, int(np.log2((shape.min() - 1) / _FEWEST_BRICKS)))
    generations = np.zeros(len(indices), np.int8)
    parents = np.zeros((len(indices), 2), np.int32)
    remaining = np.arange(len(indices))
    for level in range(halvings):
        step, own = 2**level, indices[remaining]
        between = (own & step > 0) & (own < shape - 1)
        new = between.any(axis=1)
        for end, sign in enumerate((-1, 1)):
            places = np.minimum(own[new] + sign * step * between[new], shape - 1)
            parents[remaining[new], end] = np.ravel_multi_index(places.T, shape)
        generations[remaining[new]], remaining = halvings - level, remaining[~new]
    return Lineage(generations, parents)
