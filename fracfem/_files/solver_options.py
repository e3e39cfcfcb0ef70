"""The PETSc options that a problem file may give.

PETSc has options that import Python, load libraries, read further options, or write to files and
sockets, and each version and external package adds more. So a file gets a list of harmless ones.
"""

import re

from fracfem import _checks
from fracfem._errors import InputError
from fracfem._methods import PetscOptions

_FAMILIES = {
    "ksp_": "type rtol atol divtol max_it min_it norm_type pc_side cg_type cg_single_reduction "
    "gmres_restart gmres_modifiedgramschmidt gmres_classicalgramschmidt gmres_cgs_refinement_type "
    "lgmres_augment gcr_restart fcg_mmax bcgsl_ell richardson_scale richardson_self_scale "
    "chebyshev_esteig chebyshev_esteig_steps chebyshev_eigenvalues chebyshev_kind",
    "pc_": "type jacobi_type jacobi_abs sor_omega sor_its sor_lits sor_symmetric "
    "sor_local_symmetric bjacobi_blocks bjacobi_local_blocks asm_blocks asm_overlap asm_type "
    "asm_local_type gasm_overlap gasm_type redundant_number telescope_reduction_factor "
    "mg_levels mg_cycle_type mg_type",
    "pc_factor_": "mat_solver_type mat_ordering_type levels fill shift_type shift_amount "
    "zeropivot reuse_ordering reuse_fill",
    "pc_gamg_": "type threshold threshold_scale agg_nsmooths aggressive_coarsening "
    "aggressive_square_graph aggressive_mis_k coarse_eq_limit process_eq_limit repartition "
    "reuse_interpolation parallel_coarse_grid_solver low_memory_threshold_filter",
    "pc_hypre_": "type boomeramg_strong_threshold boomeramg_coarsen_type boomeramg_interp_type "
    "boomeramg_agg_nl boomeramg_max_levels boomeramg_relax_type_all",
    # Not ICNTL(1) to (3), whose output units become files, nor (22), which factorises on disk.
    "mat_mumps_icntl_": "4 6 7 8 10 11 12 13 14 23 24 28 29 35 36 37 38 48 58",
    "mat_mumps_cntl_": "1 2 3 4 5 7",
    "mat_superlu_dist_": "equil rowperm colperm replacetinypivot parsymbfact fact iterrefine r c",
    "mat_umfpack_": "strategy ordering pivot_tolerance scale irstep",
}
_SETTINGS = {start + end for start, ends in _FAMILIES.items() for end in ends.split()}
# The value of one of these names a viewer, which may be a file or a socket. Without, it prints.
_REPORTS = {"ksp_monitor", "ksp_monitor_true_residual", "ksp_converged_reason", "ksp_view"}
# The prefixes of solvers inside others, such as a multigrid's smoother.
_INNER = re.compile(r"(sub_|redundant_|telescope_|mg_coarse_|mg_fine_|mg_levels_([0-9]+_)?)*")
_PLAIN = re.compile(r"[A-Za-z0-9_.,+-]{1,80}")  # a word or numbers, but no path, viewer or variable
_LOAD_CODE = {"python", "matlab", "hpddm", "shell", "mpi"}  # types of solver that run other code


def checked_petsc_options(table: object) -> PetscOptions:
    options: dict[str, str | float | bool | None] = {}
    seen = set()
    for written, value in _checks.mapping("petsc_options", table).items():
        name = written.strip().lstrip("-").lower()
        inner = _INNER.match(name)
        own = name[inner.end() :] if inner else name
        if own not in _SETTINGS | _REPORTS:
            raise InputError(
                f"petsc_options: {_checks.shown(written)} is not an option that a file may give; "
                f"{_checks.suggestion(own, _SETTINGS | _REPORTS)} (from Python, you can give any)"
            )
        if name in seen:
            raise InputError(f"petsc_options: {name} is given twice; keep one")
        seen.add(name)
        if own in _SETTINGS:
            options[name] = _setting(f"petsc_options.{name}", value)
        elif value is True or value == "":
            options[name] = None
        elif value is not False:
            raise InputError(
                f"petsc_options.{name}: must be true or false, not {_checks.shown(value)}; in a "
                "file it can only print to standard output"
            )
    return options


def _setting(key: str, value: object) -> str | float | bool:
    if isinstance(value, bool):
        return value
    if _checks.is_number(value):
        _checks.number(key, value)
        return value
    if not isinstance(value, str) or not _PLAIN.fullmatch(value):
        raise InputError(
            f"{key}: must be a number, true, false or one word, not {_checks.shown(value)}"
        )
    if value.lower() in _LOAD_CODE:
        raise InputError(f"{key}: {value} runs other code, so a file may not choose it; use Python")
    return value
