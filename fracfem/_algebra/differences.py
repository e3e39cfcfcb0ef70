"""Products with a stiffness matrix that are exact for constants, however large its entries."""

import numpy as np
from scipy.sparse import csr_array, triu

from fracfem._types import Array


class DifferenceForm:
    """(S x)_i = sum over j of S_ij (x_j - x_i) + r_i x_i, for a symmetric S with the row sums r.

    A plain product errs by eps |S| |x|. In a fast region, where x is nearly constant, that acts
    as a false reaction, which can outweigh all that flows through the slow regions around it.
    """

    def __init__(self, matrix: csr_array, row_sums: Array) -> None:
        edges = triu(matrix, 1, "coo")  # the ghosts' columns come last, so they are all here
        ends = np.c_[edges.row, edges.col].ravel()
        parts = np.tile([1.0, -1.0], edges.nnz), ends, np.arange(0, len(ends) + 1, 2)
        self._difference = csr_array(parts, (edges.nnz, matrix.shape[1]))
        self._conductances, self._row_sums = -edges.data, row_sums
        self._sum = self._difference.T  # a view, but slow to make for each product
        self.shape = matrix.shape

    def __matmul__(self, x: Array) -> Array:
        size, flows = self.shape[0], self._conductances * (self._difference @ x)
        return (self._sum @ flows)[:size] + self._row_sums * x[:size]
