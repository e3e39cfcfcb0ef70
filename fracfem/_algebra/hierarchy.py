"""Nested coarser spaces, each on a subset of the unknowns, and the interpolation between them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from fracfem._algebra.layout import Layout
from fracfem._parallel import largest
from fracfem._types import Array


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Level g has the unknowns of the generations up to g.

    The row of `weights` of an unknown interpolates it from those of earlier generations. Its
    columns are those of `layout`.
    """

    layout: Layout
    generations: Array
    weights: csr_array

    @staticmethod
    def of(
        whole: Layout, generations: Array, rows: Array, columns: Array, weights: Array
    ) -> "Hierarchy":
        """From entries with this rank's `rows`, and `columns` in the numbering that ranks share."""
        layout, local = whole.reaching(columns)
        shape = layout.size, layout.size + len(layout.ghosts)
        return Hierarchy(layout, generations, csr_array((weights, (rows, local)), shape))

    def restricted(self, kept: Array) -> "Hierarchy":
        """The other unknowns count as 0."""
        layout, columns = self.layout.restricted(kept)
        return Hierarchy(layout, self.generations[kept], self.weights[kept][:, columns])

    def prolongations(self) -> Iterator[tuple[Layout, csr_array]]:
        """From the finest level down: the next coarser layout, and the matrix from it."""
        level = self
        for generation in range(
            int(largest(self.layout.comm, np.r_[0.0, self.generations])), 0, -1
        ):
            old = level.generations < generation
            layout, columns = level.layout.restricted(old)
            if not layout.total:
                return
            weights = level.weights[:, columns]
            copies = eye_array(*level.weights.shape, format="csr")[:, columns]
            yield layout, (diags_array(1.0 * ~old) @ weights + copies).sorted_indices()
            level = Hierarchy(layout, level.generations[old], weights[old])
