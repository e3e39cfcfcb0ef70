"""The Galerkin problems in a basis, solved for all shifts by one eigendecomposition."""

import math

import numpy as np
from scipy.linalg import eigh

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.right_hand_side import RightHandSides
from fracfem._nodes.basis import Basis
from fracfem._nodes.shifts import ShiftedForm
from fracfem._types import Array


class GalerkinSolution:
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
        #: [node, load, mode]
        self.amplitudes = modal_loads / (np.outer(form.shifts, mass) + stiffness)[:, None]
        self._gram = basis.projected[basis.gram]
        self._gram_is_diagonal = np.array_equal(self._gram, self.M)
        self._mass = mass

    def _diagonal(self, matrix: Array) -> Array:
        return np.maximum(np.einsum("ij,ij->j", self._modes, matrix @ self._modes), 0)

    def coordinates(self, amplitudes: Array) -> Array:
        """From the modes to the basis, along the last axis."""
        return _real_product(amplitudes, self._modes.T)

    def norms(self) -> Array:
        """The L2 norms [node, load] of the solutions."""
        if self._gram_is_diagonal:
            return np.sqrt((self.amplitudes.real**2 + self.amplitudes.imag**2) @ self._mass)
        return np.sqrt(np.abs(quadratic_form(self.coordinates(self.amplitudes), self._gram)))


def quadratic_form(values: Array, matrix: Array) -> Array:
    """y^H matrix y for each y along the last axis."""
    return (values.conj() * _real_product(values, matrix)).real.sum(axis=-1)


def _real_product(values: Array, matrix: Array) -> Array:
    """Complex `values` @ a real matrix, as two real products of whole matrices."""
    rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    product = rows.real.copy() @ matrix + 1j * (rows.imag.copy() @ matrix)
    return product.reshape(*values.shape[:-1], matrix.shape[1])
