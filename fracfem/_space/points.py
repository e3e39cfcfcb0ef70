"""Blocks of points in cells or on facets, with their geometry and quadrature weights.

Data are evaluated at these points by NumPy, so that users' expressions never reach a compiler.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from fracfem._geometry import reference
from fracfem._space.grid import Grid
from fracfem._space.measure import rule
from fracfem._types import Array

_BLOCK = 50_000  # points; their arrays then stay in the processor's cache
_INSIDE = 1e-3  # of the way to the centre: near a corner, but not on a jump that passes through it
_CORNER_WEIGHT = 1 / 50  # of the cell: enough to show a jump, and the other weights stay positive
_ON_FACET, _ON_AXIS = 1e-12, 1e-12  # smaller shape functions, and angles, are rounding


def inner_corners(kind: str, inside: float = _INSIDE) -> Array:
    corners = reference.vertices(kind)
    return corners + inside * (corners.mean(axis=0) - corners)


@cache
def rule_with_corners(kind: str, degree: int) -> tuple[Array, Array]:
    """A rule of that degree that also looks into the corners, past which a jump could slip."""
    points, _ = rule(kind, 2 * degree)
    corners = inner_corners(kind)
    points = np.r_[points, corners]
    table = reference.shape_functions(kind, degree, points)
    exact_points, weights = rule(kind, degree)
    moments = weights @ reference.shape_functions(kind, degree, exact_points)
    outer = np.full(len(corners), _CORNER_WEIGHT * weights.sum())
    inner = np.linalg.lstsq(table[: -len(outer)].T, moments - outer @ table[-len(outer) :])[0]
    return points, np.r_[inner, outer]


def _determinant(m: Array) -> Array:
    if len(m) < 3:
        return m[0, 0] if len(m) == 1 else m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    return (m[0] * np.cross(m[1], m[2], axis=0)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Points:
    """Arrays over the points have the shape [..., cell, point]; a cell may come up often."""

    grid: Grid
    cells: Array
    local: Array  # reference coordinates [point, axis], or [cell, point, axis]
    rule_weights: Array | float = 1.0
    tangents: Array | None = None  # [cell, tangent, axis] of the reference simplex, if any

    def __getitem__(self, chosen: Array) -> "Points":
        """Those in some of the cells."""
        local = self.local if self.local.ndim == 2 else self.local[chosen]
        tangents = None if self.tangents is None else self.tangents[chosen]
        return Points(self.grid, self.cells[chosen], local, self.rule_weights, tangents)

    def table(self, element: Any, derivatives: int = 0) -> Array:
        """Basis functions, or their derivatives, as [derivative, (cell,) point, function]."""
        flat = np.ascontiguousarray(self.local.reshape(-1, self.local.shape[-1]))
        table = element.tabulate(derivatives, flat)[derivatives:, :, :, 0]
        if self.on_facets and not derivatives:  # a huge Robin coefficient would show the rounding
            table[np.abs(table) < _ON_FACET] = 0
        return table.reshape(len(table), *self.local.shape[:-1], element.dim)

    @staticmethod
    def combine(table: Array, coefficients: Array) -> Array:
        """Values [..., cell, point] from one derivative's table and [..., cell, function]."""
        if table.ndim == 2:
            return coefficients @ table.T
        return (table @ coefficients[..., None])[..., 0]

    @staticmethod
    def project(table: Array, values: Array) -> Array:
        """The transpose of `combine`."""
        return values @ table if table.ndim == 2 else np.einsum("cpf,...cp->...cf", table, values)

    @cached_property
    def _nodes(self) -> Array:
        return self.grid.nodes(self.cells)[:, :, : self._shape_element.dim]

    @cached_property
    def _shape_element(self) -> Any:
        """Most cells of a curved mesh are straight, and need only their vertices."""
        straight = self.grid.straight[self.cells].all()
        return reference.element(self.grid.kind, 1) if straight else self.grid.element

    @cached_property
    def _offsets(self) -> Array:
        # Differences keep tiny cells exact far from the origin.
        return self._nodes - self._nodes[:, :, :1]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), self.local.shape[-2]

    @cached_property
    def x(self) -> Array:
        """Coordinates [axis, cell * point], with three axes."""
        x = np.full((3, *self.shape), self.grid.height)
        inside = self.combine(self.table(self._shape_element)[0], self._offsets)
        np.add(self._nodes[:, :, :1], inside, out=x[: self.grid.dimension])
        return x.reshape(3, -1)

    @cached_property
    def x_on_facets(self) -> Array:
        """`x`, without the rounding that would put a point across a line such as x = 1."""
        table = np.broadcast_to(
            self.table(self._shape_element)[0], (*self.shape, self._shape_element.dim)
        )
        table = np.where(np.abs(table) < _ON_FACET, 0, table)
        nearest = np.take_along_axis(self._nodes, table.argmax(axis=2)[None], axis=2)
        x = np.full((3, *self.shape), self.grid.height)
        offsets = self._nodes[:, :, None] - nearest[..., None]
        x[: len(nearest)] = nearest + (table * offsets).sum(axis=3)
        # On the positive x axis theta is 0 or 2 pi; the sign of zero says which side we are on.
        if self.grid.dimension > 1:
            side = np.copysign(0.0, self._nodes[1].mean(axis=1, keepdims=True))
            x[1] = np.where(np.abs(x[1]) <= _ON_AXIS * x[0], side, x[1])
        return x.reshape(3, -1)

    @property
    def on_facets(self) -> bool:
        return self.tangents is not None and self.tangents.shape[1] < self.grid.dimension

    @cached_property
    def jacobian(self) -> Array:
        """[axis, reference axis, cell, point], with one point if the cells are affine."""
        if self._shape_element.dim == self.grid.dimension + 1:
            return np.moveaxis(self._offsets[:, :, 1:], 2, 1)[..., None]
        tables = self.table(self._shape_element, 1)
        return np.stack([self.combine(table, self._offsets) for table in tables], axis=1)

    @cached_property
    def inverse(self) -> Array:
        """[reference axis, axis, cell, point]."""
        j = self.jacobian
        if len(j) == 1:
            return 1 / j
        if len(j) == 2:
            return np.array([[j[1, 1], -j[0, 1]], [-j[1, 0], j[0, 0]]]) / _determinant(j)
        rows = [np.cross(j[:, i - 2], j[:, i - 1], axis=0) for i in range(3)]
        return np.array(rows) / _determinant(j)

    @cached_property
    def weights(self) -> Array:
        j = self.jacobian
        if self.tangents is not None:
            j = np.einsum("arcp,ctr->atcp", j, self.tangents)
        if self.on_facets and len(j) == 1:  # a facet is a point
            size = np.ones(self.shape)
        elif self.on_facets:
            size = np.linalg.norm(
                j[:, 0] if len(j) == 2 else np.cross(j[:, 0], j[:, 1], axis=0), axis=0
            )
        else:
            size = np.abs(_determinant(j))
        plain = size * self.rule_weights
        return self.grid.measure.weights(plain, lambda: self.x.reshape(3, *self.shape))

    @cached_property
    def thickness(self) -> Array:
        """About the least width of the cell or simplex around each point."""
        width = 1 / np.sqrt((self.inverse**2).sum(axis=(0, 1)))
        if self.tangents is not None:
            width = width * np.abs(self.tangents).max(axis=(1, 2), initial=0)[:, None]
        return np.broadcast_to(width, self.shape)

    @cached_property
    def normals(self) -> Array:
        """Outward unit normals [axis, cell, point] of points on facets."""
        assert self.tangents is not None
        t = self.tangents
        if t.shape[2] == 3:
            normal = np.cross(t[:, 0], t[:, 1])
        else:
            normal = t[:, 0, ::-1] * [1, -1] if t.shape[2] == 2 else np.ones((len(t), 1))
        outward = self.local[:, 0] - reference.vertices(self.grid.kind).mean(axis=0)
        normal = normal * np.sign((normal * outward).sum(axis=1, keepdims=True))
        normal = np.einsum("racp,cr->acp", self.inverse, normal)
        return normal / np.linalg.norm(normal, axis=0)

    def gradient(self, tables: Array, coefficients: Array) -> Array:
        """Gradients [axis, cell, point] from the tables of derivatives and [cell, function]."""
        coefficients = coefficients - coefficients[:, :1]
        slopes = np.array([self.combine(table, coefficients) for table in tables])
        return (self.inverse * slopes[:, None]).sum(axis=0)

    def project_gradient(self, tables: Array, vectors: Array) -> Array:
        """The transpose of `gradient`."""
        slopes = (self.inverse * vectors).sum(axis=1)
        return np.sum([self.project(table, slope) for table, slope in zip(tables, slopes)], axis=0)


def at_points(
    grid: Grid, cells: Array, local: Array, weights: Array | float = 1.0
) -> Iterator[Points]:
    """The same reference points in each of the cells."""
    step = max(1, _BLOCK // len(local))
    for start in range(0, len(cells), step):
        yield Points(grid, cells[start : start + step], local, weights)


def in_cells(grid: Grid, cells: Array, degree: int) -> Iterator[Points]:
    return at_points(grid, cells, *rule(grid.kind, degree))


def in_simplices(
    grid: Grid, cells: Array, corners: Array, degree: int, sample_corners: bool = False
) -> Iterator[Points]:
    """Quadrature on simplices `corners[simplex, corner, axis]` within the reference cells."""
    points, weights = np.empty((1, 0)), np.ones(1)  # on a point
    if kind := reference.SIMPLEX.get(corners.shape[1] - 1):
        points, weights = (rule_with_corners if sample_corners else rule)(kind, degree)
    step = max(1, _BLOCK // 4 // len(points))
    for start in range(0, len(cells), step):
        own = corners[start : start + step]
        tangents = own[:, 1:] - own[:, :1]
        yield Points(
            grid, cells[start : start + step], own[:, :1] + points @ tangents, weights, tangents
        )
