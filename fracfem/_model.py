"""The entry points: `solve`, and `Model` for solving again on the same mesh."""

import warnings
from dataclasses import replace
from typing import Unpack

from fracfem._data.datum import FieldData, make_datum
from fracfem._driver import meshing, request
from fracfem._driver import tolerance as adaptive
from fracfem._driver.evolution import Evolution
from fracfem._driver.report import observer, solution_of
from fracfem._driver.request import Options
from fracfem._driver.system import System
from fracfem._driver.transformed import Factors
from fracfem._errors import AccuracyWarning
from fracfem._methods import EachNode, Krylov
from fracfem._parallel import Comm, one_thread
from fracfem._problem import Problem
from fracfem._solution import Solution
from fracfem._space.space import Space
from fracfem._types import Array, ProbePoints, Times


class Model:
    """A problem on one mesh, which keeps its factorisation and Krylov space between solves.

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
        with one_thread():
            space = Space(meshing.make_grid(problem, comm, h, degree, grading), degree)
            system = System(space, problem._equation, settings.effort)
            self._problem, self._evolution = problem, Evolution(system, problem._equation, settings)

    def solve(
        self,
        times: Times,
        *,
        probes: ProbePoints = (),
        exact: FieldData | None = None,
        alpha: float | None = None,
    ) -> Solution:
        """Solve on this model's mesh.

        Args:
            times: A list in any order, or a table with "from", "to", "count" and "spacing".
            probes: The points at which to report u.
            exact: A known solution, against which errors are reported.
            alpha: Replaces the problem's order for this solve.

        Returns:
            The solution at the times, in their order.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> print(ff.Model(problem, h=0.2).solve([0.1, 1], exact=exact).error_l2 < 0.01)
            [ True  True]
        """
        problem = self._problem if alpha is None else replace(self._problem, alpha=alpha)
        times, system = _checked(problem, times, exact), self._evolution.system
        with one_thread():
            points, observe = observer(problem, system, probes)
            result = self._evolution.solve(times, observe, Factors.of(problem._equation))
        return _announced(solution_of(problem, system, times, points, result, exact))


def solve(
    problem: Problem,
    times: Times,
    *,
    probes: ProbePoints = (),
    exact: FieldData | None = None,
    tolerance: float | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Solve a problem at some times.

    Args:
        problem: What to solve.
        times: A list in any order, or a table with "from", "to", "count" and "spacing".
        probes: The points at which to report u.
        exact: A known solution, against which errors are reported.
        tolerance: Takes the place of `h`, `degree` and `grading`. fracfem chooses them, so that
            the L2 error over the largest L2 norm of u is estimated to be below it.
        **options: Those of `Model`.

    Returns:
        The solution at the times, in their order.

    Example:
        >>> zero = {"default": ff.Dirichlet(0)}
        >>> problem = ff.Problem(ff.lshape(), alpha=0.5, initial=1, boundary=zero)
        >>> ff.solve(problem, [1], tolerance=1e-4).total.round(4)
        array([0.1202])
    """
    meshing.communicator(problem, options.get("comm"))
    times = _checked(problem, times, exact)
    if tolerance is None:
        return Model(problem, **options).solve(times, probes=probes, exact=exact)
    with one_thread():
        best = adaptive.adapt(problem, times, probes, tolerance, options)
    solution = solution_of(problem, best.evolution.system, times, best.points, best.result, exact)
    return _announced(replace(solution, error_estimate=best.estimate, tolerance_met=best.met))


def _checked(problem: Problem, times: Times, exact: FieldData | None) -> Array:
    if exact is not None:  # a slip here should not cost a solve
        make_datum("exact", exact, problem._scope, in_time=True)
    return request.make_times(times)


def _announced(solution: Solution) -> Solution:
    for message in solution.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return solution
