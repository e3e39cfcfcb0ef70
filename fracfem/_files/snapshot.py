"""A solution as plain arrays, whole or in parts, as saved results and pictures need it."""

from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.spatial import Delaunay

from fracfem._fields import Fields, Layer
from fracfem._geometry import reference
from fracfem._geometry.cells import Cells
from fracfem._geometry.partition import Part
from fracfem._geometry.refine import take
from fracfem._parallel import Comm, together, unlimited
from fracfem._space.distribute import distribute, from_parts
from fracfem._space.space import Space
from fracfem._types import Array

if TYPE_CHECKING:
    import pyvista

# VTK's cell types, and its order of the corners where that is not Basix's.
_VTK = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
# Delaunay adds flat cells where lattice points are cospherical. True ones have a determinant of
# about degree^-dimension, far above this.
_FLAT = 1e-9


@dataclass(frozen=True)
class Snapshot:
    """At time i, cell c has the values `(coefficients[i] @ vectors)[dofs[c]]` at `points`."""

    mesh: Cells
    degree: int
    points: Array  # in the reference cell
    dofs: Array
    vectors: Array
    coefficients: Array

    def field(self, index: int) -> Array:
        return self.coefficients[index] @ self.vectors

    def drawable(self) -> "pyvista.UnstructuredGrid":
        """A pyvista grid of linear cells between the degrees of freedom, which any viewer shows."""
        import pyvista

        mesh = self.mesh
        shapes = mesh.cell_nodes()
        x = np.full((self.vectors.shape[1], 3), mesh.height)
        x[self.dofs, : mesh.dimension] = (
            reference.shape_functions(mesh.kind, mesh.order, self.points) @ shapes
        )
        code, order = _VTK[mesh.kind]
        cells = self.dofs[:, _lattice_cells(mesh.kind, self.degree)[:, order]].reshape(
            -1, len(order)
        )
        if len(order) == mesh.dimension + 1:  # VTK gives mirrored simplices negative volumes
            edges = (x[cells[:, 1:]] - x[cells[:, :1]])[:, :, : mesh.dimension]
            mirrored = np.linalg.det(edges) < 0
            cells[mirrored, :2] = cells[mirrored, 1::-1]
        return pyvista.UnstructuredGrid({code: cells}, x)


def _lattice_cells(kind: str, degree: int) -> Array:
    lattice, corners = reference.element(kind, degree).points, reference.vertices(kind)
    dimension = lattice.shape[1]
    if degree == 1:
        return np.arange(len(corners))[None]
    if dimension > 1 and len(corners) == dimension + 1:
        regular = np.linalg.cholesky((np.eye(dimension) + 1) / 2)
        cells = Delaunay(lattice @ regular).simplices
        return cells[np.abs(np.linalg.det(lattice[cells[:, 1:]] - lattice[cells[:, :1]])) > _FLAT]
    index = {tuple(point): i for i, point in enumerate(np.rint(lattice * degree))}
    starts = product(range(degree), repeat=dimension)
    return np.array([[index[tuple(corner + start)] for corner in corners] for start in starts])


def gather(fields: Fields, count: int) -> Snapshot | None:
    """The fields at their `count` times. Ranks other than 0 get None."""
    space = fields.space
    coefficients, own = fields.compact(count)
    mesh, dofs = space.grid.whole(), space.grid.gathered(space.global_dofs(slice(None)))
    vectors = np.empty((len(own), space.index_map.size_global if space.comm.rank == 0 else 0))
    for part, whole in zip(own, vectors):
        if parts := unlimited(space.comm).gather(part):
            np.concatenate(parts, out=whole)
    if mesh is None or dofs is None:
        return None
    return Snapshot(mesh, space.degree, space.element.points, dofs, vectors, coefficients)


def own_part(fields: Fields, count: int) -> Snapshot:
    """This rank's cells, with the ghosts among their vertices and unknowns last."""
    space = fields.space
    coefficients, own = fields.compact(count)
    used = np.arange(space.size + space.index_map.num_ghosts) < space.size
    used[space.dofs] = True  # a user's mesh may have ghost cells, with further unknowns
    vectors = np.empty((len(own), used.sum()))
    for vector, extended in zip(own, vectors):
        extended[:] = space.extended(vector)[used]
    dofs = (np.cumsum(used, dtype=np.int32) - 1)[space.dofs]
    return Snapshot(
        space.grid.own(), space.degree, space.element.points, dofs, vectors, coefficients
    )


def slab_of(part: Snapshot, space: Space) -> Snapshot:
    """What `own_part` adds to the arrays of a whole snapshot, in the numbers that ranks share."""
    index_map = space.grid.mesh.topology.index_map(0)
    numbers = np.r_[np.arange(*index_map.local_range), index_map.ghosts]
    points, vertices = part.mesh.points[: index_map.size_local], numbers[part.mesh.vertices]
    return replace(
        part,
        mesh=replace(part.mesh, points=points, vertices=vertices),
        dofs=space.global_dofs(slice(None)),
        vectors=part.vectors[:, : space.size],
    )


def share_out(comm: Comm, whole: Snapshot) -> Fields:
    """`scatter` for a snapshot that all ranks can read. Each takes a run of its cells."""
    mesh, count = whole.mesh, len(whole.dofs)
    cells = np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
    with together(comm):
        own = take(mesh, cells)
        names, vertices = np.unique(own.vertices, return_inverse=True)
        own = replace(own, points=mesh.points[names], vertices=vertices)
    space = Space(from_parts(comm, Part(own, cells, names)), whole.degree)
    numbers = np.zeros(space.size + space.index_map.num_ghosts, np.int64)
    with together(comm):
        numbers[space.dofs] = whole.dofs[cells]
        vectors = whole.vectors[:, numbers[: space.size]]
    return Fields(space, (Layer(slice(None), vectors, np.array(whole.coefficients)),))


def scatter(comm: Comm, snapshot: Snapshot | None) -> Fields:
    """The reverse of `gather`: deal the snapshot on rank 0 out to the ranks."""
    whole, bulk = cast(Snapshot, snapshot), unlimited(comm)
    degree, coefficients = bulk.bcast(snapshot and (whole.degree, whole.coefficients))
    space = Space(distribute(comm, lambda: whole.mesh), degree)
    requests = bulk.gather(space.grid.original)
    numbers = np.zeros(space.size + space.index_map.num_ghosts, np.int64)
    numbers[space.dofs] = bulk.scatter(requests and [whole.dofs[cells] for cells in requests])
    requests = bulk.gather(numbers[: space.size])
    vectors = bulk.scatter(requests and [whole.vectors[:, own] for own in requests])
    return Fields(space, (Layer(slice(None), vectors, coefficients),))


def spread_over(times: Array, frames: int) -> Array:
    """The indices of up to `frames` distinct times, in order, with the first and the last."""
    order = np.unique(times, return_index=True)[1]
    picks = np.linspace(len(order) - 1, 0, min(frames, len(order)))[::-1]
    return order[np.rint(picks).astype(int)]
