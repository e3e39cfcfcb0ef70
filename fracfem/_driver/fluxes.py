"""The inflow through each entry of the boundary.

On a Dirichlet side it is the weak residual, tested with a function that is 1 there. Elsewhere
the condition gives it: the integral of q, or of k (g - u). So the fluxes balance the total.
"""

from collections.abc import Sequence

import numpy as np

from fracfem._data.datum import Laplace, Signal
from fracfem._driver.loads import Kind, Load
from fracfem._driver.outputs import Functionals, sparse_row
from fracfem._driver.system import ROBIN, STIFFNESS, System
from fracfem._errors import InputError
from fracfem._parallel import summed, together
from fracfem._space.flux import normal_flux, residual_shares
from fracfem._types import Array


class Fluxes:
    """flux = sum of theta_i * of_solution_i(u) - of_load(b) + the integral of the side's data.

    `of_solution` has a functional for each operator and side, in that order.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        space, whole = system.space, system.whole
        self._place = {operator.name: i for i, operator in enumerate(whole.operators)}
        self._dirichlet = [i for i, c in enumerate(system.conditions) if c.kind == "value"]
        empty = sparse_row(np.zeros(space.size))
        tests = [empty] * len(system.sides)
        rows = [[empty] * len(system.sides) for _ in whole.operators]
        shares = residual_shares(
            space, system.diffusivity, [system.sides[i] for i in self._dirichlet]
        )
        for side, (test, addition) in zip(self._dirichlet, shares):
            products = whole.products(test[None])[:, 0]  # the matrices are symmetric
            products[self._place[STIFFNESS]] += addition
            tests[side] = sparse_row(test)
            for of_operator, product in zip(rows, products):
                of_operator[side] = sparse_row(product)
        for side, matrix in system.robin.items():
            rows[self._place[ROBIN]][side] = sparse_row(-matrix.sum(axis=1))
        self.of_load = Functionals(system, tests)
        self.of_solution = Functionals(system, [row for of_operator in rows for row in of_operator])

    def at_start(self, u: Array, constants: Array, loads: Sequence[Load]) -> Array:
        """At t = 0 there is no residual yet, so Dirichlet sides use the gradient."""
        system, space = self._system, self._system.space
        fluxes = constants @ self.of_solution(u[None]).reshape(len(constants), -1)
        ones = space.extended(np.ones(space.size))
        for side in self._dirichlet:
            functional = normal_flux(space, system.diffusivity, [(system.sides[side].facets, ones)])
            fluxes[side] = constants[self._place[STIFFNESS]] * summed(space.comm, functional @ u)
        for load in loads:
            if load.kind in (Kind.NEUMANN, Kind.ROBIN):
                fluxes[load.side] += _data_flux_at_start(system, load)
        return fluxes


def data_flux(system: System, load: Load, times: Array, amounts: Array) -> Array:
    """The integral of a Neumann or Robin term over its side, at positive times.

    `amounts[time, vector]` come from the contour, which at a switch gives the value just before
    it. So a factor that is given in time is evaluated instead.
    """
    comm = system.space.comm
    if isinstance(load.term.time, Signal):
        with together(comm):
            amounts = load.term.time(times)[:, None]
    return amounts @ summed(comm, load.vectors.sum(axis=1))


def _data_flux_at_start(system: System, load: Load) -> float:
    """NaN for data that are singular at t = 0, or known only by their transform."""
    if isinstance(load.term.time, Laplace):
        return np.nan
    try:
        if load.sample is not None:
            return float(summed(system.space.comm, load.sample(0).sum()))
        return data_flux(system, load, np.zeros(1), np.ones((1, 1))).item()
    except InputError:
        return np.nan
