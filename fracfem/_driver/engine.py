"""Solves one discretised problem for any times, memories and scales of the diffusivity."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fracfem._driver import initial, outputs
from fracfem._driver.drives import ROUGH, Part, condition_flux, make_parts
from fracfem._driver.fields import Fields, Layer
from fracfem._driver.request import Settings
from fracfem._driver.schedule import Schedule, make_schedule
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._errors import SolverError
from fracfem._parallel import together
from fracfem._shifted.each_node import EachNodeSolver
from fracfem._shifted.krylov import KrylovSolver, NotConverged
from fracfem._shifted.methods import EachNode, Krylov
from fracfem._shifted.pencil import Responses, ShiftedSolver
from fracfem._time.memory import Memory
from fracfem._types import Array


@dataclass
class Result:
    fields: Fields
    values: Array  # [time, functional]: the total, then the probes
    flux: Array  # [time, entry]
    data_error: float = 0.0  # relative, from integrating and sampling the data
    unresolved: float = 0.0  # relative, from moving data that the cells are too large for
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Nodes:
    """The problem at the contour nodes n, for the loads k."""

    schedule: Schedule
    m: Array
    scale: float

    @cached_property
    def factors(self) -> Array:
        return np.where(self.schedule.remembered, (self.m / self.schedule.plan.nodes)[:, None], 1)


class Engine:
    def __init__(
        self,
        system: System,
        equation: Equation,
        settings: Settings,
        solver: ShiftedSolver | None = None,
    ) -> None:
        self.system, self.equation, self.settings = system, equation, settings
        if solver is not None:
            self.solver = solver
        elif isinstance(settings.solver, Krylov):
            self.solver = KrylovSolver(system.pencil, settings.solver)
        else:
            self.solver = EachNodeSolver(system.pencil, settings.solver)
        self._parts = list(make_parts(system, equation, settings))
        self._fluxes = outputs.Fluxes(system)
        self._schedule: Schedule | None = None
        if settings.projection == "ritz" and equation.initial.constant != 0:
            load = system.whole.products(self._start[None])[0, 0]
            self._parts[0] = replace(self._parts[0], vector=load)

    @cached_property
    def _start(self) -> Array:
        if self.equation.initial.constant == 0:
            return np.zeros(self.system.space.size)
        load = np.asarray(self._parts[0].vector)
        if self.settings.projection == "ritz":
            return initial.ritz_projection(self.system, self.equation.initial, load)
        return initial.l2_projection(self.system, load)

    def solve(
        self,
        times: Array,
        observe: outputs.Functionals,
        memory: Memory,
        scale: float = 1.0,
        slack: float = 0.0,
    ) -> Result:
        """The solution with the diffusivity multiplied by `scale`; `slack` loosens the accuracy."""
        distinct, rows = np.unique(times, return_inverse=True)
        later, space = distinct > 0, self.system.space
        values = np.zeros((len(distinct), len(observe)))
        flux = np.zeros((len(distinct), len(self.system.sides)))
        result, integrals = Result(Fields(space, ()), values, flux), {}
        if later.any() and self._parts:
            schedule = self._scheduled(distinct[later], memory)
            result.warnings, result.data_error = list(schedule.warnings), schedule.data_error
            result.unresolved = max(drive.unresolved for drive in schedule.drives)
            with together(space.comm):
                nodes = _Nodes(schedule, memory(schedule.plan.nodes), scale)
            if schedule.plan.loads:
                integrals = self._evolve(nodes, observe, slack, result)
        if not later.all():
            start = Layer(slice(None), self._start[None], 1.0 * ~later[:, None])
            result.fields = Fields(space, (*result.fields.layers, start))
            values[0], flux[0] = observe(start.vectors)[0], self._fluxes.at_start(self._start)
            flux[0, self._fluxes.valued] *= scale
        if not (np.isfinite(values).all() and np.isfinite(flux).all()):
            raise SolverError("the solution overflowed; rescale the data or ask for earlier times")
        for part in self._parts:
            if part.kind in ("flux", "transfer"):
                own = integrals.get(part, np.zeros(len(distinct)))
                flux[:, part.side] += condition_flux(self.system, part, distinct, own)
            result.data_error = max(result.data_error, part.error)
            if part.error > ROUGH:
                result.warnings.append(
                    f"{part.term.space.key}: is so rough that its integrals may be off by "
                    f"{part.error:.0e}; check that it is integrable, write jumps with step(...), "
                    "or make h smaller"
                )
        result.warnings += self.system.warnings
        fields = result.fields.select(rows)
        return replace(result, fields=fields, values=values[rows], flux=flux[rows])

    def _scheduled(self, times: Array, memory: Memory) -> Schedule:
        known, settings = self._schedule, self.settings
        # Contours of few nodes are tested with the memory, so they cannot be kept.
        keeps = isinstance(settings.solver, Krylov) and settings.nodes is None
        if not (known and keeps and np.array_equal(known.plan.times, times)):
            form = self.equation.riemann_liouville
            known = make_schedule(self.system, self._parts, times, memory, form, settings)
        self._schedule = known
        return known

    def _evolve(
        self, nodes: _Nodes, observe: outputs.Functionals, slack: float, result: Result
    ) -> dict[Part, Array]:
        """Fill in the result at the positive times; give each part's integral over space."""
        system, schedule = self.system, nodes.schedule
        responses, coefficients = self._interior(nodes, slack, result.warnings)
        flux, amounts = self._boundary(nodes, responses)

        def padded(rows: Array) -> Array:  # with a row for t = 0, if that is asked for
            return np.pad(rows, [(len(result.values) - len(rows), 0), (0, 0)])

        inner = Layer(system.free, responses.basis, padded(coefficients))
        lifts = schedule.lifts
        outer = Layer(slice(None), schedule.vectors[lifts], padded(amounts[:, lifts]))
        result.fields = Fields(system.space, (inner, outer))
        result.values += inner.coefficients @ observe.on_basis(inner.vectors)
        result.values += outer.coefficients @ observe(outer.vectors)
        result.flux += padded(flux)
        totals = padded(amounts) * system.pencil.dot(schedule.vectors, np.ones(system.space.size))
        ends = np.cumsum([len(drive.vectors) for drive in schedule.drives])
        pieces = np.split(totals, ends, axis=1)
        return {drive.part: own.sum(axis=1) for drive, own in zip(schedule.drives, pieces)}

    def _interior(
        self, nodes: _Nodes, slack: float, warnings: list[str]
    ) -> tuple[Responses, Array]:
        """The free unknowns at the nodes, and their coordinates at the times."""
        plan = nodes.schedule.plan
        accuracy = max(self.settings.accuracy, slack, min(1e-3 * nodes.schedule.data_error, 1e-4))
        for _ in range(2):
            responses = self._respond(nodes, accuracy, warnings)
            x = responses.coordinates * nodes.factors[:, :, None]
            coefficients, terms = plan.sum(x)
            sizes = np.linalg.norm(coefficients, axis=1)
            # The solves are accurate beside the terms of the sum, which may cancel.
            cancelled = terms.max() > 300 * sizes.max()
            if slack or not (cancelled and isinstance(self.solver, KrylovSolver)):
                break
            accuracy = max(1e-13, accuracy * 100 * sizes.max() / terms.max())
        noise = max([window.error for window in plan.windows] or [1e-3 * accuracy])
        faded = sizes < np.clip(1e3 * noise, 1e-11, 1e-3) * terms
        if faded.any():
            warnings.append(
                f"at t = {plan.times[faded][0]:.6g} the solution has decayed to near the error of "
                "the contour sum, so it is small but has few correct digits, if any"
            )
        return Responses(responses.basis, x), coefficients

    def _respond(self, nodes: _Nodes, accuracy: float, warnings: list[str]) -> Responses:
        if not self.system.dofs:
            return Responses(np.empty((0, 0)), np.empty((*nodes.factors.shape, 0), complex))
        importance = nodes.schedule.importance * np.abs(nodes.factors)
        request = nodes.m / nodes.scale, nodes.schedule.loads, importance, accuracy, 1 / nodes.scale
        try:
            return self.solver.solve(*request)
        except NotConverged as error:
            assert isinstance(self.solver, KrylovSolver)
            if self.solver.multigrid:
                raise SolverError(f"{error}; raise max_vectors or ask for less accuracy") from None
            warnings.append(f"{error}, so each contour node was solved for instead")
            self.solver.close()
            return EachNodeSolver(self.system.pencil, EachNode()).solve(*request)

    def _boundary(self, nodes: _Nodes, responses: Responses) -> list[Array]:
        """The fluxes, which need the memory, and each load's factor, summed from the nodes."""
        plan, vectors, lifts = nodes.schedule.plan, nodes.schedule.vectors, nodes.schedule.lifts
        count = len(self.system.sides)
        parts = responses.coordinates @ self._fluxes.parts.on_basis(responses.basis)
        parts[:, lifts] += self._fluxes.parts(vectors[lifts])
        mass, diffusion, rest = np.split(parts, 3, axis=2)
        flux = nodes.m[:, None, None] * mass + nodes.scale * diffusion + rest
        flux[:, ~lifts] -= nodes.factors[:, ~lifts, None] * self._fluxes.shares(vectors[~lifts])
        identity = np.broadcast_to(np.eye(plan.loads), (len(nodes.m), plan.loads, plan.loads))
        return np.split(plan.sum(np.concatenate([flux, identity], axis=2))[0], [count], axis=1)
