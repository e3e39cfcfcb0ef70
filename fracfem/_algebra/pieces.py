"""Finds the connected pieces of a mesh, from the pattern of a matrix."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from fracfem._algebra.layout import Layout
from fracfem._types import Array


def connected_pieces(layout: Layout, matrix: csr_array) -> Array:
    """For each own unknown, the number of its piece. All ranks number the pieces alike."""
    size, columns = matrix.shape
    pointers = np.r_[matrix.indptr, np.full(columns - size, matrix.nnz, matrix.indptr.dtype)]
    graph = csr_array((matrix.data, matrix.indices, pointers), (columns, columns))
    count, labels = connected_components(graph, directed=False)
    # Each rank's pieces are joined to those that own its ghosts.
    counts = layout.comm.allgather(count)
    labels = labels + sum(counts[: layout.comm.rank])
    owners = layout.extended(labels[None, :size].astype(float))[0, size:].astype(int)
    pairs = np.concatenate(layout.comm.allgather(np.unique(np.c_[labels[size:], owners], axis=0)))
    joins = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (sum(counts),) * 2)
    return connected_components(joins, directed=False)[1][labels[:size]]
