"""Chooses cell sizes for a plan, and puts nodes on its edges, face to face across thin gaps."""

import math
from collections.abc import Sequence

import numpy as np

from fracfem._geometry.corners import CORNER_GROWTH, GAP_GROWTH, Corner, corner_size
from fracfem._geometry.curves import Curve, as_pairs
from fracfem._geometry.outline import Outline
from fracfem._geometry.plan import Plan
from fracfem._types import Array

_WIDEST_SWEEP = math.pi / 6  # of one cell on a circle; a wider one would bend its cell too much
_SWEEP_PER_SIZE = 3  # radians for each h / scale: circles over a third of the scale get size h
_THIN = 0.35  # a gap is thin below this share of the cell size
_FACING = 0.5  # of a gap; nodes that are offset by less than this already face each other
_STRETCH = 0.3  # a cell may be longer by this share, so that both faces of a gap get as many
_AT_SHORT_EDGE = 1.5  # the size of cells at its ends, in its lengths
# Nodes are the same if they are within this share of a thin gap's limit, or so many units in the
# last place of their coordinates.
_SAME_NODE, _SAME_NODE_ULPS = 1e-9, 8
_SAMPLES_PER_CELL = 4  # of the size, to integrate it along an edge


def sweep(outline: Outline, h: float) -> float:
    """Around a small circle, a cell's size over its distance from the centre.

    That suits log r, the solution near a well, and it shrinks with h, which keeps the order.
    """
    return min(_WIDEST_SWEEP, _SWEEP_PER_SIZE * h / outline.scale)


class Sizes:
    """The size of cells at any place, `coarsening` times the final one."""

    def __init__(
        self, outline: Outline, plan: Plan, h: float, corners: Sequence[Corner], coarsening: int
    ) -> None:
        self.largest = coarsening * h
        self._sweep = sweep(outline, self.largest)
        self._centers = np.array([circle.center for circle in plan.circles])
        self._radii = np.array([circle.radius for circle in plan.circles])
        self._corners = plan.points[[corner.vertex for corner in corners]]
        self._reaches = np.array([corner.reach for corner in corners])
        self._powers = np.array([1 - 1 / corner.gamma for corner in corners])
        smallest = np.array([coarsening * corner_size(corner, h) for corner in corners])
        self._corner_sizes = np.maximum(smallest, outline.smallest_cell)
        self._limit_places, self._limit_sizes = np.empty(0, complex), np.empty(0)
        # Cells grow gradually from short edges, but not from the square end of a coat.
        shortest = np.full(len(plan.points), np.inf)
        for edge in plan.edges:
            if not plan.square[list(edge.ends)].all():
                np.minimum.at(shortest, list(edge.ends), edge.curve.length)
        short = shortest < self(plan.points) / 2
        self.limit(plan.points[short], _AT_SHORT_EDGE * shortest[short])

    def limit(self, places: Array, sizes: Array) -> None:
        """Have at most these sizes at these places."""
        self._limit_places, self._limit_sizes = (
            np.r_[self._limit_places, places],
            np.r_[self._limit_sizes, sizes],
        )

    def __call__(self, z: Array) -> Array:
        sizes, z = np.full(len(z), self.largest), z[:, None]
        if len(self._centers):
            distances = np.maximum(np.abs(z - self._centers), self._radii)
            sizes = np.minimum(sizes, self._sweep * distances.min(axis=1))
        if len(self._corners):
            r = np.abs(z - self._corners)
            graded = np.minimum(
                self.largest * (r / self._reaches) ** self._powers, CORNER_GROWTH * r
            )
            sizes = np.minimum(sizes, np.maximum(graded, self._corner_sizes).min(axis=1))
        if len(self._limit_places):
            grown = self._limit_sizes + GAP_GROWTH * np.abs(z - self._limit_places)
            sizes = np.minimum(sizes, grown.min(axis=1))
        return sizes


def edge_nodes(plan: Plan, sizes: Sizes) -> list[Array]:
    """The parameters of the nodes on each edge, from 0 to 1.

    Each node is copied to the edges that pass close by. A thin gap is then a strip of right
    triangles, which approximate well however long they are, and whose chords cannot cross.
    """
    import shapely

    curves = [edge.curve for edge in plan.edges]
    nodes = [np.array([0.0, 1.0]) for _ in curves]
    ends = as_pairs(np.array([[curve.start, curve.end] for curve in curves]))
    bulges = np.array([[curve.length * curve.sweep / 8] for curve in curves])
    tree = shapely.STRtree(
        shapely.box(*(ends.min(axis=1) - bulges).T, *(ends.max(axis=1) + bulges).T)
    )

    def copy_across(z: Array) -> None:
        x, reach = as_pairs(z), _THIN * sizes(z)
        near, edges = tree.query(shapely.box(*(x.T - reach), *(x.T + reach)))
        for edge in np.unique(edges):
            own = near[edges == edge]
            s, gaps = curves[edge].nearest(z[own])
            for i in np.argsort(gaps):
                rounding = _SAME_NODE_ULPS * math.ulp(abs(z[own[i]]))
                room = max(_FACING * gaps[i], _SAME_NODE * reach[own[i]], rounding)
                free = np.abs(nodes[edge] - s[i]).min() * curves[edge].length > room
                if gaps[i] < reach[own[i]] and free:
                    nodes[edge] = np.sort(np.r_[nodes[edge], s[i]])

    copy_across(plan.points)
    for edge in np.argsort([-curve.length for curve in curves], kind="stable"):
        new = _fill(curves[edge], nodes[edge], sizes)
        nodes[edge] = np.sort(np.r_[nodes[edge], new])
        copy_across(curves[edge].at(new))
    return nodes


def _fill(curve: Curve, nodes: Array, sizes: Sizes) -> Array:
    """More nodes, which share the integral of 1 / size equally between the given ones."""
    s = nodes
    while True:
        density = curve.length / sizes(curve.at(s))
        coarse = np.diff(s) * np.maximum(density[1:], density[:-1]) > 1 / _SAMPLES_PER_CELL
        if not coarse.any():
            break
        s = np.sort(np.r_[s, (s[1:] + s[:-1])[coarse] / 2])
    cells = np.r_[0, np.cumsum(np.diff(s) * (density[1:] + density[:-1]) / 2)]
    marks = np.interp(nodes, s, cells)
    counts = np.maximum(1, np.ceil(np.diff(marks) - _STRETCH)).astype(int)
    new = [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(marks, marks[1:], counts)]
    return np.interp(np.concatenate(new), cells, s)
