"""The total and the probes, as linear functionals of the solution."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from fracfem._driver.system import System
from fracfem._parallel import summed
from fracfem._space.probes import probe_functionals
from fracfem._types import Array


class Functionals:
    """Rows that act on this rank's own entries of vectors."""

    def __init__(self, system: System, rows: Sequence[csr_array]) -> None:
        self._comm, self._free = system.space.comm, system.free
        self._rows = vstack([csr_array((0, system.space.size)), *rows], format="csr")
        self._known = np.empty((0, self._rows.shape[0]))
        self._basis: Array | None = None

    def __len__(self) -> int:
        return self._rows.shape[0]

    def __call__(self, vectors: Array) -> Array:
        """[vector, functional]."""
        return self._apply(self._rows, vectors)

    def _apply(self, rows: csr_array, vectors: Array) -> Array:
        values = np.reshape([rows @ vector for vector in vectors], (len(vectors), rows.shape[0]))
        return summed(self._comm, values)

    def on_basis(self, basis: Array) -> Array:
        """The same for a basis on the free unknowns. A growing basis costs only its new rows."""
        if self._basis is None or basis.base is not self._basis.base:
            self._known = self._known[:0]
        if len(basis) > len(self._known):
            fresh = self._apply(self._rows[:, self._free], basis[len(self._known) :])
            self._known = np.r_[self._known, fresh]
        self._basis = basis
        return self._known[: len(basis)]


def sparse_row(vector: Array) -> csr_array:
    columns = np.flatnonzero(vector)
    return csr_array((vector[columns], columns, [0, len(columns)]), (1, len(vector)))


def total_and_probes(system: System, probes: Array, inside: Array | None) -> Functionals:
    space = system.space
    rows = [sparse_row(system.volumes)]
    if len(probes):
        found = space.comm.allgather(probe_functionals(space, probes, inside))
        which, numbers, weights = map(np.concatenate, zip(*found))
        numbers -= space.index_map.local_range[0]
        own = (numbers >= 0) & (numbers < space.size)
        rows.append(
            csr_array((weights[own], (which[own], numbers[own])), (len(probes), space.size))
        )
    return Functionals(system, rows)
