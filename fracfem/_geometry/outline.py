"""A plane domain with its holes and regions, and what can be measured of it without a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fracfem._geometry.curves import Circle, Curve, as_complex, as_pairs, whole_circle
from fracfem._geometry.plan import Figure, Plan, arrange
from fracfem._geometry.symmetry import ON_AXIS
from fracfem._types import Array

_ARC_SAMPLES = 361  # at most a degree apart, which gives a sector's width to four digits
_SAME_POINT = 1e-8  # of the domain's width; Gmsh is reliable down to this
_SMALLEST_CELL = 10  # times the distance at which points count as one
_ROUNDING = 2e-15  # of a coordinate: about ten units in the last place


def signed_area(loop: Array) -> float:
    x, y = (loop - loop[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


@dataclass(frozen=True, eq=False)
class Outline:
    """A plane domain. Each loop has the domain on its left; circles are not among the loops.

    The first loop is the outer one, unless the domain is a disc.
    """

    loops: tuple[Array, ...]  # [vertex, axis]
    names: tuple[str, ...]  # of the edge that leaves each vertex, over all loops
    radius: float | None = None  # of a sector, whose edge 1 is an arc about vertex 0
    angle: float = 0.0
    symmetry: str | None = None
    disc: Circle | None = None
    holes: tuple[Array | Circle, ...] = ()  # all of them, the polygons among the loops too
    regions: Mapping[str, Array | Circle] = field(default_factory=dict)  # anticlockwise

    @property
    def axis_sides(self) -> tuple[str, ...]:
        """The sides that lie wholly on the axis of a symmetry, and so need no condition."""
        if not self.symmetry or self.disc:
            return ()
        at_axis = self.vertices[:, 0] <= ON_AXIS * self.box[1, 0]
        on_axis = at_axis & at_axis[self.following]
        off_axis = {name for name, on in zip(self.names, on_axis) if not on} | {*self._hole_sides}
        return tuple(side for side in self.sides if side not in off_axis)

    @property
    def region_names(self) -> tuple[str, ...]:
        return (*self.regions, "default")

    @property
    def vertices(self) -> Array:
        return np.concatenate([np.empty((0, 2)), *self.loops])

    @property
    def following(self) -> Array:
        """The index of the vertex after each vertex."""
        ends = np.cumsum([0, *map(len, self.loops)])
        return np.concatenate([np.roll(part, -1) for part in np.split(np.arange(ends[-1]), ends)])

    @property
    def _hole_sides(self) -> list[str]:
        return [f"hole{i}" for i in range(1, len(self.holes) + 1)]

    @property
    def sides(self) -> tuple[str, ...]:
        outer = ("outer",) if self.disc else self.names[: len(self.loops[0])]
        return tuple(dict.fromkeys([*outer, *self._hole_sides, *self.names]))

    @property
    def box(self) -> Array:
        """The lowest and the highest corner of the bounding box."""
        if self.disc:
            return self.disc.box
        x = self.loops[0]
        if self.radius is not None:
            arc = self.radius * np.exp(1j * np.linspace(0, self.angle, _ARC_SAMPLES))
            x = as_pairs(np.r_[0, arc])
        return np.array([x.min(axis=0), x.max(axis=0)])

    @property
    def width(self) -> float:
        return float(np.ptp(self.box, axis=0).max())

    @property
    def scale(self) -> float:
        """The length that the paper's mesh conditions take as 1."""
        return self.radius or self.width / 2

    @property
    def resolution(self) -> float:
        """Points that are nearer to each other than this count as one."""
        return _SAME_POINT * self.width + _ROUNDING * float(np.abs(self.box).max())

    @property
    def smallest_cell(self) -> float:
        """The least size to ask of Gmsh, whose nodes must stay well apart."""
        return _SMALLEST_CELL * self.resolution

    def area_and_perimeter(self) -> tuple[float, float]:
        lengths = np.linalg.norm(self.vertices[self.following] - self.vertices, axis=1)
        area, perimeter = sum(map(signed_area, self.loops)), float(lengths.sum())
        if self.radius is not None:
            area = self.angle * self.radius**2 / 2 + sum(map(signed_area, self.loops[1:]))
            perimeter = (2 + self.angle) * self.radius + float(lengths[3:].sum())
        for sign, circle in [(1, self.disc), *((-1, hole) for hole in self.holes)]:
            if isinstance(circle, Circle):
                area += sign * np.pi * circle.radius**2
                perimeter += 2 * np.pi * circle.radius
        return area, perimeter

    @cached_property
    def plan(self) -> Plan | None:
        """The graph of all edges, or None for a plain sector or a polygon with no regions."""
        round_holes = any(isinstance(hole, Circle) for hole in self.holes)
        if not (self.disc or self.regions or round_holes or (self.radius and self.holes)):
            return None
        regions = {name: _figure(region) for name, region in self.regions.items()}
        return arrange(as_complex(self.vertices), self.boundary, regions, self.resolution)

    @property
    def boundary(self) -> list[Figure]:
        """The shape without its holes, and then each hole."""
        if self.disc:
            outer = _figure(self.disc, "outer")
        elif self.radius:
            apex, first, last = as_complex(self.loops[0])
            arc = Curve(first, last, Circle(0j, self.radius), self.angle)
            curves = Curve(apex, first), arc, Curve(last, apex)
            outer = Figure(curves, self._in_sector, self.names[:3])
        else:
            outer = replace(_figure(self.loops[0]), names=self.names[: len(self.loops[0])])
        return [outer, *map(_figure, self.holes, self._hole_sides)]

    def _in_sector(self, z: Array) -> Array:
        return (np.abs(z) < self.scale) & (np.angle(z) % (2 * np.pi) <= self.angle)


def _figure(shape: Array | Circle, name: str = "") -> Figure:
    import shapely

    if isinstance(shape, Circle):
        return Figure((whole_circle(shape),), lambda z: shape.distance(z) < 0, (name,))
    corners, polygon = as_complex(shape), shapely.Polygon(shape)
    return Figure(
        tuple(map(Curve, corners, np.roll(corners, -1))),
        lambda z: shapely.contains_xy(polygon, z.real, z.imag),
        (name,) * len(corners),
        clockwise=signed_area(shape) < 0,
    )
