"""The Galerkin problems of an unsymmetric family, for any loads in the basis.

With one memory, one Schur decomposition serves all nodes. Eigenvectors would not: with advection
they are nearly parallel.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lu_factor, lu_solve, rsf2csf, schur

from fracfem._nodes.basis import Basis
from fracfem._nodes.reduced import dense_solutions, real_product
from fracfem._nodes.task import Task
from fracfem._types import Array

# For a shift this far from the reference, either way, the decomposition has lost so many digits
# that one refinement cannot be trusted to bring them back.
_FAR = 1e6
_SCHUR_PAYS = 12  # nodes; it costs about as much as so many LU factorisations


class Reduced:
    """V A(z_j) V^T, for the basis V as it stands."""

    def __init__(self, task: Task, basis: Basis) -> None:
        self._task, form = task, task.form
        self.matrices = basis.projected[: len(form.mass)]
        self._sigma = float(np.max(basis.weights[form.mass > 0] / form.mass[form.mass > 0]))
        self._M, self._S = (np.tensordot(w, self.matrices, 1) for w in (form.mass, form.stiffness))

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array]:
        """T, Z and Z^H E^-1, where E = sigma M + S and E^-1 M = Z T Z^H.

        E^-1 M is well scaled on graded meshes, unlike M^-1 S.
        """
        factors = lu_factor(self._sigma * self._M + self._S)
        T, Z = rsf2csf(*schur(lu_solve(factors, self._M)))
        return T, Z, Z.conj().T @ lu_solve(factors, np.eye(len(T)))

    def solve(self, nodes: Array, loads: Array) -> Array:
        """[node, load, vector], for the indices of the nodes and `loads` of that shape."""
        task, y = self._task, np.zeros(loads.shape, complex)
        if not y.size:
            return y
        shifts, comm = task.form.shifts[nodes], task.family.layout.comm
        near = np.abs(np.log(np.abs(shifts) / self._sigma)) < np.log(_FAR)
        near &= task.form.one_memory and near.sum() > _SCHUR_PAYS
        if near.any():
            s, b = shifts[near], loads[near]
            first = self._by_schur(s, b)
            residuals = b - real_product(first, self._S.T)
            residuals -= s[:, None, None] * real_product(first, self._M)
            y[near] = comm.bcast(first + self._by_schur(s, residuals))
        if not near.all():
            theta = task.request.theta[nodes[~near]]
            y[~near] = dense_solutions(comm, self.matrices, theta, loads[~near])
        return y

    def _by_schur(self, shifts: Array, loads: Array) -> Array:
        """Solve (I + (s - sigma) T) w = Z^H E^-1 b by back-substitution, at all nodes at once."""
        T, Z, left = self._decomposition
        gaps = np.repeat(shifts - self._sigma, loads.shape[1])
        w = left @ loads.reshape(len(gaps), -1).T
        for i in reversed(range(len(T))):
            w[i] = (w[i] - gaps * (T[i, i + 1 :] @ w[i + 1 :])) / (1 + gaps * T[i, i])
        return (Z @ w).T.reshape(loads.shape)
