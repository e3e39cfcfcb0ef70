"""Assembles the weak forms into real matrices."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array

from fracfem._equation import check_coefficient
from fracfem._parallel import together
from fracfem._space import cell_matrices, forms
from fracfem._space.boundary import RobinSide, Side
from fracfem._space.coefficients import Coefficient, fill, quadrature_function
from fracfem._space.jit import compiled
from fracfem._space.patches import Integrand
from fracfem._space.points import Points
from fracfem._space.sampler import Sampler
from fracfem._space.space import DATA_DEGREE, FINE_DATA_DEGREE, Space
from fracfem._space.velocity import Velocity
from fracfem._types import Array


class Assembler:
    """Gives this rank's rows of matrices. Columns past the own ones belong to `ghosts`.

    `mass` and `stiffness` are there from the start, the latter for the `zones` that are marked.
    """

    def __init__(self, space: Space, diffusivity: Coefficient, zones: Array) -> None:
        self._space = space
        self._u, self._v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        # The shifted problem at m = i gives M and S in one pass, as its two parts.
        self._A = A = self._in_cells(None, _shifted, diffusivity, zones)
        A.scatter_reverse()
        self.ghosts = np.array(A.index_map(1).ghosts)
        end = A.indptr[space.size]
        kind = np.int32 if end <= np.iinfo(np.int32).max else np.int64
        self._pattern = A.indices[:end].astype(kind), A.indptr[: space.size + 1].astype(kind)
        self.mass, self.stiffness = self._rows(A.data.imag), self._rows(A.data.real)

    def more_stiffness(self, diffusivity: Coefficient, zones: Array) -> csr_array:
        return self.in_cells(_shifted, diffusivity, zones)  # which is compiled already

    def in_cells(
        self, form: Callable[..., ufl.Form], coefficient: Coefficient, zones: Array
    ) -> csr_array:
        """The matrix of one of `forms`, over the marked zones."""
        self._A.set_value(0)
        self._in_cells(self._A, form, coefficient, zones)
        return self._finished()

    def robin(self, robin: RobinSide) -> csr_array:
        space = self._space
        self._A.set_value(0)
        if robin.k.constant is None:
            _add_on_facets(space, self._A, robin.blocks, partial(_checked, robin.k))
        else:
            k = dolfinx.fem.Constant(space.grid.mesh, complex(robin.k.constant))
            ds = robin.side.ds(space.quadrature_degree + FINE_DATA_DEGREE)
            form = _compile(space, forms.robin(self._u, self._v, k, ds))
            dolfinx.fem.assemble_matrix(self._A, form)
        return self._finished()

    def advection(self, velocity: Velocity) -> csr_array:
        space = self._space
        self._A.set_value(0)
        if cell_matrices.beats_ffcx(space):
            cell_matrices.add(self._A, space, velocity.degree, 0, velocity=velocity)
        else:
            form = forms.advection(self._u, self._v, velocity.for_ufl(), space.dx(velocity.degree))
            dolfinx.fem.assemble_matrix(self._A, _compile(space, form))
        return self._finished()

    def outflow(self, velocity: Velocity, side: Side) -> csr_array:
        """`forms.robin` with v . n in place of k."""
        self._A.set_value(0)
        _add_on_facets(self._space, self._A, side.facets.blocks(velocity.degree), velocity.outflow)
        return self._finished()

    def on_facets(self, parts: Iterable[tuple[Points, Array]]) -> csr_array:
        """`forms.robin` with those values of k. It keeps the whole pattern, zeros too."""
        self._A.set_value(0)
        for points, k in parts:
            _add_block(self._space, self._A, points, k)
        self._A.scatter_reverse()
        return self._rows(self._A.data.real)

    def refillable(
        self, form: Callable[..., ufl.Form], degree: int, shape: tuple[int, ...]
    ) -> "Refillable":
        """One of `forms`, for a coefficient of that shape which changes often."""
        coefficient = quadrature_function(self._space.grid, degree, shape)
        kernel = _compile(self._space, form(self._u, self._v, coefficient, self._space.dx(degree)))
        return Refillable(coefficient, partial(self._assembled, kernel))

    def _assembled(self, kernel: Any) -> csr_array:
        self._A.set_value(0)
        dolfinx.fem.assemble_matrix(self._A, kernel).scatter_reverse()
        return self._rows(self._A.data.real)

    def _in_cells(
        self, A: Any, form: Callable[..., ufl.Form], coefficient: Coefficient, zones: Array
    ) -> Any:
        """Add the form to A, or to a new matrix."""
        space = self._space
        degree = space.quadrature_degree + (DATA_DEGREE if coefficient.constant is None else 0)
        values = coefficient.for_ufl(degree, zones)  # which also checks it, and finds its range
        if not cell_matrices.beats_ffcx(space):
            kernel = _compile(space, form(self._u, self._v, values, space.dx(degree)))
            if A is None:
                return dolfinx.fem.assemble_matrix(kernel)
            return dolfinx.fem.assemble_matrix(A, kernel)

        def masked(points: Points) -> Array:
            return coefficient(points) * zones[space.grid.zones[points.cells], None, None, None]

        A = cell_matrices.empty_matrix(space) if A is None else A
        if form is _shifted:
            return cell_matrices.add(A, space, degree, 1j, K=masked)
        return cell_matrices.add(A, space, degree, 1, c=masked)

    def _rows(self, values: Array) -> csr_array:
        size, entries = self._space.size, values[: len(self._pattern[0])].copy()
        return csr_array((entries, *self._pattern), (size, size + len(self.ghosts)))

    def _finished(self) -> csr_array:
        """The real part without its zeros, which are most of a Robin or a region's matrix."""
        self._A.scatter_reverse()
        matrix = self._rows(self._A.data.real).copy()
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class Refillable:
    coefficient: Any
    assemble: Callable[[], csr_array]

    def matrix(self, parts: Iterable[tuple[Points, Array]]) -> csr_array:
        """With these values of the coefficient, on the whole pattern."""
        for points, values in parts:
            fill(self.coefficient, points, values)
        return self.assemble()


def _shifted(u: ufl.Argument, v: ufl.Argument, K: Any, dx: Any) -> ufl.Form:
    return forms.shifted(u, v, 1j, K, dx)


def _compile(space: Space, form: ufl.Form) -> Any:
    return compiled(space.comm, dolfinx.fem.form, form, dtype=np.complex128)


def _checked(k: Sampler, points: Points) -> Array:
    values = k(points)
    check_coefficient(k.datum.key, values.reshape(-1, 1, 1), points.x)
    return values


def _add_on_facets(space: Space, A: Any, blocks: Iterable[Points], k: Integrand) -> None:
    """`forms.robin` on given points, which may be adapted to the jumps of k as UFL's cannot be."""
    with together(space.comm):
        for points in blocks:
            _add_block(space, A, points, k(points))


def _add_block(space: Space, A: Any, points: Points, k: Array) -> None:
    table = points.table(space.element)[0]
    matrices = (table.swapaxes(1, 2) * (k * points.weights)[:, None]) @ table
    for matrix, dofs in zip(matrices, space.dofs[points.cells]):
        A.add(matrix.ravel().astype(complex), dofs, dofs)
