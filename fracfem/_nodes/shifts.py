"""Recognises a request in which A(z_j) = s_j M + S, as every problem with one memory is."""

from dataclasses import dataclass

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._parallel import largest
from fracfem._types import Array

_PROPORTIONAL = 1e-13  # coefficients that differ by less are the same but for rounding


@dataclass(frozen=True, eq=False)
class ShiftedForm:
    """M = sum of mass[i] A_i and S = sum of stiffness[i] A_i, both symmetric."""

    shifts: Array
    mass: Array
    stiffness: Array
    lowest: float  # a guess at the lowest positive eigenvalue of S against M
    least_capacity: float  # the least ratio of M to the Gram matrix, from their diagonals

    def theta(self, shift: complex) -> Array:
        return shift * self.mass + self.stiffness

    def compare(self, theta: Array) -> tuple[float, float]:
        """rho and sigma with rho * sum of |theta_i| A_i <= sigma M + S, as quadratic forms.

        They relate a matrix that was set up for another request to this one.
        """
        in_S, in_M = self.stiffness > 0, self.mass > 0
        rho = np.min(self.stiffness[in_S] / np.abs(theta[in_S]))
        return rho, rho * np.max(np.abs(theta[in_M]) / self.mass[in_M])


def shifted_form(family: OperatorFamily, theta: Array) -> ShiftedForm | None:
    """The form of the request with these coefficients [node, operator], if it has one."""
    shifts = theta[:, family.shifted.argmax()]
    mass = np.where(family.shifted, (theta[0] / shifts[0]).real, 0)
    stiffness = np.where(family.shifted, 0, theta[0].real)
    misfit = np.abs(np.outer(shifts, mass) + stiffness - theta)
    if not family.symmetric or np.any(misfit > _PROPORTIONAL * np.abs(theta)):
        return None
    diffusion = stiffness[family.annihilates].min()
    capacities = mass @ family.diagonals / family.gram_diagonal
    least_capacity = -largest(family.layout.comm, -capacities)
    lowest = family.lowest * diffusion / mass.max()
    return ShiftedForm(shifts, mass, stiffness, lowest, least_capacity)
