"""Memories, coefficients, conditions and outputs, against closed forms."""

from mpi4py import MPI

import mpmath
import numpy as np
import pytest
from references import PUBLISHED
from support import ROOT, SEALED, ZERO, inverse, strip

import fracfem as ff

pytestmark = pytest.mark.parallel
FINE = {"h": 0.05, "degree": 4}


@pytest.mark.parametrize(
    ("given", "m"),
    [
        ({"alpha": 0.05}, lambda z: z**0.05),
        ({"alpha": 1}, lambda z: z),
        ({"alpha": 0.6, "tempering": 0.5}, lambda z: (z + 0.5) ** 0.6 - mpmath.mpf(0.5) ** 0.6),
        (
            {"terms": [{"weight": 2, "alpha": 1}, {"weight": 0.5, "alpha": 0.3}]},
            lambda z: 2 * z + z**0.3 / 2,
        ),
        ({"density": "2 * step(alpha - 0.3)"}, lambda z: 2 * (z - z**0.3) / mpmath.log(z)),
        ({"memory": lambda z: np.log(1 + z)}, lambda z: mpmath.log(1 + z)),
    ],
)
def test_memories_with_transfer_and_reaction(given, m):
    def u(z, x):
        k = mpmath.sqrt(m(z) + 0.7)
        free = m(z) / z / k**2
        return free + 2 * (0.2 / z - free) * mpmath.cosh(k * x) / (
            k * mpmath.sinh(k) + 2 * mpmath.cosh(k)
        )

    times = [0.05, 20, 1]
    problem = strip(
        initial=1, reaction=0.7, boundary={"right": ff.Robin(2, 0.2), **SEALED}, **given
    )
    solution = ff.solve(problem, times, probes=[[0.5, 0.05]], **FINE)
    assert solution.probes[:, 0] == pytest.approx(inverse(lambda z: u(z, 0.5), times), abs=1e-8)
    assert solution.flux["right"] == pytest.approx(
        0.2 * (0.2 - inverse(lambda z: u(z, 1), times)), abs=1e-8
    )


@pytest.mark.parametrize("alpha", [0.4, 1])
@pytest.mark.parametrize(
    ("value", "transform"),
    [("1", lambda z: 1 / z), ("t^1.5", lambda z: mpmath.gamma(2.5) * z**-2.5)],
)
def test_the_flux_through_sides_with_values(alpha, value, transform):
    boundary = {"left": ff.Dirichlet(value), "right": ff.Dirichlet(0), **SEALED}
    times = [0.1, 0.7, 3]
    solution = ff.solve(strip(alpha=alpha, boundary=boundary), times, **FINE)
    for side, f in (("left", mpmath.coth), ("right", lambda k: -mpmath.csch(k))):
        exact = inverse(
            lambda z, f=f: 0.1 * transform(z) * z ** (alpha / 2) * f(z ** (alpha / 2)), times
        )
        assert solution.flux[side] == pytest.approx(exact, rel=1e-7)


def test_fluxes_balance_the_total_even_on_a_coarse_mesh():
    boundary = {
        "start": ff.Dirichlet("sin(t) + x"),
        "end": ff.Dirichlet(1),
        "outer": ff.Robin("2 + y", "t*x"),
    }
    problem = ff.Problem(ff.lshape(), alpha=1, initial="y", source="t", boundary=boundary)
    solution = ff.solve(problem, 0.5 + 1e-3 * np.arange(-2, 3), h=0.5)
    rate = solution.total @ [1, -8, 0, 8, -1] / 12e-3
    assert sum(flux[2] for flux in solution.flux.values()) + 3 * 0.5 == pytest.approx(
        rate, rel=1e-8
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tensor_and_fluxes_where_sides_with_values_meet(dimension):
    K = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])[:dimension, :dimension]
    domain = (ff.rectangle if dimension == 2 else ff.box)([0] * dimension, [1] * dimension)
    u = "1 + x + 2*y"
    boundary = {side: ff.Dirichlet(u) for side in domain.sides}
    solution = ff.solve(
        ff.Problem(domain, alpha=0.5, diffusivity=K, initial=u, boundary=boundary),
        [0, 1],
        h=0.5,
        degree=2,
    )
    flow = K[:, :2] @ [1, 2]
    assert solution.flux["left"] == pytest.approx([-flow[0]] * 2)
    assert solution.flux["top"] == pytest.approx([flow[-1]] * 2)


def test_a_varying_tensor():
    problem = ff.Problem(
        ff.rectangle([0, 0], [1, 1]), alpha=0.5, form="caputo",
        diffusivity=[["exp(x)", "y/4"], ["y/4", 2]],
        source="x*y*t^0.5/gamma(1.5) - t*(exp(x)*y + 3*y/4)",
        boundary={"default": ff.Dirichlet("t*x*y")},
    )  # fmt: skip
    assert ff.solve(problem, [2], h=0.2, degree=2, exact="t*x*y").error_h1 < 1e-8


def test_diffusivity_by_region():
    """In the end, flow across the layers is that through resistances in series."""
    K = {"sand": 3, "clay": "0.5 + 0*sqrt(-12 - y)", "gravel": [[7, 0], [0, 2]]}
    steady = "min(-y, 12)/3 + min(max(-y - 12, 0), 8)/0.5 + max(-y - 20, 0)/2"
    problem = ff.Problem(
        ROOT / "meshes/aquifer.msh",
        alpha=1,
        diffusivity=K,
        boundary={"default": ff.Dirichlet(steady)},
    )
    assert ff.solve(problem, [1e5], exact=steady).error_l2 < 1e-7


def test_the_first_value_holds_where_two_meet():
    for first, second in (("left", "default"), ("default", "left")):
        boundary = {first: ff.Dirichlet(5), second: ff.Dirichlet(2)}
        solution = ff.solve(strip(alpha=1, boundary=boundary), [1], h=0.05, probes=[[0, 0]])
        assert solution.probes == pytest.approx(5)


@pytest.mark.parametrize("degree", [1, 3])
def test_theta_and_probes_on_a_slit_and_an_arc(degree):
    problem = ff.Problem(ff.sector(360), alpha=1, boundary={"default": ff.Dirichlet("r * theta")})
    probes = [[0.5, 0], [0.5, -1e-7], [np.cos(2), np.sin(2)]]
    solution = ff.solve(problem, [1], h=0.2, degree=degree, probes=probes)
    assert solution.probes[0] == pytest.approx([0, np.pi, 2], abs=1e-2 if degree == 1 else 1e-5)


@pytest.mark.parametrize(
    ("domain", "point"),
    [(ff.lshape(), [1e-4, -1e-4]), (ff.sector(), [-0.601, 0.8]), (ff.sector(), [0.5, -1e-4])],
)
def test_probes_just_outside_are_refused(domain, point):
    with pytest.raises(ff.InputError, match="outside"):
        ff.solve(ff.Problem(domain, alpha=1, boundary=ZERO), [1], h=0.3, probes=[point])


@pytest.mark.parametrize(
    ("initial", "total", "error"),
    [
        ("step(x + y/3 - 0.4)", 0.6 + 1 / 6, 1e-12),
        ("max(abs(x - 0.5), abs(y - 0.5)) < 0.123", 0.246**2, 1e-12),
        ("where(r < 0.7, 1, 0)", np.pi * 0.49 / 4, 1e-6),
        ("1/r", 2 * np.arcsinh(1), 1e-7),
        ("exp(-((x - 0.41)^2 + (y - 0.52)^2) / 0.01^2)", np.pi * 1e-4, 1e-7),
        ("1 + 1e14 * exp(-((x - 0.41)^2 + (y - 0.52)^2) / 1e-14)", 1 + np.pi, 1e-7),
        ("1 + 1e10 / (1 + ((x - 0.41)^2 + (y - 0.52)^2) / 1e-10)^5", 1 + np.pi / 4, 1e-7),
        ("1 + 1e6 * exp(-1e6 * x)", 2, 1e-7),
        ("1 + 1e5 * (1 - tanh(1e5 * (x - 0.37))^2)", 3, 1e-7),
        (lambda x: x[0] > 0.3123, 0.6877, 1e-4),
    ],
)
def test_rough_initial_data_are_integrated_not_sampled(initial, total, error):
    problem = ff.Problem(ff.rectangle([0, 0], [1, 1]), alpha=0.5, initial=initial, boundary=SEALED)
    assert ff.solve(problem, [0, 1], h=0.1).total == pytest.approx([total] * 2, rel=error)


def test_a_tiny_disc_in_the_middle_of_a_cell_is_not_missed():
    square = ff.rectangle([0, 0], [1, 1])
    mesh = ff.solve(
        ff.Problem(square, alpha=1, boundary=SEALED), [0], h=0.2, comm=MPI.COMM_SELF
    ).mesh
    x, y, _ = mesh.geometry.x[mesh.geometry.dofmaps[0][17]].T @ [0.32, 0.33, 0.35]
    problem = ff.Problem(
        square, alpha=1, initial=f"(x - {x})^2 + (y - {y})^2 < 1e-8", boundary=SEALED
    )
    assert ff.solve(problem, [1], h=0.2).total == pytest.approx(np.pi * 1e-8, rel=1e-5)


@pytest.mark.slow
def test_a_point_like_source_in_3d():
    spot = "1 + 1e18 * exp(-((x - 0.41)^2 + (y - 0.52)^2 + (z - 0.27)^2) / 1e-12)"
    problem = ff.Problem(ff.box([0, 0, 0], [1, 1, 1]), alpha=1, source=spot, boundary=SEALED)
    assert ff.solve(problem, [1], h=0.25).total == pytest.approx(1 + np.pi**1.5, rel=1e-6)


@pytest.mark.parametrize(
    ("key", "expression"),
    [
        ("diffusivity", "where(abs(x - 0.3712) < 1e-5, 1e-6, 1)"),
        ("diffusivity", "1 + 1e6 * (abs(y - 0.0371) < 1e-6)"),
        ("reaction", "1e6 * exp(-((x - 0.3712)^2 + (y - 0.05)^2) / 1e-8)"),
    ],
)
def test_a_coefficient_that_the_cells_miss_warns(key, expression):
    with pytest.warns(ff.AccuracyWarning, match=f"{key}: jumps or peaks inside cells"):
        ff.solve(strip(alpha=0.5, initial=1, **{key: expression}), [1], h=0.05)


def test_a_jump_in_the_diffusivity_along_cell_edges_is_exact_and_quiet():
    boundary = {"right": ff.Dirichlet(1), "left": ff.Dirichlet(0), **SEALED}
    cube = ff.box([0, 0, 0], [1, 1, 1])
    problem = ff.Problem(cube, alpha=1, diffusivity="where(x < 0.5, 1, 9)", boundary=boundary)
    assert ff.solve(problem, [50], h=0.25).flux["right"] == pytest.approx(1.8, rel=1e-8)


def test_jumps_within_facets_and_in_3d():
    boundary = {"top": ff.Neumann("step(0.37 - x - y)"), **SEALED}
    problem = ff.Problem(
        ff.box([0, 0, 0], [1, 1, 1]), alpha=1, initial="x + y + z < 0.9", boundary=boundary
    )
    assert ff.solve(problem, [2], h=0.34).total == pytest.approx(0.9**3 / 6 + 0.37**2, rel=1e-10)


def test_data_that_cannot_be_integrated_warn():
    with pytest.warns(ff.AccuracyWarning, match="initial.*rough"):
        ff.solve(ff.Problem(ff.lshape(), alpha=1, initial="1/r^2", boundary=ZERO), [1], h=0.5)


@pytest.mark.parametrize("case", PUBLISHED.values(), ids=PUBLISHED)
def test_published_benchmarks(case):
    assert case.solve() == pytest.approx(case.value, abs=case.allowed)
