"""The Galerkin problems of an unsymmetric family, for any loads in the basis.

With one memory, one Schur decomposition serves many decades of nodes. Eigenvectors would not: with
advection they are nearly parallel.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve, rsf2csf, schur

from fracfem._nodes.basis import Basis
from fracfem._nodes.reduced import dense_solutions, real_product
from fracfem._nodes.shifts import ShiftedForm
from fracfem._parallel import Comm
from fracfem._types import Array

# A decomposition loses as many digits as a shift is decades from its reference, either way. Up to
# this ratio one refinement brings them back.
_FAR = 1e6
_SCHUR_PAYS = 12  # nodes; it costs about as much as so many LU factorisations
_ROWS_AT_ONCE = 32  # of a back-substitution, so that most of it is a product of matrices


class _Schur:
    """Solves (s M + S) y = b from E^-1 M = Z T Z^H, where E = sigma M + S.

    E^-1 M is well scaled on graded meshes, unlike M^-1 S.
    """

    def __init__(self, matrices: Array, form: ShiftedForm, sigma: float) -> None:
        M, S = (np.tensordot(weights, matrices, 1) for weights in (form.mass, form.stiffness))
        self._M, self._S, self._sigma = M, S, sigma
        factors = lu_factor(sigma * M + S)
        self._T, self._Z = rsf2csf(*schur(lu_solve(factors, M)))
        self._left = self._Z.conj().T @ lu_solve(factors, np.eye(len(M)))

    def solve(self, shifts: Array, loads: Array) -> Array:
        y = self._substituted(shifts, loads)
        residuals = loads - real_product(y, self._S.T)
        residuals -= shifts[:, None, None] * real_product(y, self._M)
        return y + self._substituted(shifts, residuals)

    def _substituted(self, shifts: Array, loads: Array) -> Array:
        """Solve (I + (s - sigma) T) w = Z^H E^-1 b, at all nodes at once."""
        T, gaps = self._T, np.repeat(shifts - self._sigma, loads.shape[1])
        w = self._left @ loads.reshape(len(gaps), -1).T
        for stop in range(len(T), 0, -_ROWS_AT_ONCE):
            start = max(0, stop - _ROWS_AT_ONCE)
            w[start:stop] -= gaps * (T[start:stop, stop:] @ w[stop:])
            for i in reversed(range(start, stop)):
                w[i] = (w[i] - gaps * (T[i, i + 1 : stop] @ w[i + 1 : stop])) / (1 + gaps * T[i, i])
        return (self._Z @ w).T.reshape(loads.shape)


class Reduced:
    """The matrices V A(z_j) V^T of a basis V as it stands."""

    def __init__(self, form: ShiftedForm, basis: Basis, comm: Comm) -> None:
        self._form, self._comm, self._nullity = form, comm, basis.nullity
        self.matrices = np.ascontiguousarray(basis.projected[: len(form.mass)])
        self._reference = form.compare(basis.weights)[1]
        self._decompositions: dict[int, _Schur] = {}

    def serves(self, form: ShiftedForm, basis: Basis) -> bool:
        """Whether a request with that form differs only in its shifts."""
        return len(basis) == self.matrices.shape[1] and form.is_like(self._form)

    def solve(self, shifts: Array, theta: Array, loads: Array) -> Array:
        """[node, load, vector], as the `loads` are. All ranks get the same digits."""
        y, dense = np.zeros(loads.shape, complex), np.ones(len(shifts), bool)
        levels = (np.abs(shifts) + self._form.lowest) / self._reference
        ranges = np.round(np.log(levels) / np.log(_FAR**2))
        for index in np.unique(ranges) if self._form.one_memory and y.size else ():
            sigma, own = self._reference * _FAR ** (2 * index), ranges == index
            if self._nullity:  # an eigenvalue may be 0, and then the shift itself counts
                own &= np.abs(shifts) > sigma / _FAR
            if own.sum() > _SCHUR_PAYS and index not in self._decompositions:
                self._decompositions[index] = _Schur(self.matrices, self._form, sigma)
            if own.any() and index in self._decompositions:
                y[own] = self._comm.bcast(
                    self._decompositions[index].solve(shifts[own], loads[own])
                )
                dense &= ~own
        if dense.any():
            y[dense] = dense_solutions(self._comm, self.matrices, theta[dense], loads[dense])
        return y
