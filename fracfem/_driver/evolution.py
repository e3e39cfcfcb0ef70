"""Inverts the transformed problem in time: chooses the nodes, and sums the solutions at them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from fracfem._driver import advice, background, contents, fluxes
from fracfem._driver.amplitudes import ScalableLoads
from fracfem._driver.changes import Change, Varied
from fracfem._driver.factors import Factors
from fracfem._driver.initial import InitialState
from fracfem._driver.loads import Load, followed, seed_of_growth
from fracfem._driver.operators import Part
from fracfem._driver.outputs import TotalsAndProbes
from fracfem._driver.plan import Plan, make_inversion
from fracfem._driver.request import Settings
from fracfem._driver.result import Result
from fracfem._driver.system import System
from fracfem._driver.transformed import TransformedProblem
from fracfem._equation import Equation
from fracfem._errors import SolverError
from fracfem._fields import Fields, Layer
from fracfem._memories import check_analytic
from fracfem._nodes.choice import make_node_solver
from fracfem._nodes.interface import NodeSolver, Reuse
from fracfem._parallel import together
from fracfem._types import Array

# The solves need be no more accurate than this share of the data's own error, up to a limit.
_SHARE_OF_DATA_ERROR, _LOOSEST = 1e-3, 1e-4
# The solves are accurate beside the terms of the sum, which cancel where the solution decays.
_CANCELLATION = 300  # of the terms over the sum: beyond it, the solves are repeated more tightly
_USUAL_CANCELLATION = 100  # that the accuracy allows for anyway
_ROUNDING = 1e-13  # the tightest that they can be


class Evolution:
    """One discretised problem, to be solved for any times and `Factors`.

    The loads of the `varied` data can be given amplitudes.
    """

    def __init__(
        self,
        system: System,
        equation: Equation,
        settings: Settings,
        solver: NodeSolver | None = None,
        varied: Varied | None = None,
    ) -> None:
        self.system, self.equation, self.settings = system, equation, settings
        self._solver = solver
        self.start = background.survey(system, equation.initial)
        self._varied = varied
        self._plan: Plan | None = None
        self._background = np.nan  # until the first solve

    @cached_property
    def solver(self) -> NodeSolver:
        return self._solver or make_node_solver(self.system.family, self.settings.solver)

    def release(self) -> None:
        """Free the factorisations. It can still solve."""
        self.solver.release()

    def solve(
        self,
        times: Array,
        observe: TotalsAndProbes,
        given: Factors,
        *,
        reuse: Reuse = Reuse.IF_CHEAPER,
        rough: float | None = None,
    ) -> Result:
        """The solution at times in any order. `rough` is an accuracy that will do this once."""
        distinct, rows = np.unique(times, return_inverse=True)
        later, system = distinct[distinct > 0], self.system
        self._subtract_background(self._background_for(later, given))
        result = self._zero(len(later), observe, given)
        if len(later) and self._is_driven():
            result = self._at_positive_times(later, observe, given, reuse, rough)
        if len(later) < len(distinct):
            result = self._with_start(result, observe, given)
        if level := given.initial * self._background:
            ones = np.ones((1, system.space.size))
            constant = Layer(slice(None), ones, np.full((len(distinct), 1), level))
            result.fields = Fields(system.space, (*result.fields.layers, constant))
            result.background = level
            result.offsets = level * observe(ones)[0]
        result.initial_totals = given.initial * self._initial.totals()
        result.data_error = max([result.data_error, *(x.quadrature_error for x in self._loads)])
        result.warnings += advice.about_quadrature(self._loads, self.settings) + system.warnings
        return result.select(rows)

    def _plan_for(self, times: Array, given: Factors) -> Plan:
        """The nodes, and the transformed problem. Those of the last solve serve if they can."""
        known, system, settings = self._plan, self.system, self.settings
        with together(system.space.comm):  # a kept contour may meet a new memory
            for memory in given.memories.values():
                check_analytic(memory, times[0], times[-1])
        # Contours of few nodes are fitted to the memory, so they cannot be kept.
        suits_any_memory = self.solver.cheap_nodes and settings.nodes is None
        needs_seed = bool(system.flow) and given.may_grow(system, times[-1])
        if known and suits_any_memory and np.array_equal(known.inversion.times, times):
            has_seed = len(known.loads) > len(self._loads)
            if has_seed or not needs_seed:
                if known.suits(given):
                    return known
                inversion = make_inversion(
                    system, known.loads, times, given, settings, cheap_nodes=True
                )
                return replace(known, inversion=inversion)
        loads = [followed(system, load, times, settings.accuracy) for load in self._loads]
        if needs_seed:
            loads.append(seed_of_growth(system))
        inversion = make_inversion(system, loads, times, given, settings, self.solver.cheap_nodes)
        transformed = TransformedProblem(system, loads, self.solver, self._shift(times, given))
        return Plan(system, loads, inversion, transformed, apart=bool(self._varied))

    def _at_positive_times(
        self,
        times: Array,
        observe: TotalsAndProbes,
        given: Factors,
        reuse: Reuse,
        rough: float | None,
    ) -> Result:
        """The paper's method: choose the nodes, solve at them, and sum."""
        self._plan = plan = self._plan_for(times, given)
        system, loads, transformed = self.system, plan.loads, plan.transformed
        if not plan.inversion.loads:
            return self._zero(len(times), observe, given)
        data_error = max(load.time_error for load in loads)
        enough = min(_SHARE_OF_DATA_ERROR * data_error, _LOOSEST)
        accuracy = max(self.settings.accuracy, enough, rough or 0)
        amplitudes = plan.amplitudes(given)

        plan, x, flux = plan.solve(given, accuracy, reuse)
        coordinates, terms = plan.inversion.sum(x.coordinates * amplitudes[:, None])
        sum_over_terms = np.linalg.norm(coordinates, axis=1).max() / (terms.max() or 1)
        cancels = 0 < sum_over_terms < 1 / _CANCELLATION
        if cancels and self.solver.cheap_nodes and not rough:
            accuracy = max(_ROUNDING, accuracy * _USUAL_CANCELLATION * sum_over_terms)
            plan, x, flux = plan.solve(given, accuracy, reuse)
            coordinates, terms = plan.inversion.sum(x.coordinates * amplitudes[:, None])
        self._plan = plan
        inversion = plan.inversion

        flux, amounts = plan.boundary_sums(flux, given)

        lifts = Layer(slice(None), transformed.lifts, amounts[:, transformed.lifted])
        changes = coordinates @ observe.on_basis(x.basis)
        changes += lifts.coefficients @ observe(lifts.vectors)
        if not (np.isfinite(changes).all() and np.isfinite(flux).all()):
            raise SolverError("the solution overflowed; rescale the data or ask for earlier times")
        warnings = [
            *advice.about_time(loads, inversion, self.settings),
            *x.warnings,
            *advice.about_rounding(system, x.error, self._shift(times, given), self.settings),
        ]
        sizes = np.linalg.norm(coordinates, axis=1)
        warnings += advice.about_growth(inversion, sizes, terms)
        if not self._background:
            warnings += advice.about_decay(inversion, sizes, terms, lifts.coefficients, accuracy)
        return Result(
            Fields(system.space, (*system.layers(x.basis, coordinates), lifts)),
            changes,
            flux,
            given,
            data_error=data_error,
            unresolved=1.0 if inversion.singular else max(load.unresolved for load in loads),
            warnings=warnings,
        )

    def _is_driven(self) -> bool:
        return bool(self._loads)

    def factors_for(
        self, equation: Equation, change: Change, scales: Mapping[Part, float], times: Array
    ) -> Factors | None:
        """Those that give the `equation`, which is this one after the `change`.

        `scales` are those of the system's operators. None if it needs other loads.
        """
        given = Factors.of(equation, scales)
        self._subtract_background(self._background_for(np.unique(times[times > 0]), given))
        if (found := self._scalable.amplitudes(change, scales)) is None:
            return None
        return replace(given, amplitudes=found[0], initial=found[1])

    def _background_for(self, times: Array, given: Factors) -> float:
        if self._varied is not None and not np.isnan(self._background):
            return self._background  # so that a fit keeps its loads
        if self._plan and np.array_equal(self._plan.inversion.times, times):
            return self._background
        return background.choose(self.system, self.equation, self.start, self._shift(times, given))

    def _shift(self, times: Array, given: Factors) -> float:
        return given.shift(self.system, times[-1]) if len(times) else 0.0

    def _subtract_background(self, level: float) -> None:
        """Make the loads of u - level."""
        if level == self._background:
            return
        system, equation, settings = self.system, self.equation, self.settings
        varied = self._varied or Varied()
        self._scalable = ScalableLoads(system, equation, settings.effort, level, varied)
        self._loads = loads = self._scalable.loads
        self._background = level
        self._plan = None
        self._initial = InitialState(system, equation, loads, level, settings.projection)
        if settings.projection == "ritz" and self._initial.load is not None:
            stored = {**loads[0].stored, **contents.of_vector(system, self._initial.u0h)}
            loads[0] = replace(loads[0], stored=stored)

    def _zero(self, count: int, observe: TotalsAndProbes, given: Factors) -> Result:
        changes, flux = (np.zeros((count, len(of))) for of in (observe, self.system.sides))
        return Result(Fields(self.system.space, ()), changes, flux, given)

    def _with_start(self, result: Result, observe: TotalsAndProbes, given: Factors) -> Result:
        """The result with a first row for t = 0."""
        system, start = self.system, given.initial * self._initial.u0h
        layers = [
            replace(layer, coefficients=np.pad(layer.coefficients, [(1, 0), (0, 0)]))
            for layer in result.fields.layers
        ]
        layers.append(Layer(slice(None), start[None], np.eye(len(result.changes) + 1, 1)))
        flux = self._flux_at_start(start, given)
        flux += fluxes.carried(
            system, start + given.initial * self._background, given.constants(system)
        )
        return replace(
            result,
            fields=Fields(system.space, tuple(layers)),
            changes=np.r_[given.initial * self._initial.observed(observe), result.changes],
            flux=np.r_[flux[None], result.flux],
        )

    def _flux_at_start(self, start: Array, given: Factors) -> Array:
        """But for what the flow carries."""
        system = self.system
        loads = [_amplified(load, given.amplitude(load)) for load in self._loads]
        flux = fluxes.at_start(system, start, given.constants(system), loads)
        return flux * given.robin_scales(system)


def _amplified(load: Load, amplitude: float) -> Load:
    sample = load.sample
    scaled = None if sample is None else lambda t: amplitude * sample(t)
    return replace(load, vectors=amplitude * load.vectors, sample=scaled)
