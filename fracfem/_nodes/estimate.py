"""Estimates the error of the Galerkin solutions of a symmetric family, from their residuals.

docs/method.md derives the estimate. In short, if r is the residual of A x = b, P is the matrix at
the pole, and |A| is the sum of |theta_i| A_i, the squared L2 error is about at most

    r^H P^-1 r * mismatch / (the lowest eigenvalue of |A| against the Gram matrix),

where the mismatch says by how much P can exceed |A|. The sum of these over all nodes and
loads is the mean, over random phases, of the same expression for one combined residual.
"""

from dataclasses import dataclass

import numpy as np

from fracfem._linear.options import COMPLEX
from fracfem._nodes.basis import Basis
from fracfem._nodes.reduced import ModalSolution, galerkin_solution, quadratic_form
from fracfem._nodes.task import Task
from fracfem._parallel import summed
from fracfem._types import Array

# P^-1 r times the mismatch is the error only if the operators commute. This allows for the rest.
L2_MARGIN = 30


class Approximation:
    """The Galerkin solution of a task in the basis as it stands, and what is asked of it.

    It may be solved for only at the `nodes`, and then keeps the `earlier` sizes at the others.
    """

    def __init__(
        self, task: Task, basis: Basis, nodes: Array | None = None, earlier: Array | None = None
    ) -> None:
        self._task, self._basis = task, basis
        request, form = task.request, task.form
        self.solution = galerkin_solution(task.family, basis, form, request, nodes)
        norms, self.lowest = self.solution.norms(), form.lowest
        if isinstance(self.solution, ModalSolution):
            self.lowest = self.solution.lowest
        elif nodes is not None and earlier is not None:
            norms[~nodes] = earlier[~nodes]
        self._started = len(basis) > basis.nullity
        #: [node, load]: the L2 norms of the solutions
        self.sizes = task.floored(norms, task.guesses(self.lowest), self._started)
        self.weights = task.weights(self.sizes)

    def sample(
        self, nodes: Array, pole: Array, count: int, random: np.random.Generator
    ) -> "ResidualSample":
        """`count` random combinations over the `nodes`, for the matrix with the theta `pole`."""
        mismatch, level = self._bounds(nodes, pole)
        scale = self.weights[nodes] * np.sqrt(mismatch / level)[:, None]
        mix = scale * np.exp(2j * np.pi * random.random((count, *scale.shape)))
        before = self.combined(nodes, mix)
        residuals = self._task.residuals(self._basis, nodes, mix, before)
        if not COMPLEX:  # a common phase changes no estimate, and makes them mostly real
            squares = summed(self._task.family.layout.comm, (residuals * residuals).sum(axis=1))
            turn = np.exp(-0.5j * np.angle(squares))[:, None]
            mix = mix * turn[..., None]
            before = before * turn[..., None]
            residuals = residuals * turn
        return ResidualSample(nodes, mix, mismatch, level, before, residuals)

    def _bounds(self, nodes: Array, pole: Array) -> tuple[Array, Array]:
        """[node]: the mismatch, and about the lowest eigenvalue of |A| against the Gram matrix."""
        task, family, form = self._task, self._task.family, self._task.form
        floors, lowest = family.floors(form.stiffness), form.lowest
        if self._started and not task.plain:
            floors, lowest = task.lowest_values(self._basis)
        if form.one_memory:
            level = np.abs(form.shifts[nodes]) + self.lowest
            rho, sigma = form.compare(pole)
            mismatch = np.maximum(1, (sigma + self.lowest) / level) / rho
            if task.plain:
                return mismatch, level
        else:
            # Each operator outside S is bounded by its own theta_i and by its share of S.
            others = (form.stiffness <= 0) & (family.capacities > 0)
            in_S = 1 / form.compare(pole)[0]
            shares = floors[others] / others.sum()
            sizes = np.abs(task.request.theta[nodes][:, others])
            ratios = (np.abs(pole[others]) + in_S * shares) / (sizes + shares)
            mismatch = np.maximum(in_S, ratios.max(axis=1))
        return mismatch, task.least_capacities[nodes] + lowest

    def error(self, sample: "ResidualSample", updates: Array) -> float:
        """The estimated error over the allowed one, from P^-1 times the sample's residuals."""
        family, count = self._task.family, len(updates)
        comm = family.layout.comm
        estimate = float(np.sqrt(abs(summed(comm, np.vdot(updates, sample.residuals))) / count))
        if self._task.plain:
            return estimate
        # The energy takes every error to lie where the capacity is least. If capacities differ by
        # many decades, mere rounding in a heavy region would then count as a large error.
        parts = np.r_[updates.real, updates.imag]
        square = abs(summed(comm, np.vdot(parts, family.layout.apply(family.gram, parts)))) / count
        in_L2 = float(np.sqrt(square * np.max(sample.mismatch * sample.level)))
        return min(estimate, L2_MARGIN * in_L2)

    def combined(self, nodes: Array, mix: Array) -> Array:
        """Coordinates [sample, node, :] of the solutions, summed over the loads."""
        amplitudes = np.einsum("wnk,nkj->wnj", mix, self.solution.amplitudes[nodes])
        return self.solution.coordinates(amplitudes)

    def change_since(self, sample: "ResidualSample") -> float:
        """The size of the change that new vectors have made, in the units of the estimate.

        Random phases can cancel by chance in a residual, but not in this.
        """
        change = self.combined(sample.nodes, sample.mix)
        change[..., : sample.coordinates.shape[-1]] -= sample.coordinates
        if not (self._task.plain and isinstance(self.solution, ModalSolution)):
            squares = quadratic_form(change, self._basis.projected[self._basis.gram])
            return float(
                np.sqrt(abs((squares * sample.level / sample.mismatch).sum()) / len(change))
            )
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
    level: Array  # [node]: the lowest eigenvalue of |A|
    coordinates: Array  # of the combined solutions
    residuals: Array  # [sample, unknown]
