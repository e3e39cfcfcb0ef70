"""Fitting, on data made from closed forms."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from support import ENDS, SEALED, inverse, strip

import fracfem as ff
from fracfem._fit import forward

pytestmark = pytest.mark.parallel
MESH = {"h": 0.05, "degree": 4}
TIMES = np.geomspace(0.05, 20, 14)


def slab(m, K, times=TIMES):
    """The mean of u in a slab that starts at 1 and is held at 0."""
    return inverse(lambda z: (1 - mpmath.tanh(k := mpmath.sqrt(m(z) / K) / 2) / k) / z, times)


DATA = {"t": TIMES, "total": 0.1 * slab(lambda z: z**0.65, 0.08)}


@pytest.mark.parametrize(
    ("alpha", "factor", "factorisations"), [(0.5, 3, 1), (0.3, 100, 1), (1, 100, 1), (0.9, 0.01, 1)]
)
def test_a_fit_in_si_units_factorises_again_only_far_from_its_start(
    alpha, factor, factorisations, monkeypatch
):
    solvers, original = set(), forward.Forward.solve
    monkeypatch.setattr(
        forward.Forward,
        "solve",
        lambda self, *a, **k: solvers.add(self._evolution.solver) or original(self, *a, **k),
    )
    problem = ff.Problem(
        ff.rectangle([0, 0], [1e-5, 1e-6]),
        alpha=alpha,
        diffusivity=8e-12 * factor,
        initial=1,
        boundary=ENDS,
    )
    fit = ff.fit(
        problem, {"t": TIMES, "total": DATA["total"] * 1e-10}, "alpha,diffusivity", h=5e-7, degree=4
    )
    assert fit.parameters == pytest.approx({"alpha": 0.65, "diffusivity": 8e-12}, rel=1e-6, abs=0)
    assert fit.converged and fit.rms < 1e-18
    assert len(solvers) == 1 and solvers.pop().factorisations == factorisations


def test_memory_weights():
    data = {"t": TIMES, "total": 0.1 * slab(lambda z: z + 0.3 * z**0.4, 0.1)}
    problem = strip(
        terms=[{"weight": 1, "alpha": 1}, {"weight": 2, "alpha": 0.6}], diffusivity=0.1, initial=1
    )
    fit = ff.fit(problem, data, ["weight2", "alpha2"], **MESH)
    assert fit.parameters == pytest.approx({"weight2": 0.3, "alpha2": 0.4}, rel=1e-5)


@pytest.mark.parametrize("vary", ["diffusivity", "diffusivity,u0", "k,u0"])
def test_probes_fluxes_missing_values_and_named_parameters(vary):
    def u(z, x):
        k = mpmath.sqrt(z**0.7 / 0.5)
        return (
            3 / z * (1 - 2 * mpmath.cosh(k * x) / (0.5 * k * mpmath.sinh(k) + 2 * mpmath.cosh(k)))
        )

    data = {
        "t": TIMES,
        "probe1": inverse(lambda z: u(z, 0.3), TIMES),
        "flux:right": -0.2 * inverse(lambda z: u(z, 1), TIMES),
    }
    data["probe1"][::3] = np.nan
    truth = {"diffusivity": 0.5, "k": 2, "u0": 3}
    start = {name: value * (4 if name in vary.split(",") else 1) for name, value in truth.items()}
    problem = strip(
        alpha=0.7,
        diffusivity=start.pop("diffusivity"),
        initial="u0",
        parameters=start,
        boundary={"right": ff.Robin("k", 0), **SEALED},
    )
    fit = ff.fit(problem, data, vary, probes=[[0.3, 0]], h=0.1, degree=4)
    assert fit.parameters == pytest.approx(
        {name: truth[name] for name in vary.split(",")}, rel=1e-5
    )
    assert np.isnan(fit.residuals["probe1"][0])


def test_standard_errors_are_those_of_the_closed_form():
    noisy = DATA["total"] + 1e-3 * np.random.default_rng(3).normal(size=len(TIMES))
    sigma = np.linspace(1, 2, len(TIMES))
    fit = ff.fit(
        strip(alpha=0.5, initial=1),
        {"t": TIMES, "total": noisy, "sigma:total": sigma},
        "alpha,diffusivity",
        **MESH,
    )
    a, K = fit.parameters.values()
    here = slab(lambda z: z**a, K)
    slopes = (
        np.c_[slab(lambda z: z ** (a + 1e-6), K) - here, slab(lambda z: z**a, K + 1e-6) - here]
        * 1e5
        / sigma[:, None]
    )
    variance = np.sum(((noisy - 0.1 * here) / sigma) ** 2) / (len(TIMES) - 2)
    covariance = variance * np.linalg.inv(slopes.T @ slopes)
    errors = np.sqrt(np.diag(covariance))
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-3)
    assert fit.correlations[0, 1] == pytest.approx(covariance[0, 1] / errors.prod(), abs=1e-3)


def test_a_zero_weight_drops_a_point_and_a_tolerance_picks_the_mesh():
    data = {"t": TIMES, "total": np.r_[5, DATA["total"][1:]], "weight": np.r_[0, np.ones(13)]}
    fit = ff.fit(strip(alpha=0.5, initial=1), data, "alpha,diffusivity", tolerance=1e-5)
    assert fit.parameters == pytest.approx({"alpha": 0.65, "diffusivity": 0.08}, rel=1e-4)


def test_undetermined_parameters_and_bounds_warn():
    problem = strip(terms=[{"weight": 1, "alpha": 0.65}], initial=1)
    with pytest.warns(ff.AccuracyWarning, match="do not determine|hardly tell"):
        fit = ff.fit(problem, DATA, "weight1,diffusivity", **MESH)
    assert fit.as_dict()["standard_errors"] == {"weight1": None, "diffusivity": None}
    with pytest.warns(ff.AccuracyWarning, match="bound"):
        fit = ff.fit(
            replace(problem, terms=None, alpha=0.5),
            DATA,
            "alpha,diffusivity",
            bounds={"alpha": (0, 0.6)},
            **MESH,
        )
    assert fit.parameters["alpha"] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("data", "vary", "message"),
    [
        (DATA, "alfa", "did you mean 'alpha'"),
        (DATA, "unused", "no expression uses"),
        ({"total": [1]}, "alpha", "t: the column"),
        ({"t": [1], "probe1": [1]}, "alpha", "no such probe"),
        ({"t": [1], "totl": [1]}, "alpha", "did you mean 'total'"),
        ({"t": [1], "total": [1]}, "alpha,diffusivity", "fewer measurements"),
        ({"t": [1, 2], "total": [1, 1], "weight": [1, -1]}, "alpha", "weight"),
    ],
)
def test_bad_fits_are_refused(data, vary, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(strip(alpha=0.5, initial=1, parameters={"unused": 1}), data, vary)
