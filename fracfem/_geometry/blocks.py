"""Turns blocks of elements, of any kinds and orders, into one mesh of one kind of cell."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import basix
import numpy as np

from fracfem._errors import InputError
from fracfem._geometry import reference
from fracfem._geometry.cells import Cells, Flaws, combine, keys, label_facets, place
from fracfem._geometry.contacts import check_contacts
from fracfem._types import Array

_KINDS = {"point", "line", *(kind.name for kind in basix.CellType)}
_LARGEST_COORDINATE = 1e30  # beyond any real length, and its cube does not overflow
# A surface is level if its z varies by less than these parts of its extent and of z itself, which
# allow for a CAD kernel's tolerance and for rounding.
_LEVEL_TOLERANCE, _ROUNDING = 1e-9, 1e-14
_FLAT_CELL = 1e-13  # of width^dimension; a smaller Jacobian determinant may be rounding alone


@dataclass(frozen=True, eq=False)
class Block:
    kind: str
    order: int
    local: Array  # [node, axis]: the nodes' places in Gmsh's reference cell
    nodes: Array  # [element, node]
    groups: frozenset[str]

    @property
    def dimension(self) -> int:
        return self.local.shape[1]

    @property
    def vertices(self) -> Array:
        """[element, corner], in Basix's order."""
        if self.kind in ("point", "line", "interval"):
            return self.nodes[:, :2]
        offsets = reference.vertices(self.kind)[:, None] - to_basix(self.kind, self.local)
        return self.nodes[:, np.abs(offsets).sum(axis=2).argmin(axis=1)]

    def map(self, x: Array, points: Array) -> Array:
        """The images [element, point, axis] of points of Basix's reference cell."""
        own, cell = to_basix(self.kind, self.local), basix.CellType[self.kind]
        full = reference.element(self.kind, self.order)
        if len(own) == full.dim:
            element = full
        elif self.kind in ("quadrilateral", "hexahedron") and self.order == 2:
            variants = basix.LagrangeVariant.legendre, basix.DPCVariant.legendre
            element = basix.create_element(basix.ElementFamily.serendipity, cell, 2, *variants)
        else:
            raise InputError(
                f"has incomplete {self.kind} cells of order {self.order}; save it with "
                "Mesh.SecondOrderIncomplete = 0"
            )
        at_points, at_own = (element.tabulate(0, p.copy())[0, :, :, 0] for p in (points, own))
        origin = x[self.nodes[:, :1]]
        return origin + np.linalg.solve(at_own.T, at_points.T).T @ (x[self.nodes] - origin)


def to_basix(kind: str, local: Array) -> Array:
    """Gmsh's reference coordinates as Basix's."""
    if kind in ("line", "quadrilateral", "hexahedron"):
        return (local + 1) / 2
    if kind == "prism":
        return np.c_[local[:, :2], (local[:, 2] + 1) / 2]
    if kind == "pyramid":
        return np.c_[(local[:, :2] + 1 - local[:, 2:]) / 2, local[:, 2]]
    return local


def _pieces(block: Block) -> Iterator[tuple[Block, list[int]]]:
    """Parts of the block, each with the corners of one simplex of its cells."""
    if block.vertices.shape[1] == block.dimension + 1:
        yield block, list(range(block.dimension + 1))
        return
    rankings, index = np.unique(block.vertices.argsort().argsort(), axis=0, return_inverse=True)
    splits = defaultdict(list)
    for i, ranking in enumerate(rankings):
        for corners in reference.simplices(block.kind, tuple(ranking)):
            splits[tuple(corners)].append(i)
    for simplex, members in splits.items():
        yield replace(block, nodes=block.nodes[np.isin(index, members)]), list(simplex)


def _parts(blocks: list[Block], split: bool) -> list[tuple[Block, list[int]]]:
    if split:
        return [piece for block in blocks for piece in _pieces(block)]
    return [(block, list(range(block.vertices.shape[1]))) for block in blocks]


def assemble(x: Array, blocks: list[Block], simplices: bool) -> Cells:
    """The checked mesh of the blocks of highest dimension; those one lower name its sides."""
    blocks = [block for block in blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 1 and _on_x_axis(x, blocks):
        blocks = [_as_interval(block) for block in blocks]
    elif dimension < 2:
        raise InputError(
            "has no surface or volume cells; if it has physical groups, Gmsh saves only those, so "
            "add one for the domain"
        )
    if odd := [block.kind for block in blocks if block.kind not in _KINDS or block.order < 0]:
        raise InputError(f"has {odd[0]} elements, which fracfem cannot use")
    solid = [block for block in blocks if block.dimension == dimension]
    used = x[np.unique(np.concatenate([block.nodes.ravel() for block in solid]))]
    if not np.all(np.abs(used) < _LARGEST_COORDINATE):
        raise InputError("is damaged: a node's coordinates are not finite")
    height = flat_height(np.ptp(used, axis=0), used[0, 2]) if dimension == 2 else 0.0
    kinds = {block.kind for block in solid}
    split = simplices or len(kinds) > 1 or bool(kinds & {"prism", "pyramid"})
    kind = reference.SIMPLEX[dimension] if split else solid[0].kind
    order = max(block.order for block in solid)
    if split and kinds & {"hexahedron", "prism"} and "pyramid" not in kinds:
        order = max(order, 2)  # their quadrilateral faces need not be plane
    parts = _parts(solid, split)
    vertices = np.concatenate([block.vertices[:, corners] for block, corners in parts])

    # Format 2 repeats a cell for each group that holds it.
    _, first, index = np.unique(keys(vertices, len(x)), return_index=True, return_inverse=True)
    index, first = np.argsort(np.argsort(first))[index], np.sort(first)
    members = np.split(index, np.cumsum([len(block.nodes) for block, _ in parts]))
    zones, regions = combine(_by_group([block for block, _ in parts], members), len(first))
    faces = _parts([block for block in blocks if block.dimension == dimension - 1], split)
    face_keys = [keys(block.vertices[:, corners], len(x)) for block, corners in faces]
    groups = _by_group([block for block, _ in faces], face_keys)
    labels, sides = label_facets(kind, vertices[first], len(x), groups)

    unusable = _lower_groups(blocks, dimension, {name for names in sides for name in names})
    unusable |= _loose_groups(faces, x, keys(vertices[:, reference.facets(kind)], len(x)))
    curved = None
    if order > 1:
        lattice = reference.node_weights(kind, order)
        shapes = [b.map(x, lattice @ reference.vertices(b.kind)[corners]) for b, corners in parts]
        curved = np.concatenate(shapes)[first, :, :dimension]
    kept, vertices = np.unique(vertices[first], return_inverse=True)
    points, vertices = x[kept, :dimension], vertices.reshape(len(first), -1)
    mesh = Cells(kind, points, vertices, labels, sides, zones, regions, order, curved, height)
    _check_cells(mesh)
    return replace(mesh, flaws=Flaws(check_contacts(mesh), unusable))


def _on_x_axis(x: Array, blocks: list[Block]) -> bool:
    """Any other curves are likely the boundary of a surface that was not saved."""
    used = x[np.concatenate([block.nodes.ravel() for block in blocks if block.dimension])]
    return bool(np.all(np.abs(used[:, 1:]) <= _LEVEL_TOLERANCE * np.ptp(used[:, 0])))


def _as_interval(block: Block) -> Block:
    """A straight line needs only its ends."""
    return replace(block, kind="interval", order=1) if block.dimension else block


def _lower_groups(blocks: list[Block], dimension: int, sides: set[str]) -> dict[str, str]:
    """The groups of points, and in 3D of curves, each with the reason that it is no side."""
    return {
        name: f"is a group of {'curves' if block.dimension else 'points'}, which can take no "
        f"condition in {dimension}D; give it to the side of a small hole there"
        for block in blocks
        if block.dimension < dimension - 1
        for name in block.groups - sides
    }


def _loose_groups(faces: list[tuple[Block, list[int]]], x: Array, facets: Array) -> dict[str, str]:
    """The groups with an element that is no cell's facet, where a condition would be lost."""
    loose: dict[str, str] = {}
    facets = np.unique(facets)
    for block, corners in faces:
        ends = block.vertices[:, corners]
        wanted = keys(ends, len(x))
        lost = facets[np.minimum(np.searchsorted(facets, wanted), len(facets) - 1)] != wanted
        if lost.any():
            what, within = ("Point", "Curve", "Surface", "Volume")[block.dimension :][:2]
            where = place(x[ends[lost][0], : block.dimension + 1].mean(axis=0))
            loose |= dict.fromkeys(
                block.groups,
                f"has elements that are not facets of any cell, as at {where}, so its condition "
                f"would be lost there; in Gmsh, embed it with {what}{{...}} In {within}{{...}} or "
                "BooleanFragments, and mesh again",
            )
    return loose


def flat_height(extent: Array, z: float) -> float:
    """The z of a surface mesh with that extent along the axes, which must be level."""
    if extent[2] > _LEVEL_TOLERANCE * extent.max() + _ROUNDING * abs(z):
        raise InputError(
            "is a surface that does not lie in a plane z = constant; rotate it into one, or for a "
            "solid, save its volume cells too"
        )
    return float(z)


def _by_group(blocks: list[Block], members: list[Array]) -> dict[str, Array]:
    groups = defaultdict(list)
    for block, own in zip(blocks, members):
        for name in sorted(block.groups):
            groups[name].append(own)
    return {name: np.concatenate(parts) for name, parts in groups.items()}


def _check_cells(mesh: Cells) -> None:
    """Refuse cells that are flat, folded or laid over each other."""
    nodes = mesh.cell_nodes()
    nodes = nodes - nodes[:, :1]
    determinants = _jacobian_determinants(mesh, nodes)
    least = _FLAT_CELL * np.abs(nodes).max(axis=(1, 2)) ** mesh.dimension
    one_sign = np.all(determinants > least, axis=0) | np.all(determinants < -least, axis=0)
    wrong = ~one_sign | _overlaps_neighbour(mesh, np.sign(determinants[0]))
    if wrong.any():
        where = place(mesh.points[mesh.vertices[wrong.argmax()]].mean(axis=0))
        raise InputError(f"has a flat, folded or overlapping cell at {where}; mesh it again")


def _jacobian_determinants(mesh: Cells, nodes: Array) -> Array:
    """[point, cell]. A straight triangle has one; other cells are sampled at a rule's points."""
    rule_degree = 1 if nodes.shape[1] == 3 else 4
    samples, _ = basix.make_quadrature(basix.CellType[mesh.kind], rule_degree)
    gradients = reference.element(mesh.kind, mesh.order).tabulate(1, samples)[1:, :, :, 0]
    return np.array([np.linalg.det(gradients[:, q] @ nodes) for q in range(len(samples))])


def _overlaps_neighbour(mesh: Cells, orientations: Array) -> Array:
    """[cell]. A facet belongs to one or two cells, and two must lie on its opposite sides."""
    facets = mesh.facet_vertices()
    _, index, uses = np.unique(
        keys(facets, len(mesh.points)).ravel(), return_inverse=True, return_counts=True
    )
    clash = uses > 2
    if reference.is_simplex(mesh.kind):
        i, j = np.reshape(reference.edges(mesh.dimension), (-1, 2)).astype(int).T
        # A facet's orientation is the parity of its vertices' order and of its place in the cell.
        inversions = np.count_nonzero(facets[..., i] > facets[..., j], axis=2)
        parity = inversions + np.arange(mesh.dimension + 1)
        facing = (-1.0) ** parity * orientations[:, None]
        clash |= np.abs(np.bincount(index, facing.ravel())) > 1
    return clash[index].reshape(facets.shape[:2]).any(axis=1)
