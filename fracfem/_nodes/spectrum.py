"""What the basis tells of the low end of the spectrum, where there are several capacities."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from fracfem._nodes.basis import Basis
from fracfem._types import Array

_TINY = 1e-150  # stands for a norm of 0, so that its reciprocal can still be squared
_NOISE = 1e-11  # in a projected matrix, beside the energy in which the basis is orthonormal


def lowest_values(basis: Basis, stiffness: Array, shifted: Array) -> tuple[Array, float]:
    """Values a little below the lowest Ritz values of S against each A_i, and against L2.

    The null space does not count. The basis must have further vectors.
    """
    nullity, matrices = basis.nullity, basis.projected
    norm = matrices[basis.gram]
    if nullity:
        # Of the functions that differ by a constant, take the one that has no mean.
        mean_free = np.eye(len(basis))[:, nullity:]
        mean_free[:nullity] = -norm[:nullity, nullity:] / np.diag(norm)[:nullity, None]
        # An error has no mass, rather than no mean. Its mean is at most that in some one capacity.
        masses = np.einsum("oii->o", matrices[:, :nullity, :nullity])
        holding = [i for i in np.flatnonzero(shifted) if masses[i] > 0]
        weights = masses[basis.gram] / masses[holding]
        matrices = mean_free.T @ matrices @ mean_free
        norm = matrices[basis.gram] + np.tensordot(weights, matrices[holding], 1)
    S = np.tensordot(stiffness, matrices[: len(stiffness)], 1)
    identity = np.eye(len(norm))
    factor = cholesky(S + _NOISE * np.diag(1 + np.abs(np.diag(S))), lower=True)
    whitening = solve_triangular(factor, identity, lower=True)

    def lowest(matrix: Array) -> float:
        """The Frobenius norm is a cheap and close bound, as the eigenvalues fall quickly."""
        return 1 / max(float(np.linalg.norm(whitening @ matrix @ whitening.T)), _TINY)

    values = [np.inf if c > 0 else lowest(A) for c, A in zip(stiffness, matrices)]
    return np.array(values), lowest(norm)
