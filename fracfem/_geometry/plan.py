"""Cuts the edges of a shape, its holes and its regions where they meet, into one plane graph.

Shapely would do this for polygons, but it has no circles, and these must stay exact.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry.cells import place
from fracfem._geometry.curves import Circle, Curve, as_pairs, meetings
from fracfem._types import Array

OUTSIDE = -1  # in place of a zone; zone 0 is the rest of the domain, and zone i its i-th region
_RIGHT_ANGLE_TOLERANCE = 1e-6  # radians; allows for vertices that were typed with a few digits
_CUSP = 1e-3  # radians; curves that meet at less than this touch
_SPARE_ANGLE = 0.3  # radians; a circle needs no vertex of its own this near to another
_THICKEST_RING = 0.3  # of its outer radius; a thicker one has room for ordinary curved cells


@dataclass(frozen=True)
class Figure:
    """The inside of a closed curve."""

    curves: tuple[Curve, ...]
    holds: Callable[[Array], Array]
    names: tuple[str, ...] = ()  # of the curves, if they are sides
    clockwise: bool = False


@dataclass(frozen=True)
class Edge:
    curve: Curve
    ends: tuple[int, int]
    left: int  # zones
    right: int
    side: str | None  # None inside the domain
    slit: bool = False  # of a 360 degree sector


@dataclass(frozen=True)
class Wedge:
    """The part of the domain between two edges that follow each other around a vertex."""

    first: complex  # the directions in which they leave it, anticlockwise
    second: complex
    sides: tuple[str | None, str | None]

    def angle(self, stretch: Array | None = None) -> float:
        """After that linear change of coordinates."""
        rays = as_pairs(np.array([self.first, self.second]))
        first, second = (rays if stretch is None else rays @ stretch) @ [1, 1j]
        angle = (np.angle(second / first) + _CUSP) % (2 * np.pi) - _CUSP
        return 2 * np.pi if angle < _CUSP and None not in self.sides else max(float(angle), 0)


class _Ray(NamedTuple):
    """An edge as it leaves a vertex."""

    bearing: float  # the angle by which the rays are put in order
    direction: complex
    zone: int  # on its anticlockwise side
    side: str | None


@dataclass(frozen=True)
class Ring:
    """The thin band between two concentric circles."""

    center: complex
    inner: float
    outer: float


@dataclass(frozen=True, eq=False)
class Plan:
    """The arrangement of a domain's curves: a plane graph whose edges meet only at their ends."""

    points: Array  # complex; those of the outline come first, as they do in every mesh
    edges: tuple[Edge, ...]
    regions: tuple[str, ...]

    @cached_property
    def circles(self) -> tuple[Circle, ...]:
        return tuple(dict.fromkeys(e.curve.circle for e in self.edges if e.curve.circle))

    @cached_property
    def rings(self) -> tuple[Ring, ...]:
        ordered = sorted(self.circles, key=lambda c: (c.center.real, c.center.imag, c.radius))
        return tuple(
            Ring(a.center, a.radius, b.radius)
            for a, b in pairwise(ordered)
            if a.center == b.center and b.radius - a.radius <= _THICKEST_RING * b.radius
        )

    @cached_property
    def wedges(self) -> list[list[Wedge]]:
        """Around each vertex."""
        rays: list[list[_Ray]] = [[] for _ in self.points]
        for edge in self.edges:
            curve = edge.curve
            # Curves that touch are put in order by the way that they bend.
            bend = _CUSP * self._least_radius / curve.circle.radius if curve.circle else 0
            for end, sign, zone in ((0, 1, edge.left), (1, -1, edge.right)):
                direction = sign * curve.tangent(end)
                bearing = float(np.angle(direction * np.exp(1j * sign * bend)))
                rays[edge.ends[end]].append(_Ray(bearing, direction, zone, edge.side))
        for around in rays:
            around.sort(key=lambda ray: ray.bearing)
        return [
            [
                Wedge(a.direction, b.direction, (a.side, b.side))
                for a, b in zip(around, around[1:] + around[:1])
                if a.zone != OUTSIDE
            ]
            for around in rays
        ]

    @cached_property
    def _least_radius(self) -> float:
        return min(circle.radius for circle in self.circles)

    @cached_property
    def cusps(self) -> Array:
        """Whether a circle touches another curve at each vertex."""
        return np.array([any(w.angle() < _CUSP for w in around) for around in self.wedges])

    @cached_property
    def square(self) -> Array:
        """Whether each vertex is on the boundary, with just one or two right angles."""
        return np.array([is_square(around) for around in self.wedges])


def is_square(around: Sequence[Wedge], stretch: Array | None = None) -> bool:
    right = all(abs(w.angle(stretch) - np.pi / 2) < _RIGHT_ANGLE_TOLERANCE for w in around)
    return right and len(around) <= 2


def arrange(
    vertices: Array, boundary: Sequence[Figure], regions: dict[str, Figure], tolerance: float
) -> Plan:
    """`boundary` is the shape, then its holes. Points within `tolerance` count as one."""
    figures = [*boundary, *regions.values()]
    curves = [(i, j, c) for i, figure in enumerate(figures) for j, c in enumerate(figure.curves)]
    curves = _with_shared_circles(curves, tolerance)
    points, distinct = _meeting_points(vertices, curves, tolerance)
    pieces = _shared_pieces(figures, curves, points, distinct, tolerance)
    zones = _zones_beside(pieces, figures, len(boundary))
    edges = _edges(pieces, zones, boundary, points)
    for zone, name in enumerate(regions, 1):
        if not any(zone in (edge.left, edge.right) for edge in edges):
            raise InputError(
                f"regions.{name}: is empty: it lies outside the domain, in a hole or under the "
                "regions before it, or is thinner than 1e-8 of the domain; move it, or list it "
                "earlier, since the first holds where regions overlap"
            )
    used = np.union1d(np.arange(len(vertices)), [edge.ends for edge in edges]).astype(int)
    number = {old: new for new, old in enumerate(used.tolist())}
    edges = [replace(e, ends=(number[e.ends[0]], number[e.ends[1]])) for e in edges]
    return Plan(np.array(points)[used], tuple(edges), tuple(regions))


type _Curves = list[tuple[int, int, Curve]]  # each with its figure, and its place in that


class _Owner(NamedTuple):
    """A figure that a piece of curve bounds."""

    figure: int
    curve: int  # the place, in that figure, of the curve that the piece is from
    on_left: bool  # whether the figure is on the piece's left


type _Pieces = dict[tuple[int, int, Circle | None], tuple[Curve, list[_Owner]]]  # by ends, circle


def _shared_pieces(
    figures: list[Figure],
    curves: _Curves,
    points: list[complex],
    distinct: list[int],
    tolerance: float,
) -> _Pieces:
    """Each piece between two points, once. Arcs append their further points to both lists."""
    pieces: _Pieces = {}
    for figure, index, curve in curves:
        for a, b, piece in _pieces(curve, points, distinct, tolerance):
            backward = piece.circle is None and (b, a, None) in pieces
            key = (b, a, None) if backward else (a, b, piece.circle)
            _, owners = pieces.setdefault(key, (piece, []))
            owners.append(_Owner(figure, index, on_left=backward == figures[figure].clockwise))
    return pieces


def _zones_beside(pieces: _Pieces, figures: list[Figure], first_region: int) -> Array:
    """[left or right, piece]. The figures are the shape, its holes, and then the regions."""
    middles = np.array([piece.at(0.5) for piece, _ in pieces.values()])
    inside = np.array([[figure.holds(middles)] * 2 for figure in figures])  # [figure, hand, piece]
    for i, (_, owners) in enumerate(pieces.values()):
        inside[[owner.figure for owner in owners], :, i] = False
        for owner in owners:
            inside[owner.figure, 0 if owner.on_left else 1, i] = True
    in_shape, in_holes, in_regions = inside[0], inside[1:first_region], inside[first_region:]
    zones = np.zeros(in_shape.shape, int)
    for zone in range(len(in_regions), 0, -1):  # the first holds where they overlap
        zones[in_regions[zone - 1]] = zone
    zones[~in_shape | in_holes.any(axis=0)] = OUTSIDE
    return zones


def _edges(
    pieces: _Pieces, zones: Array, boundary: Sequence[Figure], points: list[complex]
) -> list[Edge]:
    """The pieces that are on a side or between two zones. A misplaced hole is refused."""
    edges = []
    bounded: dict[int, int] = {}  # the figure that each point of the boundary is on
    for ((a, b, _), (piece, owners)), (left, right) in zip(pieces.items(), zones.T.tolist()):
        sides = [(f, boundary[f].names[index]) for f, index, _ in owners if f < len(boundary)]
        for figure, name in sides:
            touches = any(bounded.get(end, figure) != figure for end in (a, b))
            is_hole = figure > 0
            if touches or (is_hole and left == right):
                raise InputError(
                    f"holes: each must lie inside the domain, clear of its sides and of the other "
                    f"holes, but {name} does not, near {place(as_pairs(np.array(points[a])))}"
                )
            bounded[a] = bounded[b] = figure
        if sides or left != right:
            side = sides[0][1] if sides else None
            edges.append(Edge(piece, (a, b), left, right, side, slit=len(sides) > 1))
    return edges


def _with_shared_circles(curves: _Curves, tolerance: float) -> _Curves:
    """Centres and radii that differ by rounding are made equal."""
    known: list[Circle] = []
    shared = []
    for figure, index, curve in curves:
        if own := curve.circle:
            alike = [c for c in known if abs(c.center - own.center) <= tolerance]
            radii = [c.radius for c in alike if abs(c.radius - own.radius) <= tolerance]
            known.append(Circle([*alike, own][0].center, [*radii, own.radius][0]))
            curve = replace(curve, circle=known[-1])
        shared.append((figure, index, curve))
    return shared


def _meeting_points(
    vertices: Array, curves: _Curves, tolerance: float
) -> tuple[list[complex], list[int]]:
    """The vertices, other ends and crossings; and the indices of those that repeat no other."""
    import shapely
    from scipy.spatial import KDTree

    found = [*vertices, *(z for _, _, c in curves if not c.circle for z in (c.start, c.end))]
    ends = np.array(
        [c.circle.box if c.circle else as_pairs(np.array([c.start, c.end])) for _, _, c in curves]
    )
    boxes = shapely.box(*(ends.min(axis=1) - tolerance).T, *(ends.max(axis=1) + tolerance).T)
    for i, j in sorted(shapely.STRtree(boxes).query(boxes).T.tolist()):
        if curves[i][0] < curves[j][0]:
            found += meetings(curves[i][2], curves[j][2], tolerance)
    pairs = KDTree(as_pairs(np.array(found, complex))).query_pairs(tolerance)
    repeats = {max(pair) for pair in pairs}
    return found, [i for i in range(len(found)) if i not in repeats]


def _pieces(
    curve: Curve, points: list[complex], distinct: list[int], tolerance: float
) -> list[tuple[int, int, Curve]]:
    """The curve between the points on it. Arcs add points, to keep well below a half circle."""
    s, distances = curve.nearest(np.array(points, complex)[distinct])
    stops = sorted((s[i], distinct[i]) for i in np.flatnonzero(distances <= tolerance))
    if curve.circle:
        for angle in np.arange(0, curve.sweep - _SPARE_ANGLE, math.pi / 2):
            z = complex(curve.at(angle / curve.sweep))
            if all(abs(z - points[i]) > _SPARE_ANGLE * curve.circle.radius for _, i in stops):
                stops.append((angle / curve.sweep, len(points)))
                distinct.append(len(points))
                points.append(z)
        stops.sort()
        if abs(curve.end - curve.start) <= tolerance:
            stops.append((stops[0][0] + 1, stops[0][1]))
    return [
        (a, b, Curve(points[a], points[b], curve.circle, (last - first) * curve.sweep))
        for (first, a), (last, b) in pairwise(stops)
    ]
