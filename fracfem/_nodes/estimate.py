"""The error that each solution may have, and the residuals that estimate the error it has.

docs/method.md derives the estimate. In short, if r is the residual of (sM + S) x = b, and P is
the matrix at the pole, the squared L2 error is about at most

    r^H P^-1 r * mismatch / ((|s| + lowest) * least capacity),

where the mismatch says by how much P can exceed |s| M + S. The sum of these over all nodes and
loads is the mean, over random phases, of the same expression for one combined residual.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._nodes.basis import Basis
from fracfem._nodes.interface import Request
from fracfem._nodes.reduced import GalerkinSolution, quadratic_form
from fracfem._nodes.shifts import ShiftedForm
from fracfem._parallel import summed
from fracfem._types import Array

# The estimate adds the nodes' errors in squares, but in the sum over the contour they can add up
# plainly. This empirical factor covers that, and the constant c of docs/method.md.
_COHERENCE = 5
# A solution this far below the guess at its size is a load that cancels, and counts as zero.
_CANCELLED = 1e-12
_UNDERFLOW = 1e-280  # smaller solutions are zero: their reciprocals could overflow


@dataclass(frozen=True, eq=False)
class Task:
    """A request in its shifted form."""

    family: OperatorFamily
    request: Request
    form: ShiftedForm

    @cached_property
    def load_sizes(self) -> Array:
        """[node, load]: low guesses at the loads' L2 norms, which tiny cells cannot inflate."""
        form, loads = self.form, self.request.loads
        diagonal = (form.mass + form.stiffness / form.lowest) @ self.family.diagonals
        scaled = loads.vectors / np.sqrt(diagonal)
        sizes = np.sqrt(summed(self.family.layout.comm, np.einsum("pi,pi->p", scaled, scaled)))
        return loads.combined(sizes[:, None], np.abs(loads.phi))[:, :, 0]


class Approximation:
    """The Galerkin solution of a task in the basis as it stands, and what is asked of it."""

    def __init__(self, task: Task, basis: Basis) -> None:
        self._task, self._basis = task, basis
        request, form = task.request, task.form
        self.solution = GalerkinSolution(task.family, basis, form, request.loads)
        self.lowest = self.solution.lowest
        guess = task.load_sizes / (np.abs(form.shifts) + self.lowest)[:, None]
        started = len(basis) > basis.nullity
        #: [node, load]: the L2 norms of the solutions
        self.sizes = np.maximum(self.solution.norms(), _CANCELLED * guess if started else guess)
        totals = np.einsum("tnk,nk->t", request.importance, self.sizes)
        shares = request.importance[totals > _UNDERFLOW] / totals[totals > _UNDERFLOW, None, None]
        #: [node, load]: 1 over the L2 error that is allowed, or 0 where any error is
        self.weights = np.where(guess > 0, shares.max(axis=0, initial=0), 0)
        self.weights *= _COHERENCE / request.accuracy

    def sample(
        self, nodes: Array, pole: Array, count: int, random: np.random.Generator
    ) -> "ResidualSample":
        """`count` random combinations over the `nodes`, for the matrix with the theta `pole`."""
        form = self._task.form
        level = np.abs(form.shifts[nodes]) + self.lowest
        rho, sigma = form.compare(pole)
        mismatch = np.maximum(1, (sigma + self.lowest) / level) / rho
        scale = self.weights[nodes] * np.sqrt(mismatch / level / form.least_capacity)[:, None]
        mix = scale * np.exp(2j * np.pi * random.random((count, *scale.shape)))
        before = self.combined(nodes, mix)
        return ResidualSample(nodes, mix, mismatch, before, self._residuals(nodes, mix, before))

    def combined(self, nodes: Array, mix: Array) -> Array:
        """Coordinates [sample, node, :] of the solutions, summed over the loads."""
        amplitudes = np.einsum("wnk,nkj->wnj", mix, self.solution.amplitudes[nodes])
        return self.solution.coordinates(amplitudes)

    def _residuals(self, nodes: Array, mix: Array, coordinates: Array) -> Array:
        """The sums of mix * (b - (sM + S) x), in real arithmetic on the long vectors."""
        family, form, loads = self._task.family, self._task.form, self._task.request.loads
        vectors, nullity = self._basis.vectors, self._basis.nullity

        def parts(values: Array) -> Array:
            return np.r_[values.real, values.imag]

        phi = np.einsum("wnp,np->wp", mix[:, :, loads.owners], loads.phi[nodes])
        x, sx = parts(coordinates.sum(axis=1)), parts(form.shifts[nodes] @ coordinates)
        # Rounding in the stiffness matrix times a huge constant would swamp the residual.
        varying = np.c_[np.zeros((len(x), nullity)), x[:, nullity:]]
        shifted, varying = np.split(np.r_[sx, varying] @ vectors, 2)
        diffusion = np.where(family.annihilates, form.stiffness, 0)
        residuals = parts(phi) @ loads.vectors
        residuals -= family.apply(form.mass, shifted)
        residuals -= family.apply(diffusion, varying)
        if (others := form.stiffness - diffusion).any():
            residuals -= family.apply(others, varying + x[:, :nullity] @ vectors[:nullity])
        return residuals[: len(mix)] + 1j * residuals[len(mix) :]

    def change_since(self, sample: "ResidualSample") -> float:
        """The energy of the change that new vectors have made, in the units of the estimate.

        Random phases can cancel by chance in a residual, but not in this.
        """
        change = self.combined(sample.nodes, sample.mix)
        change[..., : sample.coordinates.shape[-1]] -= sample.coordinates
        shifts = np.abs(self._task.form.shifts[sample.nodes])
        M, S = self.solution.M, self.solution.S
        energies = shifts * quadratic_form(change, M) + quadratic_form(change, S)
        return float(np.sqrt(abs((energies / sample.mismatch).sum()) / len(change)))


@dataclass(frozen=True, eq=False)
class ResidualSample:
    """Combinations of the residuals, scaled so that their energy is 1 at the allowed error."""

    nodes: Array  # a mask
    mix: Array  # [sample, node, load]
    mismatch: Array  # [node]
    coordinates: Array  # of the combined solutions
    residuals: Array  # [sample, unknown]
