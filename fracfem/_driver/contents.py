"""What the body and its reservoirs hold at t = 0."""

from dataclasses import dataclass

import numpy as np

from fracfem._driver.operators import MASS, RESERVOIR
from fracfem._driver.outputs import membership
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._parallel import summed
from fracfem._space.loads import Effort, cell_integrals, cell_load
from fracfem._space.sampler import Sampler, make_sampler
from fracfem._types import Array


@dataclass(frozen=True)
class Contents:
    load: Array  # <u0, v>
    stored: dict[int, Array]  # <C u0, v> in each mass operator's region and units; V b0 likewise
    region_totals: Array
    error: float  # of the quadrature, relative


def at_start(system: System, equation: Equation, effort: Effort) -> Contents:
    space, grid = system.space, system.space.grid
    data, totals = make_sampler(space, equation.initial), np.zeros(0)
    plain = system.whole.operators[0].matrix is system.whole.gram
    if plain and not system.regions:
        load, error = cell_load(space, data, effort)
        stored = {0: load}
    else:
        local, error = cell_integrals(space, data, effort)
        load = space.added([(space.dofs, local)])
        by_zone = np.bincount(grid.zones, local.sum(axis=1), len(grid.regions)).astype(float)
        totals = membership(system) @ summed(space.comm, by_zone)
        stored = {0: load} if plain else _with_capacity(system, data, effort)
    for i, level in zip(system.places(RESERVOIR), equation.reservoir_levels):
        stored[i] = level * system.whole.diagonals[i]
    return Contents(load, stored, totals, error)


def of_vector(system: System, u: Array) -> dict[int, Array]:
    """`stored` in the body, for initial data that lie in the space."""
    products = system.whole.products(u[None])[:, 0]
    return {i: products[i] for i in system.places(MASS)}


def _with_capacity(system: System, data: Sampler, effort: Effort) -> dict[int, Array]:
    space = system.space
    if data.constant is not None:  # by the matrices' own quadrature, so that it can stay constant
        return of_vector(system, np.full(space.size, data.constant))
    local = cell_integrals(space, data, effort, system.capacity.scalar)[0] / system.parts[0].factor
    cells = {i: system.memory_of_cell == i for i in system.places(MASS)}
    return {i: space.added([(space.dofs[own], local[own])]) for i, own in cells.items()}
