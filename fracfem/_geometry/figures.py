"""Checks the polygons and circles that users give, and adds them to a shape."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fracfem import _checks, _limits
from fracfem._errors import InputError
from fracfem._geometry.curves import Circle
from fracfem._geometry.extrusion import ENDS, Extruded
from fracfem._geometry.lengths import LARGEST, NARROWEST, SMALLEST
from fracfem._geometry.outline import Outline, signed_area
from fracfem._geometry.symmetry import check_radii, checked_symmetry
from fracfem._types import Array, Coordinates, Numbers

type Shape = Coordinates | Mapping[str, float | Numbers]  # vertices, or a center and a radius

_SIZE_OVER_DISTANCE = 1e-10  # below this, coordinates keep under six digits of the shape
_REPEATED_VERTEX = 1e-12  # of the longest edge; a shorter edge is only rounding


def completed(
    outline: Outline,
    holes: Sequence[Shape],
    regions: Mapping[str, Shape] | None,
    height: float | None,
    symmetry: str | None,
) -> Outline | Extruded:
    """A bare shape with the options that all plane shapes take."""
    if height is not None and symmetry is not None:
        raise InputError("height: a shape is either extruded or revolved; remove it or symmetry")
    outline = _with_holes(outline, holes)
    named = _checks.mapping("regions", {} if regions is None else regions)
    outline = replace(
        outline,
        regions={name: _region(name, shape, outline) for name, shape in named.items()},
        symmetry=checked_symmetry(symmetry, 2),
    )
    corners = sum(len(r) if isinstance(r, np.ndarray) else 4 for r in outline.regions.values())
    _limits.enforce("vertices", corners, "regions", "simplify them")
    if outline.symmetry:
        check_radii(*outline.box[:, 0])
    _ = outline.plan  # refuses misplaced holes and empty regions
    if height is None:
        return outline
    height = _checks.number("height", height, above=0, most=LARGEST)
    if not NARROWEST <= height / outline.width <= 1 / NARROWEST:
        raise InputError("height: must be between 1e-7 and 1e7 times the shape's width")
    if taken := {*ENDS} & {*outline.sides}:
        raise InputError(f"sides: with a height, {min(taken)!r} names an end face; rename the side")
    return Extruded(outline, height)


def _with_holes(outline: Outline, holes: Sequence[Shape]) -> Outline:
    if not _checks.is_list(holes):
        raise InputError(
            "holes: must be a list, of lists of vertices or of circles { center, radius }"
        )
    shapes = tuple(_shape("holes", hole, outline, -1) for hole in holes)
    loops = {f"hole{i}": s for i, s in enumerate(shapes, 1) if not isinstance(s, Circle)}
    names = outline.names + tuple(name for name, loop in loops.items() for _ in loop)
    outline = replace(outline, loops=(*outline.loops, *loops.values()), names=names, holes=shapes)
    count = len(names) + 4 * (len(shapes) - len(loops))
    _limits.enforce("vertices", count, "vertices", "simplify the polygon")
    if loops and not (outline.disc or outline.radius):
        check_simple(outline)
    return outline


def _region(name: object, given: Shape, outline: Outline) -> Array | Circle:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"regions: a name must be plain text, not {_checks.shown(name)}")
    if name.strip().casefold() == "default":
        raise InputError("regions: 'default' is the rest of the domain; choose another name")
    return _shape(f"regions.{name}", given, outline, +1)


def _shape(key: str, given: Shape, outline: Outline, turn: int) -> Array | Circle:
    import shapely

    if isinstance(given, Mapping):
        table = _checks.table(key, given, ("center", "radius"), ("center", "radius"))
        circle = checked_circle(f"{key}: ", table["center"], table["radius"])
        if circle.radius < NARROWEST * outline.width:
            raise InputError(f"{key}: the radius must be at least 1e-7 of the domain's size")
        return circle
    loop = checked_loop(key, given, None, key, turn)[0]
    if len(loop) < 3 or not shapely.LinearRing(loop - loop[0]).is_simple:
        raise InputError(
            f"{key}: must be a simple polygon, whose edges do not cross or touch; list the "
            "vertices in order along its boundary"
        )
    if turn < 0 and shapely.minimum_clearance(shapely.Polygon(loop)) < NARROWEST * outline.scale:
        raise InputError(
            f"{key}: a vertex touches or nearly touches another vertex or edge; the limit is "
            "1e-7 of the domain's size, so widen or remove the gap"
        )
    return loop


def checked_circle(prefix: str, center: Numbers, radius: float) -> Circle:
    circle = Circle(
        complex(*_checks.numbers(f"{prefix}center", center, [2])),
        _checks.number(f"{prefix}radius", radius, above=0),
    )
    check_extent(f"{prefix}radius", circle.box)
    return circle


def check_extent(key: str, points: Array) -> None:
    size, distance = np.ptp(points, axis=0).max(), np.abs(points).max()
    if not SMALLEST < size < LARGEST:
        raise InputError(
            f"{key}: the size {size:g} is past the limits 1e-30 and 1e30; change units"
        )
    if size < _SIZE_OVER_DISTANCE * distance:
        raise InputError(f"{key}: the shape is too small for its distance from 0; move it nearer")


def checked_loop(
    key: str, given: Coordinates, sides: Sequence[str] | None, name: str, turn: int
) -> tuple[Array, list[str]]:
    given = _checks.listed(given)
    if not _checks.is_list(given) or len(given) < 3:
        raise InputError(f"{key}: a polygon needs a list of three or more vertices [x, y]")
    points = np.array([_checks.numbers(key, point, [2]) for point in given])
    check_extent(key, points)
    lengths = np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1)
    real = lengths > _REPEATED_VERTEX * lengths.max()  # a repeated vertex makes no edge
    if sides is None:
        sides = [name] * len(points)
    if not _checks.is_list(sides) or not all(isinstance(s, str) and s.strip() for s in sides):
        raise InputError(f"sides: must be a list of names, not {_checks.shown(sides)}")
    if len(sides) not in (len(points), real.sum()):
        raise InputError(f"sides: has {len(sides)} names for {real.sum()} edges; give one for each")
    if any(s.startswith("\0") for s in sides):  # such names are kept for our own groups
        raise InputError("sides: a name must be plain text, and not start with a null character")
    names = [s for s, kept in zip(sides, real) if kept or len(sides) < len(points)]
    points = points[real]
    if signed_area(points) * turn < 0:
        return np.roll(points[::-1], 1, axis=0), names[::-1]
    return points, names


def check_simple(outline: Outline) -> None:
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
    if shapely.minimum_clearance(shape) < NARROWEST:
        raise InputError(
            f"{'holes' if loops[1:] else 'vertices'}: a vertex touches or nearly touches another "
            "vertex or edge; the limit is 1e-7 of the domain's size, so widen or remove the gap"
        )
