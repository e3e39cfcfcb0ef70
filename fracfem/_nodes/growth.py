"""Two ways to grow a basis for an unsymmetric family, without solving at all nodes in each step."""

from collections.abc import Callable

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._nodes.basis import Basis
from fracfem._nodes.pool import BLOCK, Pole
from fracfem._nodes.reduced import dense_solutions
from fracfem._nodes.task import Task
from fracfem._parallel import summed
from fracfem._types import Array

_ROUNDING = 1e-13  # of a new vector; a shorter remainder is no new direction
_NEW_DIRECTION = 100 * _ROUNDING  # the same among Arnoldi's own vectors, with a margin
_NODES_OF_A_STEP, _NEIGHBOURHOOD = 3, 2  # their shifts lie within this factor of one size

COMPLEX_STEP = 1e-20  # a factorised pole's imaginary part over its real one
# A double step multiplies the rounding in the space by about 1.2, and a single one does not. From
# this many vectors for each load, orthogonalising costs more than solving anyway.
_DOUBLE_STEPS_UNTIL = 80


class Arnoldi:
    """Ruhe's rational Arnoldi method for s M + S, with a block of one vector for each load.

    The basis may hold other vectors too, such as a constant. Going on from those would start a
    second Krylov space and double the steps. So the method's own vectors are kept apart, as
    orthonormal coordinates in the basis.

    A step applies B = (s M + S)^-1 M at a real pole s. Where the arithmetic is complex anyway, the
    pole gets a tiny imaginary part. The result's imaginary part is then the derivative in s, which
    is -B^2 v, so one solve makes a double step.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._own = np.empty((0, 0))
        self._newest: Array | None = None  # coordinates, to go on from
        self.shifts: list[float] = []  # the pole of each step so far

    @property
    def block(self) -> int:
        return max(1, self._task.request.loads.count if self._newest is None else len(self._newest))

    @staticmethod
    def applies(task: Task) -> bool:
        return task.form.one_memory and task.request.loads.count <= BLOCK

    def has_matrices_of(self, task: Task) -> bool:
        return task.form.is_like(self._task.form)

    def has_loads_of(self, task: Task) -> bool:
        old, new = self._task.request.loads, task.request.loads
        same = new.vectors is old.vectors or np.array_equal(new.vectors, old.vectors)
        return not summed(task.family.layout.comm, int(not same))

    def step(self, basis: Basis, pole: Pole) -> None:
        family, double = self._task.family, False
        self.shifts.append(np.max(pole.theta.real * family.shifted * family.capacities))
        if self._newest is None:
            loads = self._first_loads(family, basis, pole)
        else:
            loads = family.apply(np.abs(pole.theta) * family.shifted, self._newest @ basis.vectors)
            is_small = len(self._own) < _DOUBLE_STEPS_UNTIL * len(loads)
            double = is_small and bool(pole.theta.imag.any())
        if not len(loads):  # the space is invariant
            return
        updates = pole.solve(loads)
        if double:
            updates = updates.real + 1j * updates.imag / COMPLEX_STEP
        lengths = np.sqrt(summed(family.layout.comm, np.abs(updates) ** 2 @ family.gram_diagonal))
        updates = updates[lengths > 0] / lengths[lengths > 0, None]
        new = pole.grow(basis, updates, _ROUNDING) if len(updates) else np.empty((0, len(basis)))
        self._own = np.pad(self._own, [(0, 0), (0, len(basis) - self._own.shape[1])])
        for part in np.split(new, 2) if double else [new]:
            newest = self._extend(part, np.linalg.norm(new))
        self._newest = family.layout.comm.bcast(newest)

    def _extend(self, rows: Array, size: float) -> Array:
        """Add the rows to the method's own vectors, and give the directions that are new."""
        for _ in range(2):  # twice is enough
            rows = rows - rows @ self._own.T @ self._own
        _, values, directions = np.linalg.svd(rows, full_matrices=False)
        directions = directions[values > _NEW_DIRECTION * size]
        self._own = np.r_[self._own, directions]
        return directions

    def _first_loads(self, family: OperatorFamily, basis: Basis, pole: Pole) -> Array:
        """A lift g goes on from M (g + x), where x is its solution at the pole."""
        loads = self._task.request.loads
        first, lifts = loads.at(0), np.unique(loads.owners[loads.operators >= 0])
        for lift, x in zip(lifts, pole.solve(loads.of_lifts(pole.theta))):
            pole.grow(basis, x[None], _ROUNDING)
            first[lift] = family.apply(pole.theta * family.shifted, x[None])[0]
        first[lifts] -= loads.of_lifts(pole.theta * family.shifted)
        return first


class Residuals:
    """Davidson's method, for any request: a pole's matrix preconditions some nodes' residuals.

    Each step draws neighbouring nodes by their `chances`, and takes a pole of their size from
    `pole_for`. The residuals are mixed by their `shares` [node, load] in the sums.
    """

    block = BLOCK // 2

    def __init__(
        self,
        task: Task,
        shares: Array,
        chances: Array,
        pole_for: Callable[[float], Pole],
        random: np.random.Generator,
    ) -> None:
        self._task, self._shares, self._pole_for, self._random = task, shares, pole_for, random
        self._chances = chances

    def _draw(self, chances: Array, count: int) -> Array:
        return np.unique(self._random.choice(len(chances), count, p=chances / chances.sum()))

    def step(self, basis: Basis) -> None:
        task, loads = self._task, self._task.request.loads
        levels = np.abs(task.form.shifts) + task.form.lowest
        level = levels[self._draw(self._chances, 1)[0]]
        near = np.abs(np.log(levels / level)) < np.log(_NEIGHBOURHOOD)
        nodes = self._draw(self._chances * near, _NODES_OF_A_STEP)
        pole = self._pole_for(level)
        b = loads.combined(basis.project(loads.vectors), loads.phi[nodes])
        theta = task.request.theta[nodes]
        y = dense_solutions(task.family.layout.comm, basis.projected[: theta.shape[1]], theta, b)
        phases = np.exp(2j * np.pi * self._random.random((self.block, *y.shape[:2])))
        mix = phases * self._shares[nodes]
        residuals = task.residuals(basis, nodes, mix, np.einsum("wnk,nkv->wnv", mix, y))
        pole.grow(basis, pole.solve(residuals))
