"""Groups of ranks that each hold a whole copy of the matrices, and solve at their own nodes."""

import numpy as np
from scipy.sparse import csr_array

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._parallel import Comm, unlimited
from fracfem._types import Array


class Groups:
    """Rank r of the world is in group r % count."""

    def __init__(self, layout: Layout, count: int) -> None:
        self._world, self._starts, self.count = layout.comm, layout.starts, count
        self.index = self._world.rank % count
        self.comm: Comm = self._world.Split(self.index)  # type: ignore[assignment]
        self._rows = []  # the rows that each rank of the world holds for its group
        for rank in range(self._world.size):
            members = len(range(rank % count, self._world.size, count))
            cuts = self._starts[np.linspace(0, self._world.size, members + 1).astype(int)]
            self._rows.append(cuts[rank // count : rank // count + 2])

    def close(self) -> None:
        self.comm.Free()

    def _holds(self, holder: int, owner: int) -> bool:
        low, high = self._rows[holder]
        return low <= self._starts[owner] and self._starts[owner + 1] <= high

    def spread(self, own: Array) -> Array:
        """From the world's rows (the last axis) to the group's."""
        ranks = range(self._world.size)
        parts = unlimited(self._world).alltoall(
            [own if self._holds(r, self._world.rank) else None for r in ranks]
        )
        return np.concatenate([part for part in parts if part is not None], axis=-1)

    def collect(self, held: Array) -> list[Array]:
        """From each group's rows back to the world's, group by group."""
        low, high = self._rows[self._world.rank]
        cuts = np.clip(self._starts, low, high) - low
        parts = unlimited(self._world).alltoall([held[..., a:b] for a, b in zip(cuts, cuts[1:])])
        return [np.concatenate(parts[group :: self.count], axis=-1) for group in range(self.count)]

    def copy(self, family: OperatorFamily) -> OperatorFamily:
        """The family on this group's ranks."""
        if self.count == 1:
            return family
        old, (low, high) = family.layout, self._rows[self._world.rank]
        size, wanted = int(high - low), self.spread(old.ghosts)
        ghosts = np.unique(wanted[(wanted < low) | (wanted >= high)])

        def spread_matrix(matrix: csr_array) -> csr_array:
            columns = self.spread(old.columns[matrix.indices])
            outside = (columns < low) | (columns >= high)
            local = columns - low
            local[outside] = size + np.searchsorted(ghosts, columns[outside])
            pointers = np.r_[0, np.cumsum(self.spread(np.diff(matrix.indptr)))]
            parts = self.spread(matrix.data), local, pointers
            return csr_array(parts, (size, size + len(ghosts))).sorted_indices()

        # At once, since that takes all the groups.
        clusters = None if old.clusters is None else self.spread(old.clusters()).copy
        layout = Layout(self.comm, size, ghosts, old.dimension, clusters)
        return family.mapped(
            layout, spread_matrix, lambda _, sums: self.spread(sums), self.spread(family.pieces)
        )
