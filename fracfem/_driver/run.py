"""From the user's probes to functionals, and from the evolution's result to a Solution."""

import logging
from dataclasses import replace
from typing import Any

from fracfem._driver import outputs, request
from fracfem._driver.evolution import Result
from fracfem._driver.system import System
from fracfem._geometry.arcs import in_sector
from fracfem._geometry.shapes import Outline
from fracfem._problem import Problem
from fracfem._solution import Solution
from fracfem._types import Array

_log = logging.getLogger("fracfem")


def observer(problem: Problem, system: System, probes: Any) -> tuple[Array, outputs.Functionals]:
    points = request.make_probes(probes, system.space.grid.dimension)
    domain = problem.domain
    inside = in_sector(domain, points) if isinstance(domain, Outline) and domain.radius else None
    return points, outputs.total_and_probes(system, points, inside)


def solution_of(
    problem: Problem, system: System, times: Array, points: Array, result: Result, exact: Any
) -> Solution:
    solution = Solution(
        times=times,
        dofs=system.dofs,
        degree=system.space.degree,
        total=result.values[:, 0],
        probe_points=points,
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
