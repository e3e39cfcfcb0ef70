"""Long thin cells along straight sides and jumps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from support import SEALED, ZERO, slow

import fracfem as ff
from fracfem._geometry import generate, reference
from fracfem._geometry.cells import keys
from fracfem._geometry.slices import Line, along_lines

pytestmark = pytest.mark.parallel


def areas(mesh):
    a, b, c = np.moveaxis(mesh.points[mesh.vertices] @ [1, 1j], 1, 0)
    return np.abs(((b - a) * (c - a).conj()).imag) / 2


def side_lengths(mesh):
    ends = mesh.points[mesh.vertices[:, reference.facets("triangle")]] @ [1, 1j]
    return np.bincount(mesh.labels.ravel(), np.abs(np.diff(ends)).ravel())[1:]


@pytest.mark.one_rank
@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 11), st.integers(-4, 4)), max_size=8), st.booleans())
def test_a_cut_mesh_conforms_and_keeps_its_cells_and_sides(drawn, bending):
    mesh = generate.outline_mesh(ff.lshape(), 0.5, [])
    normals = [np.array([np.cos(k * np.pi / 6), np.sin(k * np.pi / 6)]) for k, _ in drawn]
    lines = [Line(n, d / 4, 0.05 if bending else 1e-10) for n, (_, d) in zip(normals, drawn)]
    cut, parents = along_lines(mesh, lines, np.inf)
    assert areas(cut).min() > 1e-12
    assert np.bincount(parents, areas(cut)) == pytest.approx(areas(mesh), rel=1e-12)
    assert side_lengths(cut) == pytest.approx(side_lengths(mesh), rel=1e-12)
    facets = keys(cut.vertices[:, reference.facets("triangle")], len(cut.points)).ravel()
    _, index, uses = np.unique(facets, return_inverse=True, return_counts=True)
    assert np.array_equal(uses[index], np.where(cut.labels.ravel(), 1, 2))
    for line in [] if bending else lines:
        distances = cut.points[cut.vertices] @ line.normal - line.offset
        assert not np.any((distances.min(axis=1) < -1e-9) & (distances.max(axis=1) > 1e-9))


@pytest.mark.parametrize(("length", "diffusivity"), [(1, 1), (1e-6, 1e-18), slow(1e4, 1e-5)])
def test_a_slanting_jump_takes_few_unknowns(length, diffusivity):
    along, across = np.array([0.8, 0.6]), np.array([-0.6, 0.8])
    corners = length * np.array([0 * along, along, along + across / 4, across / 4])
    distance = f"(0.8*x + 0.6*y - {0.37 * length})"
    problem = ff.Problem(
        ff.polygon(corners),
        alpha=1,
        diffusivity=diffusivity,
        initial=f"{distance} > 0",
        boundary=SEALED,
    )
    solution = ff.solve(problem, [1e-5 * length**2 / diffusivity], tolerance=1e-7)
    error = solution.error(f"erfc(-{distance} / sqrt(4 * {diffusivity} * t)) / 2")
    assert error / solution.error(0) < solution.error_estimate < 1e-7
    assert solution.dofs < 15_000  # bisection alone takes over 100,000


@pytest.mark.parametrize("alpha", [0.5, slow(1)])
def test_the_early_flux_through_a_side(alpha):
    """Out of a half-space it is t^(-alpha / 2) / Gamma(1 - alpha / 2)."""
    boundary, times = {"left": ff.Dirichlet(0), **SEALED}, np.array([1e-7, 1e-5]) ** (1 / alpha)
    problem = ff.Problem(ff.rectangle([0, 0], [1, 1]), alpha=alpha, initial=1, boundary=boundary)
    solution = ff.solve(problem, times, tolerance=1e-7)
    exact = times ** (-alpha / 2) / special.gamma(1 - alpha / 2)
    assert solution.tolerance_met and solution.dofs < 30_000
    assert -solution.flux["left"] == pytest.approx(exact, abs=1e-7 * exact[0])


@pytest.mark.slow
def test_a_reentrant_corner_is_still_refined_between_the_lines():
    problem = ff.Problem(ff.lshape(), alpha=0.8, initial=1, boundary=ZERO)
    coarse, fine = (ff.solve(problem, [1e-5, 0.1], tolerance=e) for e in (1e-3, 1e-5))
    assert coarse.tolerance_met and fine.tolerance_met
    assert coarse.total == pytest.approx(fine.total, abs=1e-3 * np.ptp(fine.total))


@pytest.mark.parametrize("x0", [0, 5e5])
def test_a_narrow_band_near_and_far_from_the_origin(x0):
    square = ff.rectangle([x0, 10 * x0], [x0 + 1, 10 * x0 + 1])
    band = f"abs(x - {x0 + 0.5}) < 2e-3"
    problem = ff.Problem(square, alpha=1, diffusivity=1e-9, initial=band, boundary=SEALED)
    solution = ff.solve(problem, [1e3], tolerance=1e-4, probes=[[x0 + 0.5, 10 * x0 + 0.3]])
    assert solution.probes == pytest.approx(special.erf(1), abs=2e-5)
    assert solution.dofs < 10_000


def test_a_jump_that_meets_the_sides_at_a_slant():
    """By reflection, u at the corner is the angle's share of the half-plane's."""
    square = ff.rectangle([0, 0], [1, 1])
    problem = ff.Problem(square, alpha=1, initial="x + 0.6*y < 0.7", boundary=SEALED)
    solution = ff.solve(problem, [1e-6], tolerance=1e-4, probes=[[0.7, 0], [0.4, 0.5]])
    assert solution.probes[0] == pytest.approx([np.arctan(1 / 0.6) / np.pi, 0.5], abs=1e-4)
    assert solution.dofs < 20_000


@pytest.mark.slow
@pytest.mark.parametrize("start", [1, 2.4])
def test_a_fit_is_not_led_astray_by_a_default_mesh_that_misses_the_layer(start):
    square, t = ff.rectangle([0, 0], [1, 1]), np.geomspace(1e-6, 1e-5, 6)
    problem = ff.Problem(square, alpha=1, diffusivity=start, initial="x < 0.37", boundary=SEALED)
    data = {"t": t, "probe1": special.erfc(1e-3 / np.sqrt(2.5 * t)) / 2}
    fit = ff.fit(problem, data, "diffusivity", probes=[[0.372, 0.5]])
    assert fit.parameters["diffusivity"] == pytest.approx(2.5, rel=2e-3)
