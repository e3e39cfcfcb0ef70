"""The diffusivity, the reaction and the capacity, by region, at blocks of points."""

import math
from collections.abc import Mapping
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from fracfem._equation import Tensor, check_coefficient, constant_tensor
from fracfem._errors import InputError
from fracfem._parallel import largest, together
from fracfem._space.grid import Grid
from fracfem._space.measure import rule
from fracfem._space.patches import Integrand
from fracfem._space.points import Points, in_cells
from fracfem._space.regions import by_owner, zone_owners
from fracfem._space.sampler import Sampler
from fracfem._space.space import Space
from fracfem._space.unresolved import unresolved_share
from fracfem._types import Array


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
