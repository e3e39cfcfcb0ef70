"""The coarser spaces within a finite element space: degree 1, and then coarser meshes."""

from functools import partial

import numpy as np

from fracfem._algebra.hierarchy import Hierarchy
from fracfem._algebra.layout import Layout, Levels
from fracfem._geometry import reference
from fracfem._parallel import largest
from fracfem._space.space import Space
from fracfem._types import Array

_ZERO = 1e-12  # a smaller value of a shape function is rounding

type Entries = tuple[Array, Array, Array]  # as for `Hierarchy.of`


def levels(space: Space) -> Levels | None:
    lineage = space.grid.lineage
    halvings = (
        int(largest(space.comm, np.r_[0.0, lineage.generations.max(initial=0)])) if lineage else 0
    )
    if space.degree == 1 and not halvings:
        return None
    return Levels(partial(_hierarchy, space), halvings, space.degree)


def _hierarchy(space: Space) -> Hierarchy:
    layout = Layout(space.comm, space.size, np.empty(0, np.int64), space.grid.dimension)
    generations = np.zeros(space.size, np.int8)
    entries: list[Entries] = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    if lineage := space.grid.lineage:
        dofs = _dofs_of_vertices(space)
        generations[dofs] = lineage.generations
        born = lineage.generations > 0
        vertices = Layout(space.comm, len(dofs), layout.ghosts, layout.dimension)
        reach, parents = vertices.reaching(lineage.parents[born].ravel())
        numbers = reach.extended(1.0 * layout.columns[None, dofs])[0].astype(np.int64)
        entries.append((np.repeat(dofs[born], 2), numbers[parents], np.full(len(parents), 1 / 2)))
    if space.degree > 1:
        entries.append(_from_degree_1(space))
        generations[entries[-1][0]] = largest(space.comm, np.r_[0.0, generations]) + 1
    return Hierarchy.of(layout, generations, *map(np.concatenate, zip(*entries)))


def _dofs_of_vertices(space: Space) -> Array:
    """For the own vertices, whose unknowns DOLFINx gives to the same rank."""
    topology = space.grid.mesh.topology
    corners = len(reference.vertices(space.grid.kind))
    vertices, index_map = topology.connectivity(topology.dim, 0).array, topology.index_map(0)
    dofs = np.empty(index_map.size_local + index_map.num_ghosts, np.int32)
    dofs[vertices] = space.dofs[:, :corners].ravel()
    return dofs[: index_map.size_local]


def _from_degree_1(space: Space) -> Entries:
    """Each unknown that is not at a vertex, from the vertices of one of its cells."""
    corners = len(reference.vertices(space.grid.kind))
    shapes = reference.shape_functions(space.grid.kind, 1, space.element.points[corners:])
    rows, places = np.unique(space.dofs[:, corners:], return_index=True)
    rows, places = rows[rows < space.size], places[rows < space.size]
    cells, nodes = np.divmod(places, len(shapes))
    columns, weights = space.global_dofs(slice(None))[cells, :corners], shapes[nodes]
    used = np.abs(weights) > _ZERO
    return np.broadcast_to(rows[:, None], used.shape)[used], columns[used], weights[used]
