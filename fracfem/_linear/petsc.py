"""The linear solver, through PETSc's KSP."""

import ctypes
import itertools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from mpi4py import MPI  # noqa: F401  (it must load before PETSc)

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError
from fracfem._linear.options import COMPLEX, METIS, ORDERING, SCOTCH, Options, with_users
from fracfem._parallel import summed, unlimited
from fracfem._types import Array

_PREFIXES = (f"fracfem{i}_" for i in itertools.count())
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_UNKNOWN_TYPE = 86  # PETSC_ERR_ARG_UNKNOWN_TYPE
_LOADS_AT_ONCE = 32  # a factorisation is read once for all of them
_BACKWARD_ERROR = 1e-12  # a residual this small beside A x is rounding
# Measured costs of a new matrix, in solves: multigrid's set-up, and a factorisation by dimension.
_MULTIGRID_COST, _FACTORISATION_COST = 3.0, {1: 3.0, 2: 10.0, 3: 40.0}
_FIX = "check that there is enough memory, and that no cell or coefficient is extreme"
FIX_FOR_MULTIGRID = "use the solver Krylov(multigrid=False), which takes more memory"


class PetscSolver:
    """A `LinearSolver` that keeps the analysis from one matrix to the next.

    It checks the residual of each iteration, and of the first solve with each factorisation. A
    `symmetric` matrix may be complex; it is not Hermitian. `users` are options over the defaults.
    The names of the options that PETSc has read by the end of a solve are added to `used`.
    With real scalars it takes only real matrices and loads; see `make_solver`.
    """

    follows_tolerance = False

    def __init__(
        self,
        layout: Layout,
        defaults: Options,
        users: Options | None = None,
        symmetric: bool = True,
        used: set[str] | None = None,
    ) -> None:
        self._layout, self._symmetric = layout, symmetric
        self._options = with_users(layout, defaults, users or {})
        fix = FIX_FOR_MULTIGRID if defaults["pc_type"] == "gamg" else _FIX
        self._fix = "check petsc_options" if users else fix
        self._pattern: tuple[Array, ...] = ()
        self._ksp: Any = None
        self._read: set[str] = set()
        self._used = set() if used is None else used

    @property
    def direct(self) -> bool:
        return self._options["ksp_type"] == "preonly"

    @property
    def complex_shifts(self) -> bool:
        return COMPLEX and self.direct

    @property
    def uses_ldlt(self) -> bool:
        return self._options["pc_type"] == "cholesky"

    @property
    def setup_cost(self) -> float:
        if self._options["pc_type"] == "gamg":
            return _MULTIGRID_COST
        return _FACTORISATION_COST[self._layout.dimension]

    def set_matrix(self, matrix: csr_array) -> None:
        layout = self._layout
        pattern = matrix.indptr, matrix.indices
        changed = not self._pattern or not all(map(np.array_equal, pattern, self._pattern))
        first = bool(summed(layout.comm, int(changed)))
        entries = np.ascontiguousarray(
            matrix.data if COMPLEX else matrix.data.real, PETSc.ScalarType
        )
        columns = layout.columns.astype(PETSc.IntType)[matrix.indices]
        csr = matrix.indptr.astype(PETSc.IntType, copy=False), columns, entries
        if first:
            self.close()
            PETSc.garbage_cleanup(layout.comm)  # PETSc frees parallel objects only when asked
            self._pattern = pattern
            self._ksp = PETSc.KSP().create(layout.comm)
            self._ksp.setOptionsPrefix(next(_PREFIXES))
            sizes = ((layout.size, layout.total),) * 2
            self._matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=layout.comm)
            self._x, self._b = self._matrix.createVecs()
        else:
            self._matrix.setValuesCSR(*csr)
            self._matrix.assemble()
        del csr, columns, entries  # the set-up needs the room
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        self._scale = np.sqrt(np.abs(self._matrix.getDiagonal(self._x).array_r))
        self._ksp.setOperators(self._matrix)
        self._checked = False
        if first:
            self._configure(self._ksp.getPC())
        with self._options_set(), _explained("PETSc could not set up its solver", self._fix):
            if first:
                self._ksp.setFromOptions()
                if (ordering := self._options.get(ORDERING)) in (SCOTCH, METIS):
                    _order_by_clusters(self._ksp.getPC(), layout, small=ordering == METIS)
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()

    def matrix(self) -> csr_array:
        """A copy of the present one."""
        starts, numbers, entries = self._matrix.getValuesCSR()
        known = self._layout.columns
        order = np.argsort(known)
        columns = order[np.searchsorted(known, numbers, sorter=order)].astype(starts.dtype)
        return csr_array((entries, columns, starts), (len(starts) - 1, len(known))).sorted_indices()

    def _configure(self, pc: Any) -> None:
        """Give a new preconditioner what options cannot."""

    @contextmanager
    def _options_set(self) -> Iterator[None]:
        prefix = self._ksp.getOptionsPrefix()
        database = PETSc.Options(prefix)
        try:
            for name, value in self._options.items():
                database[name] = value
            yield
            was_read = PETSc.Options().used  # unlike the other methods, it ignores a prefix
            self._read.update(name for name in self._options if was_read(prefix + name))
        finally:
            for name in self._options:
                del database[name]

    def solve(self, loads: Array, tolerance: float) -> Array:
        comm = self._layout.comm
        sizes = summed(comm, np.abs(loads / self._scale).sum(axis=1))
        solutions = np.zeros(loads.shape, PETSc.ScalarType)
        batch = _LOADS_AT_ONCE if self.direct else 1  # an iteration reports on one at a time
        wanted = np.flatnonzero(~(sizes < np.finfo(float).tiny))
        for start in range(0, len(wanted), batch):
            rows = wanted[start : start + batch]
            b = loads[rows] / sizes[rows, None]  # so that no absolute tolerance can matter
            # Inner solvers, such as a multigrid's coarsest, read options at their first solve.
            with nullcontext() if self._checked else self._options_set():
                x = self._solve(b)
            self._used |= self._read
            if not (self.direct and self._checked):
                self._check(b, x, tolerance)
            solutions[rows] = x * sizes[rows, None]
        return solutions

    def _check(self, b: Array, x: Array, tolerance: float) -> None:
        """Norms are taken with the matrix scaled to a unit diagonal."""
        parts = (self._apply(x) - b) / self._scale, b / self._scale, x * self._scale
        squares = [[np.vdot(row, row).real for row in part] for part in parts]
        residual, load, solution = np.sqrt(summed(self._layout.comm, squares))
        if not np.all(residual <= tolerance * load + _BACKWARD_ERROR * solution):
            raise SolverError(
                f"PETSc's solver left a relative residual of {np.max(residual / load):.1e}, "
                f"above {tolerance:.1e}; {self._fix}"
            )
        self._checked = True

    def _solve(self, b: Array) -> Array:
        with _explained("PETSc's solver failed", self._fix):
            if len(b) == 1:
                self._b.array[:] = b[0]
                self._ksp.solve(self._b, self._x)
                x = self._x.array_r[None].copy()
            else:
                sizes = self._b.getSizes(), (None, len(b))
                B = PETSc.Mat().createDense(sizes, comm=self._layout.comm).setUp()
                X = PETSc.Mat().createDense(sizes, comm=self._layout.comm).setUp()
                B.getDenseArray()[:] = b.T
                B.assemble()
                X.assemble()
                self._ksp.matSolve(B, X)
                x = X.getDenseArray().T.copy()
                B.destroy()
                X.destroy()
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise SolverError(
                f"PETSc's solver failed with {names.get(reason, reason)}; {self._fix}"
            )
        return x

    def _apply(self, x: Array) -> Array:
        image = np.empty_like(x)
        for solution, row in zip(x, image):
            self._x.array[:] = solution
            self._matrix.mult(self._x, self._b)
            row[:] = self._b.array_r
        return image

    def close(self) -> None:
        if self._ksp is not None:
            for part in (self._ksp, self._matrix, self._x, self._b):
                part.destroy()
            self._ksp, self._pattern = None, ()


@contextmanager
def _explained(what: str, fix: str) -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        if error.ierr == _OUT_OF_MEMORY:  # it may strike one rank alone, unlike a SolverError
            raise MemoryError(f"{what}: it ran out of memory") from None
        if error.ierr == _UNKNOWN_TYPE:  # its last line has the name
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise SolverError(f"this PETSc lacks a solver ({cause}); {fix}") from None
        raise SolverError(f"{what}; {fix}\n{error}") from None


def _order_by_clusters(pc: Any, layout: Layout, small: bool) -> None:
    """Let MUMPS dissect the graph of clusters, which is much smaller than that of the unknowns.

    petsc4py lacks this function, and its other route, variable block sizes, fails on several
    ranks. Where the function is missing too, MUMPS just orders the unknowns.
    """
    set_blocks = getattr(ctypes.CDLL(PETSc.__file__), "MatMumpsSetBlk", None)
    if layout.clusters is None or set_blocks is None or pc.getFactorSolverType() != "mumps":
        return
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(15, 1)  # the blocks are given
    if parts := unlimited(layout.comm).gather(layout.clusters()[1 if small else 0]):
        labels = np.concatenate(parts)
        ends = np.cumsum(np.r_[0, np.unique(labels, return_counts=True)[1]])
        members, starts = ((a + 1).astype(PETSc.IntType) for a in (np.argsort(labels), ends))
        count = np.ctypeslib.as_ctypes_type(PETSc.IntType)(len(starts) - 1)
        set_blocks(ctypes.c_void_p(factor.handle), count, members.ctypes, starts.ctypes)
