"""Data in time. With sealed walls and no variation in space, D^alpha u + 2u = q(t) exactly."""

import math
from dataclasses import replace

from mpi4py import MPI

import mpmath
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy import integrate, special
from support import SEALED, SOLVERS, inverse, strip

import fracfem as ff
from fracfem import paper
from fracfem._data.datum import make_signal
from fracfem._data.operations import FUNCTIONS
from fracfem._data.parse import Scope
from fracfem._space import norms

pytestmark = pytest.mark.parallel


def response(source, times, alpha=0.6, solver=None, **data):
    problem = strip(
        alpha=alpha, reaction=2, source=source, boundary=SEALED, **{"form": "caputo"} | data
    )
    return 10 * ff.solve(problem, times, h=1, solver=solver).total


def power(t, p, alpha=0.6):
    """The response to t^p."""
    t = np.maximum(np.asarray(t, float), 0)
    return (
        special.gamma(p + 1)
        * t ** (alpha + p)
        * mittag_leffler(-2 * t**alpha, alpha, alpha + p + 1).real
    )


def exponential(t, s, alpha=0.6):
    """The response to exp(st): the pole's part, and the rest by mpmath."""
    gain = 1 / (complex(s) ** alpha + 2)
    parts = (
        inverse(
            lambda z, w=w: (
                (
                    w * (1 / (z**alpha + 2) - gain) / (z - s)
                    + np.conj(w) * (1 / (z**alpha + 2) - np.conj(gain)) / (z - np.conj(s))
                )
                / 2
            ),
            t,
        )
        for w in (1, -1j)
    )
    return gain * np.exp(s * np.array(t)) + next(parts) + 1j * next(parts)


@pytest.mark.parametrize("p", [-0.9, -0.5, 0.3, 3, 8])
def test_powers_keep_their_relative_accuracy_at_all_times(p):
    times = np.array([1e-6, 0.01, 1, 100])
    assert response(f"t^{p}", times) == pytest.approx(power(times, p), rel=1e-8, abs=0)


def test_oscillating_and_growing_data():
    assert response("sin(7*t)", [1, 100]) == pytest.approx(exponential([1, 100], 7j).imag, abs=1e-9)
    assert response("exp(5*t)", [0.3, 10]) == pytest.approx(
        exponential([0.3, 10], 5).real, rel=1e-8
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "source",
    [
        "step(t - 1) * step(1.001 - t)",
        "where(abs(t - 1.0005) < 0.0005, 1 + 0*x, 0)",
        "1 < t <= 1.001",
        "(t - 1.0005)^2 < 0.0005^2",
        ff.Switched(lambda x, t: 1 < t < 1.001, [1, 1.001]),
        ff.Separable(1, ff.Switched(lambda t: 1 if 1 < t < 1.001 else 0, [1, 1.001])),
    ],
)
def test_a_short_pulse_however_it_is_written(source, solver):
    times = np.array([0, 0.5, 1, 1.0002, 1.001, 1.5, 300])
    exact = power(times - 1, 0) - power(times - 1.001, 0)
    assert response(source, times, solver=solver) == pytest.approx(exact, abs=1e-8 * exact.max())


def test_a_train_of_narrow_pulses():
    half = math.acos(0.9999)
    starts = np.pi / 2 - half + 2 * np.pi * np.arange(16)
    exact = (power(100 - starts, 0) - power(100 - starts - 2 * half, 0)).sum()
    assert response("step(sin(t) - 0.9999)", [100]) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(
    "source", ["exp(-((t - 3.21)/1e-5)^2)", "exp(-((t - 3.21)/1e-5)^2 + 0*x*t)"]
)
def test_a_narrow_smooth_pulse_is_not_missed(source):
    assert response(source, [4], alpha=1) == pytest.approx(
        1e-5 * np.sqrt(np.pi) * np.exp(-1.58), rel=1e-8
    )


@pytest.mark.parametrize("through_side", [False, True])
def test_a_source_that_passes_quickly_is_not_missed(through_side):
    passing = "exp(-(x - 100*t + 430)^2 / 0.04)"
    boundary = {"top": ff.Neumann(passing if through_side else 0), **SEALED}
    problem = strip(alpha=1, source=0 if through_side else f"10 * {passing}", boundary=boundary)
    assert ff.solve(problem, [10], h=0.05).total == pytest.approx(0.002 * np.sqrt(np.pi), rel=1e-8)


def test_a_jump_that_stays_put_in_data_that_do_not_split():
    problem = strip(alpha=1, source="step(x - 0.3712) * cos(x - t)", boundary=SEALED)
    exact = 0.1 * (np.cos(1 - 2) - np.cos(0.3712 - 2) - np.cos(1) + np.cos(0.3712))
    assert ff.solve(problem, [2], h=0.1).total == pytest.approx(exact, rel=1e-8)


def test_a_moving_source_that_is_narrower_than_the_cells_warns():
    problem = strip(alpha=1, source="1 + 1e12 * exp(-((x - 0.3 - t)^2 + (y - 0.0371)^2) / 1e-12)")
    with pytest.warns(ff.AccuracyWarning, match="source: moves, and is too narrow"):
        ff.solve(problem, [0.01], h=0.1)


def test_an_undeclared_jump_is_found_by_halving():
    assert response(lambda x, t: t > 1.2345, [2]) == pytest.approx(power([2 - 1.2345], 0), rel=1e-8)


def test_tables_with_kinks_jumps_and_shifts():
    tables = {"pump": ([0, 1, 2, 2, 9], [0, 3, 3, 0, 0])}
    t = np.array([0.5, 2, 2.5, 9])
    exact = 3 * (power(t, 1) - power(t - 1, 1) - power(t - 2, 0))
    assert response("pump(t)", t, tables=tables) == pytest.approx(exact, rel=1e-8)
    assert response("where(t > 1, pump(t - 1), 0)", t + 1, tables=tables) == pytest.approx(
        exact, rel=1e-8
    )
    with pytest.raises(ff.InputError, match="pump.*beyond its rows"):
        response("pump(t)", [9.001], tables=tables)


def test_ten_thousand_times_and_rows_need_few_stored_vectors():
    rows = np.linspace(0, 10, 10_001)
    problem = strip(
        alpha=0.6,
        form="caputo",
        source="sin(pi*x) * ramp(t)",
        diffusivity=2 / np.pi**2,
        tables={"ramp": (rows, rows)},
    )
    solution = ff.solve(
        problem, {"from": 0.001, "to": 10, "count": 10_000}, h=0.1, degree=4, probes=[[0.5, 0]]
    )
    assert solution.probes[:, 0] == pytest.approx(power(solution.times, 1), rel=1e-6)
    assert sum(len(layer.vectors) for layer in solution._fields.layers) < 150


def test_a_moving_source_against_a_sine_series():
    def amplitude(k):
        def integrand(s):
            load = (
                2
                * np.sqrt(np.pi / 400)
                * np.exp(-((k * np.pi) ** 2) / 1600)
                * np.sin(k * np.pi * (0.3 + 0.4 * s))
            )
            return load * np.exp(-((k * np.pi) ** 2) * 0.05 * (1 - s))

        return integrate.quad(integrand, 0, 1, epsabs=1e-13)[0]

    exact = sum(amplitude(k) * np.sin(k * np.pi * 0.6) for k in range(1, 70))
    problem = strip(alpha=1, diffusivity=0.05, source="exp(-400 * (x - 0.3 - 0.4*t)^2)")
    assert ff.solve(problem, [1], h=0.02, degree=5, probes=[[0.6, 0.05]]).probes == pytest.approx(
        exact, rel=1e-8
    )


@pytest.mark.parametrize("kind", ["value", "flux", "transfer"])
def test_a_travelling_wave_through_each_kind_of_condition(kind):
    u = "exp(x + y/2 + 1.25*t) + exp(-x) * cos(2*t - x)"
    ux = "exp(x + y/2 + 1.25*t) + exp(-x) * (sin(2*t - x) - cos(2*t - x))"
    joined = f"({u})^1"  # which the algebra cannot split
    right = {
        "value": ff.Dirichlet(joined),
        "flux": ff.Neumann(f"({ux})^1"),
        "transfer": ff.Robin("1 + y", f"({ux})/(1 + y) + {u}"),
    }
    boundary = {"right": right[kind], "default": ff.Dirichlet(joined)}
    problem = ff.Problem(
        ff.rectangle([0, 0], [1, 1]), alpha=1, initial=u.replace("*t", "*0"), boundary=boundary
    )
    solution = ff.solve(problem, [0.3, 1], h=0.25, degree=5, exact=u)
    assert solution.error_l2.max() < 2e-8
    t = solution.times
    flux = 2 * np.expm1(0.5) * np.exp(1 + 1.25 * t) + (np.sin(2 * t - 1) - np.cos(2 * t - 1)) / np.e
    assert solution.flux["right"] == pytest.approx(flux, rel=1e-7)


@pytest.mark.parametrize("norm", ["l2", "h1"])
@pytest.mark.parametrize("batch", [2, 500])
def test_errors_at_many_times_against_closed_forms(norm, batch, monkeypatch):
    monkeypatch.setattr(norms, "_MAX_BATCH_TIMES", batch)
    solution = ff.solve(strip(alpha=1), [0.5, 1, 2, 3, 4], h=0.05)  # u = 0
    t = solution.times
    # The integrals over 0 < x < 1 of the square, and of the derivative's square.
    cases = {
        "t * x^2": (t**2 / 5, 4 * t**2 / 3),
        "x^2 / t": (1 / (5 * t**2), 4 / (3 * t**2)),
        "t * x^3": (t**2 / 7, 9 * t**2 / 5),
        "x * exp(t * x) / x": (np.expm1(2 * t) / (2 * t), t * np.expm1(2 * t) / 2),
    }
    for exact, (values, slopes) in cases.items():
        square = values + slopes if norm == "h1" else values
        assert solution.error(exact, norm) == pytest.approx(np.sqrt(0.1 * square), rel=1e-7)


def test_the_steady_part_of_an_exact_solution_is_evaluated_once(monkeypatch):
    evaluated = []

    def besselj(order, x):
        evaluated.append(x.size)
        return special.jv(order, x)

    def count(solution, exact):
        evaluated.clear()
        solution.error(exact)
        return MPI.COMM_WORLD.allreduce(sum(evaluated))

    monkeypatch.setitem(FUNCTIONS, "besselj", (besselj, 2))
    one, many = (ff.solve(strip(alpha=1), times, h=0.05) for times in ([4], [1, 2, 3, 4]))
    assert count(many, "t * besselj(0, x)") == count(one, "t * besselj(0, x)") > 0
    assert count(many, "2 * t * besselj(0, x)") == 0


@pytest.mark.parametrize("text", ["step(t^2 - 0.25)", "abs(min(2*t - 1, 0))", "abs(step(2*t - 1))"])
def test_a_switch_is_found_to_the_last_bit(text):
    assert 0.5 in make_signal("source", text, Scope()).landmarks(1.3)


def test_example_1_in_time_is_example_1_by_its_transform():
    problem, exact = paper.example1()
    g, Ag = (part.space for part in problem.source)
    source = f"t^-0.5/gamma(0.5) * {g} + (t^-0.5/gamma(0.5) + 1) * {Ag}"
    a, b = (
        ff.solve(p, [0.01, 1], h=0.125, grading=1.5)
        for p in (problem, replace(problem, source=source))
    )
    assert a.total == pytest.approx(b.total, rel=1e-8)
    assert b.error(exact).max() < 5e-3


@pytest.mark.parametrize("solver", SOLVERS)
def test_transforms_with_high_poles_over_a_wide_window(solver):
    times = np.geomspace(0.01, 1, 9)
    source = ff.Separable(1, ff.Laplace(lambda z: 6 / z**4))
    assert response(source, times, solver=solver) == pytest.approx(power(times, 3), rel=1e-8, abs=0)


def test_the_riemann_liouville_form():
    exact = inverse(lambda z: z**-0.4 / (z + 1) / (z**0.6 + 2), [0.5, 3])
    assert response("exp(-t)", [0.5, 3], form="riemann-liouville") == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(
    "transform",
    [lambda z: 1 / (z**2 + 1), lambda z: 1 / (z - 5), lambda z: complex(mpmath.exp(-z)) / z],
)
def test_transforms_that_a_contour_would_get_wrong_are_refused(transform):
    with pytest.raises(ff.InputError, match="in time instead"):
        response(ff.Separable(1, ff.Laplace(transform)), [100])


def test_too_few_given_nodes_warn():
    problem = strip(alpha=0.5, form="caputo", source=ff.Separable(1, ff.Laplace(lambda z: z**-7)))
    with pytest.warns(ff.AccuracyWarning, match="contour sum"):
        ff.solve(problem, [1], h=1, nodes=8)


@pytest.mark.one_rank
@pytest.mark.slow
def test_data_that_cannot_be_followed_warn_or_are_refused():
    with pytest.warns(ff.AccuracyWarning) as caught:
        ff.solve(strip(alpha=1, source="step(x - t)"), [1], h=0.1)
    assert "followed in time" in str(caught[0].message)
    with pytest.raises(ff.InputError, match="singular"):
        response("1/t", [1])


def test_a_flux_is_reported_as_given_and_undefined_where_it_is_singular():
    boundary = {"left": ff.Neumann("t^-0.5"), "right": ff.Neumann("step(t - 1)"), **SEALED}
    results = ff.solve(strip(alpha=1, boundary=boundary), [0, 1, 4], h=1).as_dict()
    assert results["flux"]["left"] == [None, pytest.approx(0.1), pytest.approx(0.05)]
    assert results["flux"]["right"] == pytest.approx([0, 0.1, 0.1])
    assert results["total"] == pytest.approx([0, 0.2, 0.7], rel=1e-8)
