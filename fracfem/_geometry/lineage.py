"""How a mesh's vertices arose from coarser meshes, for geometric multigrid."""

from dataclasses import dataclass

import numpy as np

from fracfem._types import Array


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

    def among(self, kept: Array) -> "Lineage":
        """For the `kept` vertices. One that loses a parent stays on all levels."""
        parents = self.parents[kept]
        generations = np.where(kept[parents[:, 0]] & kept[parents[:, 1]], self.generations[kept], 0)
        return Lineage(generations, np.maximum(np.cumsum(kept, dtype=np.int32) - 1, 0)[parents])

    def with_midpoints(self, count: int, edges: Array) -> "Lineage":
        """After those `edges` of a mesh with `count` vertices have been halved."""
        old = self.padded(count)
        new = np.full(len(edges), old.generations.max(initial=0) + 1, np.int8)
        return Lineage(np.r_[old.generations, new], np.r_[old.parents, edges.astype(np.int32)])


NO_LINEAGE = Lineage(np.empty(0, np.int8), np.empty((0, 2), np.int32))
