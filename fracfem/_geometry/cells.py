"""A whole mesh as plain arrays, before it is spread over the ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fracfem._geometry import reference
from fracfem._geometry.lineage import NO_LINEAGE, Lineage
from fracfem._types import Array

EXTERIOR = "\0exterior"  # the group of all boundary facets; no user can write this name
INTERFACE = "\0interface"  # the inner facets between regions

_MAP_COORDINATE = 1e3  # a larger one is shown with more digits

type Names = tuple[frozenset[str], ...]


@dataclass(frozen=True)
class Flaws:
    """What was found wrong with a user's mesh, short of a reason to refuse it."""

    warnings: tuple[str, ...] = ()
    unusable: Mapping[str, str] = field(default_factory=dict)  # why a group can take no condition


@dataclass(frozen=True, eq=False)
class Cells:
    """Groups may overlap, so a label stands for a set of names; label 0 stands for none."""

    kind: str
    points: Array  # [vertex, axis]
    vertices: Array  # [cell, corner], in Basix's order
    labels: Array  # [cell, facet], indices into `sides`; an inner facet is labelled once
    sides: Names
    zones: Array  # [cell], indices into `regions`
    regions: Names = (frozenset(),)
    order: int = 1
    curved: Array | None = None  # [cell, node, axis] when order > 1
    height: float = 0.0  # the z of a flat mesh
    family: int = 1  # how many consecutive cells came from one coarser cell
    flaws: Flaws = Flaws()
    symmetry: str | None = None
    lineage: Lineage = NO_LINEAGE

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    def cell_nodes(self, cells: Array | slice = slice(None)) -> Array:
        """The coordinates [cell, node, axis] that describe the shapes of those cells."""
        return self.points[self.vertices[cells]] if self.curved is None else self.curved[cells]

    def facet_vertices(self) -> Array:
        """[cell, facet, corner]."""
        return self.vertices[:, reference.facets(self.kind)]

    def facet_keys(self) -> Array:
        """[cell, facet]: the `keys`, which are equal where two cells share a facet."""
        return keys(self.facet_vertices(), len(self.points))

    def in_group(self, name: str) -> Array:
        """Which facets [cell, facet] have that name."""
        return np.array([name in names for names in self.sides])[self.labels]

    def nodes(self) -> tuple[Array, Array]:
        """All the points that describe the cells' shapes, and each cell's indices into them."""
        if self.curved is None:
            return self.points, self.vertices
        return self.named_nodes(np.arange(len(self.points)))[:2]

    def named_nodes(self, numbers: Array) -> tuple[Array, Array, Array]:
        """The `nodes` of curved cells, and a name for each that follows from the vertices' numbers.

        A node is known by the vertices that it lies between, with their weights. These are
        multiples of 1 / order along each of up to three axes, so order^3 makes them integers.
        """
        assert self.curved is not None
        weights = np.rint(reference.node_weights(self.kind, self.order) * self.order**3)
        keys = _tokens(numbers)[self.vertices] @ weights.astype(np.uint64).T
        names, first, index = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        return self.curved.reshape(-1, self.dimension)[first], index.reshape(keys.shape), names


def is_hidden(name: str) -> bool:
    """Whether this group is one of our own, which users never see."""
    return name.startswith("\0")


def place(x: Array) -> str:
    """A point, for a message, with enough digits for map coordinates."""
    return f"({', '.join(f'{c:.10g}' if abs(c) > _MAP_COORDINATE else f'{c:.6g}' for c in x)})"


def _tokens(numbers: Array) -> Array:
    """Scrambled 64-bit numbers, whose sums identify sets of vertices much faster than sorting.

    This is the generator SplitMix64, which needs no table of all the numbers.
    """
    z = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return z


def keys(vertex_sets: Array, count: int) -> Array:
    """One number for each set of vertices (the last axis), out of `count` vertices."""
    return _tokens(np.arange(count))[vertex_sets].sum(axis=-1)


def combine(groups: Mapping[str, Array], count: int) -> tuple[Array, Names]:
    """Labels for `count` things, from the indices of the members of each named group."""
    labels = np.zeros(count, np.int32)
    names: list[frozenset[str]] = [frozenset()]
    for name, members in groups.items():
        old, index = np.unique(labels[members], return_inverse=True)
        labels[members] = len(names) + index
        names += [names[label] | {name} for label in old]
    used = np.union1d([0], labels)
    return np.searchsorted(used, labels).astype(np.int32), tuple(names[label] for label in used)


def with_interfaces(mesh: Cells) -> Cells:
    """The mesh with INTERFACE among the names of each facet between two zones."""
    if any(INTERFACE in names for names in mesh.sides) or not np.ptp(mesh.zones):
        return mesh
    facets = mesh.facet_keys().ravel()
    order = np.lexsort((-mesh.labels.ravel(), facets))  # of two, the labelled one comes first
    zones = mesh.zones[order // mesh.labels.shape[1]]
    between = order[:-1][(np.diff(facets[order]) == 0) & (np.diff(zones) != 0)]
    labels = mesh.labels.copy()
    old, index = np.unique(labels.flat[between], return_inverse=True)
    labels.flat[between] = len(mesh.sides) + index
    sides = (*mesh.sides, *(mesh.sides[label] | {INTERFACE} for label in old))
    return replace(mesh, labels=labels, sides=sides)


def label_facets(
    kind: str, vertices: Array, count: int, groups: Mapping[str, Array]
) -> tuple[Array, Names]:
    """Facet labels, from the `keys` of each group's facets. Keys of no facet are passed over."""
    facets = keys(vertices[:, reference.facets(kind)], count)
    distinct, first, uses = np.unique(facets.ravel(), return_index=True, return_counts=True)
    members = {EXTERIOR: first[uses == 1]}
    for name, wanted in groups.items():
        at = np.minimum(np.searchsorted(distinct, wanted), len(distinct) - 1)
        members[name] = first[at[distinct[at] == wanted]]
    labels, sides = combine(members, facets.size)
    return labels.reshape(facets.shape), sides
