"""Load vectors: integrals of data against the basis functions, over cells or facets.

A constant goes through `forms.load`. For other data NumPy takes the same integral, in the same
measure, on points that adapt to their jumps and peaks, which UFL cannot do.
"""

from collections.abc import Callable
from functools import partial

import dolfinx
import numpy as np
import ufl

from fracfem._parallel import summed, together
from fracfem._space import features, forms
from fracfem._space import patches as patching
from fracfem._space.adaptive import Effort as Effort  # noqa: PLC0414
from fracfem._space.adaptive import adapted, cut_along
from fracfem._space.jit import compiled
from fracfem._space.measure import rule
from fracfem._space.patches import Integrand, Patches
from fracfem._space.points import Points, at_points, in_cells, inner_corners
from fracfem._space.sampler import Sampler
from fracfem._space.space import DATA_DEGREE, FINE_DATA_DEGREE, Space
from fracfem._types import Array

_SUSPECT = 100  # what the elements cannot fit overstates a rule's error by at least this factor
_PATCHES_PER_CELL = 8  # about what a suspect cell spends
_PATCH_DEGREE = 7  # of the rule on patches


def _constant_load(space: Space, value: float) -> Array:
    f, v = dolfinx.fem.Constant(space.grid.mesh, value), ufl.TestFunction(space.V)
    form = forms.load(f, v, space.dx(space.quadrature_degree))
    b = dolfinx.fem.assemble_vector(compiled(space.comm, dolfinx.fem.form, form, dtype=np.float64))
    b.scatter_reverse(dolfinx.la.InsertMode.add)
    return b.array[: space.size].copy()


def cell_load(space: Space, data: Sampler, effort: Effort) -> tuple[Array, float]:
    """The load vector of data that do not vary in time, and its relative error."""
    if data.constant is not None:
        return _constant_load(space, data.constant), 0.0
    local, error = cell_integrals(space, data, effort)
    return space.added([(space.dofs, local)]), error


def cell_integrals(
    space: Space, data: Sampler, effort: Effort, weight: Integrand | None = None
) -> tuple[Array, float]:
    """[cell, basis function]: each cell's part of the load of the data times a smooth `weight`."""
    grid, degree = space.grid, space.quadrature_degree + DATA_DEGREE

    def weights_at(points: Points) -> Array:
        return points.weights if weight is None else points.weights * weight(points)

    places, weights = rule(grid.kind, degree)
    if data.datum.opaque:  # corners get no weight, but show a jump that passes the other points
        corners = inner_corners(grid.kind)
        places, weights = np.r_[places, corners], np.r_[weights, np.zeros(len(corners))]
    table = space.element.tabulate(0, places)[0, :, :, 0]
    unfitted = np.linalg.svd(table)[0][:, table.shape[1] :]  # what the elements cannot fit
    ones = np.ones(unfitted.shape[1])
    local, scores, size = np.empty(space.dofs.shape), np.empty(grid.count), 0.0
    with together(space.comm):
        for points in at_points(grid, np.arange(grid.count), places, weights):
            values = data(points)
            local[points.cells] = (values * weights_at(points)) @ table
            scores[points.cells] = np.abs(values @ unfitted) @ ones * points.weights[:, 0]
            size += np.abs(values * points.weights).sum()
        rough = features.near(grid, data.datum.interfaces(), data.datum.ramps())
    size = float(summed(space.comm, size))
    rough |= patching.worst(
        space.comm, scores, _SUSPECT * effort.tolerance * size, effort.budget // _PATCHES_PER_CELL
    )
    cover = patching.over_cells(grid, np.flatnonzero(rough))
    patches, error = adapted(cover, data, [data], size, effort)
    if degree >= _PATCH_DEGREE:
        # A cell that came back whole is then served as well by the plain rule.
        before, after = (np.bincount(p.cells, minlength=grid.count) for p in (cover, patches))
        rough = after > before
    local[rough] = 0
    with together(space.comm):
        for p in patches[rough[patches.cells]].blocks(degree):
            np.add.at(local, p.cells, p.project(p.table(space.element)[0], data(p) * weights_at(p)))
    return local, error


def cell_blocks(space: Space, data: Sampler) -> list[Points]:
    """One quadrature for all times of data that vary in time, cut along the jumps that stay put."""
    grid, degree = space.grid, space.quadrature_degree + FINE_DATA_DEGREE
    levels = data.datum.interfaces()
    with together(space.comm):
        rough = features.near(grid, levels)
    patches = cut_along(patching.over_cells(grid, np.flatnonzero(rough)), levels)
    return [*in_cells(grid, np.flatnonzero(~rough), degree), *patches.blocks(degree)]


def facet_blocks(
    space: Space, facets: Patches, factors: list[Sampler], effort: Effort
) -> tuple[list[Points], float]:
    """Quadrature on the facets that suits the product of the factors, and its relative error."""
    if space.grid.dimension == 1:  # the facets are points
        return list(facets.blocks(0)), 0.0
    error = 0.0
    steady = [f for f in factors if f.constant is None and not f.datum.in_time]
    if steady:
        integrand = partial(product, steady)
        with together(space.comm):
            size = np.abs(facets.integrals(integrand)).sum()
        facets, error = adapted(facets, integrand, steady, float(summed(space.comm, size)), effort)
    facets = cut_along(
        facets, [x for f in factors if f.datum.in_time for x in f.datum.interfaces()]
    )
    return list(facets.blocks(space.quadrature_degree + FINE_DATA_DEGREE)), error


def product(factors: list[Sampler], points: Points, t: float = 0.0) -> Array:
    return np.prod([factor(points, t) for factor in factors], axis=0)


def load_on(space: Space, blocks: list[Points], factors: list[Sampler]) -> Callable[[float], Array]:
    """The load vector of the product of the factors, as a function of time."""
    tables = [points.table(space.element)[0] for points in blocks]

    def load(t: float) -> Array:
        with together(space.comm):
            parts = [
                (space.dofs[p.cells], p.project(table, product(factors, p, t) * p.weights))
                for p, table in zip(blocks, tables)
            ]
        return space.added(parts)

    return load
