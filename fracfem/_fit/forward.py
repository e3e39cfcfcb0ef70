"""Predictions for any values of the unknowns, redoing as little as each change allows."""

from typing import Any

import numpy as np

from fracfem._driver.evolution import Evolution, Result
from fracfem._driver.report import observer
from fracfem._driver.system import STIFFNESS, System
from fracfem._driver.transformed import Factors
from fracfem._fit.measurements import Measurements
from fracfem._fit.unknowns import Unknown, changed
from fracfem._nodes.interface import Reuse
from fracfem._problem import Problem
from fracfem._types import Array

_MEMORY = ("alpha", "tempering", "terms", "density")
_ROUGH = 1e-3  # the accuracy of the space in which the optimum is approached


class Forward:
    """The memory and the diffusivity's scale change only the reduced problem, data only the
    loads, and other coefficients the matrices."""

    def __init__(
        self,
        problem: Problem,
        evolution: Evolution,
        unknowns: list[Unknown],
        data: Measurements,
        probes: Any,
    ) -> None:
        self._problem, self._unknowns, self._data = problem, unknowns, data
        self.evolution = evolution
        self.points, self._observe = observer(problem, evolution.system, probes)
        uses, names = problem._equation.uses, [u.name for u in unknowns]
        in_matrices = {datum.key for datum in problem._equation.coefficients()}
        self._matrix_unknowns = [
            i for i, name in enumerate(names)
            if name == "reaction" or any((key, name) in uses for key in in_matrices)
        ]  # fmt: skip
        in_data = {name for key, name in uses if not key.startswith(_MEMORY)}
        self._load_unknowns = [i for i, name in enumerate(names) if name in in_data]
        self._built = np.array([u.coordinate(u.start) for u in unknowns])

    @property
    def reusable(self) -> bool:
        """Whether one reduced space can serve a whole optimisation."""
        unchanged = not (self._matrix_unknowns or self._load_unknowns)
        return unchanged and self.evolution.solver.cheap_nodes

    def solve(self, coordinates: Array, frozen: bool = False, rough: bool = False) -> Result:
        """A reusable space can stay `frozen`, or grow only to a `rough` accuracy."""
        problem, scale = changed(self._problem, self._unknowns, coordinates, scaled=True)
        old, equation, moved = self.evolution, problem._equation, coordinates != self._built
        if moved[self._matrix_unknowns].any():
            system = System(old.system.space, equation, old.settings.effort)
            self.evolution = Evolution(system, equation, old.settings)
        elif moved[self._load_unknowns].any():
            self.evolution = Evolution(old.system, equation, old.settings, old.solver)
        self._built = coordinates.copy()
        return self.evolution.solve(
            self._data.times,
            self._observe,
            Factors.of(equation, {STIFFNESS: scale}),
            reuse=Reuse.ONLY if frozen and self.reusable else Reuse.PREFER,
            rough=_ROUGH if rough and self.reusable else None,
        )

    def predicted(self, result: Result) -> Array:
        return np.c_[result.values, result.flux][:, self._data.outputs]
