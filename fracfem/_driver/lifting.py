"""Takes large terms out of the loads and the fluxes, before they can cancel.

Two things make them. Where a Robin side is stiff, the load k g is huge beside the flux k (g - u).
And where a side lies on a fast region, a lift that falls to 0 within one cell has a huge energy
beside the flow through the slow regions. Both go away if the lift nearly solves the problem, so
it is corrected by a solve with the real matrix A(sigma) = sigma M + S. The same goes for the test
functions of the fluxes. Any correction gives the same solution but for rounding.
"""

from functools import cached_property

import numpy as np

from fracfem._driver.loads import Kind, Load
from fracfem._driver.operators import ADVECTION, ROBIN
from fracfem._driver.system import System
from fracfem._linear import options
from fracfem._linear.petsc import PetscSolver
from fracfem._parallel import summed
from fracfem._types import Array

_CONTRAST = 1e4  # of the diffusivity; below it, plain lifts lose too few digits to matter
_SOLVE_TOLERANCE = 1e-2  # a correction need not be exact


class Corrector:
    """Solves with A(sigma) on the stiff Robin unknowns and, at a high contrast, on the others."""

    def __init__(self, system: System, shift: float) -> None:
        self._system = system
        self.theta = np.where(system.whole.shifted, shift + system.whole.lowest, 1.0)
        self.theta[system.places(ADVECTION)] = 0  # so that the matrix is positive definite
        self.high_contrast = system.diffusivity.greatest > _CONTRAST * system.diffusivity.least
        self._stiff = system.inner & np.any([*system.stiff.values(), np.zeros_like(system.free)], 0)
        self._solvers: list[PetscSolver] = []

    def close(self) -> None:
        for solver in self._solvers:
            solver.close()

    def needs_lift(self, load: Load) -> bool:
        """Whether the load is of ambient data that are better lifted."""
        if load.kind is not Kind.ROBIN or load.side is None:
            return False
        stiff = summed(self._system.space.comm, np.count_nonzero(self._system.stiff[load.side]))
        return self.high_contrast or bool(stiff)

    def lifts(self, values: Array, ambient: Array) -> tuple[Array, Array]:
        """Lifts g with the Dirichlet `values` that take up the Robin loads b, and -A_i g.

        The image under the Robin matrix R includes b.
        """
        system, whole, stiff = self._system, self._system.whole, self._stiff
        lifts = values.copy()
        any_stiff = summed(system.space.comm, np.count_nonzero(stiff))
        if len(lifts) and any_stiff:
            residuals = (ambient - whole.apply(self.theta, lifts))[:, stiff]
            lifts[:, stiff] += self._solver(stiff).solve(residuals, _SOLVE_TOLERANCE).real
        others = (1 - system.select(ROBIN)) * self.theta
        without_robin = whole.apply(others, lifts)
        remainder = ambient - self._robin(lifts)
        # On the stiff unknowns b - R g would cancel, so it comes from the equation just solved.
        remainder[:, stiff] = without_robin[:, stiff]
        if len(lifts) and self.high_contrast:
            corrections = self.inner(remainder - without_robin)
            lifts = lifts + corrections
            remainder = remainder - self._robin(corrections)
        images = -whole.products(lifts)
        if system.robin:
            images[system.places(ROBIN)[0]] = remainder
        return lifts, images

    def _robin(self, rows: Array) -> Array:
        whole = self._system.whole
        return (
            whole.layout.apply(self._system.matrix(ROBIN), rows)
            if self._system.robin
            else np.zeros(rows.shape)
        )

    def inner(self, residuals: Array) -> Array:
        """A(sigma)^-1 on the unknowns that are neither held nor stiff, and 0 on those."""
        corrections = np.zeros(residuals.shape)
        where = self._system.inner & ~self._stiff
        if summed(self._system.space.comm, np.count_nonzero(where)):
            corrections[:, where] = self._inner.solve(residuals[:, where], _SOLVE_TOLERANCE).real
        return corrections

    @cached_property
    def _inner(self) -> PetscSolver:
        return self._solver(self._system.inner & ~self._stiff)

    def _solver(self, where: Array) -> PetscSolver:
        family = self._system.whole.restricted(where)
        multigrid = options.multigrid_pays(family.layout, family.entries)
        chosen = options.ACCURATE_MULTIGRID if multigrid else options.factorisation(family.layout)
        self._solvers.append(solver := PetscSolver(family.layout, chosen))
        solver.set_matrix(family.matrix(self.theta))
        return solver
