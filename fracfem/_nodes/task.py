"""A request as the Krylov solvers see it: the error that each solution may have, and residuals."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._nodes.basis import Basis
from fracfem._nodes.interface import Request
from fracfem._nodes.shifts import ShiftedForm
from fracfem._nodes.spectrum import lowest_values
from fracfem._parallel import summed
from fracfem._types import Array

# The estimate adds the nodes' errors in squares, but in the sum over the contour they can add up
# plainly. This empirical factor covers that, and the constant c of docs/method.md.
_COHERENCE = 5
# A solution this far below the guess at its size is a load that cancels, and counts as zero.
_CANCELLED = 1e-12
_UNDERFLOW = 1e-280  # smaller solutions are zero: their reciprocals could overflow
_SETTLED = 0.7  # the lowest Ritz values settle early, so this share of a basis tells them


@dataclass(frozen=True, eq=False)
class Task:
    """A request in its shifted form."""

    family: OperatorFamily
    request: Request
    form: ShiftedForm
    _spectra: dict[Basis, tuple[int, Array, float]] = field(default_factory=dict)

    @cached_property
    def load_sizes(self) -> Array:
        """[node, load]: low guesses at the loads' L2 norms, which tiny cells cannot inflate."""
        form, loads = self.form, self.request.loads
        diagonal = (form.mass + form.stiffness / form.lowest) @ self.family.diagonals
        scaled = loads.vectors / np.sqrt(diagonal)
        sizes = np.sqrt(summed(self.family.layout.comm, np.einsum("pi,pi->p", scaled, scaled)))
        return loads.combined(sizes[:, None], np.abs(loads.phi))[:, :, 0]

    @cached_property
    def least_capacities(self) -> Array:
        """[node]: the least ratio of the shifted part of |A| to the Gram matrix."""
        return self.family.least_capacities(self.request.theta)

    @cached_property
    def plain(self) -> bool:
        """Whether A(z) is s M + S with the Gram matrix as M, and one stiffness matrix in S."""
        shifted = [operator for operator in self.family.operators if operator.shifted]
        one_region = len(shifted) == 1 and self.family.annihilates.sum() <= 1
        return one_region and shifted[0].matrix is self.family.gram

    def typical_theta(self) -> Array:
        """That of a low but typical node, for the energy of the basis."""
        form, needed = self.form, self.request.importance.max(axis=(0, 2)) > 0
        if not needed.any():
            return form.theta(form.lowest)
        if form.one_memory:
            used = np.abs(form.shifts[needed]) + form.lowest
            return form.theta(np.sqrt(used.min() * np.median(used)))
        sizes = np.abs(self.request.theta[needed]) + form.lowest * form.mass
        return np.sqrt(sizes.min(axis=0)) * np.sqrt(np.median(sizes, axis=0))

    def guesses(self, lowest: float) -> Array:
        """[node, load]: at the solutions' L2 norms, for this lowest eigenvalue."""
        return self.load_sizes / (np.abs(self.form.shifts) + lowest)[:, None]

    def floored(self, norms: Array, guesses: Array, started: bool) -> Array:
        """The sizes that errors are measured against. Before the first step, the guesses count."""
        return np.maximum(norms, _CANCELLED * guesses if started else guesses)

    def weights(self, sizes: Array) -> Array:
        """[node, load]: 1 over the L2 error that is allowed, or 0 where any error is."""
        importance = self.request.importance
        totals = np.einsum("tnk,nk->t", importance, sizes)
        shares = importance[totals > _UNDERFLOW] / totals[totals > _UNDERFLOW, None, None]
        weights = np.where(self.load_sizes > 0, shares.max(axis=0, initial=0), 0)
        return weights * (_COHERENCE / self.request.accuracy)

    def residuals(self, basis: Basis, nodes: Array, mix: Array, coordinates: Array) -> Array:
        """The sums of mix * (b - A x), in real arithmetic on the long vectors."""
        family, form, loads = self.family, self.form, self.request.loads
        vectors, nullity = basis.vectors, basis.nullity

        def parts(values: Array) -> Array:
            return np.r_[values.real, values.imag]

        phi = np.einsum("wnp,np->wp", mix[:, :, loads.owners], loads.phi[nodes])
        if form.one_memory:
            shifts, masses = form.shifts[None, nodes], form.mass[None]
        else:
            shifts = self.request.theta[nodes].T[family.shifted]
            masses = np.eye(len(form.mass))[family.shifted]
        x = parts(coordinates.sum(axis=1))
        sx = [parts(s @ coordinates) for s in shifts]
        # Rounding in the stiffness matrix times a huge constant would swamp the residual.
        varying = np.c_[np.zeros((len(x), nullity)), x[:, nullity:]]
        *shifted, varying = np.split(np.concatenate([*sx, varying]) @ vectors, len(sx) + 1)
        diffusion = np.where(family.annihilates, form.stiffness, 0)
        residuals = parts(phi) @ loads.vectors
        for mass, rows in zip(masses, shifted):
            residuals -= family.apply(mass, rows)
        residuals -= family.apply(diffusion, varying)
        if (others := form.stiffness - diffusion).any():
            residuals -= family.apply(others, varying + x[:, :nullity] @ vectors[:nullity])
        return residuals[: len(mix)] + 1j * residuals[len(mix) :]

    def lowest_values(self, basis: Basis) -> tuple[Array, float]:
        """Those of `spectrum`, found again only when the basis has grown much."""
        if basis not in self._spectra or self._spectra[basis][0] < _SETTLED * len(basis):
            found = lowest_values(basis, self.form.stiffness, self.family.shifted)
            self._spectra.clear()
            self._spectra[basis] = len(basis), *found
        return self._spectra[basis][1:]
