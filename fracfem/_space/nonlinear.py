"""The terms that depend on u, as load vectors and as their derivatives.

    source:  <f(u), v>        diffusivity:  -<(K(u) - K0) grad u, grad v>        side:  q(u) v ds

K0 is the typical diffusivity that the stiffness matrix holds. NumPy takes the loads at the points
of one fixed quadrature, for all stages of a step at once. The derivatives are `forms` with the
slopes as their coefficients.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from operator import itemgetter

import numpy as np
from scipy.sparse import csr_array

from fracfem._data.datum import Datum
from fracfem._data.laws import Law
from fracfem._data.regional import RegionalDatum
from fracfem._data.tree import constant
from fracfem._equation import Equation
from fracfem._nonlinear import Laws
from fracfem._parallel import largest, summed, together
from fracfem._space import forms
from fracfem._space.assembly import Assembler, Refillable
from fracfem._space.boundary import Side
from fracfem._space.coefficients import Coefficient
from fracfem._space.points import Points, in_cells
from fracfem._space.regions import by_owner, zone_owners
from fracfem._space.sampler import Sampler, make_sampler
from fracfem._space.skipped import passes_feature
from fracfem._space.space import DATA_DEGREE, Space
from fracfem._space.unresolved import unresolved_share
from fracfem._types import Array

_NEGATIVE = 1e-3  # of the largest K; less is the undershoot ahead of a front where K vanishes
_SAMPLED_CELLS = 16  # about so many stand for all, in the search for skipped features
_MANY_POINTS = 0.25  # the share of those that must skip one


class NotFinite(Exception):
    """A law has no value at the u that it was given."""


class _Block:
    """A law at some points. Arrays are [stage, cell, point], for u = level + w."""

    def __init__(self, space: Space, law: Law, points: Points, level: float) -> None:
        self.law, self.points, self._level, self._element = law, points, level, space.element
        self.dofs, self._table = space.dofs[points.cells], points.table(space.element)[0]
        self._x = points.x_on_facets if points.on_facets else points.x
        self._values, self._slopes = law.values_at(self._x), law.slopes_at(self._x)

    def u(self, w: Array) -> Array:
        return self.points.combine(self._table, w[:, self.dofs]) + self._level

    def values(self, times: Array, u: Array) -> Array:
        values = self._values(times, u.reshape(len(u), -1))
        if not np.isfinite(values).all():
            stage, point = np.argwhere(~np.isfinite(values))[0]
            raise NotFinite(
                f"{self.law.key} is not a finite number at u = {u[stage].flat[point]:.6g}"
            )
        return values.reshape(u.shape)

    def slopes(self, t: float, w: Array) -> Array:
        """[cell, point], for one extended vector."""
        return self._slopes(np.array([t]), self.u(w[None]).reshape(1, -1)).reshape(
            self.points.shape
        )

    def load(self, times: Array, w: Array) -> Array:
        """[stage, cell, function]."""
        return self.points.project(self._table, self.values(times, self.u(w)) * self.points.weights)

    def passes_feature(self, t: float, w: Array, negligible: float, stride: int) -> Array:
        """At the first point of every so many cells; see `skipped`."""
        cells = np.flatnonzero(self.points.grid.original[self.points.cells] % stride == 0)
        if not len(cells):
            return np.empty(0, bool)
        table = self._table if self._table.ndim == 2 else self._table[cells]
        u = self.points.combine(table, w[:, self.dofs[cells]])[..., 0] + self._level
        x = self._x.reshape(3, *self.points.shape)[:, cells, 0]
        return passes_feature(self.law, x, t, u, negligible)

    def beyond_tables(self, t: float, w: Array) -> Array:
        return self.law.beyond_tables(self._x, t, self.u(w[None]).ravel())

    @cached_property
    def _derivatives(self) -> Array:
        return self.points.table(self._element, 1)

    def gradients(self, w: Array) -> Array:
        """[axis, stage, cell, point]."""
        local = w[:, self.dofs]
        slopes = (local - local[..., :1])[None] @ self._derivatives.swapaxes(1, 2)[:, None]
        return (self.points.inverse[:, :, None] * slopes[:, None]).sum(axis=0)

    def tested_by_gradients(self, vectors: Array) -> Array:
        """The transpose of `gradients`."""
        slopes = (self.points.inverse[:, :, None] * vectors).sum(axis=1)
        return (slopes @ self._derivatives[:, None]).sum(axis=0)


@dataclass(frozen=True)
class Loads:
    """[stage, unknown]."""

    source: Array | float
    diffusion: Array | float
    sides: dict[int, Array]


class NonlinearTerms:
    """They take the own entries of w = u - level."""

    def __init__(
        self,
        space: Space,
        equation: Equation,
        sides: Sequence[Side],
        typical: Coefficient,
        assembler: Assembler,
        level: float,
    ) -> None:
        self._space, self._typical, self._assembler = space, typical, assembler
        self._equation, self._level = equation, level
        # That of the stiffness matrix, so that K0 cancels exactly.
        self._degree = space.quadrature_degree + DATA_DEGREE
        with together(space.comm):
            self._source = self._in_cells("source", equation.source_laws)
            self._diffusion = self._in_cells("diffusivity", equation.diffusivity_laws)
            self._K0 = [typical.scalar(block.points) for block in self._diffusion]
            self._sides = {
                i: [_Block(space, c.law, p, level) for p in side.facets.blocks(self._degree)]
                for i, (side, c) in enumerate(zip(sides, equation.conditions))
                if c.law
            }
        self.symmetric = not equation.diffusivity_laws  # of the derivative

    def _in_cells(self, key: str, laws: Laws) -> list[_Block]:
        grid = self._space.grid
        return list(self._blocks(key, laws, in_cells(grid, np.arange(grid.count), self._degree)))

    def _blocks(self, key: str, laws: Laws, blocks: Iterable[Points]) -> Iterator[_Block]:
        owners = zone_owners(key, laws or ["default"], self._space.grid)
        if not laws:
            return
        entries = list(laws.values())
        for points in blocks:
            for owner, _, part in by_owner(owners, points):
                if law := entries[owner]:
                    yield _Block(self._space, law, part, self._level)

    def _extended(self, w: Array) -> Array:
        return w if self._space.comm.size == 1 else np.array([*map(self._space.extended, w)])

    def loads(self, times: Array, w: Array) -> Loads:
        """Where K is negative, it counts as 0. Raises NotFinite on all ranks."""
        w = self._extended(w)
        with together(self._space.comm):
            source = [block.load(times, w) for block in self._source]
            diffusion = []
            for block, K0 in zip(self._diffusion, self._K0):
                excess = K0 - np.maximum(block.values(times, block.u(w)), 0)
                flows = block.gradients(w) * (excess * block.points.weights)
                diffusion.append(block.tested_by_gradients(flows))
            sides = {i: [block.load(times, w) for block in own] for i, own in self._sides.items()}

        def added(blocks: list[_Block], parts: list[Array]) -> Array:
            rows = ([(b.dofs, part[i]) for b, part in zip(blocks, parts)] for i in range(len(w)))
            return np.array([self._space.added(row) for row in rows])

        return Loads(
            added(self._source, source) if self._equation.source_laws else 0.0,
            added(self._diffusion, diffusion) if self._equation.diffusivity_laws else 0.0,
            {i: added(self._sides[i], parts) for i, parts in sides.items()},
        )

    def derivatives(self, t: float, w: Array) -> list[csr_array]:
        """Of minus the loads: the source's matrix -<f' u, v>, and the others'."""
        w = self._space.extended(w)
        others = self._other_derivatives(t, w)
        if not self._equation.source_laws:
            return [0 * others, others]
        with together(self._space.comm):
            slopes = [(block.points, -block.slopes(t, w)) for block in self._source]
        return [self._reaction.matrix(slopes), others]

    def _other_derivatives(self, t: float, w: Array) -> csr_array:
        """K(u) grad u has the derivative K grad + K' grad u."""
        times, stiffness, velocity = np.array([t]), [], []
        with together(self._space.comm):
            for block, K0 in zip(self._diffusion, self._K0):
                K = block.values(times, block.u(w[None]))[0]
                stiffness.append((block.points, np.maximum(K, 0) - K0))
                drift = -block.slopes(t, w) * (K > 0) * block.gradients(w[None])[:, 0]
                velocity.append((block.points, np.moveaxis(drift, 0, 2)))
            robin_coefficients = [
                (b.points, -b.slopes(t, w)) for own in self._sides.values() for b in own
            ]
        matrix = self._assembler.on_facets(robin_coefficients)
        if self._equation.diffusivity_laws:  # all three have the same pattern
            matrix.data += self._stiffness.matrix(stiffness).data
            matrix.data += self._advection.matrix(velocity).data
        return matrix

    @cached_property
    def _reaction(self) -> Refillable:
        return self._assembler.refillable(forms.reaction, self._degree, ())

    @cached_property
    def _stiffness(self) -> Refillable:
        return self._assembler.refillable(forms.stiffness, self._degree, ())

    @cached_property
    def _advection(self) -> Refillable:
        shape = (self._space.grid.mesh.geometry.dim,)
        return self._assembler.refillable(forms.advection, self._degree, shape)

    def reaction_rates(self, t: float, w: Array, capacity: Coefficient) -> tuple[float, float]:
        """The largest rates of growth and of decay, f' / C and -f' / C, or 0."""
        w = self._space.extended(w)
        with together(self._space.comm):
            rates = [b.slopes(t, w) / capacity.scalar(b.points) for b in self._source]
        growth, decay = (
            largest(self._space.comm, [0.0, *((sign * own).max() for own in rates)])
            for sign in (1, -1)
        )
        return growth, decay

    def skips_feature(self, t: float, w: Array, negligible: float) -> bool:
        """Whether u passes one of the source or a side's flux, between the rows of `w`."""
        w = self._extended(w)
        comm = self._space.comm
        stride = 1 + self._space.grid.total_count // _SAMPLED_CELLS
        on_sides = 1 + int(stride ** (1 - 1 / self._space.grid.dimension)) // _SAMPLED_CELLS
        groups = [(self._source, stride), *((own, on_sides) for own in self._sides.values())]
        counts = []
        with together(comm):
            for blocks, step in groups:
                found = [block.passes_feature(t, w, negligible, step) for block in blocks]
                counts.append([sum(map(np.count_nonzero, found)), sum(map(len, found))])
        skipping, sampled = summed(comm, counts).T
        return bool(np.any(skipping > _MANY_POINTS * sampled))

    def beyond_tables(self, t: float, w: Array) -> str | None:
        """A warning, if u has left the rows of a table."""
        if not any(law.tables for law in self._equation.laws):
            return None
        w, found = self._space.extended(w), []
        with together(self._space.comm):
            for block in chain(self._source, self._diffusion, *self._sides.values()):
                if block.law.tables and len(u := block.beyond_tables(t, w)):
                    found.append((block.law.key, " or ".join(block.law.tables), u.max()))
        if not (found := list(chain(*self._space.comm.allgather(found)))):
            return None
        key, names, value = max(found)
        return (
            f"{key}: at t = {t:.6g}, u = {value:.6g} is beyond the rows of the table {names}, "
            "whose end value was taken; add rows, or refine the mesh if u should not get there"
        )

    def negative_diffusivity(self, t: float, w: Array) -> tuple[bool, bool]:
        """Whether K is negative anywhere, and whether it is throughout some cell.

        The first alone may be the oscillation in a cell that a front or a layer passes.
        """
        if not self._equation.diffusivity_laws:
            return False, False
        w, comm = self._space.extended(w)[None], self._space.comm
        with together(comm):
            values = [block.values(np.array([t]), block.u(w))[0] for block in self._diffusion]
        margin = _NEGATIVE * largest(comm, [np.abs(K).max() for K in values])
        anywhere = largest(comm, [-K.min() for K in values])
        throughout = largest(comm, [-K.max(axis=1).min() for K in values])
        return anywhere > margin, throughout > margin

    def diffusivity(self, t: float, w: Array) -> "FrozenDiffusivity":
        return FrozenDiffusivity(self, np.array([t]), self._space.extended(w)[None])

    def apply(self, times: Array, w: Array, points: Points, vectors: Array) -> Array:
        """K(u) times `vectors[axis, cell, point]`, at any points."""
        images, laws = self._typical.apply(points, vectors), self._equation.diffusivity_laws
        for block in self._blocks("diffusivity", laws, [points]):
            ratios = block.values(times, block.u(w))[0] / self._typical.scalar(block.points)
            images[:, np.isin(points.cells, block.points.cells)] *= ratios
        return images


def unresolved_laws(space: Space, equation: Equation) -> dict[str, tuple[float, Array]]:
    """By key, `Coefficient.unresolved` for the part of its laws that the cells miss most."""
    found: dict[str, tuple[float, Array]] = {}
    tables = {"source": equation.source_laws, "diffusivity": equation.diffusivity_laws}
    for key, laws in tables.items():
        zeros = dict.fromkeys(laws, Datum(key, constant(0)))
        for name, law in laws.items():
            for part in law.parts_in_space() if law else ():
                data = make_sampler(space, RegionalDatum(key, zeros | {name: part}))
                own = unresolved_share(space, [data], partial(_size, data), resists=False)
                found[key] = max(own, found.get(key, own), key=itemgetter(0))
    return found


def _size(data: Sampler, points: Points) -> Array:
    return np.abs(data(points))


@dataclass(frozen=True)
class FrozenDiffusivity:
    """The diffusivity for one u, in the manner of a `Coefficient`."""

    terms: NonlinearTerms
    times: Array
    w: Array

    def apply(self, points: Points, vectors: Array) -> Array:
        return self.terms.apply(self.times, self.w, points, vectors)
