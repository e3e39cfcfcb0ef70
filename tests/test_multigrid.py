"""Geometric multigrid: its levels, its answers, and when it is chosen or given up."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from support import SEALED, ZERO, slow

import fracfem as ff
from fracfem._accuracy import review
from fracfem._algebra.layout import Levels
from fracfem._geometry import generate
from fracfem._linear import costs, options
from fracfem._linear.multigrid import MultigridSolver

pytestmark = pytest.mark.parallel
CUBE = ff.box([0, 0, 0], [1, 1, 1])
MIXED = {"start": ff.Dirichlet("x * t"), "end": ff.Robin(3, 1), **SEALED}


@pytest.fixture(autouse=True)
def small_meshes_have_levels(monkeypatch):
    monkeypatch.setattr(generate, "_MAX_GMSH_CELLS", 100)


@pytest.fixture
def cycles(monkeypatch):
    """For each solve by multigrid, its digits and its cycles."""
    seen, solve = [], MultigridSolver.solve

    def spy(solver, loads, tolerance):
        before = solver.cycles
        solutions = solve(solver, loads, tolerance)
        seen.append((-np.log10(tolerance), solver.cycles - before))
        return solutions

    monkeypatch.setattr(MultigridSolver, "solve", spy)
    return seen


def outputs(problem, solver, times=(0.01, 1), **mesh):
    solution = ff.solve(problem, times, solver=solver, **mesh)
    return np.c_[solution.total, solution.error(0), *solution.flux.values()]


@pytest.mark.parametrize(
    ("domain", "h", "degree", "levels"),
    [
        (ff.lshape(), 0.04, 1, 3),
        (ff.lshape(), 0.1, 3, 2),
        (CUBE, 1 / 16, 1, 2),
        (CUBE, 1 / 8, 2, 2),
    ],
)
def test_interpolation_is_exact_for_linear_functions(domain, h, degree, levels):
    problem = ff.Problem(domain, alpha=1, boundary=SEALED)
    system = ff.Model(problem, h=h, degree=degree, grading=1)._evolution.system
    hierarchy, space = system.whole.layout.levels.build(), system.space
    linear = space.V.tabulate_dof_coordinates()[: space.size] @ [1, 2, 3] + 4
    steps = list(hierarchy.prolongations())
    assert len(steps) == levels
    for generation, (coarse, P) in zip(range(levels, 0, -1), steps):
        old, new = (linear[hierarchy.generations < g] for g in (generation, generation + 1))
        assert coarse.apply(P, old[None])[0] == pytest.approx(new, abs=1e-13)


@pytest.mark.parametrize(
    ("domain", "boundary", "h", "degree"),
    [
        (ff.sector(), ZERO, 0.05, 1),
        slow(ff.lshape(), SEALED, 0.1, 3),
        (ff.lshape(), MIXED, 0.1, 2),
        slow(CUBE, {"left": ff.Dirichlet("t"), **SEALED}, 1 / 17, 1),
    ],
)
def test_multigrid_agrees_with_a_factorisation(domain, boundary, h, degree, cycles, caplog):
    problem = ff.Problem(domain, alpha=0.7, initial="x + y^2", boundary=boundary)
    with caplog.at_level(logging.INFO, "fracfem"):
        own, direct = (
            outputs(problem, ff.Krylov(multigrid=m), h=h, degree=degree) for m in (True, False)
        )
    assert cycles and "geometric multigrid" not in caplog.text
    assert own == pytest.approx(direct, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(("length", "diffusivity"), [(1, 1), (1e-6, 1e-18), (1e4, 1e-5)])
@pytest.mark.real_scalars
def test_the_error_falls_at_second_order_in_few_cycles(length, diffusivity, cycles):
    mode = f"sin(pi * x / {length}) * sin(pi * y / {length})"
    square, t = ff.rectangle([0, 0], [length, length]), (length**2 / diffusivity / 20) ** 2
    problem = ff.Problem(square, alpha=0.5, diffusivity=diffusivity, initial=mode, boundary=ZERO)
    exact, solver = f"mittag_leffler(0.5, -pi^2 / 10) * {mode}", ff.Krylov(multigrid=True)
    coarse, fine = (
        ff.solve(problem, [t], h=length / n, exact=exact, solver=solver).error_l2[0] / length
        for n in (40, 80)
    )
    assert coarse / fine == pytest.approx(4, rel=0.1) and fine < 5e-5
    assert cycles and all(count < 2 * digits + 4 for digits, count in cycles)


@pytest.fixture
def any_size_will_do(monkeypatch):
    """The costs become those of a mesh with 500,000 unknowns."""
    monkeypatch.setattr(costs.Costs, "large", True)
    monkeypatch.setattr(costs.Costs, "factorisation", 75)
    monkeypatch.setattr(review.Reviewer, "of_users_mesh", lambda *_: review.Verdict())


def test_multigrid_serves_few_solves_and_a_factorisation_many(any_size_will_do, cycles):
    problem = ff.Problem(ff.lshape(), alpha=0.5, initial="x", boundary=ZERO)
    varied = {"start": ff.Dirichlet("sin(t)"), "end": ff.Neumann("t"), **ZERO}
    outputs(replace(problem, source="y * t", form="caputo", boundary=varied), None, h=0.04)
    assert not cycles
    outputs(problem, None, times=[1], h=0.04)
    assert cycles


@pytest.mark.parametrize("reason", ["stalled", "become the dearer"])
def test_a_factorisation_takes_over(reason, monkeypatch, caplog):
    monkeypatch.setattr(costs.Costs, "large", True)
    monkeypatch.setattr(costs.Costs, "favour_multigrid", lambda *_: True)
    monkeypatch.setattr(costs.Costs, "factorisation", 1e9 if reason == "stalled" else 10)
    # Point smoothers fail where diffusion goes nearly one way.
    K = [[1, 0], [0, 1e-6 if reason == "stalled" else 1]]
    square = ff.rectangle([0, 0], [1, 1])
    problem = ff.Problem(square, alpha=0.5, diffusivity=K, initial="x * y", boundary=SEALED)
    with caplog.at_level(logging.INFO, "fracfem"):
        own = outputs(problem, None, times=[100], h=0.012)
    assert f"geometric multigrid has {reason}" in caplog.text
    assert own == pytest.approx(outputs(problem, ff.EachNode(), [100], h=0.012), rel=1e-7)


@pytest.mark.parametrize(
    ("dimension", "unknowns", "degree", "solves", "multigrid"),
    [
        (2, 5.6e5, 1, 5, True),
        (2, 1.5e5, 1, 24, False),
        (2, 1e7, 1, 24, True),
        (2, 7e5, 5, 5, False),
        (3, 3e4, 2, 9, True),
        (3, 3e4, 4, 9, False),
    ],
)
def test_the_costs_pick_what_was_measured_to_be_faster(
    dimension, unknowns, degree, solves, multigrid
):
    class Sizes:
        total, levels = unknowns, Levels(None, 3 if degree == 1 else 0, degree)

    Sizes.dimension = dimension
    assert costs.Costs(Sizes).favour_multigrid(solves, 1, 8) is multigrid


@pytest.mark.parametrize("levels", [True, False])
def test_multigrid_serves_where_the_factors_would_not_fit(levels, monkeypatch, cycles):
    if not levels:
        monkeypatch.setattr(generate, "_MAX_GMSH_CELLS", 1e6)
    problem = ff.Problem(ff.lshape(), alpha=0.5, initial="x", boundary={"default": ff.Dirichlet(1)})
    monkeypatch.setattr(review.Reviewer, "of_users_mesh", lambda *_: review.Verdict())
    direct = ff.solve(problem, [1], h=0.04, grading=1)
    monkeypatch.setenv("FRACFEM_MAX_MEMORY_BYTES", str(2000 * direct.dofs))
    assert ff.solve(problem, [1], h=0.04, grading=1).total == pytest.approx(direct.total, rel=1e-9)
    assert bool(cycles) is levels
    with pytest.raises(ff.InputError, match="a factorisation: too large.*MAX_MEMORY_BYTES"):
        ff.solve(problem, [1], h=0.04, grading=1, solver=ff.EachNode())


def test_algebraic_multigrid_serves_a_large_coarsest_level(monkeypatch, cycles):
    problem = ff.Problem(CUBE, alpha=0.7, initial="x + y^2", boundary=ZERO)
    direct = outputs(problem, ff.Krylov(multigrid=False), [1], h=1 / 16)
    monkeypatch.setattr(options, "_MULTIGRID_PAYS", 10)
    assert outputs(problem, None, [1], h=1 / 16) == pytest.approx(direct, rel=1e-7, abs=1e-9)
    assert cycles


def test_algebraic_multigrid_takes_over_at_a_complex_shift(monkeypatch, caplog):
    monkeypatch.setattr("fracfem._linear.multigrid._MOST_CYCLES", 1)
    monkeypatch.setattr(options, "multigrid_pays", lambda *_: True)
    problem = ff.Problem(ff.lshape(), alpha=0.9, initial="x", boundary=ZERO)
    with caplog.at_level(logging.INFO, "fracfem"):
        own, direct = (outputs(problem, ff.Krylov(multigrid=m), h=0.06) for m in (True, False))
    assert "geometric multigrid has stalled" in caplog.text
    assert own == pytest.approx(direct, rel=1e-7, abs=1e-9)


def test_multigrid_that_was_asked_for_gives_way_under_anisotropy(caplog):
    square, K = ff.rectangle([0, 0], [1, 1]), [[1, 0], [0, 1e6]]
    problem = ff.Problem(square, alpha=1, diffusivity=K, initial="cos(pi*x)", boundary=SEALED)
    options = {"h": 0.04, "degree": 2, "probes": [[0, 0]]}
    with caplog.at_level(logging.INFO, "fracfem"):
        solution = ff.solve(problem, [0.1], solver=ff.Krylov(multigrid=True), **options)
    assert "geometric multigrid has stalled" in caplog.text
    assert solution.probes == pytest.approx(ff.solve(problem, [0.1], **options).probes, rel=1e-7)
