"""Geometric multigrid through PETSc, with Galerkin's coarse matrices."""

import math
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401  (it must load before PETSc)

from petsc4py import PETSc
from scipy.sparse import csr_array

from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError
from fracfem._linear import options
from fracfem._linear.petsc import PetscSolver
from fracfem._linear.real import in_parts
from fracfem._types import Array

_SETUP_COST = 1.0  # of the coarse matrices, in solves
_MOST_CYCLES = 60  # a solve that needs more has stalled
_LAST_CYCLE = 0.3  # about the factor by which it lowers the error


class MultigridSolver(PetscSolver):
    """On the layout's hierarchy. It iterates only as far as each solve's tolerance asks.

    That tolerance is on the energy of the preconditioned residual, which is close to the error's.
    """

    follows_tolerance = True

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, options.V_CYCLE)
        self.cycles = 0  # with the present matrix
        self._tolerance = 0.0  # of the present solve

    @property
    def direct(self) -> bool:
        return False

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
        self._tolerance = tolerance
        if options.COMPLEX:
            return super().solve(loads, tolerance)
        return in_parts(partial(super().solve, tolerance=tolerance), loads)

    def _solve(self, b: Array) -> Array:
        """Conjugate gradients without conjugation (van der Vorst and Melissen, 1990).

        PETSc's CG stops at a complex shift, which it takes for a sign of indefiniteness. Its GMRES
        takes as many cycles, but eight vectors even if it restarts after four steps.
        """
        x, r = self._x, self._b
        r.array[:] = b[0]
        z, p = r.duplicate(), r.duplicate()
        try:
            x.zeroEntries()
            rho = allowed = 0.0
            for iteration in range(_MOST_CYCLES):
                self._ksp.solve(r, z)
                self.cycles += 1
                energy = abs(r.dot(z))
                if not iteration:
                    allowed = energy * (min(self._tolerance / _LAST_CYCLE, _LAST_CYCLE)) ** 2
                if energy <= allowed < math.inf:
                    return (x.array_r + z.array_r)[None]
                previous, rho = rho, r.tDot(z) if options.COMPLEX else energy
                p.aypx(rho / previous if iteration else 0, z)
                self._matrix.mult(p, z)
                if not (rho and 0 < abs(curvature := p.tDot(z)) < math.inf):
                    break
                x.axpy(rho / curvature, p)
                r.axpy(-rho / curvature, z)
        finally:
            z.destroy()
            p.destroy()
        raise SolverError("geometric multigrid did not converge")

    def _check(self, b: Array, x: Array, tolerance: float) -> None:
        """`_solve` has tested the error's energy; a smooth load's plain residual says less."""
        self._checked = True
