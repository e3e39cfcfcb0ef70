"""The built-in domains, described and checked but not yet meshed."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracfem import _checks, _limits
from fracfem._errors import InputError
from fracfem._geometry.symmetry import checked_symmetry
from fracfem._types import Array, Coordinates, Numbers, PathLike

BOX_SIDES = ("left", "right", "front", "back", "bottom", "top")

_SMALLEST, _LARGEST = 1e-30, 1e30  # sizes whose powers in volumes and norms still fit a float
_SHARPEST_DEGREES = 0.01  # a sharper sector has only slivers for cells
_NARROWEST = 1e-7  # of the domain's size; the mesher could merge the two sides of a smaller gap
_SIZE_OVER_DISTANCE = 1e-10  # below this, coordinates keep under six digits of the shape
_REPEATED_VERTEX = 1e-12  # of the longest edge; a shorter edge is only rounding
_TRIG_ROUNDING = 1e-15  # the sine or cosine that should be 0 at a multiple of 90 degrees
_ARC_SAMPLES = 361  # at most a degree apart, which gives a sector's width to four digits


@dataclass(frozen=True, eq=False)
class Outline:
    """A plane domain. Each loop has the domain on its left; the first is the outer one."""

    loops: tuple[Array, ...]  # [vertex, axis]
    names: tuple[str, ...]  # of the edge that leaves each vertex, over all loops
    radius: float | None = None  # of a sector, whose edge 1 is an arc about vertex 0
    angle: float = 0.0
    symmetry: str | None = None

    @property
    def axis_sides(self) -> tuple[str, ...]:
        """The sides that lie wholly on the axis of a symmetry, and so need no condition."""
        on_axis = (self.vertices[:, 0] == 0) & (self.vertices[self.following, 0] == 0)
        off_axis = {name for name, on in zip(self.names, on_axis) if not (on and self.symmetry)}
        return tuple(side for side in self.sides if side not in off_axis)

    @property
    def vertices(self) -> Array:
        return np.concatenate(self.loops)

    @property
    def following(self) -> Array:
        """The index of the vertex after each vertex."""
        ends = np.cumsum([len(loop) for loop in self.loops])
        return np.concatenate([np.roll(part, -1) for part in np.split(np.arange(ends[-1]), ends)])

    @property
    def sides(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.names))

    @property
    def width(self) -> float:
        if self.radius is None:
            return float(np.ptp(self.vertices, axis=0).max())
        arc = np.r_[0, self.radius * np.exp(1j * np.linspace(0, self.angle, _ARC_SAMPLES))]
        return float(max(np.ptp(arc.real), np.ptp(arc.imag)))

    @property
    def scale(self) -> float:
        """The length that the paper's mesh conditions take as 1."""
        return self.radius or self.width / 2

    def area_and_perimeter(self) -> tuple[float, float]:
        if self.radius is not None:
            return self.angle * self.radius**2 / 2, (2 + self.angle) * self.radius
        lengths = np.linalg.norm(self.vertices[self.following] - self.vertices, axis=1)
        return sum(map(_area, self.loops)), float(lengths.sum())


@dataclass(frozen=True, eq=False)
class Box:
    low: Array
    high: Array
    sides = BOX_SIDES
    symmetry = None
    axis_sides = ()

    @property
    def width(self) -> float:
        return float((self.high - self.low).max())


@dataclass(frozen=True)
class MeshFile:
    path: Path
    facets: Path | None = None
    symmetry: str | None = None


def sector(degrees: float = 270, radius: float = 1) -> Outline:
    """The sector 0 < r < radius, 0 < theta < degrees.

    Args:
        degrees: The angle at the origin; 360 gives a slit disc.
        radius: The radius.

    Returns:
        A domain with the sides `start` (theta = 0), `arc` and `end`.

    Example:
        >>> ff.sector(270).sides
        ('start', 'arc', 'end')
    """
    angle = math.radians(_checks.number("degrees", degrees, least=_SHARPEST_DEGREES, most=360))
    radius = _checks.number("radius", radius, least=_SMALLEST, most=_LARGEST)
    end = np.array([math.cos(angle), math.sin(angle)])
    end[np.abs(end) < _TRIG_ROUNDING] = 0
    return Outline(
        (radius * np.array([(0, 0), (1, 0), end]),), ("start", "arc", "end"), radius, angle
    )


def lshape() -> Outline:
    """The square (-1, 1)^2 minus [0, 1] x [-1, 0], with a re-entrant corner at the origin.

    Returns:
        A domain with the sides `start` (theta = 0), `outer` and `end` (theta = 270 degrees).

    Example:
        >>> ff.lshape().sides
        ('start', 'outer', 'end')
    """
    vertices = np.array([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)], float)
    return Outline((vertices,), ("start", *["outer"] * 4, "end"))


def _extent(first: Numbers, last: Numbers, dimension: int) -> tuple[Array, Array]:
    low, high = (
        _checks.numbers("min", first, [dimension]),
        _checks.numbers("max", last, [dimension]),
    )
    if np.any(high <= low):
        raise InputError("max: must be above min in every coordinate")
    _check_size("max", np.array([low, high]))
    if np.min(high - low) < _NARROWEST * np.max(high - low):
        raise InputError("max: the shape is too thin; the limit is 1e-7 of its length")
    return low, high


def _check_size(key: str, points: Array) -> None:
    size, distance = np.ptp(points, axis=0).max(), np.abs(points).max()
    if not _SMALLEST < size < _LARGEST:
        raise InputError(
            f"{key}: the size {size:g} is past the limits 1e-30 and 1e30; change units"
        )
    if size < _SIZE_OVER_DISTANCE * distance:
        raise InputError(f"{key}: the shape is too small for its distance from 0; move it nearer")


def rectangle(min: Numbers, max: Numbers, *, symmetry: str | None = None) -> Outline:
    """The rectangle between two corners.

    Args:
        min: The lower left corner, [x, y].
        max: The upper right corner.
        symmetry: "cylindrical" revolves it about the y axis.

    Returns:
        A domain with the sides `left`, `right`, `bottom` and `top`.

    Example:
        >>> ff.rectangle([0, 0], [2, 1]).sides
        ('bottom', 'right', 'top', 'left')
    """
    (x0, y0), (x1, y1) = _extent(min, max, 2)
    vertices = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])
    return Outline(
        (vertices,), ("bottom", "right", "top", "left"), symmetry=checked_symmetry(symmetry, 2)
    )


def box(min: Numbers, max: Numbers) -> Box:
    """The box between two corners.

    Args:
        min: The corner with the smallest coordinates, [x, y, z].
        max: The opposite corner.

    Returns:
        A domain with the sides `left`, `right` (x), `front`, `back` (y), `bottom` and `top` (z).

    Example:
        >>> ff.box([0, 0, 0], [2, 1, 1]).sides
        ('left', 'right', 'front', 'back', 'bottom', 'top')
    """
    return Box(*_extent(min, max, 3))


def mesh_file(
    path: PathLike, facets: PathLike | None = None, *, symmetry: str | None = None
) -> MeshFile:
    """A mesh in a Gmsh, XDMF, MED or VTU file, which is read when the problem is solved.

    Args:
        path: The .msh, .xdmf, .med or .vtu file.
        facets: A second file whose tagged facets are the sides. Its points may be numbered
            differently.
        symmetry: "cylindrical" revolves a 2D mesh about the y axis. A 1D mesh may be "spherical".

    Returns:
        A domain whose sides and regions go by the names or numbers of their groups or tags.

    Example:
        >>> domain = ff.mesh_file("part.msh")
        >>> problem = ff.Problem(domain, alpha=0.5, boundary={"default": ff.Dirichlet(1)})
        >>> ff.mesh_file("mesh.xdmf", facets="facets.xdmf").facets.name
        'facets.xdmf'
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"file: must be the path of a mesh file, not {_checks.shown(path)}")
    if not isinstance(facets, str | os.PathLike | None):
        raise InputError(f"facets: must be the path of a mesh file, not {_checks.shown(facets)}")
    return MeshFile(
        Path(path).absolute(),
        None if facets is None else Path(facets).absolute(),
        checked_symmetry(symmetry),
    )


def polygon(
    vertices: Coordinates,
    sides: Sequence[str] | None = None,
    holes: Sequence[Coordinates] = (),
) -> Outline:
    """A simple polygon, minus its holes.

    Args:
        vertices: The points [x, y], in either direction along the boundary.
        sides: A name for the edge from each vertex to the next; `outer` if not given. Edges may
            share a name.
        holes: The vertices of each hole.

    Returns:
        A domain with those sides, and `hole1`, `hole2`, ...

    Example:
        >>> hole = [[1, 1], [2, 1], [1, 2]]
        >>> ff.polygon([[0, 0], [5, 0], [0, 5]], ["inlet", "wall", "wall"], [hole]).sides
        ('inlet', 'wall', 'hole1')
    """
    if not _checks.is_list(holes):
        raise InputError("holes: must be a list of lists of vertices")
    rings = [_ring("vertices", vertices, sides, "outer", +1)]
    rings += [_ring("holes", hole, None, f"hole{i}", -1) for i, hole in enumerate(holes, 1)]
    outline = Outline(tuple(r for r, _ in rings), tuple(n for _, names in rings for n in names))
    _limits.enforce("vertices", len(outline.names), "vertices", "simplify the polygon")
    _check_simple(outline)
    return outline


def _area(loop: Array) -> float:
    x, y = (loop - loop[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def _ring(
    key: str, given: Coordinates, sides: Sequence[str] | None, name: str, turn: int
) -> tuple[Array, list[str]]:
    given = _checks.listed(given)
    if not _checks.is_list(given) or len(given) < 3:
        raise InputError(f"{key}: a polygon needs a list of three or more vertices [x, y]")
    points = np.array([_checks.numbers(key, point, [2]) for point in given])
    _check_size(key, points)
    lengths = np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1)
    real = lengths > _REPEATED_VERTEX * lengths.max()  # a repeated vertex makes no edge
    if sides is None:
        sides = [name] * len(points)
    if not _checks.is_list(sides) or not all(isinstance(s, str) and s.strip() for s in sides):
        raise InputError(f"sides: must be a list of names, not {_checks.shown(sides)}")
    if len(sides) not in (len(points), real.sum()):
        raise InputError(f"sides: has {len(sides)} names for {real.sum()} edges; give one for each")
    names = [s for s, kept in zip(sides, real) if kept or len(sides) < len(points)]
    points = points[real]
    if _area(points) * turn < 0:
        return np.roll(points[::-1], 1, axis=0), names[::-1]
    return points, names


def _check_simple(outline: Outline) -> None:
    import shapely

    origin = outline.vertices[0]
    loops = [(loop - origin) / outline.scale for loop in outline.loops]
    if len(loops[0]) < 3 or not shapely.LinearRing(loops[0]).is_simple:
        raise InputError(
            "vertices: the polygon is not simple: its edges cross or touch; list the vertices in "
            "order along the boundary"
        )
    if min(map(len, loops)) < 3 or not (shape := shapely.Polygon(loops[0], loops[1:])).is_valid:
        raise InputError(
            "holes: each must be a simple polygon inside the domain, and none may cross, overlap "
            "or lie outside another boundary"
        )
    if shapely.minimum_clearance(shape) < _NARROWEST:
        raise InputError(
            f"{'holes' if loops[1:] else 'vertices'}: a vertex touches or nearly touches another "
            "vertex or edge; the limit is 1e-7 of the domain's size, so widen or remove the gap"
        )
