"""The velocity, by region, at blocks of points."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from fracfem._data.datum import Datum
from fracfem._data.vectors import Component
from fracfem._equation import Tensor
from fracfem._errors import InputError
from fracfem._parallel import together
from fracfem._space.coefficients import at_quadrature_points
from fracfem._space.points import Points, in_cells
from fracfem._space.regions import by_owner, zone_owners
from fracfem._space.sampler import Sampler
from fracfem._space.space import DATA_DEGREE, Space
from fracfem._space.unresolved import unresolved_share
from fracfem._types import Array


class Velocity:
    def __init__(self, space: Space, by_region: Mapping[str, Tensor]) -> None:
        self._space, grid = space, space.grid
        if grid.mesh.geometry.dim != grid.dimension:
            raise InputError("velocity: needs a flat mesh with as many coordinates as dimensions")
        self._owners = zone_owners("velocity", by_region, grid)
        self._samplers = [
            [Sampler(grid, entry, space.degree) for entry in _components(row, grid.dimension)]
            for (row,) in by_region.values()
        ]
        with together(space.comm):
            self._check_spare_rows([row for (row,) in by_region.values()])
        uniform = all(entry.constant is not None for row in self._samplers for entry in row)
        #: of the quadrature, in cells and on facets
        self.degree = space.quadrature_degree + (0 if uniform else DATA_DEGREE)

    def _check_spare_rows(self, given: list[tuple[Datum, ...]]) -> None:
        """A callable may return three rows, but no flow may leave a flat domain."""
        grid = self._space.grid
        for points in islice(in_cells(grid, np.arange(grid.count), 1), 1):
            for owner, _, part in by_owner(self._owners, points):
                spare = [entry.source for entry in given[owner][grid.dimension :]]
                if any(isinstance(row, Component) for row in spare):
                    self(part)  # it names what is wrong with the other rows
                    if not all(row.is_spare(part.x.copy()) for row in spare):
                        raise InputError(
                            f"{given[owner][0].key}: the callable must return {grid.dimension} "
                            "row(s) here, one for each coordinate, or zeros in the others"
                        )

    def __call__(self, points: Points) -> Array:
        """[axis, cell, point]."""
        values = np.zeros((points.grid.dimension, *points.shape))
        for owner, here, part in by_owner(self._owners, points):
            values[:, here] = [entry(part) for entry in self._samplers[owner]]
        return values

    def outflow(self, points: Points) -> Array:
        """v . n at points on facets."""
        return (self(points) * points.normals).sum(axis=0)

    def speed(self, points: Points) -> Array:
        return np.linalg.norm(self(points), axis=0)

    def for_ufl(self) -> Any:
        """A Function that holds the values at the points of the quadrature."""
        grid = self._space.grid
        cells, shape = np.arange(grid.count), (grid.dimension,)
        return at_quadrature_points(
            grid, self.degree, shape, cells, lambda points: np.moveaxis(self(points), 0, 2)
        )

    def unresolved(self) -> tuple[float, Array]:
        """As for a `Coefficient`."""
        data = [entry for row in self._samplers for entry in row]
        return unresolved_share(self._space, data, self.speed, resists=False)


def _components(given: tuple[Datum, ...], dimension: int) -> tuple[Datum, ...]:
    """A plain 0 stands for the zero vector, and a flat domain's vector may come with a 0 for z."""
    if all(entry.constant == 0 for entry in given):
        return given[:1] * dimension
    spare = [entry for entry in given[dimension:] if not isinstance(entry.source, Component)]
    if len(given) < dimension or any(entry.constant != 0 for entry in spare):
        raise InputError(
            f"{given[0].key}: must have {dimension} component(s) here, one for each coordinate, "
            f"but has {len(given)}"
        )
    return given[:dimension]
