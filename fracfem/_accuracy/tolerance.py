"""Solves to a requested accuracy.

The solution of degree p is compared with that of degree p + 2 on the same mesh. Even at the worst
corner the higher degree removes a quarter of the error, so four times the difference estimates
it. The higher degree also gets the tighter Krylov and time accuracy, so the difference shows those
errors too.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracfem import _checks, _limits
from fracfem._driver import meshing, request
from fracfem._driver.evolution import Evolution, Result
from fracfem._driver.report import observer
from fracfem._driver.request import Options, Settings
from fracfem._driver.system import System
from fracfem._driver.transformed import Factors
from fracfem._errors import InputError
from fracfem._geometry import adapt as adapting
from fracfem._geometry import arcs
from fracfem._geometry.cells import Cells
from fracfem._geometry.generate import check_size, unknowns
from fracfem._geometry.msh_read import read_msh
from fracfem._geometry.shapes import Box, MeshFile, Outline
from fracfem._geometry.tagged import TaggedMesh
from fracfem._parallel import Comm, on_root
from fracfem._problem import Problem
from fracfem._space.compare import Comparer
from fracfem._space.grid import Grid, adopt, distribute
from fracfem._space.loads import Effort
from fracfem._space.space import Space
from fracfem._types import Array

_log = logging.getLogger("fracfem")
_SAFETY = 4  # see above

_ROUNDING = 1e-12  # the least relative error that can be aimed at
# The solves, those of the higher degree, and the data's integrals are this much more accurate.
_SOLVE_MARGIN, _REFERENCE_MARGIN, _DATA_MARGIN = 100, 10, 1000
_PATCHES = 8e3, 6e4  # for the data; a curved jump needs 4 / sqrt(tolerance) of them
_DEGREE_PER_DIGIT, _BASE_DEGREE = 0.7, 1.35  # fitted to the fastest runs on corner problems
_HIGHEST_DEGREE = {2: 7, 3: 4}  # beyond it, assembly costs more than the degree gains
_COST_IN_3D = 4  # factorisations grow much faster there, so the limit on unknowns is lower
_ROOM_TO_REFINE = 6  # a large first mesh starts at a degree that leaves this factor of the limit
_FULL = 0.8  # of the limit: a refinement that must stay below it would gain little
# Refining has stagnated if so many attempts leave more than this share of the best estimate.
_ATTEMPTS, _PROGRESS = 4, 0.7


@dataclass
class Attempt:
    evolution: Evolution
    points: Array
    result: Result
    estimate: Array
    indicators: Array
    met: bool


def _settings(tolerance: float, options: Options) -> Settings:
    _checks.table(
        "options",
        options,
        ("h", "degree", "grading", "solver", "accuracy", "nodes", "projection", "comm"),
    )
    for key in ("h", "degree", "grading", "accuracy", "nodes"):
        if options.get(key) is not None and (key, options[key]) != ("grading", "auto"):
            raise InputError(f"tolerance: takes the place of {key}; remove one of them")
    accuracy = max(tolerance / _SOLVE_MARGIN, _ROUNDING)
    settings = request.make_settings(
        options.get("solver"), None, None, options.get("projection", "l2")
    )
    return replace(
        settings,
        accuracy=accuracy,
        effort=Effort(tolerance / _DATA_MARGIN, int(np.clip(4 / tolerance**0.5, *_PATCHES))),
    )


def _best_degree(tolerance: float, dimension: int) -> int:
    """With geometric grading the error falls exponentially in the degree."""
    digits = -math.log10(tolerance)
    degree = np.clip(
        round(_DEGREE_PER_DIGIT * digits + _BASE_DEGREE), 2, _HIGHEST_DEGREE[dimension]
    )
    return int(max(1, min(degree, _limits.limit("degree") - 2)))


def _first_mesh(problem: Problem, tolerance: float) -> Cells:
    domain = problem.domain
    if isinstance(domain, MeshFile):
        return read_msh(domain.path, simplices=True)
    if isinstance(domain, Box):
        return adapting.first_box_mesh(domain)
    assert isinstance(domain, Outline)
    exponents = meshing.corner_exponents(problem, domain)
    return adapting.first_outline_mesh(domain, exponents, _best_degree(tolerance, 2), tolerance)


def adapt(problem: Problem, times: Array, probes: Any, tolerance: Any, options: Options) -> Attempt:
    tolerance = _checks.number("tolerance", tolerance, above=0, most=0.5)
    settings, domain = _settings(tolerance, options), problem.domain
    comm = meshing.communicator(problem, options.get("comm"))
    aim = max(tolerance, _ROUNDING)
    if isinstance(domain, TaggedMesh):
        grid = adopt(domain)
        # Data tied to the mesh, and cells that are not simplices, leave only the degree to raise.
        refinable = not problem._equation.on_mesh and grid.kind in ("triangle", "tetrahedron")
        mesh = grid.whole() if refinable else None
    else:
        mesh, refinable = on_root(comm, lambda: _first_mesh(problem, aim)), True
        grid = _spread(comm, mesh, domain, aim)

    most = _limits.limit("tolerance_unknowns") / (1 if grid.dimension == 2 else _COST_IN_3D)
    top = _best_degree(aim, grid.dimension) if refinable else int(_limits.limit("degree")) - 2
    degree = min(top, _best_degree(aim, grid.dimension))
    while degree > 1 and unknowns(grid.total_count, grid.kind, degree + 2) > most / _ROOM_TO_REFINE:
        degree -= 1
    check_size(grid.total_count, grid.kind, degree + 2)
    best, history = None, []
    while True:
        attempt = _attempt(problem, grid, degree, settings, times, probes, tolerance)
        history.append(attempt.estimate.max())
        _log.info(
            "error estimate %.1e with %d unknowns", history[-1], attempt.evolution.system.dofs
        )
        if best is None or history[-1] < best.estimate.max():
            best = attempt
        stalled = min(history[-_ATTEMPTS:]) > _PROGRESS * min(history[:-_ATTEMPTS], default=np.inf)
        data_error = attempt.result.data_error
        if history[-1] <= (2 * data_error if data_error > aim else aim):
            cause = "rounding error or the roughness of the data allows no more"
            break
        if stalled:
            cause = "refining no longer helps"
            break
        cause = f"more unknowns would pass the limit {_limits.variable('tolerance_unknowns')}"
        if degree < top and unknowns(grid.total_count, grid.kind, degree + 3) <= most:
            degree += 1
            continue
        room = most / unknowns(1, grid.kind, degree + 2)
        if not refinable:
            cause = "this mesh cannot be refined, and the degree is at its limit"
        if not refinable or grid.total_count > _FULL * room:
            break
        indicators = grid.gathered(attempt.indicators)
        refine = (
            mesh,
            domain,
            indicators,
            history[-1] / _SAFETY,
            aim / _SAFETY / 2,
            degree,
            _FULL * room,
        )
        mesh = on_root(comm, lambda: adapting.refined(*refine))  # type: ignore[arg-type]  # noqa: B023
        grid = _spread(comm, mesh, domain, aim)
    if not best.met:
        best.result.warnings.append(
            f"tolerance: {tolerance:g} was not reached, as {cause}; the estimated error is "
            f"{best.estimate.max():.1e}"
        )
    return best


def _spread(comm: Comm, mesh: Cells | None, domain: object, tolerance: float) -> Grid:
    def curved() -> Cells:
        assert mesh is not None
        return arcs.curve(mesh, domain, _best_degree(tolerance, 2) + 2)

    return distribute(comm, curved)


def _attempt(
    problem: Problem,
    grid: Grid,
    degree: int,
    settings: Settings,
    times: Array,
    probes: Any,
    tolerance: float,
) -> Attempt:
    equation = problem._equation

    def run(degree: int, accuracy: float, probes: Any) -> tuple[Evolution, Array, Result]:
        system = System(Space(grid, degree), equation, settings.effort)
        evolution = Evolution(system, equation, replace(settings, accuracy=accuracy))
        points, observe = observer(problem, system, probes)
        return evolution, points, evolution.solve(times, observe, Factors.of(equation))

    evolution, points, result = run(degree, settings.accuracy, probes)
    reference = run(degree + 2, max(settings.accuracy / _REFERENCE_MARGIN, _ROUNDING), ())[2]
    compare = Comparer(result.fields.space, reference.fields.space)
    differences, largest, indicators = np.empty(len(times)), 1e-300, np.zeros(grid.count)
    for i in range(len(times)):
        comparison = compare(result.fields(i), reference.fields(i))
        differences[i], largest = comparison.difference, max(largest, comparison.norm)
        indicators = np.maximum(indicators, comparison.unresolved)
    # Both degrees share the errors in the data, so their difference cannot show those.
    result.data_error = reference.data_error
    estimate = _SAFETY * differences / largest + reference.data_error + reference.unresolved
    met = bool(estimate.max() <= tolerance)
    return Attempt(evolution, points, result, estimate, indicators / largest, met)
