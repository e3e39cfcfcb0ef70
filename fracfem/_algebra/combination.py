"""Linear combinations of fixed sparse matrices, without a sparse addition for each."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from fracfem._types import Array


class Combination:
    """Places the matrices' entries on one pattern. Their indices must be sorted."""

    def __init__(self, matrices: Sequence[csr_array]) -> None:
        self._matrices, self._pattern = matrices, matrices[0]
        if not all(map(self._has_pattern, matrices)):
            parts = [csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape) for A in matrices]
            self._pattern = sum(parts[1:], parts[0])
        self._places = [
            slice(None) if self._has_pattern(A) else np.searchsorted(_keys(self._pattern), _keys(A))
            for A in matrices
        ]

    def _has_pattern(self, A: csr_array) -> bool:
        own = self._pattern
        return np.array_equal(A.indptr, own.indptr) and np.array_equal(A.indices, own.indices)

    def __call__(self, coefficients: Array) -> csr_array:
        pattern = self._pattern
        entries = np.zeros(pattern.nnz, np.result_type(coefficients, float))
        for c, A, places in zip(coefficients, self._matrices, self._places):
            entries[places] += c * A.data
        return csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def _keys(A: csr_array) -> Array:
    """A number for each entry, which increases along the storage."""
    return np.repeat(np.arange(A.shape[0]) * A.shape[1], np.diff(A.indptr)) + A.indices
