"""Checks a solution on a fixed mesh, and words the warnings."""

from dataclasses import dataclass, replace

from fracfem._accuracy import scales, tolerance
from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.oscillation import oscillation
from fracfem._accuracy.refiner import GAP
from fracfem._accuracy.roughness import TOO_ROUGH, roughness
from fracfem._accuracy.tolerance import ACCEPTABLE
from fracfem._driver import stretched
from fracfem._driver.evolution import Evolution
from fracfem._driver.marching import evolution_for
from fracfem._driver.request import ACCURACY
from fracfem._driver.run import Run, run_with
from fracfem._driver.system import System
from fracfem._geometry.domains import Shape
from fracfem._geometry.generate import check_size, unknowns
from fracfem._methods import Krylov
from fracfem._problem import Problem
from fracfem._space.space import Space

REFINED = 1e-3  # the tolerance that takes over from a default mesh that is not acceptable
_PLAINLY_WRONG = 0.03  # the outputs' error on the user's own mesh
_SAFETY = 1.2  # one degree more removes most of the error; this check should not overstate it
_TIMES = 24  # at which a solution is compared, unless the user asks for estimates
_ACCURACY = 1e-5  # of a solve that only has to show errors of 1%; it uses the fastest solver

# The user's mesh is compared with one degree more if that has few unknowns. In 3D each costs more.
_QUICK = 1e4  # a fraction of a second, which is always spent
_AFFORDABLE = 1e5  # a few seconds, which are spent on a solution that is half too rough
_COST_IN_3D = 3


@dataclass(frozen=True)
class Verdict:
    too_coarse: bool = False
    warnings: tuple[str, ...] = ()
    assessment: Assessment | None = None


class Reviewer:
    """Keeps the problems of higher degree, for further solves on the same mesh."""

    def __init__(self) -> None:
        self._finer: dict[int, Evolution] = {}

    def assess(self, problem: Problem, run: Run, allowed: float, strict: bool) -> Assessment:
        """As a solve to the tolerance `allowed` does."""
        fine = self.finer(problem, run, GAP)
        return Assessment(run, fine, tolerance.SAFETY, allowed, strict)

    def full(self, problem: Problem, run: Run) -> Verdict:
        """With `estimates` for every output. They are cautious, but the warning is not."""
        found = self.assess(problem, run, ACCEPTABLE, strict=False)
        coarse = _coarseness(problem, found, _PLAINLY_WRONG, tolerance.SAFETY / _SAFETY)
        return Verdict(bool(coarse), (*coarse, *found.warnings()), found)

    def of_default_mesh(self, problem: Problem, run: Run) -> Verdict:
        if not is_small(run):
            t, rough = roughness(run)
            if rough > TOO_ROUGH:  # no dear solve need confirm it
                return _too_rough(problem, t)
        if (found := self._compared(problem, run)) is None:
            return Verdict()
        coarse = _coarseness(problem, found, ACCEPTABLE)
        return Verdict(bool(coarse), (*coarse, *found.warnings()))

    def of_users_mesh(self, problem: Problem, run: Run) -> Verdict:
        """On a large mesh it costs only a few products."""
        if not is_small(run):
            t, rough = roughness(run)
            oscillates = oscillation(run)
            if _cost(run) > _AFFORDABLE and oscillates:
                return Verdict(True, (f"{oscillates}; {_fix(problem)}",))
            if (rough < TOO_ROUGH / 2 and not oscillates) or _cost(run) > _AFFORDABLE:
                return _too_rough(problem, t) if rough > TOO_ROUGH else Verdict()
        found = self._compared(problem, run)
        coarse = _coarseness(problem, found, _PLAINLY_WRONG) if found else []
        return Verdict(bool(coarse), tuple(coarse))

    def finer(self, problem: Problem, run: Run, gap: int) -> Run:
        """The same solve with the degree raised by `gap`."""
        old, space = run.evolution, run.evolution.system.space
        if gap not in self._finer:
            check_size(space.grid.total_count, space.grid.kind, space.degree + gap)
            accuracy = _ACCURACY if gap == 1 else min(old.settings.accuracy, ACCURACY)
            settings = replace(old.settings, solver=Krylov(), nodes=None, accuracy=accuracy)
            settings = stretched.suited(settings, problem.domain, space.grid)
            system = System(
                Space(space.grid, space.degree + gap), problem._equation, settings.effort
            )
            self._finer[gap] = evolution_for(system, problem._equation, settings)
        return run_with(self._finer[gap], problem, run.times, run.points)

    def _compared(self, problem: Problem, run: Run) -> Assessment | None:
        rows = scales.later_rows(run.times, _TIMES)
        if not len(rows):
            return None
        run = run.select(rows)
        fine = self.finer(problem, run, 1)
        return Assessment(run, fine, _SAFETY, ACCEPTABLE, strict=False)


def _cost(run: Run) -> float:
    """The unknowns of one degree more, as if in 2D."""
    space = run.evolution.system.space
    count = unknowns(space.grid.total_count, space.grid.kind, space.degree + 1)
    return count * (_COST_IN_3D if space.grid.dimension == 3 else 1)


def is_small(run: Run) -> bool:
    """Whether nobody would notice a solve of one degree more."""
    return _cost(run) < _QUICK


def _too_rough(problem: Problem, t: float) -> Verdict:
    cause = f"at t = {t:.6g} the solution varies about as fast as its cells can follow"
    return Verdict(True, (f"the mesh is too coarse: {cause}; {_fix(problem)}",))


def _coarseness(
    problem: Problem, found: Assessment, allowed: float, overestimate: float = 1
) -> list[str]:
    """A warning if an error is above `allowed`, once it is divided by `overestimate`."""
    oscillates = oscillation(found.run, found)
    warnings = [f"{oscillates}; {_fix(problem)}"] if oscillates else []
    name, t, error = found.worst_output()
    if error <= overestimate * allowed:
        if found.l2.max() <= overestimate * allowed:
            return warnings
        row = found.l2.argmax()
        name, t, error = "the field", found.fine.times[row], found.l2_estimate[row]
    error /= overestimate
    amount = f"about {error:.0%}" if error < 1 else "more than all"
    return [
        *warnings,
        f"the mesh is too coarse: {name} at t = {t:.6g} may be off by {amount} of its scale; "
        + _fix(problem),
    ]


def _fix(problem: Problem) -> str:
    finer = "give a smaller h" if isinstance(problem.domain, Shape) else "refine it"
    return f"{finer}, raise the degree, or solve with a tolerance"
