"""Linear combinations of fixed sparse matrices, without a sparse addition for each."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from fracfem._algebra.patterns import same_pattern
from fracfem._types import Array


class Combination:
    """Places the matrices' entries on one pattern. Their indices must be sorted."""

    def __init__(self, matrices: Sequence[csr_array]) -> None:
        self._matrices, self._pattern = matrices, max(matrices, key=lambda A: A.nnz)
        self._places = [_places(A, self._pattern) for A in matrices]
        if any(places is None for places in self._places):
            parts = [csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape) for A in matrices]
            self._pattern = sum(parts[1:], parts[0])
            self._places = [_places(A, self._pattern) for A in matrices]

    def __call__(self, coefficients: Array) -> csr_array:
        pattern = self._pattern
        coefficients = coefficients if coefficients.imag.any() else coefficients.real
        types = [A.dtype for A in self._matrices]
        entries = np.zeros(pattern.nnz, np.result_type(coefficients, float, *types))
        for c, A, places in zip(coefficients, self._matrices, self._places):
            if np.iscomplexobj(A):
                entries[places] += c * A.data
                continue
            entries.real[places] += c.real * A.data  # a complex product would take twice the room
            if c.imag:
                entries.imag[places] += c.imag * A.data
        return csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def _places(A: csr_array, pattern: csr_array) -> Array | slice | None:
    """Where the entries of A lie among those of the pattern. None if it lacks any."""
    if same_pattern(A, pattern):
        return slice(None)
    wanted, present = _keys(A), _keys(pattern)
    places = np.minimum(np.searchsorted(present, wanted), len(present) - 1)
    return places if np.array_equal(present[places], wanted) else None


def _keys(A: csr_array) -> Array:
    """A number for each entry, which increases along the storage."""
    return np.repeat(np.arange(A.shape[0]) * A.shape[1], np.diff(A.indptr)) + A.indices
