"""The entry points: `solve`, and `Model` for solving again on the same mesh."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Unpack

from fracfem import _checks
from fracfem._accuracy import report, review
from fracfem._accuracy.tolerance import adapt, settings_for
from fracfem._data.datum import FieldData, make_datum
from fracfem._data.quantities import Quantity
from fracfem._driver import meshing, request, stretched
from fracfem._driver.marching import evolution_for
from fracfem._driver.request import Options
from fracfem._driver.run import Run, run_with, solution_of
from fracfem._driver.system import System
from fracfem._errors import AccuracyWarning, InputError, Stopped
from fracfem._geometry.domains import Shape
from fracfem._guard import solving
from fracfem._methods import EachNode, Krylov
from fracfem._parallel import Comm
from fracfem._problem import Problem
from fracfem._solution import Solution
from fracfem._space.space import Space
from fracfem._types import Array, ProbePoints, Times


class Model:
    """A problem on one mesh, which keeps its factorisation and Krylov space between solves.

    It warns when the mesh is too coarse for a solve.

    Args:
        problem: What to solve.
        h: The cell size away from corners, by default 1/20 of the domain's width.
        degree: Of the Lagrange elements, by default 1.
        grading: The paper's gamma, or "auto" for what each corner needs at this degree.
        solver: `Krylov()`, the default, or the paper's `EachNode()`.
        accuracy: The estimated relative L2 error allowed for everything but the mesh, by
            default 1e-9. If you give it, a miss gets a warning.
        nodes: The paper's M; by default it follows from `accuracy`.
        projection: Of the initial data: "l2", the paper's P_h, or "ritz", its R_h.
        comm: The ranks that solve, by default all.

    Example:
        >>> zero = {"default": ff.Dirichlet(0)}
        >>> problem = ff.Problem(ff.lshape(), alpha=1, initial=1, boundary=zero)
        >>> model = ff.Model(problem, h=0.2, degree=2)
        >>> [round(float(model.solve([1], alpha=a).total[0]), 3) for a in (0.25, 0.5)]
        [0.164, 0.12]
    """

    def __init__(
        self,
        problem: Problem,
        *,
        h: float | None = None,
        degree: int | None = None,
        grading: float | str = "auto",
        solver: Krylov | EachNode | None = None,
        accuracy: float | None = None,
        nodes: int | None = None,
        projection: str = "l2",
        comm: Comm | None = None,
    ) -> None:
        comm, degree = meshing.communicator(problem, comm), meshing.make_degree(degree)
        settings = request.make_settings(solver, accuracy, nodes, projection)
        self._default_mesh = h is None and isinstance(problem.domain, Shape)
        self._reviewer = review.Reviewer()
        with solving(comm):
            space = Space(meshing.make_grid(problem, comm, h, degree, grading), degree)
            settings = stretched.suited(settings, problem.domain, space.grid)
            system = System(space, problem._equation, settings.effort)
            self._problem = problem
            self._evolution = evolution_for(system, problem._equation, settings)

    def solve(
        self,
        times: Times,
        *,
        probes: ProbePoints = (),
        exact: FieldData | None = None,
        alpha: float | None = None,
        check: bool = False,
        quantities: Mapping[str, str] | None = None,
    ) -> Solution:
        """Solve on this model's mesh.

        Args:
            times: A list in any order, or a table with "from", "to", "count" and "spacing".
            probes: The points at which to report u.
            exact: A known solution, against which errors are reported.
            alpha: Replaces the problem's order for this solve.
            check: Whether to give `estimates`, at the cost of a solve of two degrees more.
            quantities: As for `solve`.

        Returns:
            The solution at the times, in their order.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> print(ff.Model(problem, h=0.2).solve([0.1, 1], exact=exact).error_l2 < 0.01)
            [ True  True]
        """
        if isinstance(alpha, Mapping) and list(alpha) != list(self._problem._equation.memory):
            raise InputError("alpha: must name the problem's own regions, in their order")
        problem = self._problem if alpha is None else replace(self._problem, alpha=alpha)
        times = _checked(problem, times, exact)
        derived = request.checked_quantities(problem, quantities, probes)
        asked = {"probes": probes, "exact": exact, "check": check, "quantities": quantities}
        again = partial(self.solve, alpha=alpha, **asked)  # type: ignore[arg-type]
        with _keeping_results(again, times), solving(self._evolution.system.space.comm):
            run = run_with(self._evolution, problem, times, probes)
            verdict = self._reviewer.full(problem, run) if check else self._review(problem, run)
            solution = report.with_verdict(solution_of(problem, run, exact, derived), verdict)
        return _announced(solution)

    def _review(self, problem: Problem, run: Run) -> review.Verdict:
        if self._default_mesh:
            return self._reviewer.of_default_mesh(problem, run)
        return self._reviewer.of_users_mesh(problem, run)


def solve(
    problem: Problem,
    times: Times,
    *,
    probes: ProbePoints = (),
    exact: FieldData | None = None,
    tolerance: float | None = None,
    check: bool = False,
    quantities: Mapping[str, str] | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Solve a problem at some times.

    Args:
        problem: What to solve.
        times: A list in any order, or a table with "from", "to", "count" and "spacing".
        probes: The points at which to report u.
        exact: A known solution, against which errors are reported.
        tolerance: Takes the place of `h`, `degree` and `grading`. fracfem chooses them, so that
            the errors of the field and of each output, over their scales, are estimated to be
            below it. With neither this nor `h`, a default mesh that is 1% off is refined to 1e-3.
        check: Whether to give `estimates` on a fixed mesh, at the cost of a solve of two degrees
            more. With a tolerance they are always given.
        quantities: Named expressions in t, total, total0 (at t = 0), probe1, ..., flux("SIDE"),
            total("REGION"), total0("REGION") and the parameters.
        **options: Those of `Model`.

    Returns:
        The solution at the times, in their order.

    Example:
        >>> zero = {"default": ff.Dirichlet(0)}
        >>> problem = ff.Problem(ff.lshape(), alpha=0.5, initial=1, boundary=zero)
        >>> ff.solve(problem, [1], tolerance=1e-4).total.round(4)
        array([0.1202])
    """
    comm = meshing.communicator(problem, options.get("comm"))
    times = _checked(problem, times, exact)
    derived = request.checked_quantities(problem, quantities, probes)
    asked = {"probes": probes, "exact": exact, "check": check, "quantities": quantities}
    again = partial(solve, problem, tolerance=tolerance, **asked, **options)  # type: ignore[arg-type]
    with _keeping_results(again, times), solving(comm):
        if tolerance is None:
            solution = _solve_and_review(problem, times, probes, exact, derived, check, options)
        else:
            tolerance = checked_tolerance(tolerance)
            adapted = adapt(problem, times, probes, tolerance, settings_for(options), comm)
            solution = solution_of(problem, adapted.run, exact, derived)
            solution = report.with_tolerance(solution, adapted, tolerance)
    return _announced(solution)


@contextmanager
def _keeping_results(solve_again: Callable[[Array], Solution], times: Array) -> Iterator[None]:
    """If a march stops, its error gets the solution at the earlier times, checked as usual."""
    try:
        yield
    except Stopped as stop:
        if len(earlier := times[times < stop.time]):
            stop.solution = report.warned(solve_again(earlier), [str(stop)])
        raise


def _solve_and_review(
    problem: Problem,
    times: Array,
    probes: ProbePoints,
    exact: FieldData | None,
    derived: Mapping[str, Quantity],
    check: bool,
    options: Options,
) -> Solution:
    model = Model(problem, **options)
    evolution, refinable = model._evolution, may_refine(model, options)
    try:
        run = run_with(evolution, problem, times, probes)
        verdict = model._review(problem, run) if refinable or not check else review.Verdict()
    except Stopped:
        if not refinable:
            raise
        verdict = review.Verdict(too_coarse=True)  # or else a finer mesh stops too
    if refinable and verdict.too_coarse:
        settings, comm = evolution.settings, evolution.system.space.comm
        degree = options.get("degree")
        adapted = adapt(
            problem, times, probes, review.REFINED, settings, comm, degree, strict=False
        )
        solution = report.with_refinement(
            solution_of(problem, adapted.run, exact, derived), adapted
        )
        return report.with_estimates(solution, adapted.assessment) if check else solution
    if check:
        verdict = model._reviewer.full(problem, run)
    return report.with_verdict(solution_of(problem, run, exact, derived), verdict)


def may_refine(model: Model, options: Options) -> bool:
    """Whether the mesh is fracfem's to choose. Whoever gives a grading means to see its effect."""
    return model._default_mesh and options.get("grading", "auto") == "auto"


def checked_tolerance(tolerance: object) -> float:
    return _checks.number("tolerance", tolerance, above=0, most=0.5)


def _checked(problem: Problem, times: Times, exact: FieldData | None) -> Array:
    if exact is not None:  # a slip here should not cost a solve
        make_datum("exact", exact, problem._scope, in_time=True)
    return request.make_times(times)


def _announced(solution: Solution) -> Solution:
    for message in solution.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return solution
