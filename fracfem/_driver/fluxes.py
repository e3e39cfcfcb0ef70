"""The inflow through each entry of the boundary.

On a Neumann or Robin side the condition gives it: the integral of q, or of k (g - u). On a
Dirichlet side or a reservoir it is the weak residual, tested with a function that is 1 there. So it
is where a Robin side is stiff, since g - u is then lost in rounding. The fluxes balance the total.
With a velocity each of them includes -(v . n) u, as a `total_flux` does already.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fracfem._data.datum import Laplace, Signal
from fracfem._driver.lifting import Corrector
from fracfem._driver.loads import Kind, Load
from fracfem._driver.operators import ADVECTION, MASS, RESERVOIR, ROBIN, STIFFNESS
from fracfem._driver.outputs import Functionals, sparse_row
from fracfem._driver.system import System
from fracfem._errors import InputError
from fracfem._parallel import summed, together
from fracfem._space.flux import (
    Diffusivity,
    WeightedFacets,
    advective_flux,
    normal_flux,
    residual_shares,
)
from fracfem._types import Array


class Fluxes:
    """With a test function v for the side A, and with b and R for each side's load and matrix,

        flux = v^T ((m M + stiffness + reaction) u - cells' loads) + sum of w_B^T (b_B - R_B u),

    where w_B is 1 - v on A itself, -v on any other side B, and 0 where B is stiff. A velocity adds
    its integral over the cells to the first bracket, and its outflow through B to R_B.
    `of_solution` has the functional of u for each operator and side, in that order.
    """

    def __init__(self, system: System, corrector: Corrector, K: Diffusivity | None = None) -> None:
        """`K` takes the place of the system's diffusivity, where that is only a typical one."""
        self._system = system
        space, count = system.space, len(system.sides)
        self._tests = np.zeros((count, space.size))
        additions = np.zeros((len(system.parts), count, space.size))
        sides = system.held_sides()
        for i, inflow in _inflows(system, K).items():
            shares = residual_shares(space, list(sides.values()), inflow)
            for side, (test, addition) in zip(sides, shares):
                self._tests[side], additions[i, side] = test, addition
        rows = self._rows(additions)
        if corrector.high_contrast:
            self._tests -= corrector.inner(np.tensordot(corrector.theta, rows, 1))
            rows = self._rows(additions)
        self.of_solution = Functionals(system, [sparse_row(row) for part in rows for row in part])

    def _rows(self, additions: Array) -> Array:
        """[operator, side, unknown]."""
        system, whole = self._system, self._system.whole
        rows = np.zeros((len(whole.operators), *self._tests.shape))
        tested = summed(whole.layout.comm, np.count_nonzero(self._tests, axis=1)) > 0
        rows[:, tested] = whole.transposed_products(self._tests[tested])
        rows += additions
        rows[system.places(RESERVOIR)] = 0  # it lies outside the domain
        if system.robin:
            images = [whole.layout.apply(R, self._weights(B)) for B, R in system.robin.items()]
            rows[system.places(ROBIN)] = -np.sum(images, axis=0)
        for B, R in system.flow.outflow.items() if system.flow else ():
            # The operator includes R, so its product with the tests is taken out again.
            rows[system.places(ADVECTION)] -= whole.layout.apply(R, self._weights(B) + self._tests)
        return rows

    def _weights(self, side: int | None) -> Array:
        """[side, unknown]: for the loads of that side, or of the cells."""
        weights = -self._tests
        if side is not None:
            weights[side] += 1
        if side in self._system.stiff:
            weights[:, self._system.stiff[side]] = 0
        return weights

    def of_load(self, load: Load) -> Array:
        """[vector, side]."""
        if load.kind in (Kind.DIRICHLET, Kind.RESERVOIR, Kind.INITIAL):
            return np.zeros((len(load.vectors), len(self._tests)))
        if load.kind is Kind.ADVECTION:  # its vector is -level A 1, and its flux that of u = level
            system = self._system
            of_one = self.of_solution(np.ones((1, system.space.size))).reshape(
                len(system.parts), -1
            )
            return -(load.term.space.constant or 0) * of_one[system.places(ADVECTION)]
        return self.of_vectors(load.vectors, load.side)

    def of_vectors(self, vectors: Array, side: int | None) -> Array:
        """The same for loads on that side, or in the cells."""
        return self._system.whole.layout.dot(vectors, self._weights(side))

    def of_contents(self, operators: Sequence[int], contents: Array) -> Array:
        """[operator, side], for the loads M_i u0 of those operators."""
        inside = self._system.select(MASS)[list(operators), None]
        return inside * self._system.whole.layout.dot(contents, self._weights(None))


def _inflows(
    system: System, K: Diffusivity | None = None
) -> dict[int, Callable[[WeightedFacets], Array]]:
    """By operator: its part of the flux through facets, from the values and gradients there."""
    space, K = system.space, K or system.diffusivity
    found: dict[int, Callable[[WeightedFacets], Array]] = {
        i: partial(normal_flux, space, K, system.parts[i].zones) for i in system.places(STIFFNESS)
    }
    if system.flow:
        found[system.places(ADVECTION)[0]] = partial(advective_flux, space, system.flow.velocity)
    return found


def carried(system: System, u: Array, constants: Array) -> Array:
    """The integral of -(v . n) u over each side whose condition does not include it."""
    space, fluxes = system.space, np.zeros(len(system.sides))
    ones = space.extended(np.ones(space.size))
    for i in system.places(ADVECTION):
        for index, (side, condition) in enumerate(zip(system.sides, system.conditions)):
            if condition.kind != "total_flux":
                fluxes[index] = constants[i] * _inflows(system)[i]([(side.facets, ones)]) @ u
    return summed(space.comm, fluxes)


def at_start(
    system: System, u: Array, constants: Array, loads: Sequence[Load], K: Diffusivity | None = None
) -> Array:
    """The fluxes at t = 0 but for what is `carried`. With no residual yet, gradients serve."""
    space, fluxes = system.space, np.zeros(len(system.sides))
    ones = space.extended(np.ones(space.size))
    for index, (side, condition) in enumerate(zip(system.sides, system.conditions)):
        if condition.essential:
            for i in system.places(STIFFNESS):
                fluxes[index] += constants[i] * _inflows(system, K)[i]([(side.facets, ones)]) @ u
        elif index in system.robin:
            fluxes[index] = -system.robin[index].sum(axis=1) @ u
    fluxes = summed(space.comm, fluxes)
    for load in loads:
        if load.kind in (Kind.NEUMANN, Kind.ROBIN):
            fluxes[load.side] += _data_at_start(system, load)
    return fluxes


def exact_amounts(system: System, load: Load, times: Array, amounts: Array) -> Array:
    """The factors [time, vector] of a load, which the contour gives as `amounts`.

    At a switch the contour gives the value just before it, so a factor in time is evaluated
    if the load's integral enters a flux.
    """
    if load.side is None or load.kind is Kind.DIRICHLET or not isinstance(load.term.time, Signal):
        return amounts
    with together(system.space.comm):
        return load.term.time(times)[:, None]


def _data_at_start(system: System, load: Load) -> float:
    """NaN for data that are singular at t = 0, or known only by their transform."""
    if isinstance(load.term.time, Laplace):
        return np.nan
    try:
        vector = load.vectors[0] if load.sample is None else load.sample(0)
        factor = exact_amounts(system, load, np.zeros(1), np.ones((1, 1))).item()
    except InputError:
        return np.nan
    return factor * float(summed(system.space.comm, vector.sum()))
