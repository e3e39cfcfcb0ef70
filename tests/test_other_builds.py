"""PETSc without MUMPS, the user's PETSc options, and messages that are too large for Open MPI."""

import json
from contextlib import closing

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import pytest
from support import PROBLEM, solve_file, strip, write

import fracfem as ff
from fracfem._algebra.layout import Layout
from fracfem._linear import options
from fracfem._nodes.groups import Groups
from fracfem._parallel import from_root

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
# One mode decays as E_(1/2)(-1) = e erfc(1) at t = 1, and its integral starts at 0.2 / pi.
MODE = strip(alpha=0.5, initial="sin(pi*x)", diffusivity=np.pi**-2)
TOTAL = pytest.approx(0.42758357615580700 * 0.2 / np.pi, rel=1e-5)


def solve(solver, **more):
    return ff.solve(MODE, [1], h=0.04, degree=2, solver=solver, **more)


@pytest.mark.parametrize("solver", [ff.Krylov(), ff.EachNode(groups=1), ff.EachNode()])
@pytest.mark.parametrize("others", [("superlu_dist",), ()])
def test_a_petsc_without_mumps(monkeypatch, solver, others):
    present = [name for name in others if options.installed(name)]
    monkeypatch.setattr(options, "installed", present.__contains__)
    assert solve(solver, projection="ritz").total[0] == TOTAL


@pytest.mark.parametrize("method", [ff.Krylov, ff.EachNode])
def test_what_the_user_asks_of_a_petsc_without_mumps(monkeypatch, method):
    monkeypatch.setattr(options, "installed", lambda _: False)
    assert solve(method(petsc_options={"pc_type": "cholesky"})).total[0] == TOTAL
    with pytest.raises(ff.SolverError, match="built without mumps.*petsc$"):
        solve(method(petsc_options={"pc_factor_mat_solver_type": "mumps"}))


@pytest.mark.parametrize("kind", ["gmres", "fgmres", "bcgs", "minres", "richardson"])
def test_other_iterations_with_multigrid(kind):
    given = {"ksp_type": kind, "mg_levels_ksp_max_it": 2}
    assert solve(ff.Krylov(multigrid=True, petsc_options=given)).total[0] == TOTAL


@pytest.mark.parametrize("method", [ff.Krylov, ff.EachNode])
def test_unused_options_are_named(method):
    given = {"ksp_tpye": "cg", "pc_gamg_threshold": 0.1, "-PC_TYPE": "bjacobi", "sub_pc_type": "lu"}
    with pytest.warns(ff.AccuracyWarning, match="did not use ksp_tpye, pc_gamg_threshold;"):
        assert solve(method(petsc_options=given)).total[0] == TOTAL


@pytest.mark.parametrize("name", [3, "", "ksp_type cg"])
def test_an_option_needs_a_name(name):
    with pytest.raises(ff.InputError, match="not the name of an option"):
        ff.Krylov(petsc_options={name: 1})


def problem_file(folder, given, method=""):
    lines = "".join(f"{json.dumps(name)} = {json.dumps(value)}\n" for name, value in given.items())
    text = f"{PROBLEM}[solver]\n{method}\n[solver.petsc_options]\n{lines}"
    return from_root(COMM, lambda: write(folder / "p.toml", text))


@pytest.mark.parametrize(
    ("line", "method"), [("", ff.Krylov), ('method = "each-node"', ff.EachNode)]
)
def test_options_from_a_file(folder, line, method):
    given = {"pc_type": "bjacobi", "sub_pc_factor_levels": 2, "ksp_converged_reason": True}
    path = problem_file(folder, given | {"ksp_view": False}, line)
    expected = method(petsc_options=given | {"ksp_converged_reason": None})
    assert ff.read_problem(path)[1]["solver"] == expected
    total = solve_file(path).total
    assert total == pytest.approx(solve_file(problem_file(folder, {})).total, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("ksp_tpye", "cg", "did you mean 'ksp_type'"),
        ("pc_type", "python", "runs other code"),
        ("mg_levels_1_KSP_TYPE", "Python", "runs other code"),
        ("pc_python_type", "module.Class", "not an option that a file may give"),
        ("dll_append", "library.so", "not an option"),
        ("options_file", "more", "not an option"),
        ("ksp_view_mat", "binary", "not an option"),
        ("mat_mumps_icntl_3", 9, "not an option"),
        ("mat_mumps_icntl_22", 1, "not an option"),
        ("ksp_type -options_file", "more", "not an option"),
        ("ksp_monitor", ":log.txt", "true or false"),
        ("sub_ksp_view", "socket", "true or false"),
        ("ksp_type", "cg -options_file more", "one word"),
        ("ksp_type", "library.so:Create", "one word"),
        ("ksp_rtol", [1], "one word"),
    ],
)
def test_options_that_a_file_may_not_give(folder, name, value, cause):
    with pytest.raises(ff.InputError, match=cause):
        ff.read_problem(problem_file(folder, {name: value}))


class Limited(MPI.Intracomm):
    """Like Open MPI, but its plain pickled collectives stop at 2 kB."""


def _limited(name):
    def collective(self, message, *arguments):
        assert len(MPI.pickle.dumps(message)) < 2000, f"{name} carried a large message"
        return getattr(MPI.Intracomm, name)(self, message, *arguments)

    return collective


# allgather carries only samples of bounded size, and data of the boundary.
for _name in ("bcast", "gather", "scatter", "alltoall"):
    setattr(Limited, _name, _limited(_name))


@pytest.fixture
def limited(monkeypatch):
    monkeypatch.setattr(pkl5._bigmpi, "blocksize", 64)  # bytes, in place of 2 GiB
    return Limited(COMM)


def test_large_messages_from_the_root_and_between_groups(limited):
    assert from_root(limited, lambda: np.arange(1000)).sum() == 499500
    own = np.arange(1000) + 1000 * COMM.rank
    with closing(Groups(Layout(limited, 1000, np.empty(0, int), 2), COMM.size)) as groups:
        whole = groups.spread(own)
        assert np.array_equal(whole, np.arange(1000 * COMM.size))
        assert np.array_equal(groups.collect(whole), [own] * COMM.size)


def test_large_results_are_saved_and_loaded(folder, limited):
    solve(ff.EachNode()).save(folder, frames=0)
    ff.load(folder, comm=limited).save(folder, frames=0)
    assert ff.load(folder).error("0.427583576155807 * sin(pi*x)")[0] < 1e-5
