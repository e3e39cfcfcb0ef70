"""The outputs' error estimates, and the checks of default meshes and users' meshes."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from slabs import Slab
from support import ENDS, SEALED, ZERO, strip

import fracfem as ff
from fracfem import paper
from fracfem._accuracy import review

pytestmark = pytest.mark.parallel
THROUGH = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0), **SEALED}
TABLET = Slab(
    (0, 5e-3),
    (1e-11,),
    {"value": 0},
    {"value": 0},
    (60, 3600),
    (0, 1e-4, 2.5e-3),
    0.8,
    1,
    aspect=0.2,
)


def solve(slab, cells=None, **options):
    return ff.solve(slab.problem(cells), slab.times, probes=slab.points, **options)


def assert_estimates_hold(slab, solution):
    """The estimates are above the errors, and of their size where those are large."""
    probes, total, flux = np.split(slab.changes, [-3, -2], axis=1)
    found = solution.estimates
    for computed, exact, estimate in (
        (solution.probes - slab.initial, probes, found["probes"]),
        (solution.total - slab.initial * slab.edges[-1] * slab.width, total[:, 0], found["total"]),
        (solution.flux["left"], flux[:, 0], found["flux"]["left"]),
    ):
        error, noise = np.abs(computed - exact).max(), 1e-7 * np.abs(exact).max()
        assert estimate.shape == computed.shape
        assert error - noise <= estimate.max() <= 20 * error + noise


@pytest.mark.parametrize(
    "slab",
    [
        Slab((0, 1e3), (0.1,), {"value": 99.99}, {"value": 100}, (60, 3600), (0, 2, 20), 0.8, 100),
        Slab((0, 0.1), (1e-5,), {"flux": 30}, {"flux": 0}, (1e-5,), (0, 1e-5), initial=300),
        Slab((0, 1), (1,), {"transfer": 1e3, "ambient": 1}, {"flux": 0}, (1e-8, 1e-6), (0, 1e-3)),
    ],
    ids=["drawdown", "layer under a flux", "layer under a Robin side"],
)
def test_a_tolerance_covers_each_output(slab):
    solution = solve(slab, tolerance=1e-3)
    assert solution.tolerance_met and not solution.warnings
    assert max(slab.errors(solution).values()) < 1e-3
    assert_estimates_hold(slab, solution)


def test_a_thin_layer_is_found_beside_a_larger_smooth_field():
    """On the first mesh, both degrees raise the surface by far less than the tolerance."""
    boundary = {"left": ff.Neumann(1e5), **SEALED}
    problem = strip(alpha=1, initial="100 * cos(pi*x)", boundary=boundary)
    solution = ff.solve(problem, [1e-10], tolerance=1e-3, probes=[[0, 0.05], [1, 0.05]])
    assert solution.probes[0, 0] - 100 == pytest.approx(2 / np.sqrt(np.pi), abs=0.2)


def checkerboard(contrast, cells=4):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    sides = [
        dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, at=at: x[0] == at) for at in (0, 1)
    ]
    facets, tags = np.concatenate(sides), np.repeat([1, 2], list(map(len, sides)))
    facet_tags = dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), tags[np.argsort(facets)])
    domain = ff.tagged_mesh(mesh, facet_tags, sides={"left": 1, "right": 2})
    K = f"where((x - 0.5) * (y - 0.5) > 0, {contrast}, 1)"
    return ff.Problem(domain, alpha=1, diffusivity=K, boundary=THROUGH)


@pytest.mark.slow
def test_a_checkerboard_is_graded_or_says_that_it_cannot_be():
    """By Keller's duality the steady flux is the square root of the contrast."""
    mild = ff.solve(checkerboard(100), [100], tolerance=0.01)
    assert mild.tolerance_met and mild.dofs < 10_000
    assert abs(mild.flux["left"] - 10) < mild.estimates["flux"]["left"] < 0.1
    with pytest.warns(ff.AccuracyWarning, match="not reached"):
        harsh = ff.solve(checkerboard(1e4), [100], tolerance=0.3)
    assert abs(harsh.flux["left"] - 100) < harsh.estimates["flux"]["left"]


def test_a_barrier_that_the_cells_miss_fails_the_tolerance_and_a_mild_jump_does_not():
    def run(K):
        return ff.solve(strip(alpha=1, diffusivity=K, boundary=THROUGH), [100], tolerance=0.01)

    with pytest.warns(ff.AccuracyWarning):
        assert not run("where(abs(x - 0.3712) < 1e-7, 1e-6, 1)").tolerance_met
    assert run("where(x < 0.37, 1, 3)").flux["left"] == pytest.approx(0.1 / 0.58, rel=0.01)


@pytest.mark.parametrize(
    "data",
    [
        {"initial": 300, "boundary": {"default": ff.Dirichlet(300)}},
        {"initial": 0.1, "reaction": 3, "source": 0.3, "boundary": SEALED},
        {"initial": "sin(2*pi*x)", "boundary": ENDS},
    ],
    ids=["constant", "in balance", "odd"],
)
def test_outputs_that_vanish_or_stay_constant_raise_no_alarm(data):
    solution = ff.solve(strip(alpha=1, **data), [0, 0.01], tolerance=1e-5, probes=[[0.5, 0.05]])
    assert solution.tolerance_met and not solution.warnings and solution.dofs < 5000


@pytest.mark.slow
def test_a_jump_within_a_side_leaves_its_flux_finite():
    boundary = {"left": ff.Dirichlet("y > 0.04"), "right": ff.Dirichlet(0), **SEALED}
    solution = ff.solve(strip(alpha=1, boundary=boundary), [20], tolerance=1e-2)
    assert solution.tolerance_met and solution.flux["left"] == pytest.approx(0.06, rel=1e-2)


def test_a_jump_to_a_value_that_is_given_by_its_transform():
    one = ff.Separable(1, ff.Laplace(lambda z: 1 / z))
    with pytest.warns(ff.AccuracyWarning, match="^flux:left, flux:default: infinite"):
        ff.solve(
            strip(alpha=1, boundary={"left": ff.Dirichlet(one), **ZERO}), [1], h=0.02, check=True
        )


def test_a_layer_that_the_reaction_makes_thin():
    data = {"diffusivity": 1e-6, "reaction": 1e6, "source": "1e6 * (1 - x)"}
    problem = strip(alpha=1, initial="1 - x", boundary={"left": ff.Robin(1, 0), **SEALED}, **data)
    assert ff.solve(problem, [1], tolerance=1e-2).flux["left"] == pytest.approx(-0.05, rel=1e-2)


def test_a_layer_that_anisotropy_makes_thin():
    data = {"diffusivity": [[1e-10, 0], [0, 1]], "initial": "1 - x"}
    problem = strip(alpha=1, boundary={"left": ff.Robin(1e-5, 0), **SEALED}, **data)
    (warning,) = ff.solve(problem, [1], h=0.05).warnings
    assert "too coarse" in warning


def test_a_decayed_solution_does_not_refine_the_default_mesh():
    problem = ff.Problem(ff.rectangle([0, 0], [1, 1]), alpha=1, initial=1, boundary=ZERO)
    with pytest.warns(ff.AccuracyWarning, match="decayed"):
        solution = ff.solve(problem, [10])
    assert solution.degree == 1 and len(solution.warnings) == 1


def test_an_output_that_rounding_limits_is_named_and_leaves_the_tolerance_to_the_others():
    slab = Slab((0, 1), (1,), {"flux": 1e-3}, {"flux": 0}, (0.1,), (), initial=1e9)
    with pytest.warns(ff.AccuracyWarning, match="^total: limited by rounding"):
        assert solve(slab, tolerance=1e-4).tolerance_met


def test_a_good_default_mesh_is_kept_and_a_poor_one_refined():
    problem = ff.Problem(ff.lshape(), alpha=0.5, initial=1, boundary=ZERO)
    kept = ff.solve(problem, [1])
    assert (kept.dofs, kept.warnings) == (ff.solve(problem, [1], h=0.1).dofs, ())
    refined = solve(TABLET)
    assert max(TABLET.errors(refined).values()) < 1e-3
    assert (refined.warnings, refined.tolerance_met, refined.estimates) == ((), None, None)


def test_a_refined_default_mesh_keeps_a_given_degree_and_ignores_the_start():
    solution = solve(replace(TABLET, times=(0, 3600)), degree=2)
    assert solution.degree == 2 and not solution.warnings


def test_a_film_that_is_thinner_than_the_default_cells():
    film = replace(TABLET, edges=(0, 1e-5), times=(0.05,), probes=(0, 5e-6), aspect=50)
    assert max(film.errors(solve(film)).values()) < 1e-3


def test_a_model_keeps_its_mesh_and_warns():
    model = ff.Model(TABLET.problem())
    (warning,) = model.solve(TABLET.times).warnings
    assert "too coarse" in warning and not model.solve([1e9]).warnings


@pytest.mark.parametrize(("cells", "degree", "warns"), [(8, 1, True), (8, 3, True), (64, 4, False)])
def test_a_users_small_mesh_warns_if_it_is_too_coarse(cells, degree, warns):
    solution = solve(TABLET, cells, degree=degree)
    assert bool(solution.warnings) == warns == (max(TABLET.errors(solution).values()) > 0.03)


@pytest.mark.parametrize(("t", "warns"), [(1e-5, True), (1e-2, False)])
def test_a_users_large_mesh_is_judged_without_another_solve(t, warns, monkeypatch):
    monkeypatch.setattr(review, "_cost", lambda _: np.inf)
    monkeypatch.delattr(review.Reviewer, "finer")
    solution = ff.solve(strip(alpha=1, initial=1), [t], h=0.02)
    assert (abs(solution.flux["left"] * np.sqrt(np.pi * t) / 0.1 + 1) > 0.05) == warns
    assert bool(solution.warnings) == warns


def test_a_large_mesh_warns_of_a_steady_singularity_and_of_a_faint_layer(monkeypatch):
    monkeypatch.setattr(review, "_cost", lambda _: np.inf)
    coat = strip(
        alpha=1, diffusivity=1e-10, initial="1 - x", boundary={"left": ff.Robin(1e-5, 0), **SEALED}
    )
    assert ff.solve(checkerboard(100, cells=40), [100]).warnings
    assert ff.solve(coat, [1], h=0.01).warnings
    assert not ff.solve(checkerboard(2, cells=40), [100]).warnings


def test_check_gives_estimates_that_are_saved(folder):
    slab = replace(TABLET, times=(600, 3600))
    solution = solve(slab, 32, degree=3, check=True)
    assert_estimates_hold(slab, solution)
    solution.save(folder, frames=0)
    assert ff.load(folder).as_dict() == solution.as_dict()
    assert set(solution.as_dict()["estimates"]) == {"total", "probes", "flux", "region_totals"}


@pytest.mark.parametrize(("example", "gamma"), [(paper.example1, 1), (paper.example2, 3)])
def test_the_papers_coarsest_meshes_are_quiet(example, gamma):
    assert not ff.solve(example()[0], [1], h=1 / 8, grading=gamma, nodes=8).warnings
