"""The finite element space, and vectors on it."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import dolfinx
import numpy as np

from fracfem._geometry import reference
from fracfem._space.grid import Grid
from fracfem._space.measure import Weighted
from fracfem._types import Array

# Degrees that a rule gains for data that are not polynomials, and where it cannot adapt to them.
DATA_DEGREE, FINE_DATA_DEGREE = 2, 4

_MOST_SHAPE_DEGREE = 4  # cells are nearly straight, so higher terms of the Jacobian are tiny
_CLUSTER_WIDTH = 8  # unknowns; wider clusters make the ordering no quicker and the fill worse
_FEWEST_CLUSTERED = 3e4  # unknowns; with fewer, clusters save no time


class Space:
    """Continuous Lagrange elements. A vector holds this rank's own entries unless `extended`."""

    def __init__(self, grid: Grid, degree: int) -> None:
        self.grid, self.degree, self.comm = grid, degree, grid.comm
        self.V = dolfinx.fem.functionspace(grid.mesh, ("Lagrange", degree))
        self.element = self.V.ufl_element().basix_element
        self.dofs = self.V.dofmap.list[: grid.count]
        self.index_map = self.V.dofmap.index_map
        self.size: int = self.index_map.size_local
        self._buffer = dolfinx.la.vector(self.index_map, dtype=np.float64)

    @property
    def quadrature_degree(self) -> int:
        """Enough for the product of two basis functions, the cell's shape included."""
        grid, order = self.grid, self.grid.element.degree
        simplex = reference.is_simplex(grid.kind)
        jacobian = grid.dimension * (order - 1) if simplex else grid.dimension * order - 1
        return (
            2 * self.degree
            + min(jacobian, _MOST_SHAPE_DEGREE)
            + grid.measure.degree * min(order, 2)
        )

    def dx(self, degree: int) -> Weighted:
        return self.grid.measure.dx(self.grid.mesh, degree)

    def extended(self, vector: Array) -> Array:
        """With the ghost entries appended."""
        self._buffer.array[: self.size] = vector
        self._buffer.scatter_forward()
        return self._buffer.array.copy()

    def added(self, parts: Iterable[tuple[Array, Array]]) -> Array:
        """The vector that sums all ranks' values at their local indices."""
        total = self._buffer.array
        total[:] = 0
        for indices, values in parts:
            np.add.at(total, indices.ravel(), values.ravel())
        self._buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        return total[: self.size].copy()

    def cells_touching(self, unknowns: Array) -> Array:
        """Which own cells have one of the unknowns that the ranks have marked."""
        return self.extended(unknowns)[self.dofs].any(axis=1)

    def function(self, vector: Array) -> Any:
        u = dolfinx.fem.Function(self.V, name="u", dtype=np.float64)
        u.x.array[:] = self.extended(vector)
        return u

    def clusters(self) -> Callable[[], Array] | None:
        """Gives labels [large or small, unknown] of clusters about 8 and 4 wide, if known."""
        cells = 4 ** int(np.log2(_CLUSTER_WIDTH / self.degree))
        if not 1 < cells <= self.grid.family or self.index_map.size_global < _FEWEST_CLUSTERED:
            return None
        return cache(lambda: np.array([self._clusters(cells), self._clusters(cells // 4)]))

    def _clusters(self, cells: int) -> Array:
        """Equal labels inside each coarser cell made of that many, and on each of its edges."""
        parents = self.grid.original // cells
        count, each = self.size + self.index_map.num_ghosts, np.repeat(parents, self.element.dim)
        low, high = np.full(count, self.grid.total_count), np.zeros(count, np.int64)
        np.minimum.at(low, self.dofs.ravel(), each)
        np.maximum.at(high, self.dofs.ravel(), each)
        shared = self.added([(np.arange(self.size, count), np.ones(count - self.size))]) > 0
        return 2 * (low * self.grid.total_count + high)[: self.size] + shared

    def global_dofs(self, cells: Array | slice) -> Array:
        """The cells' `dofs` in the numbering that all ranks share."""
        numbers = np.r_[np.arange(*self.index_map.local_range), self.index_map.ghosts]
        return numbers[self.dofs[cells]]
