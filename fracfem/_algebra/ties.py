"""Ties groups of unknowns to one value each, as a reservoir does with those on its side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._algebra.pieces import connected_pieces
from fracfem._parallel import summed
from fracfem._types import Array


class Ties:
    """The first unknown of each group leads it, and the others follow: u = P x.

    x is a vector of all unknowns, whose entries at the followers do not count. The rows of
    `leaders` and `followers` [group, unknown] are indicator vectors.
    """

    def __init__(self, layout: Layout, groups: Sequence[Array]) -> None:
        self._layout, numbers = layout, layout.columns[: layout.size]
        self._members = np.reshape(groups, (len(groups), layout.size)).astype(bool)
        firsts = [numbers[group].min(initial=layout.total) for group in self._members]
        self._firsts = np.array([layout.comm.allreduce(first, op=min) for first in firsts], int)
        self.leaders = (numbers == self._firsts[:, None]).astype(float)
        self.followers = self._members - self.leaders

    def __len__(self) -> int:
        return len(self._firsts)

    def gathered(self, rows: Array) -> Array:
        """P^T times each vector, but for the entries at the followers."""
        return rows + self._layout.dot(rows, self.followers) @ self.leaders if len(self) else rows

    def spread(self, rows: Array) -> Array:
        """P times each vector, which is 0 at the followers."""
        return rows + self._layout.dot(rows, self.leaders) @ self.followers if len(self) else rows

    def applied(self, family: OperatorFamily) -> OperatorFamily:
        """The family of the P^T A_i P, whose rows and columns at the followers are empty."""
        if not len(self):
            return family
        old, start = self._layout, self._layout.starts[self._layout.comm.rank]
        own = np.where(
            self._members.any(axis=0), self._firsts @ self._members, old.columns[: old.size]
        )
        targets = old.extended(own[None].astype(float))[0].astype(np.int64)

        def entries(matrix: csr_array) -> tuple[Array, ...]:
            """This rank's new rows, columns and values, by their global numbers."""
            triples = matrix.tocoo()
            parts = targets[triples.row], targets[triples.col], triples.data
            moved = np.isin(parts[0], self._firsts)
            everyones = zip(*old.comm.allgather([part[moved] for part in parts]))
            rows, *others = (np.concatenate([p[~moved], *e]) for p, e in zip(parts, everyones))
            mine = (rows >= start) & (rows < start + old.size)
            return rows[mine], *(part[mine] for part in others)

        columns = entries(family.gram)[1]  # its pattern holds those of all the operators
        ghosts = np.unique(columns[(columns < start) | (columns >= start + old.size)])
        layout = Layout(old.comm, old.size, ghosts, old.dimension)

        def tied(matrix: csr_array) -> csr_array:
            rows, columns, values = entries(matrix)
            outside = (columns < start) | (columns >= start + old.size)
            local = np.where(outside, old.size + np.searchsorted(ghosts, columns), columns - start)
            shape = old.size, old.size + len(ghosts)
            return coo_array((values, (rows - start, local)), shape).tocsr()

        new = family.mapped(
            layout, tied, lambda _, sums: self.gathered(sums[None])[0], family.pieces
        )
        return replace(new, pieces=self._joined(connected_pieces(layout, new.gram)))

    def _joined(self, pieces: Array) -> Array:
        """The pieces without the followers, each of which seems one by itself."""
        kept, comm = ~self.followers.any(axis=0), self._layout.comm
        count = comm.allreduce(int(pieces.max(initial=0)), op=max) + 1
        used = summed(comm, np.bincount(pieces[kept], minlength=count)) > 0
        return np.where(kept, (np.cumsum(used) - 1)[pieces], -1)
