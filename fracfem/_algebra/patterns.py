"""Sparse matrices that share one pattern, and so can share its storage."""

import numpy as np
from scipy.sparse import csr_array

from fracfem._types import Array


def same_pattern(A: csr_array, B: csr_array) -> bool:
    return np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)


class Submatrices:
    """Takes the marked rows and columns. Matrices with the `pattern` then share another."""

    def __init__(self, pattern: csr_array, rows: Array, columns: Array) -> None:
        self._pattern, self._rows, self._columns = pattern, rows, columns
        self._entries = np.repeat(rows, np.diff(pattern.indptr)) & columns[pattern.indices]
        before = np.zeros(len(self._entries) + 1, pattern.indptr.dtype)
        np.cumsum(self._entries, out=before[1:])
        numbers = np.cumsum(columns, dtype=pattern.indices.dtype) - 1
        self._indices = numbers[pattern.indices[self._entries]]
        self._indptr = before[pattern.indptr[np.r_[rows, True]]]

    def __call__(self, matrix: csr_array) -> csr_array:
        if not same_pattern(matrix, self._pattern):
            return matrix[self._rows][:, self._columns]
        shape = int(self._rows.sum()), int(self._columns.sum())
        return csr_array((matrix.data[self._entries], self._indices, self._indptr), shape)
