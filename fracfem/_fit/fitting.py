"""The entry point `fit`: the search, on a mesh that is good enough for its answer."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Unpack, cast

import numpy as np

from fracfem._accuracy import report, review
from fracfem._accuracy.roughness import roughness
from fracfem._accuracy.tolerance import Adapted, adapt, settings_for
from fracfem._data.datum import FieldData
from fracfem._driver import meshing, request
from fracfem._driver.request import ACCURACY, Options, Settings
from fracfem._driver.run import Run, solution_of
from fracfem._driver.system import System
from fracfem._errors import AccuracyWarning, InputError
from fracfem._fit.forward import Forward
from fracfem._fit.measurements import (
    MeasuredData,
    Measurements,
    mentions_regions,
    read_measurements,
)
from fracfem._fit.nonlinear import NonlinearForward
from fracfem._fit.outputs import Outputs, output_names, parameters_in, region_names
from fracfem._fit.report import fit_of, moved_by_mesh
from fracfem._fit.result import Fit
from fracfem._fit.search import Optimum, Search
from fracfem._fit.unknowns import Unknown, changed, choose_unknowns
from fracfem._guard import solving
from fracfem._model import Model, checked_tolerance, may_refine
from fracfem._parallel import Comm, from_root
from fracfem._problem import Problem
from fracfem._solution import Solution
from fracfem._types import ProbePoints, Times

_FIRST_TOLERANCE = 1e-2  # of the mesh on which the optimum is found roughly
_TOLERANCES = (review.REFINED, 1e-4, 1e-5)  # in turn, while the mesh moves a parameter
_ERROR_PER_ROUGHNESS = 0.5  # an output's error has been a fifth to a third of its square
_MOST_MESHES = 3  # for one tolerance; each is adapted to the optimum on the one before


class FitOptions(Options, total=False):
    """`times` and `exact` are let through, so that a problem file's options can be passed."""

    times: Times
    exact: FieldData | None


def fit(
    problem: Problem,
    data: MeasuredData,
    vary: Sequence[str] | str,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    columns: Mapping[str, str | None] | None = None,
    probes: ProbePoints = (),
    tolerance: float | None = None,
    quantities: Mapping[str, str] | None = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """Fit parameters to measurements by least squares.

    Args:
        problem: Gives the starting values.
        data: A CSV or .xlsx file, a mapping, a data frame or a structured array, with `t` and any
            of `total`, `probe1`, ..., `flux:NAME`, `total:REGION` and the `quantities`, and
            optionally `weight` or `sigma:COLUMN`. NaN and masked values are missing. Columns of
            one name are replicates.
        vary: Any of `alpha`, `diffusivity`, `capacity`, `reaction`, `tempering`, the terms'
            `weight1`, `alpha1`, ..., and the names in `parameters`.
        bounds: The lowest and highest value, by name. An open end is None or infinite.
        columns: What the data's own names stand for, as in {"Well A": "probe1", "Day": "t"}.
            None ignores a column.
        probes: The points of the columns `probe1`, `probe2`, ...
        tolerance: As for `solve`.
        quantities: As for `solve`. They may use parameters that are varied.
        **options: Those of `Model`. `times` and `exact` are not used.

    Returns:
        The parameters with their standard errors, and the solution that they give.

    Example:
        >>> inflow = {"default": ff.Neumann("q")}
        >>> problem = ff.Problem(ff.lshape(), alpha=1, parameters={"q": 1}, boundary=inflow)
        >>> result = ff.fit(problem, {"t": [1, 2, 3], "total": [4.1, 7.9, 12]}, "q", h=0.5)
        >>> round(result.parameters["q"], 2)
        0.5
    """
    options.pop("times", None)
    options.pop("exact", None)
    comm = meshing.communicator(problem, options.get("comm"))
    request.checked_quantities(problem, quantities, probes)
    unknowns = choose_unknowns(problem, vary, bounds, parameters_in(quantities, problem, probes))
    regions = []
    if from_root(comm, lambda: mentions_regions(data, columns)):
        with solving(comm):
            regions = region_names(problem, comm)
    names = output_names(problem, probes, regions, quantities)
    measured = from_root(comm, lambda: read_measurements(data, names, columns))
    if np.count_nonzero(measured.weights) < len(unknowns):
        raise InputError("data: has fewer measurements than there are parameters; vary fewer")
    outputs = Outputs(measured.times, measured.names, probes, quantities)
    task = _Task(problem, unknowns, measured, outputs, comm)
    with solving(comm):
        if tolerance is None:
            result = task.on_fixed_mesh(cast(Options, options))
        else:
            result = task.to_tolerance(checked_tolerance(tolerance), settings_for(options))
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


@dataclass(frozen=True)
class _Task:
    problem: Problem
    unknowns: list[Unknown]
    data: Measurements
    outputs: Outputs
    comm: Comm

    @property
    def _start(self) -> dict[str, float]:
        return {unknown.name: unknown.start for unknown in self.unknowns}

    def _at(self, values: Mapping[str, float]) -> Problem:
        return changed(self.problem, values)

    def _search(
        self, system: System, settings: Settings, start: dict[str, float], unknowns: list[Unknown]
    ) -> Search:
        """With the system of the problem at the values `start`."""
        kind = NonlinearForward if self.problem._equation.nonlinear else Forward
        forward = kind(self.problem, start, system, settings, self.outputs)
        return Search(forward, unknowns, self.data)

    def _solution(self, best: Optimum) -> Solution:
        problem, outputs = self._at(best.values), self.outputs
        quantities = request.checked_quantities(problem, outputs.quantities, outputs.probes)
        return solution_of(problem, best.run, quantities=quantities)

    def _moved(self, best: Optimum, finer: Run) -> list[str]:
        return moved_by_mesh(best, self.data, self.outputs.predicted(self._at(best.values), finer))

    def on_fixed_mesh(self, options: Options) -> Fit:
        """On the user's mesh, or on the default one unless that turns out too coarse."""
        model = Model(self.problem, **options)
        system, settings = model._evolution.system, model._evolution.settings
        best = self._search(system, settings, self._start, self.unknowns).run(self._start)
        problem, moved = self._at(best.values), []
        verdict = model._review(problem, best.run)
        if _mesh_may_matter(best):
            moved = self._moved(best, model._reviewer.finer(problem, best.run, 1))
        if may_refine(model, options) and (verdict.too_coarse or moved):
            return self._refined(best, settings, options.get("degree"))
        solution = report.with_verdict(self._solution(best), verdict)
        return fit_of(best, self.data, solution, moved)

    def _refined(self, best: Optimum, settings: Settings, degree: int | None) -> Fit:
        if not best.is_clear:  # a mesh that is blind to the data may have led the search astray
            best = self._roughly(_TOLERANCES[0], settings, degree, strict=False)
        for tolerance in _TOLERANCES:
            best, adapted = self._adapted(best, tolerance, settings, degree, strict=False)
            moved = self._moved(best, adapted.assessment.fine)
            if not moved or adapted.shortfall:
                break
        solution = report.with_refinement(self._solution(best), adapted)
        return fit_of(best, self.data, solution, moved)

    def to_tolerance(self, tolerance: float, settings: Settings) -> Fit:
        """The right mesh depends on the answer: fit roughly, adapt to that fit, and fit again."""
        best = self._roughly(max(tolerance, _FIRST_TOLERANCE), settings, degree=None, strict=True)
        best, adapted = self._adapted(best, tolerance, settings, degree=None, strict=True)
        solution = self._solution(best)
        moved = self._moved(best, adapted.assessment.fine)
        return fit_of(best, self.data, report.with_tolerance(solution, adapted, tolerance), moved)

    def _roughly(
        self, tolerance: float, settings: Settings, degree: int | None, strict: bool
    ) -> Optimum:
        """From the user's values, on a mesh that is adapted to them."""
        times, probes = self.data.times, self.outputs.probes
        first = adapt(self.problem, times, probes, tolerance, settings, self.comm, degree, strict)
        return self._search_on(first, self._start, self.unknowns).run(self._start, final=False)

    def _adapted(
        self,
        best: Optimum,
        tolerance: float,
        settings: Settings,
        degree: int | None,
        strict: bool,
    ) -> tuple[Optimum, Adapted]:
        """The optimum on a mesh that is adapted to it, and the assessment of its solution."""
        times, probes = self.data.times, self.outputs.probes
        for _ in range(_MOST_MESHES):
            values, problem = best.values, self._at(best.values)
            adapted = adapt(problem, times, probes, tolerance, settings, self.comm, degree, strict)
            unknowns = best.unknowns if best.is_clear else self.unknowns  # with their units
            best = self._search_on(adapted, values, unknowns).run(values, near=best.is_clear)
            problem = self._at(best.values)
            assessment = review.Reviewer().assess(problem, best.run, tolerance, strict)
            met = assessment.errors.max() <= tolerance
            if met or adapted.shortfall:
                break
        shortfall = None if met else adapted.shortfall or "the optimum kept moving with the mesh"
        return best, Adapted(assessment, shortfall)

    def _search_on(
        self, adapted: Adapted, start: dict[str, float], unknowns: list[Unknown]
    ) -> Search:
        """The finite differences need the solves' full accuracy."""
        old = adapted.run.evolution
        settings = replace(old.settings, accuracy=min(old.settings.accuracy, ACCURACY))
        return self._search(old.system, settings, start, unknowns)


def _mesh_may_matter(best: Optimum) -> bool:
    """Whether the mesh's error, by the roughness squared, can reach the noise in the mean.

    The residuals are scaled by the data's spread.
    """
    rough = roughness(best.run)[1]
    noise = float(np.linalg.norm(best.residuals)) / len(best.residuals)
    return _ERROR_PER_ROUGHNESS * rough**2 > noise or review.is_small(best.run)
