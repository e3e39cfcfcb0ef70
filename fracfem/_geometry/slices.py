"""Cuts a plane mesh of straight triangles along straight lines.

Close parallel lines leave long thin cells between them. The pieces stay convex polygons until the
last cut, since triangles made on the way would be cut again and multiply.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fracfem._geometry import reference
from fracfem._geometry.cells import Cells
from fracfem._geometry.lineage import NO_LINEAGE
from fracfem._types import Array

type Edge = frozenset[int]
type Polygon = list[int]  # its vertices, in order around it


@dataclass(frozen=True, eq=False)
class Line:
    """normal . x = offset. It bends through any vertex within `slack`, to leave no tiny edge."""

    normal: Array
    offset: float
    slack: float


def along_lines(mesh: Cells, lines: Iterable[Line], most: float) -> tuple[Cells, Array] | None:
    """The cut mesh and each new cell's parent, or None if it would have over `most` cells."""
    pieces = _Pieces(mesh)
    for line in lines:
        pieces.cut(line)
        if sum(len(polygon) - 2 for polygon in pieces.polygons) > most:
            return None
    return pieces.triangulated()


class _Pieces:
    """Convex polygons that cover the mesh and meet edge to edge."""

    def __init__(self, mesh: Cells) -> None:
        self._mesh, self._points = mesh, list(mesh.points)
        self.polygons: list[Polygon] = mesh.vertices.tolist()
        self._parents = list(range(len(mesh.vertices)))
        cells, facets = np.nonzero(mesh.labels)
        ends = mesh.facet_vertices()[cells, facets]
        self._labels = dict(zip(map(frozenset, ends.tolist()), mesh.labels[cells, facets]))

    def cut(self, line: Line) -> None:
        distances = np.array(self._points) @ line.normal - line.offset
        signs = np.where(np.abs(distances) > line.slack, np.sign(distances), 0).tolist()
        crossings: dict[Edge, int] = {}
        for index, polygon in enumerate(self.polygons[:]):
            if not {-1, 1} <= {signs[vertex] for vertex in polygon}:
                continue
            ring = []
            for a, b in pairwise([*polygon, polygon[0]]):
                ring.append(a)
                if signs[a] * signs[b] < 0:
                    if (edge := frozenset((a, b))) not in crossings:
                        share = distances[a] / (distances[a] - distances[b])
                        crossings[edge] = self._divide(a, b, share)
                        signs.append(0)
                    ring.append(crossings[edge])
            self.polygons[index], other = _halves(ring, signs)
            self.polygons.append(other)
            self._parents.append(self._parents[index])

    def _divide(self, a: int, b: int, share: float) -> int:
        """A new vertex at that share of the way from a to b."""
        new = len(self._points)
        self._points.append(self._points[a] + share * (self._points[b] - self._points[a]))
        if label := self._labels.pop(frozenset((a, b)), 0):
            self._labels[frozenset((a, new))] = self._labels[frozenset((new, b))] = label
        return new

    def triangulated(self) -> tuple[Cells, Array]:
        points = np.array(self._points)
        triangles = [_triangles(polygon, points) for polygon in self.polygons]
        parents = np.repeat(self._parents, [len(own) for own in triangles])
        vertices = np.concatenate(triangles).astype(self._mesh.vertices.dtype)
        unused = dict(self._labels)  # an inner facet is labelled once
        facets = vertices[:, reference.facets("triangle")].reshape(-1, 2).tolist()
        labels = np.array([unused.pop(frozenset(facet), 0) for facet in facets], np.int32)
        cut = replace(
            self._mesh,
            points=points,
            vertices=vertices,
            labels=labels.reshape(-1, 3),
            zones=self._mesh.zones[parents],
            family=1,
            lineage=NO_LINEAGE,
        )
        return cut, parents


def _halves(ring: Polygon, signs: list[float]) -> tuple[Polygon, Polygon]:
    """The run of vertices below the line with its two neighbours, which are on it; and the rest."""
    first = next(i for i, v in enumerate(ring) if signs[v] < 0 <= signs[ring[i - 1]])
    ring = ring[first - 1 :] + ring[: first - 1]
    end = next(i for i in range(1, len(ring)) if signs[ring[i]] >= 0)
    return ring[: end + 1], [*ring[end:], ring[0]]


def _triangles(polygon: Polygon, points: Array) -> list[Polygon]:
    """The fan whose widest angle is least: thin cells are harmless, but flat ones are not."""
    if len(polygon) == 3:
        return [polygon]
    places = {vertex: complex(*points[vertex]) for vertex in polygon}

    def widest(fan: list[Polygon]) -> float:
        turns = (
            (places[own[i - 1]] - places[own[i]]) / (places[own[i - 2]] - places[own[i]])
            for own in fan
            for i in range(3)
        )
        return max(abs(math.atan2(turn.imag, turn.real)) for turn in turns)

    rings = (polygon[i:] + polygon[:i] for i in range(len(polygon)))
    return min(([[ring[0], *edge] for edge in pairwise(ring[1:])] for ring in rings), key=widest)
