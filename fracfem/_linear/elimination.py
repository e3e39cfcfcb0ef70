"""Gaussian elimination on many small matrices with one symmetric pattern, all at once.

Unknowns that are not neighbours are eliminated together, as in cyclic reduction, so a chain takes
few rounds and each round is a few operations on arrays [entry, matrix]. Nothing is pivoted, which
a matrix with a definite rotation does not need.

A pivot is not updated, but found from the column sum and the rest of its column, as in the
method of Grassmann, Taksar and Heyman. The large entries of a tiny cell then never cancel, so they
cause no false reaction, and mass balances to rounding.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fracfem._types import Array


class _Sums:
    """Adds up the rows that have the same label."""

    def __init__(self, labels: Array, count: int) -> None:
        pointers = np.r_[0, np.cumsum(np.bincount(labels, minlength=count))]
        parts = np.ones(len(labels)), np.argsort(labels, kind="stable"), pointers
        self._matrix = csr_array(parts, (count, len(labels)))

    def __call__(self, rows: Array) -> Array:
        return (self._matrix @ rows.view(float)).view(complex)


@dataclass(frozen=True, eq=False)
class _Round:
    """A link is an entry between a pivot and a neighbour. Each pair of a pivot's links fills."""

    pivots: Array
    links: Array  # the places of their entries
    flipped: Array  # [link]: whether the pivot has the higher number
    pivot_of: Array  # [link], an index into `pivots`
    neighbour_of: Array  # [link]
    neighbours: Array
    pairs: tuple[Array, Array]
    filled: Array  # the places of the entries that the pairs change
    by_pivot: _Sums
    by_neighbour: _Sums
    by_entry: _Sums


class Elimination:
    """For matrices whose entries above the diagonal are in the `rows` and `columns`.

    The `leading` unknowns must not be neighbours. They go first, with pivots that are given.
    """

    def __init__(self, size: int, rows: Array, columns: Array, leading: Array) -> None:
        self._size, self._leading = size, leading
        self._places = len(rows)  # of the entries, with the fill
        self._rounds: list[_Round] = []
        keys, places = rows.astype(np.int64) * size + columns, np.arange(len(rows))
        left = np.ones(size, bool)
        ties = np.random.default_rng(0).permutation(size)
        while left.any():
            rows, columns = np.divmod(keys, size)
            if len(leading) and not self._rounds:
                chosen = np.isin(np.arange(size), leading)
            else:  # those with fewer neighbours than their neighbours have, for little fill
                rank = np.bincount(np.concatenate([rows, columns]), minlength=size) * size + ties
                chosen = left.copy()
                chosen[np.where(rank[rows] > rank[columns], rows, columns)] = False
            keys, places = self._add_round(chosen, keys, places)
            left &= ~chosen

    def _add_round(self, chosen: Array, keys: Array, places: Array) -> tuple[Array, Array]:
        """Eliminate the `chosen` unknowns from the pattern, and give the entries that remain."""
        rows, columns = np.divmod(keys, self._size)
        linked = chosen[rows] | chosen[columns]
        ends = np.where(chosen[rows], [rows, columns], [columns, rows])[:, linked]
        order = np.lexsort(ends[::-1])
        pivots, (pivot, neighbour) = np.flatnonzero(chosen), ends[:, order]
        later = np.searchsorted(pivot, pivot, "right") - np.arange(len(pivot)) - 1
        first = np.repeat(np.arange(len(pivot)), later)
        second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
        fill, entry = np.unique(
            neighbour[first] * self._size + neighbour[second], return_inverse=True
        )
        remaining = np.union1d(keys[~linked], fill)
        new_places = np.full(len(remaining), -1)
        new_places[np.searchsorted(remaining, keys[~linked])] = places[~linked]
        new = np.flatnonzero(new_places < 0)
        new_places[new] = self._places + np.arange(len(new))
        self._places += len(new)
        pivot_of = np.searchsorted(pivots, pivot)
        neighbours, labels = np.unique(neighbour, return_inverse=True)
        self._rounds.append(
            _Round(
                pivots,
                places[linked][order],
                pivot > neighbour,
                pivot_of,
                neighbour,
                neighbours,
                (first, second),
                new_places[np.searchsorted(remaining, fill)],
                _Sums(pivot_of, len(pivots)),
                _Sums(labels, len(neighbours)),
                _Sums(entry, len(fill)),
            )
        )
        return remaining, new_places

    def solve(self, triangles: list[Array], pivots: Array, sums: Array, loads: Array) -> None:
        """Overwrite the `loads` [load, unknown, matrix] with the solutions.

        `triangles` has the entries [entry, matrix] above the diagonal and, unless the matrices are
        symmetric, those opposite. `pivots` are those on it of the leading unknowns, in increasing
        order. `sums` [unknown, matrix], which is overwritten too, is the transpose's product with
        any vector that is 1 at all the other unknowns.
        """
        fill = np.zeros((self._places - len(triangles[0]), sums.shape[1]), complex)
        entries = np.concatenate([part for triangle in triangles for part in (triangle, fill)])
        lower = self._places * (len(triangles) - 1)  # where that triangle starts
        factors: list[tuple[Array, Array]] = []
        for step in self._rounds:
            # The pivot's links in its row, and in its column.
            row = entries[step.links + np.where(step.flipped, lower, 0)]
            column = entries[step.links + np.where(step.flipped, 0, lower)] if lower else row
            if factors or not len(self._leading):
                pivots = sums[step.pivots] - step.by_pivot(column)
            inverses = 1 / pivots
            of_row = inverses[step.pivot_of]
            of_column = of_row * column if lower else of_row
            of_row *= row
            first, second = step.pairs
            entries[step.filled] -= step.by_entry(of_column[first] * row[second])
            if lower:
                entries[step.filled + lower] -= step.by_entry(of_column[second] * row[first])
            for b, multipliers in ((sums, of_row), *((b, of_column) for b in loads)):
                passed = b[step.pivots[step.pivot_of]]
                passed *= multipliers
                b[step.neighbours] -= step.by_neighbour(passed)
            factors.append((inverses, of_row))
        for step, (inverses, multipliers) in zip(self._rounds[::-1], factors[::-1]):
            for x in loads:
                known = x[step.neighbour_of]
                known *= multipliers
                x[step.pivots] = x[step.pivots] * inverses - step.by_pivot(known)
