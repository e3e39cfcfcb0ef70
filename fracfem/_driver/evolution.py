"""Inverts the transformed problem in time: chooses the nodes, and sums the solutions at them."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from fracfem._driver import advice, initial
from fracfem._driver.fluxes import Fluxes, data_flux
from fracfem._driver.loads import Kind, Load, followed, make_loads
from fracfem._driver.outputs import Functionals
from fracfem._driver.request import Settings
from fracfem._driver.system import System
from fracfem._driver.transformed import Coefficients, TransformedProblem
from fracfem._equation import Equation
from fracfem._errors import SolverError
from fracfem._fields import Fields, Layer
from fracfem._nodes.choice import make_node_solver
from fracfem._nodes.interface import NodeSolver, Reuse
from fracfem._parallel import together
from fracfem._time.inversion import Inversion
from fracfem._types import Array

# The solves need be no more accurate than this share of the data's own error, up to a limit.
_SHARE_OF_DATA_ERROR, _LOOSEST = 1e-3, 1e-4
# The solves are accurate beside the terms of the sum. If those exceed the sum by more than the
# first factor, they are repeated as if only the second were allowed, but not below rounding.
_CANCELLATION, _USUAL_CANCELLATION, _ROUNDING = 300, 100, 1e-13


@dataclass
class Result:
    fields: Fields
    values: Array  # [time, functional]: the total, then the probes
    flux: Array  # [time, entry]
    data_error: float = 0.0  # relative, from integrating and sampling the data
    unresolved: float = 0.0  # relative, from moving data that the cells are too large for
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Prepared:
    """What depends on the times but not on the coefficients."""

    loads: list[Load]
    inversion: Inversion
    importance: Array
    transformed: TransformedProblem


class Evolution:
    """One discretised problem, to be solved for any times and `Coefficients`."""

    def __init__(
        self,
        system: System,
        equation: Equation,
        settings: Settings,
        solver: NodeSolver | None = None,
    ) -> None:
        self.system, self.settings, self._initial = system, settings, equation.initial
        self.solver = solver or make_node_solver(system.family, settings.solver)
        self._loads = list(make_loads(system, equation, settings.effort))
        self._fluxes = Fluxes(system)
        self._prepared: _Prepared | None = None
        if settings.projection == "ritz" and equation.initial.constant != 0:
            vectors = system.whole.layout.apply(system.whole.gram, self._start[None])
            self._loads[0] = replace(self._loads[0], vectors=vectors)

    @cached_property
    def _start(self) -> Array:
        """The paper's u_0h."""
        if self._initial.constant == 0:
            return np.zeros(self.system.space.size)
        load = self._loads[0].vectors[0]
        if self.settings.projection == "ritz":
            return initial.ritz_projection(self.system, self._initial, load)
        return initial.l2_projection(self.system, load)

    def solve(
        self,
        times: Array,
        observe: Functionals,
        given: Coefficients,
        *,
        reuse: Reuse = Reuse.IF_CHEAPER,
        rough: float | None = None,
    ) -> Result:
        """The solution at times in any order. `rough` is an accuracy that will do this once."""
        distinct, rows = np.unique(times, return_inverse=True)
        later = distinct[distinct > 0]
        result = self._zero(len(later), observe)
        if len(later) and self._loads:
            result = self._at_positive_times(later, observe, given, reuse, rough)
        if len(later) < len(distinct):
            result = self._with_start(result, observe, given)
        result.data_error = max([result.data_error, *(x.quadrature_error for x in self._loads)])
        result.warnings += advice.about_quadrature(self._loads) + self.system.warnings
        fields = result.fields.select(rows)
        return replace(result, fields=fields, values=result.values[rows], flux=result.flux[rows])

    def _zero(self, count: int, observe: Functionals) -> Result:
        values, flux = (np.zeros((count, len(of))) for of in (observe, self.system.sides))
        return Result(Fields(self.system.space, ()), values, flux)

    def _with_start(self, result: Result, observe: Functionals, given: Coefficients) -> Result:
        """The result with a first row for t = 0."""
        system, start = self.system, self._start
        layers = [
            replace(layer, coefficients=np.pad(layer.coefficients, [(1, 0), (0, 0)]))
            for layer in result.fields.layers
        ]
        layers.append(Layer(slice(None), start[None], np.eye(len(result.values) + 1, 1)))
        flux = self._fluxes.at_start(start, given.constants(system.whole), self._loads)
        return replace(
            result,
            fields=Fields(system.space, tuple(layers)),
            values=np.r_[observe(start[None]), result.values],
            flux=np.r_[flux[None], result.flux],
        )

    def _prepare(self, times: Array, given: Coefficients) -> _Prepared:
        known, system, settings = self._prepared, self.system, self.settings
        # Contours of few nodes are fitted to the memory, so they cannot be kept.
        keeps = self.solver.cheap_nodes and settings.nodes is None
        if known and keeps and np.array_equal(known.inversion.times, times):
            return known
        loads = [followed(system, load, times, settings.accuracy) for load in self._loads]
        with together(system.space.comm):
            inversion = Inversion(
                times,
                [load.history for load in loads],
                [partial(given.phi, load.kind) for load in loads],
                given.memory,
                accuracy=settings.accuracy,
                M=settings.nodes,
                cheap_nodes=self.solver.cheap_nodes,
            )
        transformed = TransformedProblem(system, loads, self.solver, self._fluxes)
        self._prepared = _Prepared(loads, inversion, inversion.importance(), transformed)
        return self._prepared

    def _at_positive_times(
        self,
        times: Array,
        observe: Functionals,
        given: Coefficients,
        reuse: Reuse,
        rough: float | None,
    ) -> Result:
        prepared = self._prepare(times, given)
        loads, inversion, transformed = prepared.loads, prepared.inversion, prepared.transformed
        if not inversion.loads:
            return self._zero(len(times), observe)
        data_error = max(load.time_error for load in loads)
        enough = min(_SHARE_OF_DATA_ERROR * data_error, _LOOSEST)
        accuracy = max(self.settings.accuracy, enough, rough or 0)

        at_nodes = partial(transformed.solve, inversion.nodes, given, prepared.importance)
        x, flux = at_nodes(accuracy, reuse)
        coordinates, terms = inversion.sum(x.coordinates)
        sizes = np.linalg.norm(coordinates, axis=1)
        if terms.max() > _CANCELLATION * sizes.max() and self.solver.cheap_nodes and not rough:
            accuracy = max(_ROUNDING, accuracy * _USUAL_CANCELLATION * sizes.max() / terms.max())
            x, flux = at_nodes(accuracy, reuse)
            coordinates, terms = inversion.sum(x.coordinates)
            sizes = np.linalg.norm(coordinates, axis=1)

        # The sum of the identity gives each vector's own factor in time.
        identity = np.broadcast_to(np.eye(inversion.loads), (*flux.shape[:2], inversion.loads))
        sums = inversion.sum(np.concatenate([flux, identity], axis=2))[0]
        flux, amounts = np.split(sums, [flux.shape[2]], axis=1)
        ends = np.cumsum([len(load.vectors) for load in loads])
        for load, own in zip(loads, np.split(amounts, ends, axis=1)):
            if load.kind in (Kind.NEUMANN, Kind.ROBIN):
                flux[:, load.side] += data_flux(self.system, load, times, own)

        lifted = transformed.lifted
        inner = Layer(self.system.free, x.basis, coordinates)
        lifts = Layer(slice(None), transformed.vectors[lifted], amounts[:, lifted])
        values = coordinates @ observe.on_basis(x.basis) + lifts.coefficients @ observe(
            lifts.vectors
        )
        if not (np.isfinite(values).all() and np.isfinite(flux).all()):
            raise SolverError("the solution overflowed; rescale the data or ask for earlier times")
        warnings = [
            *advice.about_time(loads, inversion, self.settings),
            *x.warnings,
            *advice.about_decay(inversion, sizes, terms, accuracy),
        ]
        unresolved = max(load.unresolved for load in loads)
        fields = Fields(self.system.space, (inner, lifts))
        return Result(fields, values, flux, data_error, unresolved, warnings)
