"""One solve on one mesh, from the user's probes to a Solution."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracfem._data.datum import FieldData
from fracfem._data.quantities import Quantity
from fracfem._driver import outputs, request, wells
from fracfem._driver.evolution import Evolution
from fracfem._driver.factors import Factors
from fracfem._driver.marching import evolution_for
from fracfem._driver.request import Settings
from fracfem._driver.result import Result
from fracfem._driver.system import System
from fracfem._geometry import arcs
from fracfem._geometry.extrusion import Extruded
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
    observe: outputs.TotalsAndProbes
    result: Result

    @property
    def probes(self) -> slice:
        """Their columns in the result's `values`, after that of the total."""
        return slice(1, 1 + len(self.points))

    @property
    def regions(self) -> slice:
        return slice(
            1 + len(self.points), 1 + len(self.points) + len(self.evolution.system.regions)
        )

    @property
    def names(self) -> list[str]:
        """Of the result's `values`, and then of its fluxes."""
        system = self.evolution.system
        return [
            "total",
            *(f"probe{i + 1}" for i in range(len(self.points))),
            *(f"total:{name}" for name in system.regions),
            *(f"flux:{condition.name}" for condition in system.conditions),
        ]

    @cached_property
    def infinite_probes(self) -> Array:
        grid = self.evolution.system.space.grid
        return wells.infinite_probes(self.evolution.equation, grid, self.points)

    def outputs(self, quantities: Mapping[str, Quantity]) -> dict[str, Array]:
        """All histories, by the names that measurements use."""
        named = dict(zip(self.names, np.c_[self.result.values, self.result.flux].T))
        known = named | self.initial_totals() | {"t": self.times}
        return named | {name: of(known) for name, of in quantities.items()}

    def initial_totals(self) -> dict[str, Array]:
        """By the names that quantities use."""
        result, regions = self.result, self.evolution.system.regions
        offsets = np.broadcast_to(result.offsets, result.changes.shape[1])
        starts = result.initial_totals + np.r_[offsets[0], offsets[self.regions]]
        return dict(zip(["total0", *(f"total0:{name}" for name in regions)], starts))

    def select(self, rows: Array) -> "Run":
        """At some of the times."""
        return replace(self, times=self.times[rows], result=self.result.select(rows))


def observer(
    problem: Problem, system: System, probes: ProbePoints
) -> tuple[Array, outputs.TotalsAndProbes]:
    points = request.make_probes(probes, system.space.grid.dimension)
    domain = problem.domain
    inside = arcs.inside(domain.section if isinstance(domain, Extruded) else domain, points)
    if inside is not None and isinstance(domain, Extruded):
        inside &= domain.spans(points)
    return points, outputs.TotalsAndProbes(system, points, inside)


def run_with(evolution: Evolution, problem: Problem, times: Array, probes: ProbePoints) -> Run:
    """The problem may differ from the evolution's own in its memory."""
    points, observe = observer(problem, evolution.system, probes)
    result = evolution.solve(times, observe, Factors.of(problem._equation))
    return Run(evolution, times, points, observe, result)


def run_on(
    space: Space, problem: Problem, settings: Settings, times: Array, probes: ProbePoints
) -> Run:
    system = System(space, problem._equation, settings.effort)
    return run_with(evolution_for(system, problem._equation, settings), problem, times, probes)


def _about_outputs(run: Run, quantities: Mapping[str, Array]) -> list[str]:
    messages = [
        f"probe{i + 1}: infinite while the point source there is on, and so the number depends on "
        "the mesh; move it to the well's radius"
        for i in np.flatnonzero(run.infinite_probes)
    ]
    for name, values in quantities.items():
        if not np.isfinite(values).all():
            t = run.times[~np.isfinite(values)][0]
            messages.append(f"quantities.{name}: is not a finite number at t = {t:.6g}")
    return messages


def solution_of(
    problem: Problem,
    run: Run,
    exact: FieldData | None = None,
    quantities: Mapping[str, Quantity] | None = None,
) -> Solution:
    system = run.evolution.system
    result = run.result
    named = run.outputs(quantities or {})
    derived = {name: named[name] for name in quantities or {}}
    solution = Solution(
        times=run.times,
        dofs=system.dofs,
        degree=system.space.degree,
        total=result.values[:, 0],
        probe_points=run.points,
        probes=result.values[:, run.probes],
        region_totals=dict(zip(system.regions, result.values[:, run.regions].T)),
        quantities=derived,
        flux={condition.name: result.flux[:, i] for i, condition in enumerate(system.conditions)},
        warnings=tuple(dict.fromkeys([*result.warnings, *_about_outputs(run, derived)])),
        _fields=result.fields,
        _initial_totals=run.initial_totals(),
        _scope=problem._scope,
    )
    if exact is None:
        return solution
    _log.info("measuring errors")
    l2, h1 = solution._errors(exact, gradient=True)
    return replace(solution, error_l2=l2, error_h1=h1)
