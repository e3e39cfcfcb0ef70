"""Complex systems for a PETSc with real scalars.

A real matrix takes the real and imaginary parts of each load as two loads. A complex one becomes a
real matrix of twice the size, in which each entry a + ib is the block [[a, -b], [b, a]].
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse import bsr_array, csr_array

from fracfem._algebra.layout import Layout
from fracfem._linear import options
from fracfem._linear.interface import LinearSolver
from fracfem._linear.petsc import PetscSolver
from fracfem._parallel import summed
from fracfem._types import Array


def in_parts(solve: Callable[[Array], Array], loads: Array) -> Array:
    """With a solver that takes only real loads."""
    if not np.iscomplexobj(loads):
        return solve(loads)
    real, imaginary = np.split(solve(np.r_[loads.real, loads.imag]), 2)
    return real + 1j * imaginary


class RealScalarSolver:
    """A `LinearSolver` with the arguments of `PetscSolver`, which it uses."""

    follows_tolerance = False
    complex_shifts = False  # they would cost about four times as much

    def __init__(
        self,
        layout: Layout,
        defaults: options.Options,
        users: options.Options | None = None,
        symmetric: bool = True,
        used: set[str] | None = None,
    ) -> None:
        self._real = PetscSolver(layout, defaults, users, symmetric, used)
        self._blocks = _Blocks(
            layout,
            lambda doubled, symmetric: PetscSolver(
                doubled, options.with_pivots(defaults), users, symmetric, used
            ),
            symmetric and self._real.uses_ldlt,
        )
        self._comm, self._is_complex = layout.comm, False
        self.direct, self.setup_cost = self._real.direct, self._real.setup_cost

    def set_matrix(self, matrix: csr_array) -> None:
        self._is_complex = bool(summed(self._comm, int(np.any(matrix.data.imag))))
        if self._is_complex:
            self._blocks.set_matrix(matrix)
        else:
            self._real.set_matrix(matrix)

    def solve(self, loads: Array, tolerance: float) -> Array:
        if self._is_complex:
            return self._blocks.solve(loads, tolerance)
        return in_parts(partial(self._real.solve, tolerance=tolerance), loads)

    def close(self) -> None:
        self._real.close()
        self._blocks.close()


class _Blocks:
    """Solves (D A D) y = D b for x = D y, where the phases D make the diagonal real and positive.

    For a `symmetric` factorisation, the second row of each block changes its sign.
    """

    def __init__(
        self, layout: Layout, make: Callable[[Layout, bool], LinearSolver], symmetric: bool
    ) -> None:
        self._layout, self._make, self._symmetric = layout, make, symmetric

    @cached_property
    def _solver(self) -> LinearSolver:
        old = self._layout
        ghosts = (2 * old.ghosts[:, None] + [0, 1]).ravel()
        clusters = old.clusters_as(partial(np.repeat, repeats=2, axis=1))
        doubled = Layout(old.comm, 2 * old.size, ghosts, old.dimension, clusters)
        return self._make(doubled, self._symmetric)

    def set_matrix(self, matrix: csr_array) -> None:
        phases = np.exp(-0.5j * self._layout.extended(np.angle(matrix.diagonal())[None])[0])
        self._phases = phases[: self._layout.size]
        z = matrix.data * np.repeat(self._phases, np.diff(matrix.indptr)) * phases[matrix.indices]
        sign = -1 if self._symmetric else 1
        blocks = np.stack([z.real, -z.imag, sign * z.imag, sign * z.real], 1).reshape(-1, 2, 2)
        shape = 2 * matrix.shape[0], 2 * matrix.shape[1]
        self._solver.set_matrix(bsr_array((blocks, matrix.indices, matrix.indptr), shape).tocsr())

    def solve(self, loads: Array, tolerance: float) -> Array:
        b = np.ascontiguousarray(loads * self._phases)
        y = self._solver.solve((b.conj() if self._symmetric else b).view(float), tolerance)
        return y.view(complex) * self._phases

    def close(self) -> None:
        if "_solver" in vars(self):
            self._solver.close()
