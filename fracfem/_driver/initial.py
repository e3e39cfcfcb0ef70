"""The discrete initial data u_0h: the paper's P_h u0 or R_h u0."""

import numpy as np

from fracfem._data.datum import Datum
from fracfem._driver.operators import STIFFNESS
from fracfem._driver.system import System
from fracfem._linear import options
from fracfem._linear.solvers import solve_once
from fracfem._parallel import together
from fracfem._space.points import in_cells
from fracfem._space.sampler import make_sampler
from fracfem._space.space import FINE_DATA_DEGREE
from fracfem._types import Array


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
    free, numbers = (
        system.free | system.ties.followers.any(axis=0),
        np.arange(*space.index_map.local_range),
    )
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
