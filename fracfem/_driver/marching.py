"""The evolution of a nonlinear problem: by steps in time, in place of a contour."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from fracfem._driver import advice, fluxes
from fracfem._driver.evolution import Evolution
from fracfem._driver.factors import Factors
from fracfem._driver.fluxes import Fluxes
from fracfem._driver.forcing import Forcing
from fracfem._driver.lifting import Corrector
from fracfem._driver.loads import Kind
from fracfem._driver.march import AT_A_SWITCH, March, State, first_step
from fracfem._driver.operators import MASS
from fracfem._driver.outputs import TotalsAndProbes
from fracfem._driver.request import Settings
from fracfem._driver.result import Result
from fracfem._driver.stages import JUST_BEFORE, StageEquations
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._errors import InputError
from fracfem._fields import Fields, Layer
from fracfem._memories import check_analytic
from fracfem._nodes.interface import Reuse
from fracfem._parallel import closing_together, summed, together
from fracfem._space.nonlinear import NonlinearTerms, NotFinite
from fracfem._time.exponentials import Exponentials, fit_exponentials
from fracfem._time.radau import Radau
from fracfem._time.steps import Steps, stages_for
from fracfem._types import Array

_SHORTER, _MOST_SHORTENINGS = 3.0, 80  # in the search for the reaction's time
_EARLY = 1e-3  # of the last time
_MEMORY_SHARE = 0.1  # of the accuracy, for the exponentials
# Their error gets a warning if it is this many times the accuracy, and above rounding.
_MEMORY_MARGIN, _MEMORY_ROUNDING = 10, 1e-10
_LARGE_CHANGE = 0.25  # of a background, which then would only cost digits if u fell toward 0


def evolution_for(system: System, equation: Equation, settings: Settings) -> Evolution:
    kind = Marching if equation.nonlinear else Evolution
    return kind(system, equation, settings)


class Marching(Evolution):
    """It shares the loads, the background and the results at t = 0 with the linear evolution."""

    def __init__(self, system: System, equation: Equation, settings: Settings) -> None:
        if settings.nodes is not None:
            raise InputError("nodes: a nonlinear problem has no contour; give accuracy instead")
        if getattr(settings.solver, "multigrid", False):
            raise InputError("solver: a nonlinear problem cannot use multigrid; leave it out")
        super().__init__(system, equation, settings)

    def release(self) -> None:
        """No factorisation outlives a march."""

    def _is_driven(self) -> bool:
        return True

    def _background_for(self, times: Array, given: Factors) -> float:
        """None either if one implicit step to the last time would take u far toward 0."""
        level, system = super()._background_for(times, given), self.system
        if not (level and len(times) and self.equation.source_laws):
            return level
        terms = self._terms(level)
        t = times[-1] * _EARLY
        w = np.zeros(system.space.size)
        try:
            source = terms.loads(np.array([t]), w[None]).source
        except NotFinite:
            return level
        pace = 1 / times[-1] if given.riemann_liouville else self._shift(times, given)
        pace += terms.reaction_rates(t, w, system.capacity)[1]
        load, capacity = summed(system.space.comm, [np.sum(source), system.matrix(MASS).sum()])
        return 0.0 if -load / level > _LARGE_CHANGE * pace * capacity else level

    def _terms(self, level: float) -> NonlinearTerms:
        system = self.system
        assert system.assembler is not None
        parts = system.sides, system.diffusivity, system.assembler
        return NonlinearTerms(system.space, self.equation, *parts, level)

    def _at_positive_times(
        self,
        times: Array,
        observe: TotalsAndProbes,
        given: Factors,
        reuse: Reuse,
        rough: float | None,
    ) -> Result:
        system, accuracy = self.system, max(self.settings.accuracy, rough or 0)
        terms = self._terms(self._background)
        forcing = Forcing(system, self._loads)
        w = self._initial.u0h
        method = Radau(stages_for(accuracy))
        landmarks = forcing.landmarks(times[-1], self.equation.laws)
        time_of_rate = partial(self._reaction_time, times[-1], given)
        start = times[-1] * _SHORTER**-_MOST_SHORTENINGS
        reaction_time = time_of_rate(max(terms.reaction_rates(start, w, system.capacity)))
        first = min(
            first_step(times[0], reaction_time, accuracy),
            forcing.negligible_start(times[0], accuracy, partial(_loads_of_terms, terms, w)),
        )
        memories = self._exponentials(given, _shortest(times, landmarks, first, accuracy), times)
        stored = dict(self._loads[0].stored) if self._loads else {}
        equations = StageEquations(system, given, terms, forcing, method, memories, w, stored)
        steps = Steps(times, landmarks, first, reaction_time, method.stages)
        petsc_options = self.settings.solver.petsc_options
        fields, flux = np.empty((len(times), len(w))), np.empty((len(times), len(system.sides)))
        with (
            closing_together(
                March(equations, steps, accuracy, self._background, petsc_options, time_of_rate)
            ) as march,
            closing_together(Corrector(system, self._shift(times, given))) as corrector,
        ):
            inflows = _Inflows(system, given, terms, forcing, corrector)
            for row, state in enumerate(march):
                fields[row], flux[row] = state.w, inflows(state)
        layer = Layer(slice(None), fields, np.eye(len(times)))
        warnings = [*march.warnings.values(), *self._warnings(memories.values())]
        moving = forcing.checked(times[-1])
        return Result(
            Fields(system.space, (layer,)),
            observe(fields),
            flux,
            given,
            unresolved=max((load.unresolved for load in moving), default=0.0),
            warnings=warnings + advice.about_moving_data(moving),
            unstable="unstable" in march.warnings,
        )

    def _reaction_time(self, last: float, given: Factors, rate: float) -> float:
        """About the t at which m(1/t) has fallen to the source's `rate`, |f'| / C."""
        system, t = self.system, last * _SHORTER ** -np.arange(_MOST_SHORTENINGS)
        m = np.abs(given.theta(system, 1 / t + 0j) / given.constants(system))
        paces = 1 / t if given.riemann_liouville else m[:, system.whole.shifted].min(axis=1)
        return t[np.argmax(np.r_[paces[:-1] >= rate, True])]

    def _exponentials(
        self, given: Factors, shortest: float, times: Array
    ) -> dict[int, Exponentials]:
        """By the index of the mass matrix."""
        accuracy, found = _MEMORY_SHARE * self.settings.accuracy, {}
        with together(self.system.space.comm):
            for i in np.flatnonzero(self.system.whole.shifted).tolist():
                memory = given.memory(self.system.parts[i])
                check_analytic(memory, times[0], times[-1])
                found[i] = fit_exponentials(memory, shortest, times[-1], accuracy)
        return self.system.space.comm.bcast(found)

    def _warnings(self, memories: Iterable[Exponentials]) -> list[str]:
        error = max(memory.error for memory in memories)
        if error <= max(_MEMORY_MARGIN * self.settings.accuracy, _MEMORY_ROUNDING):
            return []
        return [f"memory: a nonlinear problem follows it only to about {error:.0e}"]

    def _flux_at_start(self, start: Array, given: Factors) -> Array:
        terms, system = self._terms(self._background), self.system
        try:
            K = terms.diffusivity(0, start)
            flux = fluxes.at_start(system, start, given.constants(system), self._loads, K)
            for side, load in terms.loads(np.zeros(1), start[None]).sides.items():
                flux[side] += summed(system.space.comm, load.sum())
        except NotFinite:
            return np.full(len(system.sides), np.nan)
        return flux


def _loads_of_terms(terms: NonlinearTerms, w: Array, times: Array) -> Array:
    """Of the source and the sides, for a fixed w. The march reports any that have no value."""
    try:
        loads = terms.loads(times, w[None])
    except NotFinite:
        return np.zeros(1)
    return np.abs(loads.source) + sum(map(np.abs, loads.sides.values()))


def _shortest(times: Array, landmarks: Array, first: float, accuracy: float) -> float:
    """The memory is followed down to this time. Less is too brief to show at an output."""
    starts = np.unique(np.r_[0, landmarks])
    ages = times - starts[np.searchsorted(starts, times * AT_A_SWITCH) - 1]
    return min(first, accuracy * ages.min()) / 10


class _Inflows:
    """The flux through each side at an output, from the residual as in a linear problem."""

    def __init__(
        self,
        system: System,
        given: Factors,
        terms: NonlinearTerms,
        forcing: Forcing,
        corrector: Corrector,
    ) -> None:
        self._system, self._given, self._terms, self._forcing = system, given, terms, forcing
        self._corrector, self._fluxes = corrector, Fluxes(system, corrector)
        # Where two held sides meet, the diffusivity divides the flux between them.
        touching = np.sum([side.touched for side in system.held_sides().values()], axis=0) > 1
        self._varies = not terms.symmetric and summed(system.space.comm, np.sum(touching)) > 0

    def __call__(self, state: State) -> Array:
        system, given, times = self._system, self._given, np.array([state.t])
        if self._varies:
            K = self._terms.diffusivity(state.t, state.w)
            self._fluxes = Fluxes(system, self._corrector, K)
        of, caputo = self._fluxes, not given.riemann_liouville
        theta = given.constants(system) * ~system.whole.shifted
        flux = theta @ of.of_solution(state.w[None]).reshape(len(theta), -1)
        derivatives = np.array(list(state.derivatives.values()))
        flux -= of.of_contents(list(state.derivatives), derivatives).sum(axis=0)
        for load in self._forcing.loads:
            if caputo or load.kind is not Kind.SOURCE:
                # At a switch, a side's own data count from then on, as in a linear problem.
                at = times if load.side is not None else times * JUST_BEFORE
                flux += of.of_load(replace(load, vectors=self._forcing.of(load, at)))[0]
        loads = self._terms.loads(times * JUST_BEFORE, state.w[None])
        sides = self._terms.loads(times, state.w[None]).sides if loads.sides else {}
        in_cells = np.zeros((1, len(state.w))) + loads.diffusion
        if caputo:
            in_cells = in_cells + loads.source
        for side, vectors in [(None, in_cells), *sides.items()]:
            flux += of.of_vectors(vectors, side)[0]
        return flux
