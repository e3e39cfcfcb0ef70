"""The simplified Newton method for the stages of a step.

One Jacobian serves all stages, so they decouple into complex-shifted problems like those at the
nodes of a contour. Their factorisations are kept while the step's length stays, and while the
iteration converges quickly.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from fracfem._algebra.combination import Combination
from fracfem._algebra.family import Operator
from fracfem._driver.stages import StageEquations, Stages
from fracfem._errors import SolverError
from fracfem._linear import options
from fracfem._linear.jacobi_first import JacobiFirst
from fracfem._parallel import summed
from fracfem._types import Array

_MOST_ITERATIONS = 20
_SLOW = 0.2  # a rate of convergence from which a new Jacobian pays
_DIVERGING = 0.9
_HISTORY = 4  # of Anderson's acceleration
_ROUNDING = 1e-11  # of the solution's size: a smaller correction that stalls is noise
_DEPENDENT = 1e-10  # Anderson's least squares ignore relatively smaller singular values
_SAME_LENGTH = 1e-6  # relative; steps this alike share their factorisations


class Diverged(Exception):
    """The step is too long for Newton's method, or has no solution."""


class Newton:
    def __init__(
        self,
        equations: StageEquations,
        petsc_options: options.Options,
        norm: Callable[[Array], float],
    ) -> None:
        """`norm` gives the largest of some vectors' norms."""
        self._equations, self._norm, family = equations, norm, equations.system.family
        symmetric = family.symmetric and equations.terms.symmetric
        shifts = equations.method.shifts
        self._solvers = [JacobiFirst(family.layout, petsc_options, symmetric) for _ in shifts]
        self._length = np.inf  # of the step that the factorisations are for
        self.rate = 0.0  # of the latest convergence

    def close(self) -> None:
        for solver in self._solvers:
            solver.close()

    def _on_free_unknowns(self, matrices: list[csr_array]) -> list[csr_array]:
        system = self._equations.system
        operators = tuple(Operator("jacobian", matrix, symmetric=False) for matrix in matrices)
        family = system.ties.applied(replace(system.whole, operators=operators))
        return [operator.matrix for operator in family.restricted(system.free).operators]

    def _factorise(self, guess: Array) -> None:
        """With the Jacobian at a middle stage."""
        self._length = np.inf  # stands if a factorisation fails
        equations = self._equations
        terms = equations.terms
        family = equations.system.family
        middle = len(guess) // 2
        t, w = equations.times[middle], equations.w + guess[middle]
        slopes = self._on_free_unknowns(terms.derivatives(t, w))
        for solver, z in zip(self._solvers, equations.method.shifts / equations.h):
            theta = equations.theta(z)
            factors = np.array([1, equations.source_factor(z), 1])
            matrix = Combination([family.matrix(theta), *slopes])(factors)
            solver.set_matrix(matrix, family.scaled_condition(theta))
        self._length = equations.h

    def _correction(self, residuals: Array) -> Array:
        method = self._equations.method
        loads = method.decoupled(-residuals)
        x = [solver.solve(b) for solver, b in zip(self._solvers, loads)]
        return self._equations.whole(method.coupled(np.array(x)))

    def solve(self, guess: Array, allowed: Callable[[Array], float], size: float) -> Stages:
        """Until the error is below what is `allowed` for the increments, for a u of that size."""
        equations = self._equations
        if not equations.system.dofs:
            return equations.stages(guess)
        try:
            if abs(equations.h / self._length - 1) > _SAME_LENGTH or self.rate > _SLOW:
                self._factorise(guess)
            return equations.stages(self._iterate(guess, allowed, size))
        except SolverError as error:
            raise Diverged(f"Newton's matrix is singular ({error})") from None

    def _iterate(self, Z: Array, allowed: Callable[[Array], float], size: float) -> Array:
        """At a rate r of convergence, the error after a correction d is about d r / (1 - r).

        For r it takes the worse of the mean rate and the latest, and 1/2 before there is any.
        """
        self.rate = 1.0  # stands if it fails, so that the next step gets a new Jacobian
        mixer = _Anderson(self._equations)
        sizes = []
        for count in range(_MOST_ITERATIONS):
            correction = self._correction(self._equations.residuals(Z))
            sizes.append(self._norm(correction))
            rate = latest = 1 / 2
            stalled = False
            if count:
                rate = (sizes[-1] / sizes[0]) ** (1 / count)
                latest = min(max(rate, sizes[-1] / sizes[-2]), _DIVERGING)
                stalled = sizes[-2] / 2 < sizes[-1] < _ROUNDING * (size + self._norm(Z))
            if sizes[-1] * latest / (1 - latest) <= allowed(Z + correction) or stalled:
                self.rate = rate if count and not stalled else 0.0
                return Z + correction
            if not np.isfinite(sizes[-1]) or (count > 1 and rate > _DIVERGING):
                break
            Z = mixer(Z + correction, correction)
        raise Diverged("Newton's method does not converge")


class _Anderson:
    """Combines the latest iterates so that their corrections cancel as far as they can."""

    def __init__(self, equations: StageEquations) -> None:
        self._whole = equations.system.whole
        self._past: deque[tuple[Array, Array]] = deque(maxlen=_HISTORY)

    def __call__(self, iterate: Array, correction: Array) -> Array:
        weighted = (correction * np.sqrt(self._whole.gram_diagonal)).ravel()
        past, comm = list(self._past), self._whole.layout.comm
        self._past.append((iterate, weighted))
        if not past:
            return iterate
        rows = np.array([*(weighted - old for _, old in past), weighted])
        gram = summed(comm, rows @ rows.T)
        lengths = np.sqrt(np.diag(gram))[:-1] + np.finfo(float).tiny
        scaled = gram[:-1] / lengths[:, None]
        shares = np.linalg.lstsq(scaled[:, :-1] / lengths, scaled[:, -1], _DEPENDENT)[0] / lengths
        return iterate - sum(s * (iterate - old) for s, (old, _) in zip(comm.bcast(shares), past))
