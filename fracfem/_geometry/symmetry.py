"""Cylindrical and spherical symmetry, under which x >= 0 is the radius."""

from dataclasses import replace

import numpy as np

from fracfem import _checks
from fracfem._errors import InputError
from fracfem._geometry.cells import EXTERIOR, Cells, Names
from fracfem._types import Array

AXIS = "\0axis"  # takes the place of EXTERIOR in the labels of facets at x = 0
ON_AXIS = 1e-13  # of the largest radius; a CAD kernel leaves such rounding at x = 0


def checked_symmetry(symmetry: object, dimension: int | None = None) -> str | None:
    """The symmetry's name. A mesh file's dimension is not known until it is read."""
    if symmetry is None:
        return None
    symmetry = _checks.choice("symmetry", symmetry, ("cylindrical", "spherical"))
    if dimension == 3:
        raise InputError("symmetry: a 3D domain has none; give its section in 2D, with x >= 0")
    if dimension == 2 and symmetry == "spherical":
        raise InputError(
            'symmetry: "spherical" is for an interval; a 2D section is revolved by "cylindrical"'
        )
    return symmetry


def check_radii(least: float, greatest: float) -> None:
    if least < -ON_AXIS * abs(greatest):
        raise InputError(
            f"symmetry: x is the radius, and must not be negative, but the domain reaches "
            f"x = {least:.6g}; give only the part with x >= 0"
        )


def with_axis(labels: Array, sides: Names, on_axis: Array) -> tuple[Array, Names]:
    """New labels, of which some may be unused, for facets of which these lie on the axis."""
    marked = tuple(names - {EXTERIOR} | {AXIS} for names in sides)
    return np.where(on_axis & (labels > 0), labels + len(sides), labels), sides + marked


def revolved(mesh: Cells, symmetry: str | None) -> Cells:
    """The mesh as the section of a body with that symmetry."""
    if checked_symmetry(symmetry, mesh.dimension) is None:
        return mesh
    radii = mesh.points[:, 0]
    check_radii(radii.min(), radii.max())
    on_axis = (radii <= ON_AXIS * radii.max())[mesh.facet_vertices()]
    labels, sides = with_axis(mesh.labels, mesh.sides, on_axis.all(axis=2))
    used = np.union1d([0], labels)
    labels = np.searchsorted(used, labels).astype(np.int32)
    return replace(mesh, labels=labels, sides=tuple(sides[i] for i in used), symmetry=symmetry)
