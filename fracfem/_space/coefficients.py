"""The diffusivity, the reaction and the capacity, by region, at blocks of points."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from fracfem._equation import Tensor, check_coefficient, constant_tensor
from fracfem._errors import InputError
from fracfem._parallel import largest, summed, together
from fracfem._space import features, patches
from fracfem._space.grid import Grid
from fracfem._space.loads import Effort, adapted
from fracfem._space.measure import rule
from fracfem._space.patches import Integrand
from fracfem._space.points import Points, in_cells
from fracfem._space.regions import by_owner, zone_owners
from fracfem._space.sampler import Sampler
from fracfem._space.space import DATA_DEGREE, Space
from fracfem._types import Array

_SURVEY = Effort(1e-4, 1000)  # ample to tell a loss of some per cent


class Coefficient:
    def __init__(self, key: str, space: Space, by_region: Mapping[str, Tensor]) -> None:
        self._key, self._space = key, space
        grid, tensors = space.grid, list(by_region.values())
        #: for each zone, the index of its entry
        self.owners = zone_owners(key, by_region, grid)
        self.rows = max(map(len, tensors))
        if any(len(tensor) not in (1, grid.dimension) for tensor in tensors):
            raise InputError(f"{key}: a matrix must be {grid.dimension} by {grid.dimension} here")
        if self.rows > 1 and grid.mesh.geometry.dim != grid.dimension:
            raise InputError(f"{key}: a matrix needs a flat mesh with two coordinates (gdim=2)")
        self.constant = constant_tensor(tensors[0]) if len(tensors) == 1 else None
        self._samplers = [
            [[Sampler(grid, entry, space.degree) for entry in row] for row in tensor]
            for tensor in tensors
        ]
        # About its eigenvalues on all ranks, once `for_ufl` has seen every zone.
        self.least, self.greatest = np.inf, 0.0
        if self.constant is not None:
            self.least, self.greatest = np.linalg.eigvalsh(self.constant)[[0, -1]]

    def __call__(self, points: Points) -> Array:
        """Values [cell, point, i, j], which are 1 by 1 if no region has a matrix."""
        return self._evaluate(points)[0]

    def scalar(self, points: Points) -> Array:
        """[cell, point]: the mean of its eigenvalues."""
        return np.einsum("cpii->cp", self(points)) / self.rows

    def _evaluate(self, points: Points) -> tuple[Array, float]:
        """The values, and their least eigenvalue."""
        values, least = np.zeros((*points.shape, self.rows, self.rows)), np.inf
        for owner, here, part in by_owner(self.owners, points):
            own = np.array([[entry(part) for entry in row] for row in self._samplers[owner]])
            own = np.moveaxis(own, (0, 1), (2, 3))
            key = self._samplers[owner][0][0].datum.key
            least = min(
                least, check_coefficient(key, own.reshape(-1, *own.shape[2:]), part.x).min()
            )
            values[here] = own if own.shape[2] == self.rows else own * np.eye(self.rows)
        return values, least

    def apply(self, points: Points, vectors: Array) -> Array:
        """The coefficient applied to `vectors[axis, cell, point]`."""
        values = self(points)
        if self.rows == 1:
            return values[:, :, 0, 0] * vectors
        return np.einsum(
            "cpij,jcp->icp", values, np.broadcast_to(vectors, (self.rows, *points.shape))
        )

    def unresolved(self, resists: bool) -> tuple[float, Array]:
        """The share of its integral that is lost where it jumps or peaks inside cells.

        If it `resists`, a thin barrier counts too, which a cell's mean value would not show.
        Also give each own cell's part of the share that no degree would see either.
        """
        data = [entry for tensor in self._samplers for row in tensor for entry in row]
        return unresolved_share(self._space, data, self.scalar, resists)

    def for_ufl(self, degree: int, zones: Array) -> Any:
        """A Constant, or a Function that holds the values at the points of that quadrature.

        It is 0 outside the `zones`, which are a mask.
        """
        grid, shape = self._space.grid, (self.rows, self.rows) if self.rows > 1 else ()
        if self.constant is not None and zones.all():
            return dolfinx.fem.Constant(grid.mesh, self.constant.reshape(shape).astype(complex))

        def surveyed(points: Points) -> Array:
            values, least = self._evaluate(points)
            self.least, self.greatest = min(self.least, least), max(self.greatest, values.max())
            return values

        cells = np.flatnonzero(zones[grid.zones])
        function = at_quadrature_points(grid, degree, shape, cells, surveyed)
        self.least = -largest(grid.comm, -self.least)
        self.greatest = largest(grid.comm, self.greatest)
        return function


def at_quadrature_points(
    grid: Grid, degree: int, shape: tuple[int, ...], cells: Array, values: Integrand
) -> Any:
    """A Function with the `values` [cell, point, ...] in those cells, and 0 in the others."""
    function = quadrature_function(grid, degree, shape)
    with together(grid.comm):
        for block in in_cells(grid, cells, degree):
            fill(function, block, values(block))
    return function


def quadrature_function(grid: Grid, degree: int, shape: tuple[int, ...]) -> Any:
    points, weights = rule(grid.kind, degree)
    element = basix.ufl.quadrature_element(grid.kind, shape, points=points, weights=weights)
    return dolfinx.fem.Function(dolfinx.fem.functionspace(grid.mesh, element), dtype=np.complex128)


def fill(function: Any, points: Points, values: Array) -> None:
    """Set its values [cell, point, ...]. A flat mesh's vectors may lack their third entry."""
    entries = function.x.array.reshape(-1, math.prod(function.ufl_shape))
    values = values.reshape(*points.shape, -1)
    entries[function.function_space.dofmap.list[points.cells], : values.shape[2]] = values


def unresolved_share(
    space: Space, data: list[Sampler], size: Integrand, resists: bool
) -> tuple[float, Array]:
    """`Coefficient.unresolved`, for the `size` of something made of the data."""
    grid = space.grid
    levels = [level for entry in data for level in entry.datum.interfaces()]
    ramps = [ramp for entry in data for ramp in entry.datum.ramps()]
    with together(grid.comm):
        rough = features.near(grid, levels, ramps)
    if not summed(grid.comm, rough.sum()):
        return 0.0, np.zeros(grid.count)

    def integrals(blocks: Iterable[Points]) -> Array:  # of 1, it and its reciprocal
        sums = np.zeros((grid.count, 3))
        with together(grid.comm):
            for p in blocks:
                values = size(p)[..., None] ** np.array([0, 1, -1 if resists else 0])
                np.add.at(sums, p.cells, (values * p.weights[..., None]).sum(axis=1))
        return sums

    seen = integrals(in_cells(grid, np.arange(grid.count), space.quadrature_degree + DATA_DEGREE))
    cover = patches.over_cells(grid, np.flatnonzero(rough))
    integral = float(summed(grid.comm, seen[:, 1].sum()))
    true = integrals(adapted(cover, size, data, integral, _SURVEY)[0].blocks(0))
    true[~rough] = seen[~rough]
    unseen = np.abs(true - seen)
    if resists:
        seen[rough, 2] = seen[rough, 0] ** 2 / seen[rough, 1]
    lost, whole = np.abs(true - seen), np.maximum(true, seen) + np.finfo(float).tiny
    total = summed(grid.comm, whole.sum(axis=0))
    # A polynomial follows a mild jump in part, but not a barrier that outweighs its cell.
    unseen = np.maximum(unseen, lost * (lost / whole)) / total
    worst = summed(grid.comm, unseen.sum(axis=0)).argmax()
    return float(np.max(summed(grid.comm, lost.sum(axis=0)) / total)), unseen[:, worst]
