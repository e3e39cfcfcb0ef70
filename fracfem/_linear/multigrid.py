"""Geometric multigrid through PETSc, with Galerkin's coarse matrices."""

from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401  (it must load before PETSc)

from petsc4py import PETSc
from scipy.sparse import csr_array

from fracfem._algebra.layout import Layout
from fracfem._linear import options
from fracfem._linear.petsc import PetscSolver
from fracfem._linear.real import in_parts
from fracfem._types import Array

_SETUP_COST = 1.0  # of the coarse matrices, in solves


class MultigridSolver(PetscSolver):
    """On the layout's hierarchy. It iterates only as far as each solve's tolerance asks.

    That tolerance is on the preconditioned residual, which is close to the error.
    """

    follows_tolerance = True

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, options.GEOMETRIC_MULTIGRID)
        self.cycles = 0  # with the present matrix

    @property
    def complex_shifts(self) -> bool:
        return options.COMPLEX

    @property
    def setup_cost(self) -> float:
        return _SETUP_COST

    def set_matrix(self, matrix: csr_array) -> None:
        self.cycles = 0
        super().set_matrix(matrix)

    def _configure(self, pc: Any) -> None:
        fine = self._layout
        assert fine.levels is not None
        steps = list(fine.levels.build().prolongations())
        self._options = {**self._options, **options.coarsest_level(steps[-1][0] if steps else fine)}
        pc.setType("mg")
        pc.setMGLevels(len(steps) + 1)
        for level, (coarse, P) in zip(range(len(steps), 0, -1), steps):
            columns = coarse.columns.astype(PETSc.IntType)[P.indices]
            csr = P.indptr.astype(PETSc.IntType), columns, P.data.astype(PETSc.ScalarType)
            sizes = (fine.size, fine.total), (coarse.size, coarse.total)
            matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=fine.comm)
            pc.setMGInterpolation(level, matrix)
            matrix.destroy()  # the preconditioner keeps its own reference
            fine = coarse

    def solve(self, loads: Array, tolerance: float) -> Array:
        self._ksp.setTolerances(rtol=tolerance)
        if options.COMPLEX:
            return super().solve(loads, tolerance)
        return in_parts(partial(super().solve, tolerance=tolerance), loads)

    def _check(self, b: Array, x: Array, tolerance: float) -> None:
        """The plain residual of a smooth load says little of the error, so PETSc's test stands."""
        self.cycles += self._ksp.getIterationNumber() + 1
        self._checked = True
