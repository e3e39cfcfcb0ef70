"""Evaluates a datum at blocks of points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from fracfem._data.datum import Datum, coordinates, real_values
from fracfem._data.regional import RegionalDatum
from fracfem._data.separate import steady_parts
from fracfem._data.tree import Node
from fracfem._errors import InputError
from fracfem._parallel import together
from fracfem._space.grid import Grid
from fracfem._space.jit import compiled
from fracfem._space.points import Points, rule
from fracfem._space.regions import by_owner, zone_owners
from fracfem._space.space import Space
from fracfem._types import Array

type InTime = Callable[[float], Array]

# Of a cell's thickness. Central differences then err by about its square, 1e-8, if the cell
# resolves the datum, and lose four digits to rounding.
_DIFFERENCE_STEP = 1e-4
_EXTRA_DEGREE = 2  # above the elements', so that projecting a UFL datum adds a higher-order error
_MAX_CACHED_NUMBERS = 4_000_000  # for each mesh and rank, which is 32 MB


@dataclass
class _SteadyCache:
    """Values of an expression's `steady_parts`, by block of points.

    A sweep over alpha compares each solution with the same g(x) on the same mesh, and special
    functions can make g cost more than the solve. Once the cache is full it takes nothing new,
    since blocks come in a cycle and each would be dropped before its next use.
    """

    parts: dict[str, Node]
    blocks: dict[tuple[bytes, bytes], dict[str, Array]] = field(default_factory=dict)
    numbers: int = 0

    def values(self, points: Points) -> dict[str, Array]:
        key = points.cells.tobytes(), points.local.tobytes()
        if key in self.blocks:
            return self.blocks[key]
        values = _evaluated(self.parts, points.x)
        numbers = points.cells.size + points.local.size + sum(v.size for v in values.values())
        if self.numbers + numbers <= _MAX_CACHED_NUMBERS:
            self.blocks[key] = values
            self.numbers += numbers
        return values


_caches: WeakKeyDictionary[Grid, _SteadyCache] = WeakKeyDictionary()


def _steady_cache(grid: Grid, parts: dict[str, Node]) -> _SteadyCache:
    """A mesh keeps the cache of its latest parts, which is freed with the mesh."""
    if grid not in _caches or _caches[grid].parts != parts:
        _caches[grid] = _SteadyCache(parts)
    return _caches[grid]


def _evaluated(parts: dict[str, Node], x: Array) -> dict[str, Array]:
    lookup = coordinates(x, 0.0)
    return {name: part.evaluate(lookup) for name, part in parts.items()}


class Sampler:
    """Making one is collective; using it is not."""

    def __init__(self, grid: Grid, datum: Datum, degree: int) -> None:
        self.datum = datum
        self.constant = datum.constant
        self._cellwise = _cellwise(grid, datum, degree + _EXTRA_DEGREE) if datum.on_mesh else None
        self._outer: Node | None = None
        self._parts: dict[str, Node] = {}
        if isinstance(datum.source, Node):
            self._outer, self._parts = steady_parts(datum.source)

    def __call__(self, points: Points, t: float = 0.0, facets: bool = False) -> Array:
        if self.constant is not None:
            return np.full(points.shape, self.constant)
        if self._cellwise is not None:
            element, coefficients = self._cellwise
            values = points.combine(points.table(element)[0], coefficients[points.cells])
            return self.datum.checked(values.ravel(), points.x).reshape(points.shape)
        x = points.x_on_facets if facets or points.on_facets else points.x
        return self.datum(x, t).reshape(points.shape)

    def gradient(self, points: Points, t: float = 0.0) -> Array:
        """[axis, cell, point], by central differences that stay well inside the cell."""
        return self.gradient_in_time(points)(t)

    def values_in_time(self, points: Points) -> InTime:
        """The values at points inside cells as a function of t, which is cheap to call again."""
        if self._cellwise is not None:
            values = self(points)
            return lambda t: values
        steady = _steady_cache(points.grid, self._parts).values(points) if self._parts else {}
        at_points = self._in_time(points.x, steady)
        return lambda t: at_points(t).reshape(points.shape)

    def gradient_in_time(self, points: Points) -> InTime:
        """`gradient` as a function of t, which is cheap to call again."""
        if self._cellwise is not None:
            element, coefficients = self._cellwise
            gradient = points.gradient(points.table(element, 1), coefficients[points.cells])
            return lambda t: gradient
        slopes = [self._derivative(points, axis) for axis in range(points.grid.dimension)]
        return lambda t: np.reshape([slope(t) for slope in slopes], (-1, *points.shape))

    def _derivative(self, points: Points, axis: int) -> InTime:
        """(f(x + step) - f(x - step)) / (2 step) along the axis."""
        resolution = np.spacing(np.abs(points.x[axis]))
        step = np.maximum(_DIFFERENCE_STEP * points.thickness.ravel(), resolution)
        ahead, behind = points.x.copy(), points.x.copy()
        ahead[axis] += step
        behind[axis] -= step
        distance = ahead[axis] - behind[axis]  # 2 step, as it was rounded
        f_ahead, f_behind = (self._in_time(x, _evaluated(self._parts, x)) for x in (ahead, behind))
        return lambda t: (f_ahead(t) - f_behind(t)) / distance

    def _in_time(self, x: Array, steady: dict[str, Array]) -> InTime:
        """The datum at `x`, given the values there of its `steady_parts`."""
        outer, in_space = self._outer, coordinates(x, 0.0)
        if outer is None:
            return partial(self.datum, x)

        def at(t: float) -> Array:
            known = {**steady, "t": t}
            values = outer.evaluate(lambda name: known[name] if name in known else in_space(name))
            return self.datum.checked(values, x, t)

        return at


class RegionalSampler(Sampler):
    """Hands each region's points to a sampler of its own."""

    def __init__(self, grid: Grid, datum: RegionalDatum, degree: int) -> None:
        self.datum, self.constant = datum, None
        self._owners = zone_owners(datum.key, datum.source, grid)
        self._entries = [Sampler(grid, entry, degree) for entry in datum.source.values()]

    def __call__(self, points: Points, t: float = 0.0, facets: bool = False) -> Array:
        values = np.empty(points.shape)
        for owner, here, part in by_owner(self._owners, points):
            values[here] = self._entries[owner](part, t, facets)
        return values - self.datum.offset

    def gradient(self, points: Points, t: float = 0.0) -> Array:
        raise InputError('projection: "ritz" needs smooth initial data, not a table by region')


def make_sampler(space: Space, datum: Datum) -> Sampler:
    """For a datum that may be given by region."""
    if isinstance(datum, RegionalDatum):
        return RegionalSampler(space.grid, datum, space.degree)
    return Sampler(space.grid, datum, space.degree)


def _cellwise(grid: Grid, datum: Datum, degree: int) -> tuple[Any, Array]:
    """A UFL expression as a polynomial on each cell, by L2 projection in reference coordinates."""
    if any(
        domain.ufl_cargo() is not grid.mesh._cpp_object
        for domain in ufl.domain.extract_domains(datum.source)
    ):
        raise InputError(
            f"{datum.key}: a UFL expression or Function must live on the domain's own mesh; pass "
            "that mesh as the domain, or interpolate onto it"
        )
    functions = ufl.algorithms.extract_coefficients(datum.source)
    constants = ufl.algorithms.analysis.extract_constants(datum.source)
    degree = max([degree, *(f.ufl_element().embedded_superdegree for f in functions)])
    types = {np.dtype(part.dtype) for part in (*functions, *constants)}
    if len(types) > 1:
        raise InputError(f"{datum.key}: its Functions and Constants must all have the same dtype")
    points, weights = rule(grid.kind, 2 * degree)
    expression = compiled(
        grid.comm, dolfinx.fem.Expression, datum.source, points, comm=grid.comm,
        dtype=types.pop() if types else np.float64,
    )  # fmt: skip
    values = expression.eval(grid.mesh, np.arange(grid.count, dtype=np.int32))
    with together(grid.comm):
        values = real_values(datum.key, values.ravel(), values.size)
    element = basix.ufl.element(
        "DG", grid.kind, degree, basix.LagrangeVariant.gll_warped
    ).basix_element
    table = element.tabulate(0, points)[0, :, :, 0]
    weighted = table.T * weights
    projection = np.linalg.solve(weighted @ table, weighted)
    return element, values.reshape(grid.count, len(points)) @ projection.T
