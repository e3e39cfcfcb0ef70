"""Takes the integrals of `forms` over tetrahedra of high degree, as matrix products.

FFCx treats every cell of a curved mesh as curved, and sums over its points in plain loops. Here a
straight cell is a sum of ten reference matrices, a curved one is a product for BLAS, and nothing
is compiled. Solves to 1e-4 on an extruded sector, up to degree 6, spent two minutes in FFCx's
kernels, and spend a few seconds here.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import dolfinx
import numpy as np

from fracfem._parallel import together
from fracfem._space.measure import rule
from fracfem._space.points import Points
from fracfem._space.space import Space
from fracfem._types import Array

type Values = Callable[[Points], Array]  # as a Coefficient or a Velocity gives them

_LEAST_DEGREE = 3  # below it, the loop over cells in Python costs more than FFCx's kernel
_BLOCK = 1e6  # values of basis functions at once, which bounds the memory


def beats_ffcx(space: Space) -> bool:
    return space.grid.kind == "tetrahedron" and space.degree >= _LEAST_DEGREE


def empty_matrix(space: Space) -> Any:
    """A complex DOLFINx matrix with room for the entries of all cells."""
    pattern = dolfinx.cpp.la.SparsityPattern(space.comm, [space.index_map] * 2, [1, 1])
    for dofs in space.dofs:
        pattern.insert(dofs, dofs)
    pattern.finalize()
    return dolfinx.la.matrix_csr(pattern, dtype=np.complex128)


def add(
    A: Any,
    space: Space,
    degree: int,
    m: complex,
    c: Values | None = None,
    K: Values | None = None,
    velocity: Values | None = None,
) -> Any:
    """Add m <c u, v> + <K grad u, grad v> - <velocity u, grad v> to A, and return A.

    The rule has that degree. Without c it is 1, and without K or a velocity they are 0.
    """
    grid, size = space.grid, space.element.dim
    local, weights = rule(grid.kind, degree)
    tables = space.element.tabulate(1, local)[..., 0]  # [derivative, point, function]

    @cache
    def reference_matrices(start: int, stop: int) -> Array:
        own = tables[start:stop]
        return ((own.swapaxes(1, 2) * weights)[:, None] @ own).reshape(-1, size**2)

    def integrals(factors: Array, points: Points, start: int, stop: int) -> Array:
        """Sum `factors[cell, point, r, s]` times the products of the tables r and s."""
        own, density = tables[start:stop], (points.weights / weights)[..., None, None]
        uniform = np.all(factors == factors[:, :1]) and grid.straight[points.cells].all()
        if uniform and grid.measure.density is None:
            first = (factors[:, 0] * density[:, 0]).reshape(len(factors), -1)
            return first @ reference_matrices(start, stop)
        weighted = (factors * points.weights[..., None, None]) @ own.swapaxes(0, 1)
        rows = own.swapaxes(0, 1).reshape(-1, size).T
        return (rows @ weighted.reshape(len(factors), -1, size)).reshape(len(factors), -1)

    step = max(1, int(_BLOCK / tables[0].size))
    with together(space.comm):
        for cells in (np.flatnonzero(grid.straight), np.flatnonzero(~grid.straight)):
            for start in range(0, len(cells), step):
                points = Points(grid, cells[start : start + step], local, weights)
                scalar = c(points) if c else np.ones((len(points.cells), 1, 1, 1))
                matrices = complex(m) * integrals(scalar, points, 0, 1)
                if K:
                    matrices += integrals(_pulled_back(K(points), points), points, 1, 4)
                if velocity:
                    pulled = (points.inverse * velocity(points)).sum(axis=1) * points.weights
                    slopes = np.einsum("rcp,rpf->cfp", pulled, tables[1:], optimize=True)
                    matrices -= (slopes @ tables[0]).reshape(matrices.shape)
                for matrix, dofs in zip(matrices, space.dofs[points.cells]):
                    A.add(matrix, dofs, dofs)
    return A


def _pulled_back(K: Array, points: Points) -> Array:
    """J^-1 K J^-T, which acts on gradients in the reference cell."""
    inverse = np.moveaxis(points.inverse, (0, 1), (2, 3))
    if np.all(K[:, :1] == K):
        K = K[:, :1]
    return (inverse * K if K.shape[2] == 1 else inverse @ K) @ inverse.swapaxes(2, 3)
