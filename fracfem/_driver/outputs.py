"""The total, the probes and the regions' totals, as linear functionals of the solution."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from fracfem._driver.system import System
from fracfem._parallel import summed, together, unlimited
from fracfem._space.points import Points, in_cells
from fracfem._space.probes import locate
from fracfem._space.sampler import Sampler
from fracfem._space.space import Space
from fracfem._types import Array

_ON_FACET = 1e-13  # a smaller value of a basis function at a point is rounding


class Functionals:
    """Rows that act on this rank's own entries of vectors."""

    def __init__(self, system: System, rows: Sequence[csr_array]) -> None:
        self._system = system
        self._rows = vstack([csr_array((0, system.space.size)), *rows], format="csr")
        self._of_followers = self(system.ties.followers) if len(system.ties) else None
        self._known = np.empty((0, self._rows.shape[0]))
        self._basis: Array | None = None

    def __len__(self) -> int:
        return self._rows.shape[0]

    def __call__(self, vectors: Array) -> Array:
        """[vector, functional]."""
        return self._apply(self._rows, vectors)

    def _apply(self, rows: csr_array, vectors: Array) -> Array:
        values = np.reshape([rows @ vector for vector in vectors], (len(vectors), rows.shape[0]))
        return summed(self._system.space.comm, values)

    def on_basis(self, basis: Array) -> Array:
        """The same for a basis on the free unknowns. A growing basis costs only its new rows."""
        if self._basis is None or basis.base is not self._basis.base:
            self._known = self._known[:0]
        if len(new := basis[len(self._known) :]):
            fresh = self._apply(self._rows[:, self._system.free], new)
            if self._of_followers is not None:
                fresh += self._system.levels(new) @ self._of_followers
            self._known = np.r_[self._known, fresh]
        self._basis = basis
        return self._known[: len(basis)]


def sparse_row(vector: Array) -> csr_array:
    columns = np.flatnonzero(vector)
    return csr_array((vector[columns], columns, [0, len(columns)]), (1, len(vector)))


def _own_rows(space: Space, count: int, rows: Array, numbers: Array, values: Array) -> csr_array:
    """The sum of all ranks' entries, by global numbers, in the columns that this rank owns."""
    low, high = space.index_map.local_range
    away = (numbers < low) | (numbers >= high)
    sent = zip(*unlimited(space.comm).allgather((rows[away], numbers[away], values[away])))
    rows, numbers, values = (np.concatenate([a, *b]) for a, b in zip((rows, numbers, values), sent))
    own = (numbers >= low) & (numbers < high)
    return csr_array((values[own], (rows[own], numbers[own] - low)), (count, space.size))


def point_rows(space: Space, points: Array, key: str) -> csr_array:
    """The values of the basis functions at each point."""
    return _rows_at(space, len(points), *locate(space, points, None, key))


def _rows_at(space: Space, count: int, mine: Array, points: Points) -> csr_array:
    weights = points.table(space.element).ravel()
    weights[np.abs(weights) < _ON_FACET] = 0
    numbers = space.global_dofs(points.cells).ravel()
    return _own_rows(space, count, np.repeat(mine, space.element.dim), numbers, weights)


def membership(system: System) -> csr_array:
    """[region, zone]."""
    zones = list(system.regions.values())
    pointers = np.cumsum([0, *map(len, zones)])
    parts = np.ones(pointers[-1]), np.concatenate([np.empty(0, int), *zones]), pointers
    return csr_array(parts, (len(zones), len(system.space.grid.regions)))


def _region_rows(system: System) -> csr_array:
    space, grid = system.space, system.space.grid
    local = np.empty(space.dofs.shape)
    for p in in_cells(grid, np.arange(grid.count), space.quadrature_degree):
        local[p.cells] = p.weights @ p.table(space.element)[0]
    zones = np.repeat(grid.zones, local.shape[1])
    numbers = space.global_dofs(slice(None)).ravel()
    return membership(system) @ _own_rows(space, len(grid.regions), zones, numbers, local.ravel())


class TotalsAndProbes(Functionals):
    """In the order: the total, the probes, the regions' totals."""

    def __init__(self, system: System, probes: Array, inside: Array | None) -> None:
        rows, self._count = [sparse_row(system.volumes)], len(probes)
        if len(probes):
            self._located = locate(system.space, probes, inside, "probes")
            rows.append(_rows_at(system.space, len(probes), *self._located))
        if system.regions:
            rows.append(_region_rows(system))
        super().__init__(system, rows)

    def at_probes(self, data: Sampler) -> Array:
        values, comm = np.zeros(self._count), self._system.space.comm
        with together(comm):
            if self._count and len(self._located[0]):
                values[self._located[0]] = data(self._located[1], facets=True).ravel()
        return summed(comm, values)
