"""Predictions of a nonlinear problem, for which each set of values takes a march of its own."""

from collections.abc import Mapping

from fracfem._driver.request import Settings
from fracfem._driver.run import Run, run_on
from fracfem._driver.system import System
from fracfem._fit.outputs import Outputs
from fracfem._fit.unknowns import changed
from fracfem._problem import Problem
from fracfem._types import Array


class NonlinearForward:
    """Like `Forward`, but with no reduced space to keep."""

    reusable = grows = is_local = lacks_derivatives = False

    def __init__(
        self,
        problem: Problem,
        start: Mapping[str, float],
        system: System,
        settings: Settings,
        outputs: Outputs,
    ) -> None:
        self._problem, self._settings, self._outputs = problem, settings, outputs
        self._space = system.space
        self._known: dict[tuple[float, ...], Array] = {}

    def predict(self, values: Mapping[str, float], frozen: bool) -> Array:
        known = self._known.get(tuple(values.values()))
        return self.solve(values)[1] if known is None else known

    def solve(self, values: Mapping[str, float], rough: bool = False) -> tuple[Run, Array]:
        problem, outputs = changed(self._problem, values), self._outputs
        run = run_on(self._space, problem, self._settings, outputs.times, outputs.probes)
        self._known[tuple(values.values())] = predicted = outputs.predicted(problem, run)
        return run, predicted

    def unscaled(self, values: Mapping[str, float], run: Run) -> Run:
        return run
