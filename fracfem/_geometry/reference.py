"""Reference cells, as Basix numbers them."""

from functools import cache
from itertools import combinations

import basix
import numpy as np

from fracfem._types import Array

SIMPLEX = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def is_simplex(kind: str) -> bool:
    return kind in SIMPLEX.values()


def vertices(kind: str) -> Array:
    return basix.geometry(basix.CellType[kind])


@cache
def topology(kind: str) -> list[list[list[int]]]:
    return basix.topology(basix.CellType[kind])


def facets(kind: str) -> Array:
    return np.array(topology(kind)[-2])


def edges(count: int) -> list[tuple[int, int]]:
    """The edges of a simplex with `count` vertices."""
    return list(combinations(range(count), 2))


@cache
def element(kind: str, order: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element on equispaced points, which describes curved cells."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[kind], order, basix.LagrangeVariant.equispaced
    )


def shape_functions(kind: str, order: int, points: Array) -> Array:
    return element(kind, order).tabulate(0, np.ascontiguousarray(points, float))[0, :, :, 0]


def node_weights(kind: str, order: int) -> Array:
    """[node, vertex]: the nodes of `element` as weighted means of the vertices."""
    return shape_functions(kind, 1, element(kind, order).points)


def simplices(kind: str, ranking: tuple[int, ...]) -> list[list[int]]:
    """Split a cell by joining its lowest-ranked vertex to the faces away from it.

    Faces are split by the same rule, so neighbours that rank their vertices alike conform.
    """

    def split(dimension: int, entity: list[int]) -> list[list[int]]:
        if len(entity) == dimension + 1:
            return [entity]
        apex = min(entity, key=ranking.__getitem__)
        faces = [f for f in topology(kind)[dimension - 1] if set(f) <= set(entity) - {apex}]
        return [[apex, *part] for face in faces for part in split(dimension - 1, face)]

    return split(len(topology(kind)) - 1, topology(kind)[-1][0])


@cache
def children(count: int) -> Array:
    """Barycentric vertices [child, vertex, weight] of a simplex's 2, 4 or 8 equal parts."""
    pairs = {
        2: "00 01, 01 11",
        3: "00 01 02, 01 11 12, 02 12 22, 12 02 01",
        4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
        "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
    }[count]
    ends = [[list(map(int, pair)) for pair in child.split()] for child in pairs.split(",")]
    return np.eye(count)[np.array(ends)].mean(axis=2)
