"""PETSc's options for a factorisation or multigrid, and the choice between them."""

from collections.abc import Mapping

from fracfem._algebra.layout import Layout

type Options = Mapping[str, object]

ORDERING = "mat_mumps_icntl_7"
MINIMUM_FILL, SCOTCH, METIS = 2, 3, 5  # its values

# The sizes below are where the measured times cross, in unknowns.
# Nested dissection takes longer to find than minimum fill, and pays in 2D from this size, or from
# a smaller one if several factorisations share it.
_DISSECTION_PAYS = 3e5
# Scotch orders large clusters in no time, but with more fill than METIS leaves on small ones.
_LEAST_FILL_PAYS = 1.2e6
# Multigrid beats a factorisation in 3D from this size at degree 1, which has 15 entries in a row.
_MULTIGRID_PAYS, _ROW_OF_DEGREE_1 = 4e4, 15
_AS_GOOD_AS_DIRECT = 1e-13  # the tolerance of a user's iteration, so that it meets any accuracy


def multigrid_pays(layout: Layout, entries: int) -> bool:
    """Whether multigrid is faster than a factorisation, for a matrix with so many nonzeros."""
    row = entries / max(1, layout.total)
    crossing = _MULTIGRID_PAYS * max(1, row / _ROW_OF_DEGREE_1) ** 0.75  # fitted to higher degrees
    return layout.dimension == 3 and layout.total > crossing


def factorisation(layout: Layout, count: int = 1, symmetric: bool = True) -> Options:
    """MUMPS, for about `count` matrices with one pattern."""
    large = layout.dimension == 3 or layout.total * count**0.5 > _DISSECTION_PAYS
    ordering = METIS if large else MINIMUM_FILL
    if layout.clusters is not None:
        ordering = SCOTCH if count == 1 and layout.total < _LEAST_FILL_PAYS else METIS
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        ORDERING: ordering,
        "mat_mumps_icntl_14": 40,  # per cent of spare workspace
    }
    if not symmetric:
        return options
    return options | {
        "pc_type": "cholesky",  # MUMPS takes this as LDL^T: symmetric, not Hermitian
        # A rotation of the matrix has a definite real part, so it needs no pivots or scaling.
        "mat_mumps_cntl_1": 0.0,
        "mat_mumps_icntl_6": 0,
        "mat_mumps_icntl_8": 0,
        "mat_mumps_icntl_12": 1,
    }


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

ACCURATE_MULTIGRID: Options = {**MULTIGRID, "ksp_rtol": 1e-10}

# Scaled by its diagonal, a mass matrix is well conditioned on any mesh.
MASS_MATRIX: Options = {
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_rtol": 1e-14,
    "ksp_max_it": 20_000,
}


def with_users(defaults: Options, users: Options) -> Options:
    """The user's options over ours. Another preconditioner starts from a blank sheet."""
    users = {name.lstrip("-"): value for name, value in users.items()}
    if users.get("pc_type", defaults["pc_type"]) == defaults["pc_type"]:
        return {**defaults, **users}
    if users["pc_type"] in ("lu", "cholesky"):
        return {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", **users}
    return {"ksp_type": "gmres", "ksp_rtol": _AS_GOOD_AS_DIRECT, "ksp_atol": 0.0, **users}
