"""The two shifted solvers, against each other and against known answers."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from support import SEALED, SOLVERS, ZERO, slope, slow

import fracfem as ff
from fracfem import paper
from fracfem._linear.petsc import PetscSolver

pytestmark = pytest.mark.parallel
ROUGH = "step(x + y/2 - 0.1)"


def fields(solution):
    return np.array([solution.function(t).x.array for t in solution.times])


def difference(a, b):
    """The largest relative L2 distance at any time between solutions on equal meshes."""
    distances = []
    for index, (t, values) in enumerate(zip(b.times, fields(b))):
        other = a.function(t)
        other.x.array[:] = values
        distances.append(a.error(other)[index])
    return np.max(distances / b.error(0))


@pytest.mark.parametrize("alpha", [0.1, 0.6, slow(1)])
@pytest.mark.parametrize(
    "boundary", [ZERO, SEALED, {"start": ff.Dirichlet("x"), "end": ff.Robin(3, 1), **SEALED}]
)
def test_the_solvers_agree(alpha, boundary):
    problem = ff.Problem(
        ff.lshape(), alpha=alpha, initial=ROUGH, source="y", form="caputo", boundary=boundary
    )
    shared, each = (ff.solve(problem, [3, 0, 1e-4, 0.02], h=0.15, solver=s) for s in SOLVERS)
    assert difference(shared, each) < 1e-9
    for name, flux in each.flux.items():
        assert shared.flux[name] == pytest.approx(flux, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("transfer", [1e-6, 1e5])
def test_the_solvers_agree_for_very_weak_and_strong_transfer(transfer):
    problem = ff.Problem(ff.lshape(), alpha=0.5, boundary={"default": ff.Robin(transfer, 1)})
    assert difference(*(ff.solve(problem, [1e-5, 1], h=0.4, solver=s) for s in SOLVERS)) < 1e-9


@pytest.mark.real_scalars
def test_the_solvers_agree_on_data_in_time():
    boundary = {"start": ff.Dirichlet("x * sin(3*t)"), **SEALED}
    problem = ff.Problem(
        ff.lshape(), alpha=0.8, source="cos(x*t)", form="riemann-liouville", boundary=boundary
    )
    assert difference(*(ff.solve(problem, [0.5, 2], h=0.3, solver=s) for s in SOLVERS)) < 1e-9


@pytest.mark.parametrize(
    "solver",
    [
        ff.EachNode(groups=1),
        ff.EachNode(groups=2, petsc_options={"pc_type": "lu"}),
        ff.EachNode(groups=1, petsc_options={"ksp_type": "bcgs", "pc_type": "bjacobi"}),
        ff.Krylov(multigrid=True),
    ],
)
@pytest.mark.real_scalars
def test_groups_and_other_petsc_solvers(solver):
    problem = ff.Problem(ff.lshape(), alpha=0.7, initial=ROUGH, boundary=ZERO)
    assert (
        difference(*(ff.solve(problem, [0.01, 1], h=0.15, solver=s) for s in (solver, None))) < 1e-9
    )


@pytest.mark.parametrize("method", [ff.Krylov, ff.EachNode])
@pytest.mark.slow
def test_the_ordering_by_clusters_that_large_meshes_get(method, monkeypatch):
    blocked, set_matrix = {}, PetscSolver.set_matrix

    def spy(solver, matrix):  # ICNTL(15) = 1 says that MUMPS was given the clusters
        set_matrix(solver, matrix)
        blocked[solver] = solver._ksp.getPC().getFactorMatrix().getMumpsIcntl(15)

    monkeypatch.setattr(PetscSolver, "set_matrix", spy)
    problem, plain = paper.example2()[0], ff.Krylov(petsc_options={"mat_mumps_icntl_7": 2})
    models = [
        ff.Model(problem, h=2**-6, degree=2, grading=3, nodes=2, solver=s)
        for s in (method(multigrid=False) if method is ff.Krylov else method(), plain)
    ]
    a, b = (fields(model.solve([1])) for model in models)
    assert list(blocked.values()) == [1, 0]
    assert a == pytest.approx(b, abs=1e-9)


def test_a_distant_pole_is_not_slowed_by_the_space_before_it():
    problem = ff.Problem(
        ff.rectangle([0, 0], [1, 0.25]), alpha=1, initial="x > 0.37", boundary=SEALED
    )
    solution = ff.solve(
        problem, [1e-4, 0.1], h=0.02, degree=5, accuracy=1e-11, probes=[[0.38, 0.1]]
    )
    assert solution.probes[0, 0] == pytest.approx((1 + math.erf(0.5)) / 2, abs=1e-4)
    assert len(solution._fields.layers[0].vectors) < 90


def test_multigrid_in_3d():
    problem = ff.Problem(
        ff.box([0, 0, 0], [1, 1, 1]),
        alpha=0.5,
        initial=1,
        boundary={"left": ff.Dirichlet("t"), **SEALED},
    )
    runs = (
        ff.solve(problem, [0.01, 1], h=0.1, solver=ff.Krylov(multigrid=m)) for m in (True, False)
    )
    assert difference(*runs) < 1e-9


@pytest.mark.parametrize("method", [ff.Krylov, ff.EachNode])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 20},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "nonsense"},
    ],
)
def test_a_failing_solver_is_an_error(method, options):
    with pytest.raises(ff.SolverError, match="petsc_options"):
        ff.solve(paper.example2()[0], [1], h=0.2, solver=method(petsc_options=options))


def test_too_small_a_krylov_space_warns_and_falls_back():
    problem = ff.Problem(ff.lshape(), alpha=0.9, initial=ROUGH, boundary=ZERO)
    with pytest.warns(ff.AccuracyWarning, match="each contour node"):
        solution = ff.solve(problem, [0.01], h=0.2, solver=ff.Krylov(max_vectors=4))
    assert difference(solution, ff.solve(problem, [0.01], h=0.2)) < 1e-9


def test_further_times_and_alphas_reuse_the_factorisation():
    def problem(alpha):
        return ff.Problem(ff.lshape(), alpha=alpha, initial=ROUGH, boundary=ZERO)

    model = ff.Model(problem(0.5), h=0.1)
    first = model.solve([0.1])
    before = fields(first)
    for alpha, t in [(0.25, 0.1), (0.75, 0.3), (0.5, 0.05)]:
        each = ff.solve(problem(alpha), [t], h=0.1, solver=ff.EachNode())
        assert difference(model.solve([t], alpha=alpha), each) < 1e-9
    assert model._evolution.solver.factorisations == 1
    assert np.array_equal(fields(first), before)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.real_scalars
def test_sealed_walls_keep_their_mass_for_ever(solver):
    problem = ff.Problem(ff.lshape(), alpha=1, initial="1 + x^2", boundary=SEALED)
    solution = ff.solve(problem, [0, 1e-8, 1, 1e12], h=0.2, solver=solver, probes=[[0, 0]])
    assert solution.total == pytest.approx([4] * 4, rel=1e-9)
    assert solution.probes[-1] == pytest.approx(4 / 3, rel=1e-9)


def test_a_solution_that_has_decayed_away_says_so():
    problem = ff.Problem(ff.lshape(), alpha=1, initial=1, boundary=ZERO)
    with pytest.warns(ff.AccuracyWarning, match="t = 50 .* decayed"):
        assert abs(ff.solve(problem, [1, 50], h=0.3).total[1]) < 1e-14


def test_the_contour_gains_a_factor_of_ten_for_each_node():
    counts = np.arange(3, 11)
    problem = ff.Problem(ff.lshape(), alpha=0.5, initial=1, reaction=1, boundary=SEALED)
    totals = np.array([ff.solve(problem, [1], h=1, nodes=M).total[0] for M in counts])
    errors = np.abs(totals / 3 - 0.42758357615580700)  # E_(1/2)(-1) = e erfc(1)
    assert np.all(errors < 5 * 10.13 ** -counts.astype(float))
    assert 8 < np.exp(-slope(np.exp(counts), errors)) < 13


@pytest.mark.parametrize("boundary", [ZERO, SEALED])
def test_the_projections_are_orthogonal(boundary):
    def defect(projection, form):
        problem = ff.Problem(
            ff.rectangle([0, 0], [1, 1]), alpha=0.5, initial="x*(1-x)*y*(1-y)", boundary=boundary
        )
        u = ff.solve(problem, [0], h=0.3, projection=projection).function(0)
        x, y = ufl.SpatialCoordinate(u.function_space.mesh)
        integral = dolfinx.fem.form(form(u - x * (1 - x) * y * (1 - y), u) * ufl.dx, dtype=float)
        return abs(MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(integral)))

    def energy(a, b):
        return ufl.dot(ufl.grad(a), ufl.grad(b))

    assert defect("l2", ufl.dot) < 1e-14 and defect("ritz", energy) < 1e-11
    assert defect("ritz", ufl.dot) > 1e-7 and defect("l2", energy) > 1e-5


def test_the_ritz_projection_starts_the_evolution():
    problem, exact = paper.example2()
    solution = ff.solve(problem, [0, 1e-24, 1], h=1 / 16, grading=3, projection="ritz")
    assert solution.total[1] == pytest.approx(solution.total[0], rel=1e-8)
    assert solution.error(exact).max() < 2e-3


def test_errors_cope_with_the_corner():
    """With u_h = 0 the errors are the norms of r^(1/3) sin(theta/3), which are known."""
    nothing = ff.solve(
        ff.Problem(ff.sector(), alpha=1, boundary=ZERO),
        [1],
        h=0.3,
        degree=3,
        grading=1,
        exact="r^(1/3) * sin(theta/3)",
    )
    assert nothing.error_l2**2 == pytest.approx(9 * np.pi / 32, rel=1e-5)
    assert nothing.error_h1**2 == pytest.approx(9 * np.pi / 32 + np.pi / 4, rel=1e-3)


@pytest.mark.slow
def test_the_space_for_several_loads_is_compressed_without_loss(monkeypatch):
    source = " + ".join(f"sin({k}*x + {k * k}*y) * exp(-{k}*t)" for k in range(1, 5))
    problem = ff.Problem(
        ff.lshape(), alpha=0.98, initial=ROUGH, source=source, form="caputo", boundary=ZERO
    )
    times, sizes = np.geomspace(1e-4, 10, 12), []

    def solve():
        solution = ff.solve(problem, times, h=0.06, accuracy=1e-8)
        sizes.append(len(solution._fields.layers[0].vectors))
        return solution

    small = solve()
    monkeypatch.setattr("fracfem._nodes.krylov._WORTH_COMPRESSING_LOADS", np.inf)
    assert difference(small, solve()) < 1e-8
    assert sizes[0] < 0.85 * sizes[1]
