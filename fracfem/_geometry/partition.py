"""Cuts a mesh into one piece for each rank.

Recursive coordinate bisection makes the pieces, and each is put in Morton order. This takes the
place of `dolfinx.mesh.create_mesh`, which builds and reorders the graph of the cells. On one rank
that takes about ten times as long: 2 s against 0.2 s for 360,000 triangles (see
benchmarks/by_hand.py).
"""

from dataclasses import dataclass

import numpy as np

from fracfem._geometry.cells import Cells
from fracfem._geometry.lineage import Lineage
from fracfem._types import Array

_MORTON_BITS = 10  # for each axis; cells that share one of the 1024 steps are near enough already


@dataclass(frozen=True)
class Numbering:
    """One rank's view of the vertices or nodes: its own first, then the ghosts."""

    owned: int
    ghosts: Array  # their global numbers
    owners: Array
    original: Array  # each one's index in the whole mesh
    cells: Array


@dataclass(frozen=True)
class Piece:
    original: Array  # each cell's index in the whole mesh
    vertices: Numbering
    nodes: Numbering
    x: Array
    labels: Array
    zones: Array
    lineage: Lineage | None  # of the own vertices, with their parents' global numbers


def partition(mesh: Cells, ranks: int) -> list[Piece]:
    centres = np.array([axis[mesh.vertices].mean(axis=1) for axis in mesh.points.T])
    parts = [_morton_order(centres, p) for p in _bisect(centres, np.arange(len(mesh.zones)), ranks)]
    x, cell_nodes = mesh.nodes()
    vertices = _number(mesh.vertices, parts)
    nodes = vertices if mesh.curved is None else _number(cell_nodes, parts)
    return [
        Piece(part, v, n, x[n.original], mesh.labels[part], mesh.zones[part], lineage)
        for part, v, n, lineage in zip(parts, vertices, nodes, _lineages(mesh, vertices))
    ]


def _lineages(mesh: Cells, vertices: list[Numbering]) -> list[Lineage | None]:
    if not mesh.lineage.generations.any():
        return [None] * len(vertices)
    whole, owned = mesh.lineage.padded(len(mesh.points)), [v.original[: v.owned] for v in vertices]
    order, numbers = np.concatenate(owned), np.zeros(len(mesh.points), np.int64)
    numbers[order] = np.arange(len(order))
    return [Lineage(whole.generations[own], numbers[whole.parents[own]]) for own in owned]


def _bisect(centres: Array, cells: Array, ranks: int) -> list[Array]:
    """Cut across the axis of greatest spread, in proportion to the ranks on each side."""
    if ranks == 1 or not len(cells):
        return [cells] * ranks
    own = centres[:, cells]
    cut = len(cells) * (ranks // 2) // ranks
    order = cells[np.argpartition(own[own.std(axis=1).argmax()], cut)]
    lower = _bisect(centres, order[:cut], ranks // 2)
    upper = _bisect(centres, order[cut:], ranks - ranks // 2)
    return lower + upper


def _morton_order(centres: Array, cells: Array) -> Array:
    """The cells in Morton order, so that neighbours are close in memory."""
    if not len(cells):
        return cells
    own = centres[:, cells]
    steps, extent = 2**_MORTON_BITS, np.ptp(own, axis=1).max() or 1
    grid = ((steps - 1) * (own - own.min(axis=1, keepdims=True)) / extent).astype(int)
    # The code interleaves the axes' bits; `spread` moves bit k of a number to k * dimension.
    spread = sum((np.arange(steps) >> bit & 1) << (len(own) * bit) for bit in range(_MORTON_BITS))
    code = sum(np.asarray(spread)[axis] << i for i, axis in enumerate(grid))
    return cells[np.argsort(code, kind="stable")]


def _number(indices: Array, parts: list[Array]) -> list[Numbering]:
    """Each vertex or node is owned by the first rank that has it."""
    count = indices.max() + 1
    owner, number, local = np.full(count, -1), np.empty(count, np.int64), np.empty(count, np.int32)
    numberings, start = [], 0
    for rank, part in enumerate(parts):
        cells = indices[part]
        # The distinct indices in the order of their last use, found without sorting.
        last_use = np.empty(count, np.int64)
        last_use[cells.ravel()] = np.arange(cells.size)
        present = cells.ravel()[last_use[cells.ravel()] == np.arange(cells.size)]
        own, ghosts = present[owner[present] < 0], present[owner[present] >= 0]
        owner[own], number[own] = rank, start + np.arange(len(own))
        start += len(own)
        original = np.r_[own, ghosts]
        local[original] = np.arange(len(original))
        owners = owner[ghosts].astype(np.int32)
        numberings.append(Numbering(len(own), number[ghosts], owners, original, local[cells]))
    return numberings
