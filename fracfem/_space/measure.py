"""The measure of integration, which UFL's forms and the NumPy quadrature share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import numpy as np
import ufl

from fracfem._types import Array

_HIGHEST_XIAO_GIMBUTAS = 15  # on tetrahedra


def _scheme(kind: str, degree: int) -> basix.QuadratureType:
    # The default rules of low degree on tetrahedra have points on faces, where data may jump.
    if kind == "tetrahedron" and degree <= _HIGHEST_XIAO_GIMBUTAS:
        return basix.QuadratureType.xiao_gimbutas
    return basix.QuadratureType.default


@cache
def rule(kind: str, degree: int) -> tuple[Array, Array]:
    """The points and weights of the quadrature on a reference cell."""
    return basix.make_quadrature(basix.CellType[kind], degree, _scheme(kind, degree))


@dataclass(frozen=True)
class Measure:
    """density(x) dx in cells and density(x) ds on facets; without a density, plain dx and ds.

    The density is a polynomial of `degree` in x[0], x[1], ..., written so that it takes UFL's
    coordinates and NumPy's alike.
    """

    density: Callable[[Any], Any] | None = None
    degree: int = 0

    def dx(self, mesh: Any, degree: int) -> "Weighted":
        """For UFL, at the points of `rule`."""
        scheme = _scheme(mesh.topology.cell_name(), degree).name
        metadata = {"quadrature_degree": degree, "quadrature_rule": scheme}
        return self._weighted(mesh, ufl.Measure("dx", mesh, metadata=metadata))

    def ds(self, mesh: Any, degree: int, cells: Array, facets: Array) -> "Weighted":
        """For UFL, on the facets with these local numbers in these cells, inner ones too."""
        entities = [(1, np.c_[cells, facets].astype(np.int32).ravel())]
        metadata = {"quadrature_degree": degree}
        return self._weighted(mesh, ufl.Measure("ds", mesh, 1, metadata, entities))

    def _weighted(self, mesh: Any, plain: ufl.Measure) -> "Weighted":
        density = self.density(ufl.SpatialCoordinate(mesh)) if self.density else 1
        return Weighted(density, plain)

    def weights(self, plain: Array, coordinates: Callable[[], Array]) -> Array:
        """For NumPy, from the weights of plain dx or ds and the points' coordinates [axis, ...]."""
        return plain * self.density(coordinates()) if self.density else plain


# By symmetry. The densities are the circumference and the surface at the radius x[0].
MEASURES = {
    None: Measure(),
    "cylindrical": Measure(lambda x: 2 * np.pi * x[0], 1),
    "spherical": Measure(lambda x: 4 * np.pi * x[0] ** 2, 2),
}


@dataclass(frozen=True)
class Weighted:
    """Stands where a UFL measure does, so that a form is written `integrand * dx` as ever."""

    density: Any
    plain: ufl.Measure

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return integrand * self.density * self.plain
