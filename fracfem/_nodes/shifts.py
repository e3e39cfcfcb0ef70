"""Recognises the form of a request: A(z_j) = s_j M + S for one memory, or else several."""

from dataclasses import dataclass

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._types import Array

_PROPORTIONAL = 1e-13  # coefficients that differ by less are the same but for rounding


@dataclass(frozen=True, eq=False)
class ShiftedForm:
    """M = sum of mass[i] A_i and S = sum of stiffness[i] A_i. The largest capacity in M is 1.

    With `one_memory`, A(z_j) is s_j M + S. Otherwise s_j is the largest capacity at the node, so
    that s_j M + S only bounds A(z_j) in size.
    """

    shifts: Array
    mass: Array
    stiffness: Array
    lowest: float  # a guess at the lowest positive eigenvalue of S against M
    one_memory: bool

    def theta(self, shift: complex) -> Array:
        return shift * self.mass + self.stiffness

    def is_like(self, other: "ShiftedForm") -> bool:
        """Whether the two have the same M and S."""
        own, others = (np.r_[form.mass, form.stiffness] for form in (self, other))
        return self.one_memory == other.one_memory and not _differ(own, others)

    def compare(self, theta: Array) -> tuple[float, float]:
        """rho and sigma with rho * sum of |theta_i| A_i <= sigma M + S, as quadratic forms.

        They relate a matrix that was set up for another request to this one.
        """
        in_S, in_M = self.stiffness > 0, self.mass > 0
        rho = 1 / np.max(np.abs(theta[in_S]) / self.stiffness[in_S])
        return rho, rho * np.max(np.abs(theta[in_M]) / self.mass[in_M])


def shifted_form(family: OperatorFamily, theta: Array) -> ShiftedForm | None:
    """The form of the request with these coefficients [node, operator], if it has one."""
    stiffness = np.where(family.shifted, 0, theta[0].real)
    if _differ(stiffness, np.where(family.shifted, 0, theta)):
        return None
    capacities = np.where(family.shifted, family.capacities, 0)
    in_M, largest = capacities > 0, (np.abs(theta[0]) * capacities).argmax()
    shifts = theta[:, largest] * capacities[largest]
    mass = np.where(in_M, (theta[0] / shifts[0]).real, 0)
    lowest = family.lowest_at(stiffness)
    if not _differ(np.outer(shifts, mass[in_M]), theta[:, in_M]):
        return ShiftedForm(shifts, mass, stiffness, lowest, one_memory=True)
    mass = np.divide(1, capacities, out=np.zeros(len(mass)), where=in_M)
    shifts = (np.abs(theta) * capacities).max(axis=1)
    return ShiftedForm(shifts, mass, stiffness, lowest, one_memory=False)


def _differ(model: Array, theta: Array) -> bool:
    return bool(np.any(np.abs(model - theta) > _PROPORTIONAL * np.abs(theta)))
