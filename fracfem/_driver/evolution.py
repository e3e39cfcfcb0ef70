"""Inverts the transformed problem in time: chooses the nodes, and sums the solutions at them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fracfem._data.regional import RegionalDatum
from fracfem._driver import advice, background, contents, fluxes, initial
from fracfem._driver.amplitudes import ScalableLoads
from fracfem._driver.changes import Change, Varied
from fracfem._driver.factors import Factors
from fracfem._driver.loads import Kind, Load, followed, seed_of_growth
from fracfem._driver.operators import Part
from fracfem._driver.outputs import TotalsAndProbes
from fracfem._driver.plan import Plan, make_inversion
from fracfem._driver.request import Settings
from fracfem._driver.system import System
from fracfem._driver.transformed import TransformedProblem
from fracfem._equation import Equation
from fracfem._errors import SolverError
from fracfem._fields import Fields, Layer
from fracfem._memories import check_analytic
from fracfem._nodes.choice import make_node_solver
from fracfem._nodes.interface import NodeSolver, Reuse
from fracfem._parallel import summed, together
from fracfem._space.sampler import make_sampler
from fracfem._types import Array

# The solves need be no more accurate than this share of the data's own error, up to a limit.
_SHARE_OF_DATA_ERROR, _LOOSEST = 1e-3, 1e-4
# The solves are accurate beside the terms of the sum, which cancel where the solution decays.
_CANCELLATION = 300  # of the terms over the sum: beyond it, the solves are repeated more tightly
_USUAL_CANCELLATION = 100  # that the accuracy allows for anyway
_ROUNDING = 1e-13  # the tightest that they can be
_ON_SIDE = 1e-5  # of a probe's weights may lie off a side, which its cells only approximate


@dataclass
class Result:
    """The errors are relative estimates."""

    fields: Fields
    changes: Array  # [time, functional] of u minus the background, as in `TotalsAndProbes`
    flux: Array  # [time, entry]
    factors: Factors
    background: float = 0.0
    offsets: Array | float = 0.0  # [functional] of the background
    initial_totals: Array | float = 0.0  # of the body and then each region, without the background
    data_error: float = 0.0  # from integrating and sampling the data
    unresolved: float = 0.0  # from moving data that the cells are too large for, or instability
    warnings: list[str] = field(default_factory=list)
    lost: bool = False  # whether it has grown out of a march's error, which no mesh can help

    @property
    def values(self) -> Array:
        return self.changes + self.offsets

    def select(self, rows: Array) -> "Result":
        fields = self.fields.select(rows)
        return replace(self, fields=fields, changes=self.changes[rows], flux=self.flux[rows])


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

    def _is_driven(self) -> bool:
        return bool(self._loads)

    def factors_for(
        self, equation: Equation, change: Change, scales: Mapping[Part, float], times: Array
    ) -> Factors | None:
        """Those that give the `equation`, which is this one after the `change`.

        `scales` are those of the system's operators. None if it needs other loads.
        """
        given = Factors.of(equation, scales)
        self._take_out(self._background_for(np.unique(times[times > 0]), given))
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

    def _take_out(self, level: float) -> None:
        """Make the loads of u - level."""
        if level == self._background:
            return
        effort, varied = self.settings.effort, self._varied or Varied()
        self._scalable = ScalableLoads(self.system, self.equation, effort, level, varied)
        loads = self._scalable.loads
        self._background, self._loads, self._plan = level, loads, None
        self._projected: Array | None = None
        if self.settings.projection == "ritz" and self._initial_load() is not None:
            stored = {**loads[0].stored, **contents.of_vector(self.system, self._u0h())}
            loads[0] = replace(loads[0], stored=stored)

    def _initial_load(self) -> Array | None:
        return next((load.vectors[0] for load in self._loads if load.kind is Kind.INITIAL), None)

    def _initial_totals(self) -> Array:
        totals = np.zeros(1 + len(self.system.regions))
        if (load := self._initial_load()) is not None:
            totals[0] = summed(self.system.space.comm, load.sum())
            totals[1:] = self._loads[0].region_totals
        return totals

    def _u0h(self) -> Array:
        """The projection of the initial data, without the background."""
        if self._projected is None:
            if (load := self._initial_load()) is None:
                self._projected = np.zeros(self.system.space.size)
            elif self.settings.projection == "ritz":
                datum = replace(self.equation.initial, offset=self._background)
                self._projected = initial.ritz_projection(self.system, datum, load)
            else:
                self._projected = initial.l2_projection(self.system, load)
        return self._projected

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
        self._take_out(self._background_for(later, given))
        result = self._zero(len(later), observe, given)
        if len(later) and self._is_driven():
            result = self._at_positive_times(later, observe, given, reuse, rough)
        if len(later) < len(distinct):
            result = self._with_start(result, observe, given)
        if level := given.initial * self._background:
            ones, levels = np.ones((1, system.space.size)), np.full((len(distinct), 1), level)
            layers = (*result.fields.layers, Layer(slice(None), ones, levels))
            result.fields, result.background = Fields(system.space, layers), level
            result.offsets = level * observe(ones)[0]
        result.initial_totals = given.initial * self._initial_totals()
        result.data_error = max([result.data_error, *(x.quadrature_error for x in self._loads)])
        result.warnings += advice.about_quadrature(self._loads, self.settings) + system.warnings
        return result.select(rows)

    def _zero(self, count: int, observe: TotalsAndProbes, given: Factors) -> Result:
        changes, flux = (np.zeros((count, len(of))) for of in (observe, self.system.sides))
        return Result(Fields(self.system.space, ()), changes, flux, given)

    def _with_start(self, result: Result, observe: TotalsAndProbes, given: Factors) -> Result:
        """The result with a first row for t = 0."""
        system, start = self.system, given.initial * self._u0h()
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
            changes=np.r_[given.initial * self._observed_at_start(observe), result.changes],
            flux=np.r_[flux[None], result.flux],
        )

    def _flux_at_start(self, start: Array, given: Factors) -> Array:
        """But for what the flow carries."""
        system = self.system
        loads = [_amplified(load, given.amplitude(load)) for load in self._loads]
        flux = fluxes.at_start(system, start, given.constants(system), loads)
        return flux * given.transfers(system)

    def _observed_at_start(self, observe: TotalsAndProbes) -> Array:
        """The regions' totals are those of the data, and a probe on a reservoir has its level.

        A projection overshoots where data by region jump, so the probes read those data too.
        """
        ties, values = self.system.ties, observe(self._u0h()[None])
        first_region = values.shape[1] - len(self.system.regions)
        values[0, first_region:] = self._initial_totals()[1:]
        if isinstance(datum := self.equation.initial, RegionalDatum):
            data = make_sampler(self.system.space, datum)
            values[0, 1:first_region] = observe.at_probes(data) - self._background
        levels = [c.storage.initial for c in self.equation.conditions if c.storage]
        for level, side in zip(levels, ties.leaders + ties.followers):
            on_side = np.abs(observe(side[None])[0, 1:first_region] - 1) < _ON_SIDE
            values[0, 1:first_region][on_side] = level - self._background
        return values

    def _plan_for(self, times: Array, given: Factors) -> Plan:
        known, system, settings = self._plan, self.system, self.settings
        with together(system.space.comm):  # a kept contour may meet a new memory
            for memory in given.memories.values():
                check_analytic(memory, times[0], times[-1])
        # Contours of few nodes are fitted to the memory, so they cannot be kept.
        keeps = self.solver.cheap_nodes and settings.nodes is None
        seeded = bool(system.flow) and given.may_grow(system, times[-1])
        keeps_loads = known and (len(known.loads) > len(self._loads) or not seeded)
        if known and keeps and keeps_loads and np.array_equal(known.inversion.times, times):
            if known.suits(given):
                return known
            inversion = make_inversion(system, known.loads, times, given, settings, keeps)
            return replace(known, inversion=inversion)
        loads = [followed(system, load, times, settings.accuracy) for load in self._loads]
        loads += [seed_of_growth(system)] if seeded else []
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
        share = np.linalg.norm(coordinates, axis=1).max() / (terms.max() or 1)
        if 0 < share < 1 / _CANCELLATION and self.solver.cheap_nodes and not rough:
            accuracy = max(_ROUNDING, accuracy * _USUAL_CANCELLATION * share)
            plan, x, flux = plan.solve(given, accuracy, reuse)
            coordinates, terms = plan.inversion.sum(x.coordinates * amplitudes[:, None])
        self._plan, inversion = plan, plan.inversion
        flux, amounts = self._boundary_sums(plan, flux, given, amplitudes)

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

    def _boundary_sums(
        self, plan: Plan, flux: Array, given: Factors, amplitudes: Array
    ) -> tuple[Array, Array]:
        """The fluxes at the times, from those at the nodes, and each vector's factor in time."""
        inversion, loads = plan.inversion, plan.loads
        # A factor is the response of the identity.
        identity = np.broadcast_to(np.eye(inversion.loads), (*flux.shape[:2], inversion.loads))
        sums = inversion.sum(np.concatenate([flux * amplitudes[:, None], identity], axis=2))[0]
        flux, amounts = np.split(sums, [flux.shape[2]], axis=1)
        by_load = np.split(amounts, np.cumsum([len(load.vectors) for load in loads])[:-1], axis=1)
        exact = [
            fluxes.exact_amounts(self.system, load, inversion.times, own)
            for load, own in zip(loads, by_load)
        ]
        of_data = (np.hstack(exact) * amplitudes) @ plan.transformed.flux_of_data(given)
        return flux + of_data, amounts * amplitudes


def _amplified(load: Load, amplitude: float) -> Load:
    sample = load.sample
    scaled = None if sample is None else lambda t: amplitude * sample(t)
    return replace(load, vectors=amplitude * load.vectors, sample=scaled)
