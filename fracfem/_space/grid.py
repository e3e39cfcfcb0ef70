"""A distributed DOLFINx mesh with its labelled facets and cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import dolfinx
import numpy as np

from fracfem._errors import InputError
from fracfem._geometry import reference
from fracfem._geometry.blocks import flat_height
from fracfem._geometry.cells import EXTERIOR, Cells, Flaws, Names, combine
from fracfem._geometry.contacts import check_contacts
from fracfem._geometry.lineage import Lineage
from fracfem._geometry.symmetry import ON_AXIS, check_radii, with_axis
from fracfem._geometry.tagged import TaggedMesh
from fracfem._parallel import Comm, from_root, largest, unlimited
from fracfem._space.measure import MEASURES, Measure
from fracfem._types import Array

_ROUNDING = 2e-15  # of a coordinate: about ten units in the last place
_CHECKED_CELLS = 2e5  # a larger DOLFINx mesh is not gathered on one rank to look for flaws


@dataclass(frozen=True, eq=False)
class Grid:
    """`labels` and `zones` cover this rank's own cells, as in `Cells`."""

    comm: Comm
    mesh: Any
    labels: Array
    sides: Names
    zones: Array
    regions: Names
    height: float
    family: int = 1
    flaws: Flaws = Flaws()
    symmetry: str | None = None
    lineage: Lineage | None = None  # of the own vertices, with their parents' global numbers

    @property
    def measure(self) -> Measure:
        return MEASURES[self.symmetry]

    @property
    def kind(self) -> str:
        return self.mesh.topology.cell_name()

    @property
    def dimension(self) -> int:
        return self.mesh.topology.dim

    @property
    def count(self) -> int:
        return len(self.zones)

    @property
    def total_count(self) -> int:
        return self.mesh.topology.index_map(self.dimension).size_global

    @cached_property
    def original(self) -> Array:
        """The own cells' numbers in the whole mesh, from before it was spread over the ranks."""
        topology = self.mesh.topology
        try:
            return np.asarray(topology.original_cell_index)[: self.count]
        except RuntimeError:  # a submesh has none
            return np.arange(*topology.index_map(self.dimension).local_range)

    @cached_property
    def element(self) -> Any:
        """The Basix element of the cells' shapes."""
        return self.mesh.ufl_domain().ufl_coordinate_element().basix_element

    @property
    def affine(self) -> bool:
        return self.element.dim == self.dimension + 1

    @cached_property
    def _axes(self) -> Array:
        return np.ascontiguousarray(self.mesh.geometry.x[:, : self.dimension].T)

    @cached_property
    def _cell_nodes(self) -> Array:
        return self.mesh.geometry.dofmaps[0][: self.count]

    def nodes(self, cells: Array | slice) -> Array:
        """Coordinates [axis, cell, node] of some of the own cells."""
        return self._axes.take(self._cell_nodes[cells], axis=1)

    @cached_property
    def straight(self) -> Array:
        """Which of the own cells are affine images of the reference simplex."""
        if self.affine or self.kind not in reference.SIMPLEX.values():
            return np.full(self.count, self.affine)
        nodes = self.nodes(slice(None))
        offsets = nodes - nodes[:, :, :1]
        bend = offsets - offsets[:, :, 1 : self.dimension + 1] @ self.element.points.T
        return np.abs(bend).max(axis=(0, 2)) <= _ROUNDING * np.abs(nodes).max(axis=(0, 2))

    @cached_property
    def bounds(self) -> Array:
        """The lowest and the highest corner of the bounding box, with three axes."""
        ends = [[sign * largest(self.comm, sign * axis) for axis in self._axes] for sign in (-1, 1)]
        return np.c_[ends, np.full((2, 3 - self.dimension), self.height)]

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    def gathered(self, values: Array) -> Array | None:
        """Rank 0 gets the values of all cells, in an order that no partition changes."""
        parts = unlimited(self.comm).gather((self.original, values))
        if parts is None:
            return None
        order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
        return np.concatenate([part[1] for part in parts])[order]

    def _shapes(self) -> Array:
        """The own cells' nodes [cell, node, axis], at equispaced points."""
        order, shapes = self.element.degree, np.moveaxis(self.nodes(slice(None)), 0, -1)
        if order <= 2:
            return shapes
        # A user's mesh may have its nodes at other points.
        lattice = reference.element(self.kind, order).points
        return self.element.tabulate(0, lattice)[0, :, :, 0] @ shapes

    def own(self) -> Cells:
        """This rank's cells, on the vertices of the topology: the own ones, then the ghosts."""
        topology, order, shapes = self.mesh.topology, self.element.degree, self._shapes()
        corners, index_map = len(reference.vertices(self.kind)), topology.index_map(0)
        vertices = topology.connectivity(self.dimension, 0).array.reshape(-1, corners)
        points = np.zeros((index_map.size_local + index_map.num_ghosts, self.dimension))
        points[vertices] = self._axes.T[self.mesh.geometry.dofmaps[0][:, :corners]]
        return Cells(
            self.kind, points, vertices[: self.count], self.labels, self.sides, self.zones,
            self.regions, order, shapes if order > 1 else None, self.height, symmetry=self.symmetry,
        )  # fmt: skip

    def whole(self) -> Cells | None:
        """The whole mesh, on rank 0."""
        order, corners = self.element.degree, len(reference.vertices(self.kind))
        shapes = self._shapes()
        names = np.asarray(self.mesh.geometry.input_global_indices)[self._cell_nodes[:, :corners]]
        parts = [self.gathered(part) for part in (names, shapes, self.labels, self.zones)]
        if parts[0] is None:
            return None
        names, shapes, labels, zones = map(np.asarray, parts)
        _, first, vertices = np.unique(names, return_index=True, return_inverse=True)
        points = shapes[:, :corners].reshape(-1, self.dimension)[first]
        return Cells(
            self.kind, points, vertices.reshape(names.shape), labels, self.sides, zones,
            self.regions, order, shapes if order > 1 else None, self.height,
            flaws=self.flaws, symmetry=self.symmetry,
        )  # fmt: skip


def adopt(domain: TaggedMesh) -> Grid:
    """Label a user's own mesh, which stays the same object."""
    mesh = domain.mesh
    comm, dimension, x = mesh.comm, mesh.topology.dim, mesh.geometry.x
    high = np.array([largest(comm, axis) for axis in x.T])
    low = np.array([-largest(comm, -axis) for axis in x.T])
    try:
        height = flat_height(high - low, high[2]) if dimension == 2 else 0.0
        if dimension == 1 and np.any(np.r_[low[1:], high[1:]]):
            raise InputError("is a curve that does not lie on the x axis")
    except InputError as error:
        raise InputError(f"domain: the mesh {error}") from None
    count = mesh.topology.index_map(dimension).size_local
    local_facets = reference.facets(mesh.topology.cell_name())
    labels, sides = _facet_labels(domain)
    if domain.symmetry:
        check_radii(low[0], high[0])
        on_axis = x[mesh.geometry.dofmaps[0][:count], 0] <= ON_AXIS * high[0]
        labels, sides = with_axis(labels, sides, on_axis[:, local_facets].all(axis=2).ravel())
    labels, sides = _agree(comm, labels, sides, keep_empty=True)
    labels = labels.reshape(count, len(local_facets))
    groups = _tag_groups(comm, domain.cell_tags, domain.regions, "regions")
    own = {name: cells[cells < count] for name, cells in groups.items()}
    zones, regions = _agree(comm, *combine(own, count), keep_empty=False)
    grid = Grid(comm, mesh, labels, sides, zones, regions, height, symmetry=domain.symmetry)
    return replace(grid, flaws=_flaws(grid)) if grid.total_count <= _CHECKED_CELLS else grid


def _facet_labels(domain: TaggedMesh) -> tuple[Array, Names]:
    """For the own cells' facets, cell after cell. The ranks' labels do not agree yet."""
    comm, topology = domain.mesh.comm, domain.mesh.topology
    dimension = topology.dim
    count = topology.index_map(dimension).size_local
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    per_cell = len(reference.facets(topology.cell_name()))
    facets = topology.connectivity(dimension, dimension - 1).array[: count * per_cell]

    # A facet is labelled once, by the first rank and cell that has it.
    index_map = topology.index_map(dimension - 1)
    first = np.unique(facets, return_index=True)[1]
    groups = {EXTERIOR: dolfinx.mesh.exterior_facet_indices(topology)}
    groups |= _tag_groups(comm, domain.facet_tags, domain.sides, "sides")
    own_numbers = index_map.local_to_global(facets[first])
    members = {}
    for name, tagged in groups.items():
        everywhere = np.concatenate(unlimited(comm).allgather(index_map.local_to_global(tagged)))
        here = np.isin(own_numbers, everywhere)
        earlier = unlimited(comm).allgather(own_numbers[here])[: comm.rank]
        members[name] = first[here & ~np.isin(own_numbers, np.concatenate([[], *earlier]))]
    return combine(members, len(facets))


def _flaws(grid: Grid) -> Flaws:
    whole = grid.whole()
    try:
        return from_root(grid.comm, lambda: Flaws(check_contacts(cast(Cells, whole))))
    except InputError as error:
        raise InputError(f"domain: the mesh {error}") from None


def _tag_groups(comm: Comm, tags: Any, names: Mapping[str, int], key: str) -> dict[str, Array]:
    own = [] if tags is None else np.unique(tags.values).tolist()
    values = {value for part in comm.allgather(own) for value in part}
    for name, value in names.items():
        if value not in values:
            raise InputError(f"{key}: nothing has the tag {value} of {name!r}; check the MeshTags")
    named = {str(value): value for value in sorted(values)} | dict(names)
    return {name: tags.indices[tags.values == value] for name, value in named.items()}


def _agree(comm: Comm, labels: Array, names: Names, keep_empty: bool) -> tuple[Array, Names]:
    """The same labels on all ranks."""
    used = [names[label] for label in np.unique(labels)]
    if keep_empty:
        used.append(frozenset())
    common = tuple(sorted({name for part in comm.allgather(used) for name in part}, key=sorted))
    index = np.array([common.index(name) if name in common else 0 for name in names], np.int32)
    return index[labels], common
