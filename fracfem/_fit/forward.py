"""Predictions for any values of the unknowns, redoing as little as each change allows."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracfem._driver.changes import Change, Varied
from fracfem._driver.evolution import Evolution
from fracfem._driver.factors import Factors
from fracfem._driver.operators import ROBIN, STIFFNESS, Part
from fracfem._driver.request import Settings
from fracfem._driver.run import Run, observer
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._errors import InputError
from fracfem._fit.outputs import Outputs
from fracfem._fit.unknowns import changed
from fracfem._nodes.interface import NodeSolver, Reuse
from fracfem._parallel import largest
from fracfem._problem import Problem
from fracfem._types import Array

_ROUGH = 1e-3  # the accuracy of the space in which the optimum is approached
_NUDGE = 0.0123  # relative; of a trial that shows which terms a parameter changes, and how
# A system guards against rounding for the contrast and the Biot numbers that it was built with.
# It is built again if scales have moved them by more than the first, and they pass the second.
_DRIFT, _EXTREME = 30, 1e3


class Forward:
    """A memory, or a factor of a whole term, changes only the `Factors` of one `Evolution`.

    Other changes in the data make new loads, and other changes in the coefficients new matrices.

    A solve is `frozen` if it does not enlarge the reduced space, and `rough` if it grows the space
    only far enough to steer by. The space itself is `reusable` if no unknown needs new loads or
    matrices, `grows` unless it already spans all unknowns, and `is_local` if it is good only near
    the values that it was grown for.
    """

    def __init__(
        self,
        problem: Problem,
        start: Mapping[str, float],
        system: System,
        settings: Settings,
        outputs: Outputs,
    ) -> None:
        """`system` is that of the problem with the values `start`."""
        self._problem, self._settings, self._outputs = problem, settings, outputs
        self._points, self._observe = observer(problem, system, outputs.probes)
        self._plain = dict(start), system
        base = self._with_stand_ins(start)
        equation, trials = self._at(base), list(self._trials(base))
        changes = [Change.between(equation, trial) for trial in trials]
        on_level = {name for key, name in equation.uses if key.startswith(("reaction", "velocity"))}
        self._varied = Varied.of(changes, bool(start.keys() & {"reaction", *on_level}))
        self._split = {key for change in changes for key in change.uneven}
        if settings.projection == "ritz":  # it depends on the ratios between the regions
            self._split.discard("diffusivity")
        self._split.discard("velocity")  # it is one operator
        if self._split or base != start:
            system = System(system.space, equation, settings.effort, self._split)
        self._assembled = equation
        self._grown: bool
        self._make_loads(system, equation, None)
        # The background is chosen at the first request, which should be for the true start.
        scalable = [self._factors(trial) for trial in (self._at(start), *trials)]
        #: Whether one reduced space can serve a whole optimisation.
        self.reusable = None not in scalable and self._evolution.solver.cheap_nodes

    @property
    def grows(self) -> bool:
        """Whether there is a reduced space to reuse, and it is not yet the whole space."""
        return self.reusable and not self._whole

    @property
    def is_local(self) -> bool:
        """Whether a reduced space is good only near the values that it was grown for.

        With one mass and one stiffness matrix it is not, as a new value is only a new shift.
        """
        return self.grows and len(self._evolution.system.parts) > 2

    @property
    def lacks_derivatives(self) -> bool:
        """Whether such a space must be grown for them. With regions, `KrylovSolver` does."""
        family = self._evolution.system.family
        one_region = family.shifted.sum() == family.annihilates.sum() == 1
        return self.is_local and (one_region or not family.symmetric)

    def predict(self, values: Mapping[str, float], frozen: bool) -> Array:
        """As `solve`, but a frozen space is not asked the same twice."""
        known = self._known.get(tuple(values.values())) if frozen else None
        return self.solve(values, frozen)[1] if known is None else known

    def solve(
        self, values: Mapping[str, float], frozen: bool = False, rough: bool = False
    ) -> tuple[Run, Array]:
        """The run and its predictions. A reusable space can stay `frozen`, or grow `rough`ly."""
        problem = changed(self._problem, values)
        given = self._factors(problem._equation)
        if given is None or (not (frozen or rough) and self._has_drifted(given.scales)):
            given = self._rebuild(problem._equation, assemble=given is not None)
        result = self._evolution.solve(
            self._outputs.times,
            self._observe,
            given,
            reuse=Reuse.ONLY if frozen and self.reusable and self._grown else Reuse.PREFER,
            rough=_ROUGH if rough and self.reusable else None,
        )
        grew = self.grows
        layers, dofs = result.fields.layers, self._evolution.system.dofs
        self._grown = True
        self._whole = bool(layers) and len(layers[0].vectors) >= dofs
        if not frozen and (grew or self.grows):
            self._known.clear()
        run = Run(self._evolution, self._outputs.times, self._points, self._observe, result)
        self._known[tuple(values.values())] = predicted = self._outputs.predicted(problem, run)
        return run, predicted

    def unscaled(self, values: Mapping[str, float], run: Run) -> Run:
        """The run with the system and the data of these values, which the mesh's checks read.

        That takes an assembly, but no solve.
        """
        equation, (start, system) = self._at(values), self._plain
        scales = Change.between(self._at(start), equation).scales(system.parts)
        if scales is None or any(scale != 1 for scale in scales.values()):
            system = System(system.space, equation, self._settings.effort)
        evolution = Evolution(system, equation, self._settings)
        result = replace(run.result, factors=Factors.of(equation))
        return replace(run, evolution=evolution, result=result)

    def _at(self, values: Mapping[str, float]) -> Equation:
        return changed(self._problem, values)._equation

    def _with_stand_ins(self, start: Mapping[str, float]) -> dict[str, float]:
        """A term of 0 cannot be scaled up, so it is built with its factor at 1, and scaled to 0."""
        values, wanted = dict(start), self._at(start)
        for name in (name for name, value in start.items() if value == 0):
            with suppress(InputError):
                if Change.between(self._at(values | {name: 1.0}), wanted).is_scaling:
                    values[name] = 1.0
        return values

    def _trials(self, values: dict[str, float]) -> Iterator[Equation]:
        """With each unknown moved a little, in a direction that is valid."""
        for name, value in values.items():
            for step in (_NUDGE, -_NUDGE):
                with suppress(InputError):
                    yield self._at(values | {name: value + step * (value or 1)})
                    break

    def _scales(self, equation: Equation) -> dict[Part, float] | None:
        return Change.between(self._assembled, equation).scales(self._evolution.system.parts)

    def _factors(self, equation: Equation) -> Factors | None:
        """Those that turn the present evolution into that of the equation, if any do."""
        evolution, change = self._evolution, Change.between(self._assembled, equation)
        if (scales := change.scales(evolution.system.parts)) is None:
            return None
        if evolution.equation is not self._assembled:
            change = Change.between(evolution.equation, equation)
        return evolution.factors_for(equation, change, scales, self._outputs.times)

    def _rebuild(self, equation: Equation, assemble: bool) -> Factors:
        """Make new loads, and new matrices if need be."""
        system, solver = self._evolution.system, self._evolution.solver
        scales = None if assemble else self._scales(equation)
        if scales is None:
            system = System(system.space, equation, self._settings.effort, self._split)
            solver.release()
            self._make_loads(system, equation, None)
            self._assembled = equation
        else:
            self._make_loads(system, equation, solver)
        given = self._factors(equation)
        assert given is not None, "no datum differs from those that the loads were made of"
        return given

    def _make_loads(self, system: System, equation: Equation, solver: NodeSolver | None) -> None:
        self._evolution = Evolution(system, equation, self._settings, solver, self._varied)
        self._grown = False  # whether the reduced space has met these loads
        self._whole = False  # whether it is known to span all unknowns
        self._known: dict[tuple[float, ...], Array] = {}  # the predictions in it, by the values

    def _has_drifted(self, scales: Mapping[Part, float]) -> bool:
        """Whether the scales have brought a contrast or a Biot number that needs a new system."""
        system = self._evolution.system
        own = [scale for part, scale in scales.items() if part.term in (STIFFNESS, ROBIN) and scale]
        drift = max(own) / min(own)
        if drift < _DRIFT:
            return False
        theta = np.array([scales[part] for part in system.parts])
        K = system.diffusivity
        extremes = [K.greatest / K.least * np.exp(np.ptp(np.log(theta[system.places(STIFFNESS)])))]
        for factors in (theta, 1):
            robin, stiffness = (
                (factors * system.select(term)) @ system.whole.diagonals
                for term in (ROBIN, STIFFNESS)
            )
            extremes.append(largest(system.space.comm, robin / stiffness))
        return bool(max(extremes) > _EXTREME)
