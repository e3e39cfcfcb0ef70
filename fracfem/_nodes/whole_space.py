"""Solves a small 1D family directly, at all nodes at once, in the whole space.

Such a family has hardly more unknowns than a Krylov space for many decades of time has vectors.
There is nothing to estimate, so every request is met to rounding, whatever its theta.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array, triu, vstack

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError
from fracfem._linear.elimination import Elimination
from fracfem._nodes.interface import Expansion, Request
from fracfem._nodes.interiors import interior_modes
from fracfem._nodes.memo import Memo
from fracfem._parallel import from_root
from fracfem._types import Array

_ENTRIES_AT_ONCE = 60_000  # of all the matrices in a batch of nodes, so that they stay in cache
_LEAST_BATCH = 256  # with fewer nodes, NumPy's overhead outweighs the cache


class WholeSpaceSolver:
    """Each rank solves the whole problem, which is quicker than any exchange."""

    cheap_nodes = True

    def __init__(self, family: OperatorFamily) -> None:
        self._layout = layout = family.layout
        matrices = [_whole(layout, operator.matrix) for operator in family.operators]
        gram = _whole(layout, family.gram)
        sums = _gathered(layout, family.column_sums)
        # On a sealed piece a stiffness matrix's sums are 0, and computed ones are only rounding.
        computed = np.array([op.column_sums is None for op in family.operators])
        sums[np.ix_(family.annihilates & computed, _gathered(layout, family.pieces) >= 0)] = 0
        # On one rank, since the modes must have the same signs on all.
        self._modal = modal = from_root(
            layout.comm,
            lambda: _ModalFamily.of(matrices, sums, family.annihilates, family.symmetric),
        )
        # Scaled to unit length, the vectors are orthonormal in L2 within a modest factor.
        squares = (modal.vectors @ gram).multiply(modal.vectors).sum(axis=1)
        self._lengths = np.sqrt(np.where(squares > 0, squares, 1))
        first = layout.starts[layout.comm.rank]
        own = modal.vectors[:, first : first + layout.size]
        self._basis = own.multiply(1 / self._lengths[:, None]).toarray()
        self._memo = Memo()
        self.factorisations = 0  # only the change of basis counts, as it alone is set up and kept

    def release(self) -> None:
        """No factorisation outlives a request."""

    def solve(self, request: Request) -> Expansion:
        modal, loads, size = self._modal, request.loads, self._layout.total
        parts = modal.vectors @ _gathered(self._layout, loads.vectors).T
        owned = loads.owners == np.arange(loads.count)[:, None]
        coordinates = np.empty((len(request.theta), loads.count, size), complex)
        pending = np.arange(len(request.theta))
        if request.adapts:
            known, earlier = self._memo.recall(request)
            coordinates[known], pending = earlier.reshape(-1, loads.count, size), pending[~known]
        batch = max(_LEAST_BATCH, _ENTRIES_AT_ONCE // (sum(map(len, modal.triangles)) + size))
        for start in range(0, len(pending), batch):
            nodes = pending[start : start + batch]
            theta, phi = request.theta[nodes], loads.phi[nodes]
            x = np.array([_combined(parts[:, own], phi[:, own]) for own in owned])
            triangles = [_combined(part, theta) for part in modal.triangles]
            pivots, sums = _combined(modal.pivots, theta), _combined(modal.sums, theta)
            with np.errstate(all="ignore"):  # the result is checked below
                modal.elimination.solve(triangles, pivots, sums, x)
                coordinates[nodes] = x.transpose(2, 0, 1) * self._lengths
        self.factorisations = 1
        if not np.isfinite(coordinates).all():
            raise SolverError("the solution overflowed; rescale the data or ask for earlier times")
        if request.adapts:
            self._memo.keep(request, coordinates)
        return Expansion(self._basis, coordinates)


@dataclass(frozen=True, eq=False)
class _ModalFamily:
    """The matrices in the basis of the `vectors`, as `Elimination` takes them: [:, operator]."""

    vectors: csr_array
    triangles: list[Array]
    pivots: Array
    sums: Array
    elimination: Elimination

    @staticmethod
    def of(
        matrices: list[csr_array], sums: Array, stiffness: Array, symmetric: bool
    ) -> "_ModalFamily":
        vectors = eye_array(sums.shape[1], format="csr")
        cells = np.full(sums.shape[1], -1)
        if symmetric:  # advection would couple the modes again
            vectors, cells = interior_modes(matrices, stiffness)
        size = len(cells)
        modes = np.flatnonzero(cells >= 0)
        transposed = vectors.T.tocsr()
        changed = [vectors @ A @ transposed for A in matrices]
        transposes = [] if symmetric else [A.T for A in changed]
        uppers = [triu(A, 1, "coo") for A in (*changed, *transposes)]
        rows, columns, values = (
            np.concatenate([getattr(A, name) for A in uppers]) for name in ("row", "col", "data")
        )
        operators = np.repeat(np.arange(len(uppers)), [A.nnz for A in uppers])
        kept = (cells[rows] < 0) | (cells[columns] < 0)  # between modes there is only rounding
        keys, places = np.unique((rows * size + columns)[kept], return_inverse=True)
        entries = np.zeros((len(keys), len(uppers)))
        entries[places, operators[kept]] = values[kept]
        pivots = np.transpose([A.diagonal()[modes] for A in changed])
        elimination = Elimination(size, keys // size, keys % size, modes)
        triangles = np.split(entries, len(uppers) // len(matrices), axis=1)
        return _ModalFamily(vectors, triangles, pivots, vectors @ sums.T, elimination)


def _combined(parts: Array, coefficients: Array) -> Array:
    """[:, node], from real `parts` [:, i] and complex coefficients [node, i]."""
    return (parts @ np.ascontiguousarray(coefficients.T, complex).view(float)).view(complex)


def _gathered(layout: Layout, own: Array) -> Array:
    """All ranks' unknowns, along the last axis."""
    return np.concatenate(layout.comm.allgather(own), axis=-1)


def _whole(layout: Layout, matrix: csr_array) -> csr_array:
    if layout.comm.size == 1:
        return matrix
    parts = matrix.data, layout.columns.astype(int)[matrix.indices], matrix.indptr
    return vstack(layout.comm.allgather(csr_array(parts, (layout.size, layout.total))), "csr")
