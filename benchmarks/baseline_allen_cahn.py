"""Classical time steps for the Allen-Cahn problem, on fracfem's mesh and in real arithmetic.

With the mass matrix M, the stiffness matrix S and the vector N(u) of the integrals of u^3 v, both
schemes solve at each step

    M (lead * (u - u_before) + past) + (K S - M) u + N(u) = 0.

They differ in the number `lead` and the vector `past`, which together make Caputo's derivative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import allen_cahn_job as job
import baseline_plume
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse import linalg

BDF2_ORDER, L1_ORDER = 2, 2 - job.ALPHA  # the errors fall as steps^-order
BLOCK = baseline_plume.BLOCK  # steps between updates of the older history
MOST_ITERATIONS = 50  # of Newton's method in a step; more mean that the steps are too long
STALE_AFTER = 3  # Newton iterations in a step, after which a factorisation is renewed
LEAD_DRIFT = 0.2  # the relative change in `lead` that renews one too
INITIAL_DEGREE = 4  # of the quadrature of the initial data, as in fracfem
# The L1 scheme's kernel is fitted to about 1e-7, by so many exponentials for each factor of e.
RATES_PER_E = 2.0


class Diverged(Exception):
    """The steps are too long for Newton's method."""


@dataclass(frozen=True)
class Tuning:
    """What can be chosen for a scheme, apart from the number of steps."""

    # Newton's method stops after a correction whose root mean square is below this times
    # steps^-order. A fixed tolerance would spoil the order, by what it leaves in the first steps.
    tolerance: float
    points: int  # the latest solutions, from which a polynomial gives the starting guess
    reduction: float  # of the residual by conjugate gradients; 0 means SuperLU instead
    grading: float = 1.0  # r in t_n = T (n / N)^r, for the L1 scheme


class Forms:
    """A finished mesh with its forms compiled."""

    def __init__(self, mesh: Any) -> None:
        self.space = fem.functionspace(mesh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        initial = job.initial(*ufl.SpatialCoordinate(mesh), ufl.cos)
        self.mass, self.stiffness, self.initial = (
            fem.form(form, dtype=np.float64)
            for form in (
                ufl.inner(u, v) * ufl.dx,
                ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
                ufl.inner(initial, v) * ufl.dx(degree=INITIAL_DEGREE),
            )
        )


def assembled(form: Any) -> sparse.csr_array:
    matrix = fem.assemble_matrix(form)
    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data.copy(), indices, starts))


class Forces:
    """M w + (K S - M) u + N(u), exactly and without quadrature points.

    On a triangle with the values a, b and c, the integral of u^3 times the basis function of a is

        area / 60 * ((a + b)(b + c)(c + a) + 4 a^3 + 2 a^2 (b + c) + a (b^2 + c^2) + b^3 + c^3).

    M has area / 12 off its diagonal and twice that on it, so all but the first term add up to
    (2 u^2 M u + u M u^2 + M u^3) / 5 - 4 u^3 * (the area round the vertex) / 60.
    """

    def __init__(self, space: Any, M: sparse.csr_array, linear: sparse.csr_array) -> None:
        cells, self._M, self._linear = space.dofmap.list, M, linear
        x, y = space.tabulate_dof_coordinates()[cells].T[:2]
        areas = np.abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])) / 2
        places = cells.ravel(), np.repeat(np.arange(len(cells), dtype=np.int32), 3)
        self._around = sparse.csr_array((np.repeat(areas / 60, 3), places))  # [vertex, cell]
        self._excess = 4 * self._around.sum(axis=1)
        self._corners = cells.T.astype(np.intp, order="C")
        self._values = np.empty(self._corners.shape)

    def __call__(self, u: np.ndarray, w: np.ndarray | float = 0.0) -> np.ndarray:
        """The operations are in place, as new arrays would take much of the time."""
        a, b, c = np.take(u, self._corners, out=self._values, mode="wrap")  # the fastest mode
        product = a + b
        b += c
        c += a
        product *= b
        product *= c
        fifth = u * u / 5
        total = self._M @ (0.4 * u)
        total -= self._excess * u
        total *= u
        total += self._M @ fifth
        total *= u
        total += self._M @ (w + fifth * u)
        total += self._around @ product
        total += self._linear @ u
        return total


def conjugate_gradients(A: sparse.csr_array, b: np.ndarray, reduction: float) -> np.ndarray:
    """Solves A x = b in A's precision. A is scaled to a diagonal near 1, as Jacobi would."""
    axpy, dot = blas.get_blas_funcs(("axpy", "dot"), dtype=A.dtype)
    residual = b.astype(A.dtype)
    x, direction, square = np.zeros_like(residual), residual.copy(), dot(residual, residual)
    goal = reduction**2 * square
    while square > goal:
        image = A @ direction
        curvature = dot(direction, image)
        if not curvature > 0:
            raise Diverged
        axpy(direction, x, a=square / curvature)
        axpy(image, residual, a=-square / curvature)
        before, square = square, dot(residual, residual)
        direction *= square / before
        direction += residual
    return x


class Stepper:
    """Holds u, and solves one step after another by an inexact Newton method.

    Residuals are exact. The Jacobian has the slope of u^3 lumped on its diagonal and is in single
    precision, which changes only the speed of convergence.
    """

    def __init__(self, forms: Forms, tuning: Tuning, steps: int, order: float) -> None:
        self._tuning, self._tolerance = tuning, tuning.tolerance * steps**-order
        self.M, S = assembled(forms.mass), assembled(forms.stiffness)  # with one pattern
        self._linear, self._areas = job.K * S.data - self.M.data, self.M.sum(axis=1)
        rows = np.repeat(np.arange(len(self._areas)), np.diff(self.M.indptr))
        self._diagonal = np.flatnonzero(rows == self.M.indices)
        self._scale = self._areas**-0.5  # on this even mesh it is as good as the diagonal's
        self._scales = self._scale[rows] * self._scale[self.M.indices]
        load = self._scale * fem.assemble_vector(forms.initial).array
        mass = self._matrix(self.M.data * self._scales)
        self.u = self._scale * conjugate_gradients(mass, load, 1e-13)  # the L2 projection
        self.forces, self._lead = Forces(forms.space, self.M, self._matrix(self._linear)), np.inf
        self._latest, self._count = np.tile(self.u, (tuning.points, 1)), 1  # a ring of solutions
        self.iterations = 0

    def _matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self.M.indices, self.M.indptr))

    def _guess(self) -> np.ndarray:
        """The polynomial through the latest solutions, as a function of the step's number."""
        points, weights = min(self._count, len(self._latest)), np.zeros(len(self._latest))
        for age in range(1, points + 1):
            weights[(self._count - age) % len(weights)] = -((-1) ** age) * math.comb(points, age)
        return weights @ self._latest

    def _solver(self, lead: float, u: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """An approximate inverse of the scaled Jacobian at u."""
        entries = ((lead * self.M.data + self._linear) * self._scales).astype(np.float32)
        entries[self._diagonal] += 3 * u**2
        jacobian = self._matrix(entries)
        if self._tuning.reduction:
            return lambda b: conjugate_gradients(jacobian, b, self._tuning.reduction)
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True, "Equil": False}}
        factors = linalg.splu(jacobian.T.astype(float), "MMD_AT_PLUS_A", **options)
        return lambda b: factors.solve(b, "T")

    def step(self, lead: float, past: np.ndarray, load: np.ndarray | float = 0.0) -> np.ndarray:
        """Advance u, and give its increment. `load` is added to the equation's left side."""
        u, known = self._guess(), past - lead * self.u
        # For conjugate gradients a new Jacobian is cheap, so they get one in each block.
        routine = self._tuning.reduction and self._count % BLOCK == 0
        for count in range(MOST_ITERATIONS):
            stale = count and count % STALE_AFTER == 0
            if stale or (routine and not count) or abs(lead / self._lead - 1) > LEAD_DRIFT:
                self._solve, self._lead = self._solver(lead, u), lead
            residual = (self.forces(u, lead * u + known) + load) * self._scale
            size = np.linalg.norm(residual)  # single precision has a narrow range
            correction = self._solve(residual / size) * (size * self._scale)
            u -= correction
            self.iterations += 1
            if np.linalg.norm(correction) <= self._tolerance * np.sqrt(len(u)):
                increment, self.u = u - self.u, u
                self._latest[self._count % len(self._latest)] = u
                self._count += 1
                return increment
        raise Diverged


def bdf2(forms: Forms, steps: int, tuning: Tuning, final_time: float) -> np.ndarray:
    """BDF2 convolution quadrature on equal steps, with an error of the order steps^-2.

    Half the initial forces again in the first step are the correction that keeps that order.
    """
    stepper, rate = Stepper(forms, tuning, steps, BDF2_ORDER), (steps / final_time) ** job.ALPHA
    history = baseline_plume.History(job.ALPHA, steps, len(stepper.u))
    lead = rate * history.first
    increment = stepper.step(lead, np.zeros_like(stepper.u), stepper.forces(stepper.u) / 2)
    for _ in range(steps - 1):
        increment = stepper.step(lead, rate * history.after(increment))
    return stepper.u


def kernel_exponentials(shortest: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Sizes and rates for t^-alpha / Gamma(1 - alpha) = sum of sizes * exp(-rates * t)."""
    slowest, fastest = 0.2 / longest, 8 / shortest
    rates = np.geomspace(slowest, fastest, int(RATES_PER_E * np.log(fastest / slowest)))
    rates, t = np.r_[slowest / 100, rates], np.geomspace(shortest, longest, 10 * len(rates))
    basis = np.exp(-np.outer(t, rates)) * t[:, None] ** job.ALPHA * math.gamma(1 - job.ALPHA)
    norms = np.linalg.norm(basis, axis=0)
    return np.linalg.lstsq(basis / norms, np.ones(len(t)))[0] / norms, rates


def l1(forms: Forms, steps: int, tuning: Tuning, final_time: float) -> np.ndarray:
    """The L1 scheme on graded steps, with an error of the order steps^(alpha - 2).

    u is linear in each step, so an increment's weight is the kernel's mean over that step. The
    increments of the current block are summed directly, and the older ones by exponentials.
    """
    stepper, power = Stepper(forms, tuning, steps, L1_ORDER), 1 - job.ALPHA
    times = final_time * (np.arange(steps + 1) / steps) ** tuning.grading
    sizes, rates = kernel_exponentials(np.diff(times)[min(BLOCK, steps - 1)], final_time)
    states, increments = (np.zeros((rows, len(stepper.u))) for rows in (len(rates), BLOCK))
    for first in range(0, steps, BLOCK):
        t = times[first : first + BLOCK + 1]
        lengths = np.diff(t)
        older = (sizes * np.exp(-np.outer(t[1:] - t[0], rates))) @ states
        for n in range(len(lengths)):
            integrals = -np.diff((t[n + 1] - t[: n + 2]) ** power) / math.gamma(1 + power)
            weights = integrals / lengths[: n + 1]
            increments[n] = stepper.step(weights[n], older[n] + weights[:n] @ increments[:n])
        decays = np.outer(rates, lengths)
        means = np.exp(-np.outer(rates, t[-1] - t[1:])) * -np.expm1(-decays) / decays
        states *= np.exp(-rates * (t[-1] - t[0]))[:, None]
        blas.dgemm(1, increments[: len(lengths)].T, means.T, 1, states.T, overwrite_c=True)
    return stepper.u
