"""The built-in domains, described and checked but not yet meshed."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracfem import _checks, _limits
from fracfem._errors import InputError
from fracfem._geometry import figures
from fracfem._geometry.extrusion import Extruded
from fracfem._geometry.figures import Shape
from fracfem._geometry.lengths import LARGEST, NARROWEST, SMALLEST
from fracfem._geometry.outline import Outline as Outline  # noqa: PLC0414
from fracfem._geometry.symmetry import checked_symmetry
from fracfem._types import Array, Coordinates, Numbers, PathLike

BOX_SIDES = ("left", "right", "front", "back", "bottom", "top")

_SHARPEST_DEGREES = 0.01  # a sharper sector has only slivers for cells
_TRIG_ROUNDING = 1e-15  # the sine or cosine that should be 0 at a multiple of 90 degrees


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


def sector(
    degrees: float = 270,
    radius: float = 1,
    *,
    holes: Sequence[Shape] = (),
    regions: Mapping[str, Shape] | None = None,
    height: float | None = None,
    symmetry: str | None = None,
) -> Outline | Extruded:
    """The sector 0 < r < radius, 0 < theta < degrees.

    Args:
        degrees: The angle at the origin; 360 gives a slit disc.
        radius: The radius.
        holes: Each a list of vertices, or a circle `{"center": [x, y], "radius": r}`. Their sides
            are `hole1`, `hole2`, ...
        regions: Named polygons or circles, which the mesh follows. The first holds where they
            overlap, and the rest is `default`.
        height: Extrudes the shape from z = 0, which adds the sides `base` and `lid`.
        symmetry: "cylindrical" revolves it about the y axis.

    Returns:
        A domain with the sides `start` (theta = 0), `arc` and `end`.

    Example:
        >>> ff.sector(270).sides
        ('start', 'arc', 'end')
    """
    angle = math.radians(_checks.number("degrees", degrees, least=_SHARPEST_DEGREES, most=360))
    radius = _checks.number("radius", radius, least=SMALLEST, most=LARGEST)
    end = np.array([math.cos(angle), math.sin(angle)])
    end[np.abs(end) < _TRIG_ROUNDING] = 0
    vertices = radius * np.array([(0, 0), (1, 0), end])
    outline = Outline((vertices,), ("start", "arc", "end"), radius, angle)
    return figures.completed(outline, holes, regions, height, symmetry)


def disc(
    radius: float = 1,
    center: Numbers = (0, 0),
    *,
    holes: Sequence[Shape] = (),
    regions: Mapping[str, Shape] | None = None,
    height: float | None = None,
    symmetry: str | None = None,
) -> Outline | Extruded:
    """A disc.

    Args:
        radius: The radius.
        center: The centre, [x, y].
        holes: Each a list of vertices, or a circle `{"center": [x, y], "radius": r}`. Their sides
            are `hole1`, `hole2`, ...
        regions: Named polygons or circles, which the mesh follows. The first holds where they
            overlap, and the rest is `default`.
        height: Extrudes the shape from z = 0, which adds the sides `base` and `lid`.
        symmetry: "cylindrical" revolves it about the y axis.

    Returns:
        A domain with the side `outer`.

    Example:
        >>> ff.disc(2, holes=[{"center": [0, 0], "radius": 0.1}]).sides
        ('outer', 'hole1')
    """
    outline = Outline((), (), disc=figures.checked_circle("", center, radius))
    return figures.completed(outline, holes, regions, height, symmetry)


def lshape(
    *,
    holes: Sequence[Shape] = (),
    regions: Mapping[str, Shape] | None = None,
    height: float | None = None,
    symmetry: str | None = None,
) -> Outline | Extruded:
    """The square (-1, 1)^2 minus [0, 1] x [-1, 0], with a re-entrant corner at the origin.

    Args:
        holes: Each a list of vertices, or a circle `{"center": [x, y], "radius": r}`. Their sides
            are `hole1`, `hole2`, ...
        regions: Named polygons or circles, which the mesh follows. The first holds where they
            overlap, and the rest is `default`.
        height: Extrudes the shape from z = 0, which adds the sides `base` and `lid`.
        symmetry: "cylindrical" revolves it about the y axis.

    Returns:
        A domain with the sides `start` (theta = 0), `outer` and `end` (theta = 270 degrees).

    Example:
        >>> ff.lshape().sides
        ('start', 'outer', 'end')
    """
    vertices = np.array([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)], float)
    outline = Outline((vertices,), ("start", *["outer"] * 4, "end"))
    return figures.completed(outline, holes, regions, height, symmetry)


def _extent(first: Numbers, last: Numbers, dimension: int) -> tuple[Array, Array]:
    low, high = (
        _checks.numbers("min", first, [dimension]),
        _checks.numbers("max", last, [dimension]),
    )
    if np.any(high <= low):
        raise InputError("max: must be above min in every coordinate")
    figures.check_extent("max", np.array([low, high]))
    if np.min(high - low) < NARROWEST * np.max(high - low):
        raise InputError("max: the shape is too thin; the limit is 1e-7 of its length")
    return low, high


def rectangle(
    min: Numbers,
    max: Numbers,
    *,
    holes: Sequence[Shape] = (),
    regions: Mapping[str, Shape] | None = None,
    height: float | None = None,
    symmetry: str | None = None,
) -> Outline | Extruded:
    """The rectangle between two corners.

    Args:
        min: The lower left corner, [x, y].
        max: The upper right corner.
        holes: Each a list of vertices, or a circle `{"center": [x, y], "radius": r}`. Their sides
            are `hole1`, `hole2`, ...
        regions: Named polygons or circles, which the mesh follows. The first holds where they
            overlap, and the rest is `default`.
        height: Extrudes the shape from z = 0, which adds the sides `base` and `lid`.
        symmetry: "cylindrical" revolves it about the y axis.

    Returns:
        A domain with the sides `left`, `right`, `bottom` and `top`.

    Example:
        >>> ff.rectangle([0, 0], [2, 1]).sides
        ('bottom', 'right', 'top', 'left')
    """
    (x0, y0), (x1, y1) = _extent(min, max, 2)
    vertices = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])
    outline = Outline((vertices,), ("bottom", "right", "top", "left"))
    return figures.completed(outline, holes, regions, height, symmetry)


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
    holes: Sequence[Shape] = (),
    *,
    regions: Mapping[str, Shape] | None = None,
    height: float | None = None,
    symmetry: str | None = None,
) -> Outline | Extruded:
    """A simple polygon, minus its holes.

    Args:
        vertices: The points [x, y], in either direction along the boundary.
        sides: A name for the edge from each vertex to the next; `outer` if not given. Edges may
            share a name.
        holes: Each a list of vertices, or a circle `{"center": [x, y], "radius": r}`. Their sides
            are `hole1`, `hole2`, ...
        regions: Named polygons or circles, which the mesh follows. The first holds where they
            overlap, and the rest is `default`.
        height: Extrudes the shape from z = 0, which adds the sides `base` and `lid`.
        symmetry: "cylindrical" revolves it about the y axis.

    Returns:
        A domain with those sides, and `hole1`, `hole2`, ...

    Example:
        >>> hole = [[1, 1], [2, 1], [1, 2]]
        >>> ff.polygon([[0, 0], [5, 0], [0, 5]], ["inlet", "wall", "wall"], [hole]).sides
        ('inlet', 'wall', 'hole1')
    """
    loop, names = figures.checked_loop("vertices", vertices, sides, "outer", +1)
    _limits.enforce("vertices", len(names), "vertices", "simplify the polygon")
    outline = Outline((loop,), tuple(names))
    figures.check_simple(outline)
    return figures.completed(outline, holes, regions, height, symmetry)
