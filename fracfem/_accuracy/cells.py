"""What the error estimates need to know of each cell: its size and its coefficients."""

from functools import cached_property

import numpy as np

from fracfem._driver.system import System
from fracfem._geometry import materials
from fracfem._parallel import from_root, together
from fracfem._space.boundary import label_owners
from fracfem._space.points import at_points, in_cells, inner_corners
from fracfem._types import Array

_UNIFORM = 1.5  # a cell has a single diffusivity if those near its corners are within this factor
_INSIDE = 0.05  # of the way to the centre; in the tiniest cells, less is lost in rounding


class CellFacts:
    """Arrays over this rank's own cells."""

    def __init__(self, system: System) -> None:
        self._system, grid = system, system.space.grid
        cells, corners = np.arange(grid.count), inner_corners(grid.kind, _INSIDE)
        self.volumes, self.widths, self.diffusivity, self._spread, self.capacity = np.empty(
            (5, grid.count)
        )
        for points in in_cells(grid, cells, system.space.quadrature_degree):
            self.volumes[points.cells] = points.weights.sum(axis=1)
            self.widths[points.cells] = points.thickness.min(axis=1)
        with together(grid.comm):
            for points in at_points(grid, cells, corners):
                K = system.diffusivity.scalar(points)
                self.capacity[points.cells] = system.capacity.scalar(points).max(axis=1)
                self.diffusivity[points.cells] = K.min(axis=1)
                self._spread[points.cells] = K.max(axis=1) / K.min(axis=1)
        self.centres = grid.nodes(slice(None))[:, :, : len(corners)].mean(axis=2).T

    @cached_property
    def at_interfaces(self) -> Array:
        """Whether a cell touches one of another zone, so that the zones at an unknown vary."""
        space = self._system.space
        zones = np.broadcast_to(space.grid.zones[:, None], space.dofs.shape).astype(float)
        count, total, squares = (space.added([(space.dofs, zones**k)]) for k in range(3))
        return space.cells_touching(count * squares > total**2)

    @cached_property
    def pinch_points(self) -> tuple[Array, Array]:
        """The places and exponents of the strong material corners, on all ranks."""
        system, grid = self._system, self._system.space.grid
        if system.diffusivity.constant is not None or grid.dimension == 1:
            return np.empty((0, grid.dimension)), np.empty(0)
        owners = label_owners(grid, system.conditions)
        dirichlet = np.array([i >= 0 and system.conditions[i].essential for i in owners])
        mesh = grid.whole()
        K = grid.gathered(np.where(self._spread < _UNIFORM, self.diffusivity, np.nan))

        def find() -> tuple[Array, Array]:
            assert mesh is not None and K is not None
            vertices, exponents = materials.pinch_points(mesh, K, dirichlet)
            return mesh.points[vertices], exponents

        return from_root(grid.comm, find)
