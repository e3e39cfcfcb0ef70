"""One solve on one mesh, from the user's probes to a Solution."""

import logging
from dataclasses import dataclass, replace

from fracfem._data.datum import FieldData
from fracfem._driver import outputs, request
from fracfem._driver.evolution import Evolution, Result
from fracfem._driver.request import Settings
from fracfem._driver.system import System
from fracfem._driver.transformed import Factors
from fracfem._geometry.arcs import in_sector
from fracfem._geometry.shapes import Outline
from fracfem._problem import Problem
from fracfem._solution import Solution
from fracfem._space.space import Space
from fracfem._types import Array, ProbePoints

_log = logging.getLogger("fracfem")


@dataclass(frozen=True, eq=False)
class Run:
    evolution: Evolution
    times: Array
    points: Array
    observe: outputs.Functionals
    result: Result

    def select(self, rows: Array) -> "Run":
        """At some of the times."""
        return replace(self, times=self.times[rows], result=self.result.select(rows))


def observer(
    problem: Problem, system: System, probes: ProbePoints
) -> tuple[Array, outputs.Functionals]:
    points = request.make_probes(probes, system.space.grid.dimension)
    domain = problem.domain
    inside = in_sector(domain, points) if isinstance(domain, Outline) and domain.radius else None
    return points, outputs.total_and_probes(system, points, inside)


def run_with(evolution: Evolution, problem: Problem, times: Array, probes: ProbePoints) -> Run:
    """The problem may differ from the evolution's own in its memory."""
    points, observe = observer(problem, evolution.system, probes)
    result = evolution.solve(times, observe, Factors.of(problem._equation))
    return Run(evolution, times, points, observe, result)


def run_on(
    space: Space, problem: Problem, settings: Settings, times: Array, probes: ProbePoints
) -> Run:
    system = System(space, problem._equation, settings.effort)
    return run_with(Evolution(system, problem._equation, settings), problem, times, probes)


def solution_of(problem: Problem, run: Run, exact: FieldData | None = None) -> Solution:
    system, result = run.evolution.system, run.result
    solution = Solution(
        times=run.times,
        dofs=system.dofs,
        degree=system.space.degree,
        total=result.values[:, 0],
        probe_points=run.points,
        probes=result.values[:, 1:],
        flux={condition.name: result.flux[:, i] for i, condition in enumerate(system.conditions)},
        warnings=tuple(dict.fromkeys(result.warnings)),
        _fields=result.fields,
        _scope=problem._scope,
    )
    if exact is None:
        return solution
    _log.info("measuring errors")
    l2, h1 = solution._errors(exact, gradient=True)
    return replace(solution, error_l2=l2, error_h1=h1)
