"""Assembles the weak forms into real matrices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array

from fracfem._equation import check_coefficient
from fracfem._parallel import together
from fracfem._space import forms
from fracfem._space.boundary import RobinSide
from fracfem._space.coefficients import Coefficient
from fracfem._space.jit import compiled
from fracfem._space.space import DATA_DEGREE, FINE_DATA_DEGREE, Space
from fracfem._types import Array


@dataclass(frozen=True)
class Matrices:
    """This rank's rows. Columns past the own ones belong to `ghosts`."""

    mass: csr_array
    stiffness: csr_array
    reaction: csr_array | None
    robin: dict[int, csr_array]  # by side
    ghosts: Array


def assemble(
    space: Space,
    diffusivity: Coefficient,
    reaction: Coefficient,
    robin_sides: Mapping[int, RobinSide],
) -> Matrices:
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)

    def with_measure(coefficient: Coefficient) -> tuple[Any, Any]:
        degree = space.quadrature_degree + (DATA_DEGREE if coefficient.constant is None else 0)
        return coefficient.for_ufl(degree), space.dx(degree)

    # The shifted problem at m = i gives M and S in one pass, as its two parts.
    K, dx = with_measure(diffusivity)
    A = dolfinx.fem.assemble_matrix(_compile(space, forms.shifted(u, v, 1j, K, dx)))
    A.scatter_reverse()
    end, ghosts = A.indptr[space.size], np.array(A.index_map(1).ghosts)
    index_type = np.int32 if end <= np.iinfo(np.int32).max else np.int64
    pattern = A.indices[:end].astype(index_type), A.indptr[: space.size + 1].astype(index_type)

    def rows(values: Array) -> csr_array:
        return csr_array((values[:end].copy(), *pattern), (space.size, space.size + len(ghosts)))

    def finished() -> csr_array:
        """The real part of A without its zeros, which are most of a Robin matrix."""
        A.scatter_reverse()
        matrix = rows(A.data.real).copy()
        matrix.eliminate_zeros()
        return matrix

    mass, stiffness = rows(A.data.imag), rows(A.data.real)
    reaction_matrix, robin = None, {}
    if reaction.constant is None or reaction.constant.any():
        A.set_value(0)
        dolfinx.fem.assemble_matrix(
            A, _compile(space, forms.reaction(u, v, *with_measure(reaction)))
        )
        reaction_matrix = finished()
    for index, transfer in robin_sides.items():
        A.set_value(0)
        if transfer.k.constant is None:
            _add_varying_robin(space, A, transfer)
        else:
            k = dolfinx.fem.Constant(space.grid.mesh, complex(transfer.k.constant))
            ds = transfer.side.ds(space.quadrature_degree + FINE_DATA_DEGREE)
            dolfinx.fem.assemble_matrix(A, _compile(space, forms.robin(u, v, k, ds)))
        robin[index] = finished()
    return Matrices(mass, stiffness, reaction_matrix, robin, ghosts)


def _compile(space: Space, form: ufl.Form) -> Any:
    return compiled(space.comm, dolfinx.fem.form, form, dtype=np.complex128)


def _add_varying_robin(space: Space, A: Any, transfer: RobinSide) -> None:
    """`forms.robin` on points that are adapted to the jumps of k, which UFL cannot do."""
    with together(space.comm):
        for points in transfer.blocks:
            k, table = transfer.k(points), points.table(space.element)[0]
            check_coefficient(transfer.k.datum.key, k.reshape(-1, 1, 1), points.x)
            blocks = (table.swapaxes(1, 2) * (k * points.weights)[:, None]) @ table
            for block, dofs in zip(blocks, space.dofs[points.cells]):
                A.add(block.ravel().astype(complex), dofs, dofs)
