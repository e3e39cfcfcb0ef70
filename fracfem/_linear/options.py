"""PETSc's options for a factorisation or multigrid, and the choice between them."""

from collections.abc import Mapping

from mpi4py import MPI  # noqa: F401  (it must load before PETSc)

from petsc4py import PETSc

from fracfem import _limits
from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError

type Options = Mapping[str, object]

COMPLEX = PETSc.ScalarType.__name__ == "complex128"
ORDERING = "mat_mumps_icntl_7"
MINIMUM_FILL, SCOTCH, METIS = 2, 3, 5  # its values
_PACKAGE = "pc_factor_mat_solver_type"
# Direct solvers that a PETSc may lack, each with the name under which PETSc is built with it.
_EXTERNAL = {
    "mumps": "mumps",
    "superlu_dist": "superlu_dist",
    "umfpack": "suitesparse",
    "klu": "suitesparse",
    "superlu": "superlu",
    "strumpack": "strumpack",
    "pastix": "pastix",
}

# A rotation of a symmetric matrix has a definite real part, so it needs no pivots or scaling.
_NO_PIVOTS = {
    "mat_mumps_cntl_1": 0.0,
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_12": 1,
}
_PIVOT_THRESHOLD, _DIAGONAL_SCALING = 0.01, 1

# The sizes below are where the measured times cross, in unknowns.
# Nested dissection takes longer to find than minimum fill, and pays in 2D from this size, or from
# a smaller one if several factorisations share it.
_DISSECTION_PAYS = 3e5
# Scotch orders large clusters in no time, but with more fill than METIS leaves on small ones.
_LEAST_FILL_PAYS = 1.2e6
# Multigrid beats a factorisation in 3D from this size at degree 1, which has 15 entries in a row.
_MULTIGRID_PAYS, _ROW_OF_DEGREE_1 = 4e4, 15
_AS_GOOD_AS_DIRECT = 1e-13  # the tolerance of a user's iteration, so that it meets any accuracy
# Measured bytes of a factorisation: this times the matrix's nonzeros to this power, by dimension.
# In 1D there is no fill, so the figure is that of a few copies of the matrix.
_FACTOR_BYTES = {1: (100, 1.0), 2: (400, 1.0), 3: (8, 4 / 3)}
_SHARE_OF_MEMORY = 0.5  # that factorisations may take together
_BYTES_PER_FACTORISED_UNKNOWN = 2800  # of a whole solve of degree 1 in 2D; any other needs more


def factorisations_that_fit(layout: Layout, entries: int) -> int:
    """How many the memory holds, of a matrix with so many nonzeros. At least 1."""
    factor, power = _FACTOR_BYTES[layout.dimension]
    room = _SHARE_OF_MEMORY * _limits.limit("memory_bytes")
    return max(1, layout.comm.bcast(int(room / (factor * entries**power + 1))))


def multigrid_pays(layout: Layout, entries: int) -> bool:
    """Whether even algebraic multigrid beats a factorisation of a matrix with so many nonzeros."""
    if layout.dimension == 2:
        room = layout.comm.bcast(_limits.limit("memory_bytes"))
        return _BYTES_PER_FACTORISED_UNKNOWN * layout.total > room
    row = entries / max(1, layout.total)
    crossing = _MULTIGRID_PAYS * max(1, row / _ROW_OF_DEGREE_1) ** 0.75  # fitted to higher degrees
    return layout.dimension == 3 and layout.total > crossing


def installed(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(_EXTERNAL[package])


def _lu_without_mumps(layout: Layout) -> Options:
    """Always LU: the matrices are complex symmetric, and a Cholesky solver may assume Hermitian."""
    if installed("superlu_dist"):
        return {"ksp_type": "preonly", "pc_type": "lu", _PACKAGE: "superlu_dist"}
    # PETSc's own does not pivot, which a matrix with a definite rotation does not need.
    serial = {"pc_type": "lu", _PACKAGE: next(filter(installed, ("umfpack", "superlu")), "petsc")}
    if layout.comm.size == 1:
        return {"ksp_type": "preonly", **serial}
    # Each rank factorises the whole matrix.
    inner = {f"redundant_{name}": value for name, value in serial.items()}
    return {"ksp_type": "preonly", "pc_type": "redundant", **inner}


def factorisation(layout: Layout, count: int = 1, symmetric: bool = True) -> Options:
    """MUMPS if PETSc has it, for about `count` matrices with one pattern."""
    if layout.dimension > 1:
        memory = _BYTES_PER_FACTORISED_UNKNOWN * layout.total
        _limits.enforce("memory_bytes", memory, "a factorisation", "use larger cells or multigrid")
    if not installed("mumps"):
        return _lu_without_mumps(layout)
    large = {1: False, 2: layout.total * count**0.5 > _DISSECTION_PAYS, 3: True}[layout.dimension]
    ordering = METIS if large else MINIMUM_FILL
    if layout.clusters is not None:
        ordering = SCOTCH if count == 1 and layout.total < _LEAST_FILL_PAYS else METIS
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        _PACKAGE: "mumps",
        ORDERING: ordering,
        "mat_mumps_icntl_14": 40,  # per cent of spare workspace
    }
    if not symmetric:
        return options
    # MUMPS takes this as LDL^T: symmetric, not Hermitian.
    return options | {"pc_type": "cholesky", **_NO_PIVOTS}


def with_pivots(options: Options) -> Options:
    """For the real form of a complex matrix, which is indefinite."""
    if "mat_mumps_cntl_1" not in options:
        return options
    return {**options, "mat_mumps_cntl_1": _PIVOT_THRESHOLD, "mat_mumps_icntl_8": _DIAGONAL_SCALING}


# A loose tolerance does, since the Krylov space only takes directions from these solves. Here and
# below, the limit on iterations is many times the usual count, and only ends a failing solve.
MULTIGRID: Options = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-6,
    "ksp_max_it": 500,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_threshold": 0.0,
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}

# Complex shifts rule CG out.
_FOR_SHIFTS = {"ksp_type": "gmres", "ksp_norm_type": "preconditioned"} if COMPLEX else {}
SHIFTED_MULTIGRID: Options = {**MULTIGRID, **_FOR_SHIFTS}

V_CYCLE: Options = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    # One Gauss-Seidel sweep on the way down, and for symmetry one in reverse on the way up.
    "pc_mg_distinct_smoothup": None,
    "mg_levels_ksp_type": "preonly",
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_local_forward": None,
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_pc_type": "sor",
    "mg_levels_up_pc_sor_local_backward": None,
}


def coarsest_level(layout: Layout) -> Options:
    """It has degree 1, and can be large if the mesh is the user's."""
    if multigrid_pays(layout, _ROW_OF_DEGREE_1 * layout.total):
        cycle = {name: value for name, value in MULTIGRID.items() if not name.startswith("ksp_")}
        chosen: Options = {"ksp_type": "preonly", **cycle}
    else:
        chosen = factorisation(layout)
    return {f"mg_coarse_{name}": value for name, value in chosen.items()}


# Arnoldi's method, unlike the residual form, keeps the solves' errors.
ARNOLDI_MULTIGRID: Options = {**MULTIGRID, "ksp_rtol": 1e-11}

# Point smoothers diverge on the coarse levels, where advection outweighs diffusion.
UNSYMMETRIC_MULTIGRID: Options = {
    **ARNOLDI_MULTIGRID,
    "ksp_type": "gmres",
    "ksp_norm_type": "unpreconditioned",
    "ksp_pc_side": "right",
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_pc_type": "bjacobi",
}

ACCURATE_MULTIGRID: Options = {**MULTIGRID, "ksp_rtol": 1e-10}

# Past this many iterations, a factorisation is cheaper.
JACOBI: Options = {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_rtol": 1e-2, "ksp_max_it": 60}

# Scaled by its diagonal, a mass matrix is well conditioned on any mesh.
MASS_MATRIX: Options = {
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_rtol": 1e-14,
    "ksp_max_it": 20_000,
}


def with_users(layout: Layout, defaults: Options, users: Options) -> Options:
    """The user's options over ours, without those of ours that only suit what they replace."""
    users = normalised(users)
    package = users.get(_PACKAGE)
    if package in _EXTERNAL and not installed(str(package)):
        others = ", ".join([*filter(installed, _EXTERNAL), "petsc"])
        raise SolverError(
            f"petsc_options: this PETSc was built without {package}; leave {_PACKAGE} out, or use "
            f"one of {others}"
        )
    kind = users.get("pc_type", defaults["pc_type"])
    if package not in (None, "mumps") and kind in ("lu", "cholesky", "redundant"):
        # Other packages have no Cholesky factorisation, or one for Hermitian matrices only.
        return {"ksp_type": "preonly", "pc_type": "lu", **users}
    if kind == defaults["pc_type"]:
        if users.get("ksp_type", defaults["ksp_type"]) != defaults["ksp_type"]:
            # Few methods but CG have the natural norm.
            defaults = {name: value for name, value in defaults.items() if name != "ksp_norm_type"}
        return {**defaults, **users}
    if kind in ("lu", "cholesky"):
        if installed("mumps"):
            return {"ksp_type": "preonly", _PACKAGE: "mumps", **users}
        other = _lu_without_mumps(layout)
        return {**other, **users, "pc_type": other["pc_type"]}
    return {"ksp_type": "gmres", "ksp_rtol": _AS_GOOD_AS_DIRECT, "ksp_atol": 0.0, **users}


def normalised(users: Options) -> Options:
    """PETSc ignores the case of a name, and users may write its dash."""
    return {name.strip().lstrip("-").lower(): value for name, value in users.items()}
