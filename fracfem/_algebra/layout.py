"""How the unknowns are spread over the ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401  (it must load before DOLFINx)

import dolfinx
import numpy as np
from scipy.sparse import csr_array

from fracfem._algebra.differences import DifferenceForm
from fracfem._parallel import Comm, summed
from fracfem._types import Array

if TYPE_CHECKING:
    from fracfem._algebra.hierarchy import Hierarchy

# SciPy's product with all vectors at once takes two transposes. They pay from so many vectors, if
# the rows have so many entries on average.
_MANY_VECTORS, _WIDE_ROWS = 6, 20
_TAG = 1101  # any number that tells the index map's messages from others


@dataclass(frozen=True, eq=False)
class Levels:
    """The coarser spaces of a layout. They are built only if multigrid is chosen."""

    build: Callable[[], "Hierarchy"]  # collective
    halvings: int  # of the mesh
    degree: int

    def restricted(self, kept: Array) -> "Levels":
        return replace(self, build=lambda: self.build().restricted(kept))


@dataclass(frozen=True, eq=False)
class Layout:
    """Each rank owns `size` consecutive unknowns.

    Vectors are real rows [vector, own unknown]. A matrix has a row for each own unknown, and
    columns for those and then for the `ghosts`, which are given by their global numbers.
    """

    comm: Comm
    size: int
    ghosts: Array
    dimension: int  # of the domain, which decides how the cost of a factorisation grows
    # Collective. It gives labels [large or small, unknown], which are equal where ordered as one.
    clusters: Callable[[], Array] | None = None
    levels: Levels | None = None

    @cached_property
    def starts(self) -> Array:
        """The first global number of each rank, and then the total."""
        return np.cumsum([0, *self.comm.allgather(self.size)])

    @property
    def total(self) -> int:
        return int(self.starts[-1])

    @property
    def columns(self) -> Array:
        """The global number of each column."""
        return np.r_[self.starts[self.comm.rank] + np.arange(self.size), self.ghosts]

    @cached_property
    def _ghosted(self) -> Any:
        owners = np.searchsorted(self.starts, self.ghosts, "right") - 1
        index_map = dolfinx.common.IndexMap(
            self.comm, self.size, self.ghosts.astype(np.int64), owners.astype(np.int32), _TAG
        )
        return dolfinx.la.vector(index_map, dtype=np.float64)

    def extended(self, rows: Array) -> Array:
        """The vectors with their ghost entries appended, by DOLFINx's halo exchange."""
        if self.comm.size == 1:
            return rows
        ghosted = self._ghosted
        extended = np.empty((len(rows), self.size + len(self.ghosts)))
        for row, target in zip(rows, extended):
            ghosted.array[: self.size] = row
            ghosted.scatter_forward()
            target[:] = ghosted.array
        return extended

    def dot(self, a: Array, b: Array) -> Array:
        """[row of a, row of b]."""
        return summed(self.comm, a @ b.T)

    def apply(self, matrix: csr_array, rows: Array) -> Array:
        """The matrix times each vector."""
        return apply_extended(matrix, self.extended(rows))

    def apply_transposed(self, matrix: csr_array, rows: Array) -> Array:
        """The matrix's transpose times each vector."""
        images = np.reshape([row @ matrix for row in rows], (len(rows), matrix.shape[1]))
        for image in images if self.comm.size > 1 else ():
            self._ghosted.array[:] = image
            self._ghosted.scatter_reverse(dolfinx.la.InsertMode.add)
            image[:] = self._ghosted.array
        return images[:, : self.size]

    def restricted(self, kept: Array) -> tuple["Layout", Array]:
        """The layout of the `kept` unknowns, and which of the columns stay."""
        size = int(kept.sum())
        first = sum(self.comm.allgather(size)[: self.comm.rank])
        numbers = self.extended(np.where(kept, first + np.cumsum(kept) - 1.0, -1.0)[None])[0]
        ghosts = numbers[self.size :].astype(np.int64)
        clusters = self.clusters_as(lambda labels: labels[:, kept])
        levels = self.levels and self.levels.restricted(kept)
        layout = Layout(self.comm, size, ghosts[ghosts >= 0], self.dimension, clusters, levels)
        return layout, numbers >= 0

    def clusters_as(self, change: Callable[[Array], Array]) -> Callable[[], Array] | None:
        """The `clusters` of another layout, whose labels follow from these."""
        own = self.clusters
        return None if own is None else lambda: change(own())

    def reaching(self, numbers: Array) -> tuple["Layout", Array]:
        """The layout with the ghosts that these global `numbers` need, and their columns in it."""
        columns = numbers - self.starts[self.comm.rank]
        outside = (columns < 0) | (columns >= self.size)
        ghosts, places = np.unique(numbers[outside], return_inverse=True)
        columns[outside] = self.size + places
        return Layout(self.comm, self.size, ghosts, self.dimension), columns


def apply_extended(matrix: csr_array | DifferenceForm, rows: Array) -> Array:
    """The matrix times each of the vectors, which have their ghost entries already."""
    wide = isinstance(matrix, csr_array) and matrix.nnz > _WIDE_ROWS * matrix.shape[0]
    if wide and len(rows) >= _MANY_VECTORS:
        return np.ascontiguousarray((matrix @ np.ascontiguousarray(rows.T)).T)
    return np.reshape([matrix @ row for row in rows], (len(rows), matrix.shape[0]))
