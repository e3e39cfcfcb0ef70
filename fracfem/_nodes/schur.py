"""The Galerkin problems of an unsymmetric family, for any loads in the basis.

With one memory, one Schur decomposition serves many decades of nodes. Eigenvectors would not: with
advection they are nearly parallel.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve, rsf2csf, schur

from fracfem._nodes.basis import Basis
from fracfem._nodes.reduced import dense_solutions, real_product
from fracfem._nodes.task import Task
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

    def __init__(self, M: Array, S: Array, sigma: float) -> None:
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
    """V A(z_j) V^T at the `nodes`, which are indices, for the basis V as it stands."""

    def __init__(self, task: Task, basis: Basis, nodes: Array) -> None:
        form, self._comm = task.form, task.family.layout.comm
        self.matrices = np.ascontiguousarray(basis.projected[: len(form.mass)])
        self._theta, self._shifts = task.request.theta[nodes], form.shifts[nodes]
        self._groups: list[tuple[Array, _Schur]] = []
        self._dense = np.ones(len(nodes), bool)
        if not (form.one_memory and len(basis)):
            return
        M, S = (np.tensordot(weights, self.matrices, 1) for weights in (form.mass, form.stiffness))
        levels = np.abs(self._shifts) + form.lowest
        decades = np.log(levels / levels.min()) // (2 * np.log(_FAR))
        for group in decades == np.unique(decades)[:, None]:
            sigma = np.sqrt(levels[group].min()) * np.sqrt(levels[group].max())
            if basis.nullity:  # an eigenvalue may be 0, and then the shift itself counts
                group = group & (np.abs(self._shifts) > sigma / _FAR)
            if group.sum() > _SCHUR_PAYS:
                self._groups.append((group, _Schur(M, S, sigma)))
                self._dense &= ~group

    def solve(self, loads: Array) -> Array:
        """[node, load, vector], as the `loads` are. All ranks get the same digits."""
        y, dense = np.zeros(loads.shape, complex), self._dense
        for group, decomposition in self._groups:
            y[group] = self._comm.bcast(decomposition.solve(self._shifts[group], loads[group]))
        if dense.any():
            y[dense] = dense_solutions(self._comm, self.matrices, self._theta[dense], loads[dense])
        return y
