"""Predictions for any values of the unknowns, redoing as little as each change allows."""

from collections.abc import Mapping, Sequence

import numpy as np

from fracfem._driver.evolution import Evolution
from fracfem._driver.factors import Factors
from fracfem._driver.operators import STIFFNESS
from fracfem._driver.run import Run, observer
from fracfem._driver.system import System
from fracfem._fit.measurements import Measurements
from fracfem._fit.unknowns import changed
from fracfem._nodes.interface import Reuse
from fracfem._problem import Problem
from fracfem._types import Array, ProbePoints

_MEMORY = ("alpha", "tempering", "terms", "density")
_ROUGH = 1e-3  # the accuracy of the space in which the optimum is approached


class Forward:
    """The memory and the diffusivity's scale change only the reduced problem, data only the
    loads, and other coefficients the matrices."""

    def __init__(
        self,
        problem: Problem,
        evolution: Evolution,
        built: Mapping[str, float],
        data: Measurements,
        probes: ProbePoints,
    ) -> None:
        """`built` are the unknowns' values in the problem, which is the evolution's."""
        self._problem, self._data, self._built = problem, data, built
        self._evolution = evolution
        self._points, self._observe = observer(problem, evolution.system, probes)
        uses = problem._equation.uses
        in_matrices = {datum.key for datum in problem._equation.coefficients()}
        self._in_matrices = {
            name
            for name in built
            if name == "reaction" or any((key, name) in uses for key in in_matrices)
        }
        self._in_loads = set(built) & {name for key, name in uses if not key.startswith(_MEMORY)}

    @property
    def reusable(self) -> bool:
        """Whether one reduced space can serve a whole optimisation."""
        unchanged = not (self._in_matrices or self._in_loads)
        return unchanged and self._evolution.solver.cheap_nodes

    def solve(self, values: Mapping[str, float], frozen: bool = False, rough: bool = False) -> Run:
        """A reusable space can stay `frozen`, or grow only to a `rough` accuracy."""
        problem, scale = changed(self._problem, values, scaled=True)
        old, equation = self._evolution, problem._equation
        moved = {name for name, value in values.items() if value != self._built[name]}
        if moved & self._in_matrices:
            system = System(old.system.space, equation, old.settings.effort)
            self._evolution = Evolution(system, equation, old.settings)
        elif moved & self._in_loads:
            self._evolution = Evolution(old.system, equation, old.settings, old.solver)
        self._built = values
        result = self._evolution.solve(
            self._data.times,
            self._observe,
            Factors.of(
                equation, {p: scale for p in self._evolution.system.parts if p.term == STIFFNESS}
            ),
            reuse=Reuse.ONLY if frozen and self.reusable else Reuse.PREFER,
            rough=_ROUGH if rough and self.reusable else None,
        )
        return Run(self._evolution, self._data.times, self._points, self._observe, result)


def output_names(probes: int, sides: Sequence[str]) -> list[str]:
    """What data may measure, in the order in which `predicted` stacks it."""
    return ["total", *(f"probe{i + 1}" for i in range(probes)), *(f"flux:{s}" for s in sides)]


def predicted(run: Run, data: Measurements) -> Array:
    return np.transpose([run.outputs({})[name] for name in data.names])
