"""Checks a solution on a fixed mesh, and words the warnings."""

from dataclasses import dataclass, replace

import numpy as np

from fracfem._accuracy import scales, tolerance
from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.tolerance import ACCEPTABLE
from fracfem._driver.evolution import Evolution
from fracfem._driver.request import ACCURACY
from fracfem._driver.run import Run, run_with
from fracfem._driver.system import STIFFNESS, System
from fracfem._geometry.generate import check_size, unknowns
from fracfem._geometry.shapes import Box, Outline
from fracfem._methods import Krylov
from fracfem._parallel import largest, summed
from fracfem._problem import Problem
from fracfem._space.space import Space
from fracfem._types import Array

REFINED = 1e-3  # the tolerance that takes over from a default mesh that is not acceptable
_PLAINLY_WRONG = 0.03  # the outputs' error on the user's own mesh
_SAFETY = 1.2  # one degree more removes most of the error; this check should not overstate it
_TIMES = 24  # at which a solution is compared, unless the user asks for estimates
_ACCURACY = 1e-5  # of a solve that only has to show errors of 1%; it uses the fastest solver
_FIELDS = 6  # whose roughness is measured

# From each roughness, a mesh is compared with one degree more, if that has so few unknowns that
# it takes a fraction of a second, or a few seconds. In 3D an unknown costs more.
_SUSPICIOUS, _QUICK = 0.005, 1e4
_VERY_SUSPICIOUS, _AFFORDABLE = 0.25, 1e5
_COST_IN_3D = 3
_TOO_ROUGH = 0.5  # in 1D, linear cells of that roughness miss a layer's flux by 5%
_CONSTANT = 1e-7  # a field that varies less from one unknown to the next shows only its errors
_FEW_INSIDE = 0.4  # of the unknowns; then the mesh is one or two linear cells thick


@dataclass(frozen=True)
class Verdict:
    too_coarse: bool = False
    warnings: tuple[str, ...] = ()
    assessment: Assessment | None = None


class Reviewer:
    """Keeps the problems of higher degree, for further solves on the same mesh."""

    def __init__(self) -> None:
        self._finer: dict[int, Evolution] = {}

    def assess(self, problem: Problem, run: Run, allowed: float) -> Assessment:
        """As a solve to the tolerance `allowed` does."""
        fine = self.finer(problem, run, tolerance.GAP)
        return Assessment(run, fine, problem._equation.memory, tolerance.SAFETY, allowed)

    def full(self, problem: Problem, run: Run) -> Verdict:
        """With `estimates` for every output."""
        found = self.assess(problem, run, ACCEPTABLE)
        coarse = _coarseness(problem, found, _PLAINLY_WRONG * tolerance.SAFETY / _SAFETY)
        return Verdict(bool(coarse), (*coarse, *found.warnings()), found)

    def of_default_mesh(self, problem: Problem, run: Run) -> Verdict:
        t, rough = roughness(run)
        if rough > _TOO_ROUGH and not is_small(run):  # no dear solve need confirm it
            return _too_rough(problem, t)
        if (found := self._compared(problem, run)) is None:
            return Verdict()
        coarse = _coarseness(problem, found, ACCEPTABLE)
        return Verdict(bool(coarse), (*coarse, *found.warnings()))

    def of_users_mesh(self, problem: Problem, run: Run) -> Verdict:
        """It costs a few products, unless the mesh is both suspicious and small."""
        t, rough = roughness(run)
        worth_it = (rough > _SUSPICIOUS and is_small(run)) or (
            rough > _VERY_SUSPICIOUS and _cost(run) < _AFFORDABLE
        )
        if worth_it and (found := self._compared(problem, run)):
            coarse = _coarseness(problem, found, _PLAINLY_WRONG)
            return Verdict(bool(coarse), tuple(coarse))
        return _too_rough(problem, t) if rough > _TOO_ROUGH else Verdict()

    def finer(self, problem: Problem, run: Run, gap: int) -> Run:
        """The same solve with the degree raised by `gap`."""
        old, space = run.evolution, run.evolution.system.space
        if gap not in self._finer:
            check_size(space.grid.total_count, space.grid.kind, space.degree + gap)
            accuracy = _ACCURACY if gap == 1 else min(old.settings.accuracy, ACCURACY)
            settings = replace(old.settings, solver=Krylov(), nodes=None, accuracy=accuracy)
            system = System(
                Space(space.grid, space.degree + gap), problem._equation, settings.effort
            )
            self._finer[gap] = Evolution(system, problem._equation, settings)
        return run_with(self._finer[gap], problem, run.times, run.points)

    def _compared(self, problem: Problem, run: Run) -> Assessment | None:
        rows = _later_rows(run, _TIMES)
        if not len(rows):
            return None
        run = run.select(rows)
        fine = self.finer(problem, run, 1)
        return Assessment(run, fine, problem._equation.memory, _SAFETY, ACCEPTABLE)


def _later_rows(run: Run, count: int) -> Array:
    """At t = 0 the field is a projection, which cannot follow rough data on any mesh."""
    rows = scales.representative(run.times, count)
    return rows[run.times[rows] > 0]


def _cost(run: Run) -> float:
    """The unknowns of one degree more, as if in 2D."""
    space = run.evolution.system.space
    count = unknowns(space.grid.total_count, space.grid.kind, space.degree + 1)
    return count * (1 if space.grid.dimension == 2 else _COST_IN_3D)


def is_small(run: Run) -> bool:
    """Whether nobody would notice a solve of one degree more."""
    return _cost(run) < _QUICK


def roughness(run: Run) -> tuple[float, float]:
    """The time at which the solution is roughest, and about h over its length scale there.

    That is sqrt(sum of (S u)_i^2 / S_ii over u^T S u), with the sum over the unknowns that no
    side drives. S u is of the order h^2 where u is resolved, and as large as S_ii u where it
    oscillates. The largest energy at any time serves for all, so that faint layers do not count.
    """
    system, rows = run.evolution.system, _later_rows(run, _FIELDS)
    whole, stiffness = system.whole, system.place(STIFFNESS)
    inside = np.ones(system.space.size, bool)
    for index, (side, condition) in enumerate(zip(system.sides, system.conditions)):
        if condition.dirichlet or condition.data or index in system.robin:
            inside &= side.sharing == 0
    if not len(rows):
        return 0.0, 0.0
    if summed(system.space.comm, inside.sum()) < _FEW_INSIDE * whole.layout.total:
        return run.times[rows[0]], 1.0
    only, sums = np.eye(len(whole.operators))[stiffness], []
    fields = [run.result.fields(row) - run.result.background for row in rows]
    size = max(largest(system.space.comm, np.abs(u)) for u in fields) or 1
    for u in fields:
        u /= size
        image = whole.apply(only, u[None])[0]
        noise = _CONSTANT**2 * (u**2 @ whole.diagonals[stiffness])
        sums.append([(image**2 / whole.diagonals[stiffness]) @ inside, u @ image, noise])
    residuals, energies, noise = summed(system.space.comm, sums).T
    energy = max(energies.max(), noise.max(), np.finfo(float).tiny)
    return run.times[rows[residuals.argmax()]], float(np.sqrt(residuals.max() / energy))


def _too_rough(problem: Problem, t: float) -> Verdict:
    cause = f"at t = {t:.6g} the solution varies about as fast as its cells can follow"
    return Verdict(True, (f"the mesh is too coarse: {cause}; {_fix(problem)}",))


def _coarseness(problem: Problem, found: Assessment, allowed: float) -> list[str]:
    found.relax()
    (name, t, error), l2 = found.worst_output(), found.l2
    if error <= allowed:
        if l2.max() <= allowed:
            return []
        name, t, error = "the field", found.fine.times[l2.argmax()], found.l2_estimate[l2.argmax()]
    amount = f"about {error:.0%}" if error < 1 else "more than all"
    return [
        f"the mesh is too coarse: {name} at t = {t:.6g} may be off by {amount} of its scale; "
        + _fix(problem)
    ]


def _fix(problem: Problem) -> str:
    finer = "give a smaller h" if isinstance(problem.domain, Outline | Box) else "refine it"
    return f"{finer}, raise the degree, or solve with a tolerance"
