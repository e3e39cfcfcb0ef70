"""Point sources: where they lie, and where they make u infinite."""

import numpy as np

from fracfem._equation import Equation
from fracfem._errors import InputError
from fracfem._geometry.cells import place
from fracfem._space.grid import Grid
from fracfem._types import Array

_SAME_POINT = 1e-13  # of the coordinates


def places(equation: Equation, dimension: int) -> Array:
    """[source, axis]. One on a flat mesh may have come with its z."""
    for source in equation.point_sources:
        if len(source.at) not in (dimension, 3):
            raise InputError(
                f"point_sources.at: must have {dimension} coordinate(s), unlike {place(source.at)}"
            )
    return np.reshape([source.at[:dimension] for source in equation.point_sources], (-1, dimension))


def in_space(equation: Equation, grid: Grid) -> Array:
    """As they were given, but with three axes if any has, so that all of them are checked."""
    points = places(equation, grid.dimension)
    if all(len(source.at) == grid.dimension for source in equation.point_sources):
        return points
    rest = [grid.height] * 3
    return np.array([[*source.at, *rest][:3] for source in equation.point_sources])


def where_infinite(points: Array, symmetry: str | None) -> Array:
    """The sources' places at which u is infinite. In 1D it has only a kink, except at r = 0."""
    if points.shape[1] > 1:
        return points
    return points[points[:, 0] == 0] if symmetry else points[:0]


def singular_places(equation: Equation, grid: Grid) -> Array:
    """`where_infinite`, for the sources whose rate is not 0."""
    active = [bool(source.rate) for source in equation.point_sources]
    return where_infinite(places(equation, grid.dimension)[np.array(active, bool)], grid.symmetry)


def infinite_probes(equation: Equation, grid: Grid, probes: Array) -> Array:
    """A mask of those that lie on a source."""
    found = np.zeros(len(probes), bool)
    for at in singular_places(equation, grid):
        found |= np.abs(probes[:, : len(at)] - at).max(axis=1) <= _SAME_POINT * np.abs(at).max()
    return found
