"""Finds the unknowns inside each cell of a 1D mesh, and modes that decouple them.

In one cell most families have only a mass and a stiffness matrix, which one change of basis makes
diagonal for every theta. A mode is then coupled only to the ends of its cell.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from fracfem._types import Array

_DIAGONAL = 1e-12  # smaller entries beside the diagonal are the eigenvectors' rounding


def interior_modes(matrices: list[csr_array], stiffness: Array) -> tuple[csr_array, Array]:
    """A new basis [vector, unknown], and each vector's cell, or -1 if it is a unit vector still.

    `stiffness` tells which of the symmetric matrices are stiffness matrices.
    """
    size = matrices[0].shape[0]
    cells, parts = np.full(size, -1), []
    for members in _interiors(matrices):
        rows = np.repeat(members[:, :, None], members.shape[1], axis=2)
        columns = rows.swapaxes(1, 2)
        blocks = np.array([A[rows.ravel(), columns.ravel()].reshape(rows.shape) for A in matrices])
        modes, found = _common_modes(blocks, stiffness)
        cells[members[found]] = members[found, :1]
        parts.append([part[found].ravel() for part in (modes, rows, columns)])
    others = np.flatnonzero(cells < 0)
    entries, rows, columns = map(
        np.concatenate, zip(*parts, [np.ones(len(others)), others, others])
    )
    return csr_array((entries, (rows, columns)), (size, size)), cells


def _interiors(matrices: list[csr_array]) -> Iterator[Array]:
    """[cell, member] for each size of cell: unknowns with the same neighbours and operators."""
    pattern = sum(map(abs, matrices[1:]), abs(matrices[0])).tocoo()
    size = pattern.shape[0]
    # Sums of random integers tell sets apart, and are exact in floating point.
    tags = np.random.default_rng(0).integers(2**40, size=size + len(matrices)).astype(float)
    keys = np.bincount(pattern.row, tags[pattern.col], size)
    keys += tags[size:] @ np.array([A.diagonal() != 0 for A in matrices])
    _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
    own, other = groups[pattern.row], groups[pattern.col]
    # An interior has an end, and touches no other interior.
    has_end = np.isin(np.arange(len(counts)), own[own != other])
    has_end[own[(own != other) & (counts[other] > 1)]] = False
    counts, order = np.where(has_end, counts, 0), np.argsort(groups, kind="stable")
    for count in np.unique(counts[counts > 1]):
        yield order[counts[groups[order]] == count].reshape(-1, count)


def _common_modes(blocks: Array, stiffness: Array) -> tuple[Array, Array]:
    """[cell, mode, member], and the cells in which they make all operators' blocks diagonal."""
    traces = np.einsum("ocii->oc", blocks)
    blocks = blocks / np.where(traces > 0, traces, 1)[:, :, None, None]
    whitening = np.linalg.inv(np.linalg.cholesky(blocks.sum(axis=0)))
    turns = np.linalg.eigh(whitening @ blocks[stiffness].sum(axis=0) @ whitening.mT)[1]
    modes = turns.mT @ whitening
    off_diagonal = np.abs(modes @ blocks @ modes.mT) * (1 - np.eye(blocks.shape[-1]))
    return modes, off_diagonal.max(axis=(0, 2, 3)) < _DIAGONAL
