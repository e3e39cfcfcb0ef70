"""Orders between 1 and 2, against Mittag-Leffler functions and transforms in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import sweep
from columns import euler
from pymittagleffler import mittag_leffler
from support import ENDS, SOLVERS, ZERO, slope, slow

import fracfem as ff

pytestmark = pytest.mark.parallel
STRING = ff.interval(0, 1)


def mode(alpha, eigenvalue, t, rate=0):
    x = -eigenvalue * np.asarray(t, float) ** alpha
    return (mittag_leffler(x, alpha, 1) + rate * np.asarray(t) * mittag_leffler(x, alpha, 2)).real


def inverse(transform, times):
    """On a vertical line, since Talbot's contour would miss the poles."""
    return np.array([euler(lambda z: transform(z)[:, None], t, 27, 600)[0] for t in times], float)


@pytest.mark.parametrize(("length", "period"), [(1e-6, 1e-9), slow(1, 1), (1e3, 1e7)])
@pytest.mark.parametrize("alpha", [1.05, 1.95])
def test_a_string_over_thirty_oscillations_at_any_scale(alpha, length, period):
    t, shape = np.array([0.3, 2, 60]), f"sin(pi * x / {length})"
    problem = ff.Problem(
        ff.interval(0, length),
        alpha=alpha,
        diffusivity=length**2 / period**alpha,
        initial=shape,
        initial_rate=f"{2 / period} * {shape}",
        boundary=ZERO,
    )
    solution = ff.solve(problem, t * period, probes=[[length / 2]], tolerance=1e-7)
    assert solution.probes[:, 0] == pytest.approx(mode(alpha, np.pi**2, t, 2), abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS, ids=["krylov", "each-node"])
def test_the_order_on_a_square(solver):
    shape = "sin(pi*x) * sin(pi*y)"
    square = ff.rectangle([0, 0], [1, 1])
    problem = ff.Problem(square, alpha=1.7, initial=shape, initial_rate=shape, boundary=ZERO)
    exact, sizes = f"{mode(1.7, 2 * np.pi**2, [1], 1)[0]} * {shape}", [0.2, 0.1]
    options = {"degree": 2, "accuracy": 1e-7, "solver": solver}
    errors = [ff.solve(problem, [1], h=h, **options).error(exact)[0] for h in sizes]
    assert slope(sizes, errors) > 2.8
    assert errors[1] < 1e-4


def test_a_shaken_end_and_its_flux():
    t = [0.3, 0.8, 2.5]
    problem = ff.Problem(STRING, alpha=1.8, boundary={"left": ff.Dirichlet("sin(3*t)"), **ZERO})
    solution = ff.solve(problem, t, probes=[[0.5]], tolerance=1e-5)
    middle = inverse(lambda z: 3 / (z**2 + 9) / (2 * np.cosh(z**0.9 / 2)), t)
    flux = inverse(lambda z: 3 / (z**2 + 9) * z**0.9 / np.tanh(z**0.9), t)
    assert solution.probes[:, 0] == pytest.approx(middle, abs=1e-5)
    assert solution.flux["left"] == pytest.approx(flux, abs=3e-5)


def test_only_the_terms_above_order_1_take_the_initial_rate():
    terms = [{"weight": 2, "alpha": 1.6}, {"weight": 0.5, "alpha": 0.7}]
    problem = ff.Problem(STRING, terms=terms, capacity=3, initial_rate="sin(pi*x)", boundary=ZERO)
    solution = ff.solve(problem, [1, 5], probes=[[0.5]], h=0.1, degree=5)
    exact = inverse(lambda z: 6 * z**-0.4 / (6 * z**1.6 + 1.5 * z**0.7 + np.pi**2), [1, 5])
    assert solution.probes[:, 0] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(("form", "power"), [("caputo", -1), ("riemann-liouville", -0.5)])
def test_a_source_in_both_forms(form, power):
    problem = ff.Problem(STRING, alpha=1.5, form=form, source="sin(pi*x)", boundary=ZERO)
    solution = ff.solve(problem, [1, 5], probes=[[0.5]], h=0.1, degree=5)
    exact = inverse(lambda z: z**power / (z**1.5 + np.pi**2), [1, 5])
    assert solution.probes[:, 0] == pytest.approx(exact, abs=1e-8)


def test_a_model_passes_from_diffusion_to_waves_and_back():
    strip = ff.rectangle([0, 0], [1, 0.2])
    problem = ff.Problem(strip, alpha=1, initial="sin(pi*x)", boundary=ENDS)
    model = ff.Model(problem, h=0.2, degree=4)
    for alpha in (0.6, 1.3, 1.9, 0.8):
        found = model.solve([0.5, 4], probes=[[0.5, 0.1]], alpha=alpha).probes[:, 0]
        assert found == pytest.approx(mode(alpha, np.pi**2, [0.5, 4]), abs=1e-5)


@pytest.mark.parametrize(
    ("start", "bounds", "found"),
    [(1.2, None, 1.4), (0.8, {"alpha": (0.1, 1.9)}, 1.4), (0.8, {"alpha": (0.1, np.inf)}, 1)],
)
@pytest.mark.filterwarnings("ignore:alpha ended at its bound", "ignore:.*has decayed")
def test_a_fit_passes_order_1_only_if_it_starts_above_or_is_allowed_to(start, bounds, found):
    t = np.linspace(0.1, 4, 25)
    problem = ff.Problem(STRING, alpha=start, initial="sin(pi*x)", boundary=ZERO)
    data = {"t": t, "probe1": mode(1.4, np.pi**2, t)}
    fit = ff.fit(problem, data, "alpha", bounds=bounds, probes=[[0.5]], h=0.1, degree=4)
    assert fit.parameters["alpha"] == pytest.approx(found, abs=1e-6)


def test_a_fit_finds_the_initial_rate():
    t = np.linspace(0.1, 4, 25)
    problem = ff.Problem(
        STRING,
        alpha=1.5,
        initial="sin(pi*x)",
        initial_rate="a * sin(pi*x)",
        parameters={"a": 1},
        boundary=ZERO,
    )
    data = {"t": t, "probe1": mode(1.5, 0.8 * np.pi**2, t, -3)}
    fit = ff.fit(problem, data, "a,diffusivity", probes=[[0.5]], h=0.1, degree=4)
    assert fit.parameters == pytest.approx({"a": -3, "diffusivity": 0.8}, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"alpha": 2}, "alpha: .*below 2"),
        ({"tempering": 1}, "tempering"),
        ({"alpha": 1, "initial_rate": 1}, "initial_rate"),
        ({"form": "riemann-liouville", "initial_rate": 1}, "initial_rate"),
        ({"velocity": [1]}, "velocity"),
        ({"source": "u^2", "form": "caputo"}, "source"),
    ],
)
def test_what_waves_cannot_have_is_refused_by_name(change, cause):
    with pytest.raises(ff.InputError, match=cause):
        replace(ff.Problem(STRING, alpha=1.5, boundary=ZERO), **change)


@pytest.mark.parametrize("seed", [1, 16, 26, 41, pytest.param(76, marks=pytest.mark.slow)])
def test_a_seeded_string_is_right_and_has_no_warning(seed):
    """The last has a front that coarse cells on its way reflect."""
    grade, warned, details = sweep.judge(sweep.wave_trial(seed))
    assert (grade, warned) == ("right", False), details
