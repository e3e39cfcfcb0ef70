"""Accuracy on request. The whole table is in benchmarks/accuracy.py."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import known
import numpy as np
import pytest
import ufl
from support import ZERO, slow

import fracfem as ff

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "name",
    ["mixed corner, coarse", "mixed corner", "sealed corner", slow("hole, eigenfunction"),
     slow("L-shape from a file"), "quenched square, coarse", "step"],
)  # fmt: skip
def test_the_error_is_within_the_tolerance_and_near_its_estimate(name):
    case = known.CASES[name]
    solution = ff.solve(case.known[0], case.times, tolerance=case.tolerance)
    error = known.true_errors(case, solution)
    assert solution.tolerance_met
    assert solution.error_estimate.max() <= case.tolerance
    assert np.all((error <= solution.error_estimate) & (solution.error_estimate <= 10 * error))


def test_values_that_jump_at_a_corner():
    """Problem 8 of the SIAM 100-digit challenge: the centre reaches 1 at this time."""
    problem = ff.Problem(
        ff.rectangle([-1, -1], [1, 1]), alpha=1, boundary={"left": ff.Dirichlet(5), **ZERO}
    )
    with pytest.warns(ff.AccuracyWarning, match="flux:left, flux:default: infinite"):
        solution = ff.solve(problem, [0.4240113870336884], tolerance=1e-5, probes=[[0, 0]])
    assert solution.tolerance_met and np.isinf(solution.estimates["flux"]["left"]).all()
    assert solution.probes == pytest.approx(1, abs=1e-5)


def test_values_on_the_tiniest_cells_do_not_loosen_the_krylov_test():
    boundary = {"start": ff.Dirichlet(1), "arc": ff.Dirichlet(0), "end": ff.Neumann(0)}
    problem = ff.Problem(ff.sector(), alpha=1, boundary=boundary)
    totals = [
        ff.solve(problem, [0.1], h=0.2, grading=30, solver=s).total for s in (None, ff.EachNode())
    ]
    assert totals[0] == pytest.approx(totals[1], rel=1e-9)


def test_a_dolfinx_mesh_with_data_tied_to_it_only_has_its_degree_raised():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    x = ufl.SpatialCoordinate(mesh)
    initial = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    solution = ff.solve(
        ff.Problem(mesh, alpha=1, initial=initial, boundary=ZERO), [0.05], tolerance=1e-4
    )
    assert solution.error("exp(-2*pi^2*t) * sin(pi*x) * sin(pi*y)") < 1e-4 * solution.error(0)
    assert solution.mesh is mesh


def test_any_other_dolfinx_mesh_is_refined():
    mesh, (problem, exact) = (
        dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3),
        known.quenched_square(),
    )
    solution = ff.solve(replace(problem, domain=mesh), [1e-4], tolerance=1e-2)
    assert solution.error(exact) < 1e-2 * solution.error(0) and solution.mesh is not mesh


def test_a_tolerance_out_of_reach_gives_the_best_result_and_says_so(monkeypatch):
    monkeypatch.setenv("FRACFEM_MAX_TOLERANCE_UNKNOWNS", "5000")
    problem, exact = known.quenched_square()
    with pytest.warns(ff.AccuracyWarning, match="not reached.*FRACFEM_MAX_TOLERANCE_UNKNOWNS"):
        solution = ff.solve(problem, [1e-4], tolerance=1e-5)
    assert solution.tolerance_met is False
    assert 1 < solution.error_estimate * solution.error(0) / solution.error(exact) < 10
