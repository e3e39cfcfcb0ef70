"""The evolution of a nonlinear problem: by steps in time, in place of a contour."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fracfem._driver import advice, fluxes
from fracfem._driver.evolution import Evolution, Result
from fracfem._driver.factors import Factors
from fracfem._driver.fluxes import Fluxes
from fracfem._driver.forcing import Forcing
from fracfem._driver.lifting import Corrector
from fracfem._driver.loads import Kind
from fracfem._driver.march import March, State
from fracfem._driver.outputs import TotalsAndProbes
from fracfem._driver.request import Settings
from fracfem._driver.stages import StageEquations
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

_FIRST_STEP = 0.6  # its length is that of the first output times the accuracy to this power
_SHORTER, _MOST_SHORTENINGS = 3.0, 80  # in the search for the reaction's time
_MEMORY_SHARE = 0.1  # of the accuracy, for the exponentials
_FEW_DIGITS, _DECAYED = 100, 1e-7  # a solution below both this many accuracies and this has decayed
_JUST_BEFORE = 1 - 1e-14


def evolution_for(system: System, equation: Equation, settings: Settings) -> Evolution:
    return (Marching if equation.nonlinear else Evolution)(system, equation, settings)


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

    def _terms(self) -> NonlinearTerms:
        system = self.system
        assert system.assembler is not None
        parts = system.sides, system.diffusivity, system.assembler
        return NonlinearTerms(system.space, self.equation, *parts, self._background)

    def _at_positive_times(
        self,
        times: Array,
        observe: TotalsAndProbes,
        given: Factors,
        reuse: Reuse,
        rough: float | None,
    ) -> Result:
        system, accuracy = self.system, max(self.settings.accuracy, rough or 0)
        terms, forcing, w = self._terms(), Forcing(system, self._loads), self._u0h()
        method = Radau(stages_for(accuracy))
        landmarks = np.r_[forcing.landmarks(times[-1]), self._own_landmarks(times[-1])]
        reaction_time = self._reaction_time(times[-1], given, terms)
        # A first step that outlasted the reaction would damp a solution that should grow.
        first = min(times[0], reaction_time) * accuracy**_FIRST_STEP
        first = min(first, forcing.negligible_start(times[0], accuracy))
        memories = self._exponentials(given, _shortest(times, landmarks, first, accuracy), times)
        stored = dict(self._loads[0].stored) if self._loads else {}
        equations = StageEquations(system, given, terms, forcing, method, memories, w, stored)
        steps = Steps(times, landmarks, first, reaction_time, method.stages)
        users = self.settings.solver.petsc_options
        fields, flux = np.empty((len(times), len(w))), np.empty((len(times), len(system.sides)))
        with (
            closing_together(March(equations, steps, accuracy, self._background, users)) as march,
            closing_together(Corrector(system, self._shift(times, given))) as corrector,
        ):
            inflows = _Inflows(system, given, terms, forcing, corrector)
            for row, state in enumerate(march):
                fields[row], flux[row] = state.w, inflows(state)
        layer = Layer(slice(None), fields, np.eye(len(times)))
        warnings = [*march.warnings, *self._warnings(march, times, fields, memories.values())]
        moving = forcing.checked(times[-1])
        return Result(
            Fields(system.space, (layer,)),
            observe(fields),
            flux,
            given,
            unresolved=max((load.unresolved for load in moving), default=0.0),
            warnings=warnings + advice.about_moving_data(moving),
        )

    def _own_landmarks(self, end: float) -> Array:
        with together(self.system.space.comm):
            return np.concatenate([law.landmarks(end) for law in self.equation.laws])

    def _reaction_time(self, last: float, given: Factors, terms: NonlinearTerms) -> float:
        """About the t at which m(1/t) has fallen to the source's largest |f'| / C at the start."""
        system, t = self.system, last * _SHORTER ** -np.arange(_MOST_SHORTENINGS)
        rate = terms.fastest_reaction(t[-1], self._u0h(), system.capacity)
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

    def _warnings(
        self, march: March, times: Array, fields: Array, memories: Iterable[Exponentials]
    ) -> list[str]:
        warnings, accuracy = [], self.settings.accuracy
        if (error := max(memory.error for memory in memories)) > max(10 * accuracy, 1e-10):
            warnings.append(f"memory: a nonlinear problem follows it only to about {error:.0e}")
        least = min(_FEW_DIGITS * accuracy, _DECAYED) * march.scale
        decayed = [t for t, w in zip(times, fields) if march.norm(w[None]) < least]
        if decayed and not self._background and not self.system.flow:
            warnings.append(
                f"at t = {decayed[0]:.6g} the solution has decayed to near the error of the steps, "
                "so it is small but has few correct digits, if any"
            )
        return warnings

    def _flux_at_start(self, start: Array, given: Factors) -> Array:
        terms, system = self._terms(), self.system
        try:
            K = terms.diffusivity(0, start)
            flux = fluxes.at_start(system, start, given.constants(system), self._loads, K)
            for side, load in terms.loads(np.zeros(1), start[None]).sides.items():
                flux[side] += summed(system.space.comm, load.sum())
        except NotFinite:
            return np.full(len(system.sides), np.nan)
        return flux


def _shortest(times: Array, landmarks: Array, first: float, accuracy: float) -> float:
    """The memory is followed down to this time. Less is too brief to show at an output."""
    starts = np.unique(np.r_[0, landmarks])
    ages = times - starts[np.searchsorted(starts, times * _JUST_BEFORE**100) - 1]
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
                at = times * (1 if load.side is not None else _JUST_BEFORE)
                flux += of.of_load(replace(load, vectors=self._forcing.of(load, at)))[0]
        loads = self._terms.loads(times * _JUST_BEFORE, state.w[None])
        in_cells = np.zeros((1, len(state.w))) + loads.diffusion + caputo * loads.source
        for side, vectors in [(None, in_cells), *loads.sides.items()]:
            flux += of.of_vectors(vectors, side)[0]
        return flux
