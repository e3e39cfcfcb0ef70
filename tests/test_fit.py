"""Fitting, on data made from closed forms."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from slabs import Slab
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
    ("alpha", "factor", "most"), [(0.5, 3, 1), (0.3, 100, 1), (1, 100, 1), (0.9, 0.01, 2)]
)
def test_a_fit_in_si_units_factorises_again_only_if_it_starts_far_too_slow(
    alpha, factor, most, monkeypatch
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
    assert len(solvers) == 1 and solvers.pop().factorisations <= most


def test_memory_weights():
    data = {"t": TIMES, "total": 0.1 * slab(lambda z: z + 0.3 * z**0.4, 0.1)}
    problem = strip(
        terms=[{"weight": 1, "alpha": 1}, {"weight": 2, "alpha": 0.6}], diffusivity=0.1, initial=1
    )
    fit = ff.fit(problem, data, ["weight2", "alpha2"], **MESH)
    assert fit.parameters == pytest.approx({"weight2": 0.3, "alpha2": 0.4}, rel=1e-5)


@pytest.mark.parametrize("vary", ["diffusivity", "diffusivity,u0", "k,u0"])
@pytest.mark.one_rank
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


@pytest.mark.real_scalars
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


def flowing(q=3e-11, reaction=0.0):
    slab = Slab(
        (0, 1), (1,), {"flux": q}, {"value": 0}, (*TIMES / 10,), (0.5,), 0.7, reaction=reaction
    )
    return {"t": slab.times, "probe1": slab.changes[:, 0]}


@pytest.mark.parametrize(
    ("start", "truth", "bounds"),
    [(0, 3e-11, None), (0, -2e14, None), (0, 3e-11, (0, 1)), (1, 3e-11, None), (1e-20, 5, None)],
)
@pytest.mark.one_rank
def test_a_parameter_finds_its_own_scale(start, truth, bounds):
    boundary = {"left": ff.Neumann("q"), "right": ff.Dirichlet(0), **SEALED}
    problem = strip(alpha=0.5, parameters={"q": start}, boundary=boundary)
    options = {"probes": [[0.5, 0]], "bounds": bounds and {"q": bounds}, "h": 0.1, "degree": 4}
    fit = ff.fit(problem, flowing(truth), "alpha,q", **options)
    assert fit.parameters == pytest.approx({"alpha": 0.7, "q": truth}, rel=1e-5, abs=0)
    assert fit.converged and not fit.warnings


@pytest.mark.one_rank
def test_a_reaction_that_starts_on_its_bound_of_zero():
    slab = Slab((0, 1), (1e-9,), {"value": 1}, {"flux": 0}, (*TIMES * 1e8,), (0.5,), reaction=4e-9)
    data = {"t": slab.times, "probe1": slab.changes[:, 0]}
    problem = replace(slab, reaction=0).problem()
    fit = ff.fit(problem, data, "reaction", probes=slab.points, h=0.1, degree=4)
    assert fit.parameters["reaction"] == pytest.approx(4e-9, rel=1e-5, abs=0)


def release(**changes):
    slab = Slab((0, 5e-3), (1e-11,), {"value": 0}, {"value": 0}, (*TIMES * 1e4,), (), 0.8, 1)
    slab = replace(slab, **changes)
    total = slab.changes[:, 0] * (1 + 2e-3 * np.random.default_rng(1).normal(size=len(TIMES)))
    data = {"t": slab.times, "total": total + slab.initial * slab.edges[1] * slab.width}
    return replace(slab, alpha=0.6, diffusivities=(1e-10,)).problem(), data, "alpha,diffusivity"


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        (
            {"initial": 1e4 + 1, "left": {"value": 1e4}, "right": {"value": 1e4}},
            {"tolerance": 1e-3},
        ),
    ],
    ids=["default mesh", "background"],
)
@pytest.mark.slow
def test_a_fit_on_a_mesh_that_fracfem_chose_is_within_its_errors(changes, options):
    fit = ff.fit(*release(**changes), **options)
    assert not fit.warnings and fit.standard_errors["alpha"] < 0.005
    for name, truth in (("alpha", 0.8), ("diffusivity", 1e-11)):
        assert abs(fit.parameters[name] - truth) < 3 * fit.standard_errors[name]


def test_a_fit_reports_a_mesh_that_moves_a_parameter():
    fit = ff.fit(*release(), h=1.5e-4)
    assert abs(fit.parameters["alpha"] - 0.8) > 3 * fit.standard_errors["alpha"]
    assert any("the mesh moves alpha" in warning for warning in fit.warnings)


@pytest.mark.one_rank
def test_a_product_of_two_parameters_that_both_start_at_zero():
    boundary = {"left": ff.Neumann("q * (1 - exp(-b*t))"), **SEALED}
    problem = strip(alpha=1, parameters={"q": 0, "b": 0}, boundary=boundary)
    data = {"t": TIMES, "total": 0.1 * 5 * (TIMES + np.expm1(-0.3 * TIMES) / 0.3)}
    assert ff.fit(problem, data, "q,b", h=0.2).parameters == pytest.approx({"q": 5, "b": 0.3})


def test_an_open_bound_may_be_none_and_a_bad_one_is_named():
    problem = ff.Problem(ff.interval(0, 1), alpha=1, initial=1, boundary={"default": {"flux": 0}})
    problem, data = replace(problem, reaction=1), {"t": [1, 2], "total": np.exp([-2, -4])}
    fit = ff.fit(problem, data, "reaction", bounds={"reaction": (0.1, None)}, h=0.5)
    assert fit.parameters["reaction"] == pytest.approx(2, rel=1e-6)
    for ends in (("low", 3), (np.nan, 3), 3, (1, 2, 3)):
        with pytest.raises(ff.InputError, match="bounds.reaction"):
            ff.fit(problem, data, "reaction", bounds={"reaction": ends})


@pytest.mark.slow
def test_a_parameter_that_falls_to_zero_still_widens_the_others_intervals():
    problem = ff.Problem(
        ff.interval(0, 1), alpha=0.7, diffusivity=0.1, reaction=0.1, initial=1,
        boundary={"default": ff.Dirichlet(0)},
    )  # fmt: skip
    t, noise = np.geomspace(0.1, 10, 12), 0.005 * np.random.default_rng(0).normal(size=12)
    data = {"t": t, "total": ff.solve(problem, t, degree=4).total + noise}
    with pytest.warns(ff.AccuracyWarning, match="do not determine reaction"):
        fit = ff.fit(problem, data, "diffusivity,reaction,alpha", degree=4)
    low, high = fit.intervals["diffusivity"]
    assert fit.parameters["reaction"] < 1e-5 and 0.03 < low < 0.1 < high < 0.3
