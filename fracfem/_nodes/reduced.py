"""The Galerkin problems in a basis: by one eigendecomposition, or by a solve at each node."""

import math

import numpy as np
from scipy.linalg import eigh

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.right_hand_side import RightHandSides
from fracfem._nodes.basis import Basis
from fracfem._nodes.interface import Request
from fracfem._nodes.shifts import ShiftedForm
from fracfem._parallel import Comm, summed, together
from fracfem._types import Array

_ENTRIES_AT_ONCE = 2**17  # of the dense matrices of a batch of nodes, so that they stay in cache


class ModalSolution:
    """Solves V (s_j M + S) V^T y = V b_k(z_j) in the modes, which make both matrices diagonal.

    A mode with the mass m and the stiffness k has the amplitude (its load) / (s_j m + k).
    """

    def __init__(
        self, family: OperatorFamily, basis: Basis, form: ShiftedForm, loads: RightHandSides
    ) -> None:
        operators = basis.projected[: len(form.mass)]
        self.M, self.S = (np.tensordot(w, operators, 1) for w in (form.mass, form.stiffness))
        # Against the energy rather than M, whose projection is nearly singular on graded meshes.
        energy = self.S + form.compare(basis.weights)[1] * self.M
        # A null vector of S is a mode already. Mixed with others by rounding, it would gather their
        # loads without limit at tiny shifts. So only the rest is solved for, M-orthogonal to it.
        is_null = (np.arange(len(basis)) < basis.nullity) & (np.diag(self.S) == 0)
        moving, modes = np.flatnonzero(~is_null), np.eye(len(basis))
        if len(basis) and not is_null.any():
            modes = eigh(self.M, energy)[1]
        elif len(moving):
            rest = modes[:, moving]
            rest[is_null] = -self.M[is_null][:, moving] / np.diag(self.M)[is_null, None]
            modes[:, moving] = rest @ eigh(rest.T @ self.M @ rest, rest.T @ energy @ rest)[1]
        self._modes = family.layout.comm.bcast(modes)  # every rank must have the same signs
        mass, stiffness = self._diagonal(self.M), self._diagonal(self.S)
        #: The lowest positive Ritz value. The null space alone says nothing of the spectrum.
        self.lowest = form.lowest
        if len(basis) > basis.nullity:
            self.lowest = stiffness[moving[-1]] / mass[moving[-1]]
        modal_loads = loads.combined(basis.project(loads.vectors) @ self._modes)
        divisors = (np.outer(form.shifts, mass) + stiffness)[:, None]
        #: [node, load, mode]
        self.amplitudes = modal_loads / divisors
        if family.shifted.sum() > 1:
            # The modes mix a heavy region into a light one by rounding. One refinement undoes that.
            y = self.coordinates(self.amplitudes)
            residuals = loads.combined(basis.project(loads.vectors)) - real_product(y, self.S)
            residuals -= form.shifts[:, None, None] * real_product(y, self.M)
            self.amplitudes += real_product(residuals, self._modes) / divisors
        self._gram = basis.projected[basis.gram]
        self._gram_is_diagonal = np.array_equal(self._gram, self.M)
        self._mass = mass

    def _diagonal(self, matrix: Array) -> Array:
        return np.maximum(np.einsum("ij,ij->j", self._modes, matrix @ self._modes), 0)

    def coordinates(self, amplitudes: Array) -> Array:
        """From the modes to the basis, along the last axis."""
        return real_product(amplitudes, self._modes.T)

    def norms(self) -> Array:
        """The L2 norms [node, load] of the solutions."""
        if self._gram_is_diagonal:
            return np.sqrt((self.amplitudes.real**2 + self.amplitudes.imag**2) @ self._mass)
        return np.sqrt(np.abs(quadratic_form(self.coordinates(self.amplitudes), self._gram)))


class DenseSolution:
    """Solves V A(z_j) V^T y = V b_k(z_j) by an LU factorisation at each of the `nodes`.

    It assumes nothing of the theta_i, and no symmetry. Other nodes get 0.
    """

    def __init__(
        self, family: OperatorFamily, basis: Basis, request: Request, nodes: Array | None = None
    ) -> None:
        count, operators = request.theta.shape
        matrices = basis.projected[:operators]
        loads = request.loads.combined(basis.project(request.loads.vectors))
        wanted = np.arange(count) if nodes is None else np.flatnonzero(nodes)
        #: [node, load, vector]
        self.amplitudes = np.zeros(loads.shape, complex)
        self.amplitudes[wanted] = dense_solutions(
            family.layout.comm, matrices, request.theta[wanted], loads[wanted], basis.nullity
        )
        self._gram, self._wanted = basis.projected[basis.gram], wanted

    def coordinates(self, amplitudes: Array) -> Array:
        return amplitudes

    def norms(self) -> Array:
        """The L2 norms [node, load] of the solutions."""
        squares = np.zeros(self.amplitudes.shape[:2])
        squares[self._wanted] = quadratic_form(self.amplitudes[self._wanted], self._gram)
        return np.sqrt(np.abs(squares))


def dense_solutions(
    comm: Comm, matrices: Array, theta: Array, loads: Array, nullity: int = 0
) -> Array:
    """[node, load, vector]. The ranks share the nodes."""
    size, found = matrices.shape[1], np.zeros(loads.shape, complex)
    own = np.arange(len(theta))[comm.rank :: comm.size]
    batch = max(1, _ENTRIES_AT_ONCE // max(1, size**2))
    with together(comm):
        for start in range(0, len(own) if size else 0, batch):
            rows = own[start : start + batch]
            found[rows] = _solved(matrices, theta[rows], loads[rows], nullity)
    return summed(comm, found)


def _solved(matrices: Array, theta: Array, loads: Array, nullity: int) -> Array:
    """[node, load, vector]."""
    size = matrices.shape[1]
    flat = matrices.reshape(len(matrices), -1)
    pairs = np.stack([theta.real, theta.imag], axis=2)  # a real product is quicker
    A = (flat.T @ pairs).view(complex).reshape(-1, size, size)
    # Rows of one size, so that the choice of pivots does not depend on the vectors' lengths.
    scales = 1 / np.sqrt(np.abs(theta) @ np.abs(np.einsum("oii->oi", matrices)))[:, :, None]
    A.view(float)[...] *= scales
    b = loads.swapaxes(1, 2) * scales
    y = np.linalg.solve(A, b)
    # The rows of the null space are the mass balances. They are to hold to their own rounding.
    null = slice(nullity)
    y[:, null] += (b[:, null] - A[:, null] @ y) / np.einsum("nii->ni", A)[:, null, None]
    return y.swapaxes(1, 2)


def galerkin_solution(
    family: OperatorFamily,
    basis: Basis,
    form: ShiftedForm,
    request: Request,
    nodes: Array | None = None,
) -> ModalSolution | DenseSolution:
    """The solution at the `nodes` at least; by default at all."""
    if form.one_memory:
        return ModalSolution(family, basis, form, request.loads)
    return DenseSolution(family, basis, request, nodes)


def quadratic_form(values: Array, matrix: Array) -> Array:
    """y^H matrix y for each y along the last axis."""
    return (values.conj() * real_product(values, matrix)).real.sum(axis=-1)


def real_product(values: Array, matrix: Array) -> Array:
    """Complex `values` @ a real matrix, as two real products of whole matrices."""
    rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    product = rows.real.copy() @ matrix + 1j * (rows.imag.copy() @ matrix)
    return product.reshape(*values.shape[:-1], matrix.shape[1])
