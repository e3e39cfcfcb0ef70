"""The discrete initial data u_0h, the paper's P_h u0 or R_h u0, and the outputs at t = 0."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fracfem._data.datum import Datum
from fracfem._data.regional import RegionalDatum
from fracfem._driver.loads import Kind, Load
from fracfem._driver.operators import STIFFNESS
from fracfem._driver.outputs import TotalsAndProbes
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._linear import options
from fracfem._linear.solvers import solve_once
from fracfem._parallel import summed, together
from fracfem._space.points import in_cells
from fracfem._space.sampler import make_sampler
from fracfem._space.space import FINE_DATA_DEGREE
from fracfem._types import Array

_ON_SIDE = 1e-5  # of a probe's weights may lie off a side, which its cells only approximate


class InitialState:
    """Of u - level, from its `loads`. The `projection` is "l2" or "ritz"."""

    def __init__(
        self,
        system: System,
        equation: Equation,
        loads: Sequence[Load],
        level: float,
        projection: str,
    ) -> None:
        self._system, self._equation = system, equation
        self._level = level
        self._projection = projection
        #: that of the initial data, unless they are 0
        self.load = next((load for load in loads if load.kind is Kind.INITIAL), None)

    @cached_property
    def u0h(self) -> Array:
        """The paper's P_h u0 or R_h u0."""
        if self.load is None:
            return np.zeros(self._system.space.size)
        if self._projection == "ritz":
            datum = replace(self._equation.initial, offset=self._level)
            return ritz_projection(self._system, datum, self.load.vectors[0])
        return l2_projection(self._system, self.load.vectors[0])

    def totals(self) -> Array:
        """Of the body, and then of each region."""
        totals = np.zeros(1 + len(self._system.regions))
        if self.load is not None:
            totals[0] = summed(self._system.space.comm, self.load.vectors[0].sum())
            totals[1:] = self.load.region_totals
        return totals

    def observed(self, observe: TotalsAndProbes) -> Array:
        """The regions' totals are those of the data, and a probe on a reservoir has its level.

        A projection overshoots where data by region jump, so the probes read those data too.
        """
        system, equation = self._system, self._equation
        values = observe(self.u0h[None])
        first_region = values.shape[1] - len(system.regions)
        probes = slice(1, first_region)
        values[0, first_region:] = self.totals()[1:]
        if isinstance(equation.initial, RegionalDatum):
            data = make_sampler(system.space, equation.initial)
            values[0, probes] = observe.at_probes(data) - self._level
        sides = system.ties.leaders + system.ties.followers
        for level, side in zip(equation.reservoir_levels, sides):
            on_side = np.abs(observe(side[None])[0, probes] - 1) < _ON_SIDE
            values[0, probes][on_side] = level - self._level
        return values


def l2_projection(system: System, load: Array) -> Array:
    """Onto the whole space, so that the total is right even where a Dirichlet value disagrees."""
    return solve_once(system.whole.layout, system.whole.gram, options.MASS_MATRIX, load[None])[0]


def ritz_projection(system: System, initial: Datum, load: Array) -> Array:
    """In the stiffness's energy. It interpolates on Dirichlet sides, or else keeps the total."""
    space, whole = system.space, system.whole
    data = make_sampler(space, initial)
    parts, degree = [], space.quadrature_degree + FINE_DATA_DEGREE
    with together(space.comm):
        for p in in_cells(space.grid, np.arange(space.grid.count), degree):
            flux = system.diffusivity.apply(p, data.gradient(p)) * p.weights
            parts.append((space.dofs[p.cells], p.project_gradient(p.table(space.element, 1), flux)))
    u = np.zeros(space.size)
    for side, condition in zip(system.sides, system.conditions):
        if condition.dirichlet:
            u += side.values(data)
    # Each piece of the null space has its first unknown fixed, and its constant chosen afterwards.
    pieces = np.zeros((len(system.family.null_space), space.size))
    pieces[:, system.free] = system.family.null_space
    pieces = system.ties.spread(pieces)
    free = system.free | system.ties.followers.any(axis=0)
    numbers = np.arange(*space.index_map.local_range)
    for piece in pieces:
        first = space.comm.allreduce(numbers[piece > 0].min(initial=whole.layout.total), op=min)
        free[numbers == first] = False
    inner = whole.restricted(free)
    right = space.added(parts) - whole.layout.apply(system.matrix(STIFFNESS), u[None])[0]
    direct = options.factorisation(inner.layout)
    u[free] = solve_once(
        inner.layout, inner.matrix(system.select(STIFFNESS)), direct, right[None, free]
    )[0]
    missing, volumes = whole.layout.dot(
        np.array([load - system.volumes * u, system.volumes]), pieces
    )
    return u + missing / volumes @ pieces
