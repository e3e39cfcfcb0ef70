"""Fits of capacities, memories, regions and quantities, their AIC, and real measurements."""

import runpy
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats
from support import ROOT, SEALED, ZERO, inverse

import fracfem as ff
from fracfem._fit import forward
from fracfem._fit.ranges import natural_range

TIMES = np.geomspace(0.05, 5, 8)
MESH = {"h": 0.125, "degree": 5}
CORE = [[0.3, 0.1], [0.7, 0.1], [0.7, 0.4], [0.3, 0.4]]
INFLOW = ff.Problem(ff.interval(0, 1), alpha=1, source="a + b * t", boundary=SEALED,
                    parameters={"a": 1, "b": 1})  # fmt: skip


def slab(m):
    """The total of a slab that starts at 1 and is held at 0."""
    return inverse(lambda z: (1 - mpmath.tanh(k := mpmath.sqrt(m(z)) / 2) / k) / z, TIMES)


def releasing(**data):
    return ff.Problem(ff.interval(0, 1), initial=1, boundary=ZERO, **data)


@pytest.mark.parametrize("name", ["oude_korendijk", "slug_test"])
def test_real_measurements_give_the_published_parameters(name):
    field_data = runpy.run_path(ROOT / "demos/field_data.py")
    problem, options = ff.read_problem(ROOT / f"demos/{name}.toml")
    fit = ff.fit(problem, field_data[name](), "k,Ss", **options)
    close = {"oude_korendijk": 2e-4, "slug_test": 5e-3}[name]
    assert fit.parameters == pytest.approx(field_data["PUBLISHED"][name], rel=close)
    assert fit.converged and not fit.warnings


@pytest.mark.parallel
def test_capacity_and_a_parameter_of_a_quantity_alone():
    data = {"t": TIMES, "released": 40 * (1 - slab(lambda z: 6 * z**0.7))}
    quantities = {"released": "dose * (1 - total / total0)"}
    problem = releasing(alpha=0.7, parameters={"dose": 1})
    fit = ff.fit(problem, data, "capacity,dose", quantities=quantities, **MESH)
    assert fit.parameters == pytest.approx({"capacity": 6, "dose": 40}, rel=1e-5)
    assert fit.solution.quantities["released"] == pytest.approx(data["released"], rel=1e-5)


def test_the_rates_of_a_memory():
    data = {"t": TIMES, "total": slab(lambda z: 4 * z * (1 + 3 * 0.5 / (z + 0.5)))}
    problem = releasing(memory="4 * s * (1 + b * k / (s + k))", parameters={"b": 0.2, "k": 30})
    fit = ff.fit(problem, data, "b,k", **MESH)
    assert fit.parameters == pytest.approx({"b": 3, "k": 0.5}, rel=1e-5)


def test_a_fit_slides_along_the_edge_of_the_valid_region():
    """The data want an order above 1."""
    data = {"t": TIMES, "total": slab(lambda z: 20 * z**1.2)}
    problem = releasing(memory="c * s^(1 - d)", parameters={"c": 1, "d": 0.3})
    with pytest.warns(ff.AccuracyWarning, match="d ended at .* not valid"):
        fit = ff.fit(problem, data, "c,d", h=0.25, degree=5)
    classical = ff.fit(releasing(alpha=1), data, "capacity", h=0.25, degree=5)
    assert fit.parameters["d"] == pytest.approx(0, abs=1e-3)
    assert fit.parameters["c"] == pytest.approx(classical.parameters["capacity"], rel=2e-3)


def test_a_kept_contour_refuses_a_memory_with_a_pole_on_the_right():
    """The pole is too weak for the memory's argument to show it."""
    problem = releasing(memory="s^0.5 * (1 + 1e-4 / (s + k))", parameters={"k": 2})
    built = ff.Model(problem, h=0.5)._evolution
    outputs = forward.Outputs(TIMES, ["total"], (), None)
    model = forward.Forward(problem, {"k": 2}, built.system, built.settings, outputs)
    model.solve({"k": 2})
    with pytest.raises(ff.InputError, match="singular off the negative real axis"):
        model.solve({"k": -2}, frozen=True)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"diffusivity": "2 / (3 * p)"}, "log"),
        ({"capacity": {"default": "7 * p * (1 + x)"}}, "log"),
        ({"boundary": {"default": {"reservoir": "pi * p^2"}}}, "log"),
        ({"alpha": None, "memory": "s + s / (1 + (p * s)^0.5)"}, "log"),
        ({"alpha": None, "memory": "s^p"}, "order"),
        ({"boundary": {"default": ff.Reservoir(1, alpha="p")}}, "order"),
        ({"diffusivity": [[1, "p"], ["p", 1]]}, "free"),
        ({"reaction": "10^p"}, "free"),
        ({"point_sources": [{"at": [0.5], "rate": "p"}]}, "free"),
    ],
)
def test_natural_ranges(data, expected):
    ranges = {"log": (0, np.inf, True), "order": (1e-3, 1, False), "free": (-np.inf, np.inf, False)}
    problem = replace(releasing(alpha=1), parameters={"p": 0.5}, **data)
    assert natural_range(problem, "p", 0.5, np.inf) == ranges[expected]


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:the mesh")
@pytest.mark.slow
def test_regions_in_a_reduced_space(monkeypatch):
    """The optimum and its errors are those of least squares on plain solves."""
    shape = ff.polygon([[0, 0], [1, 0], [1, 0.5], [0, 0.5]], regions={"core": CORE})
    problem = ff.Problem(
        shape, alpha=0.8, initial=1, diffusivity={"core": "a", "default": "b"},
        boundary={"default": ff.Robin(0.2, 0)}, parameters={"a": 0.01, "b": 0.04},
    )  # fmt: skip
    mesh = {"h": 0.2}

    def plain(a, b):
        return ff.solve(replace(problem, parameters={"a": a, "b": b}), TIMES, **mesh)

    noise = 1e-4 * np.random.default_rng(0).normal(size=len(TIMES))
    data = {"t": TIMES, "total:core": plain(0.01, 0.04).region_totals["core"] + noise}
    solvers, original = set(), forward.Forward.solve
    monkeypatch.setattr(
        forward.Forward,
        "solve",
        lambda self, *a, **k: solvers.add(self._evolution.solver) or original(self, *a, **k),
    )
    fit = ff.fit(replace(problem, parameters={"a": 0.02, "b": 0.02}), data, "a,b", **mesh)
    assert len(solvers) == 1 and solvers.pop().factorisations <= 2
    best, steps = np.array(list(fit.parameters.values())), 1 + 1e-4 * np.eye(2)
    here, *moved = (plain(*best * step).region_totals["core"] for step in (1, *steps))
    slopes, residuals = (np.array(moved) - here).T / 1e-4, data["total:core"] - here
    variance = residuals @ residuals / (len(TIMES) - 2)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert list(fit.standard_errors.values()) == pytest.approx(errors * best, rel=1e-2)
    assert np.all(np.abs(np.linalg.lstsq(slopes, residuals)[0]) < 1e-2 * errors)


def test_a_mesh_files_regions_are_found_by_reading_it():
    problem = ff.Problem(
        ROOT / "meshes/aquifer.msh", alpha=1, source="q", boundary=SEALED, parameters={"q": 1}
    )
    fit = ff.fit(problem, {"t": [1, 2], "Clay": [30, 60]}, "q", columns={"Clay": "total:clay"})
    assert fit.solution.region_totals["clay"] == pytest.approx([30, 60])


def test_an_unknown_region_and_an_undefined_quantity_are_refused():
    with pytest.raises(ff.InputError, match="total:core"):
        ff.fit(INFLOW, {"t": [1, 2], "total:core": [1, 2]}, "a")
    with pytest.raises(ff.InputError, match="rate is not a finite number at t = 0"):
        ff.fit(INFLOW, {"t": [0, 2], "rate": [1, 2]}, "a", quantities={"rate": "total / t"})


@pytest.mark.parametrize("sigmas", [False, True])
def test_aic_is_that_of_the_greatest_likelihood(sigmas):
    """u = a t + b t^2 / 2 everywhere. The second column is in other units, and noisier."""
    t, random = np.linspace(0.2, 2, 10), np.random.default_rng(2)
    weight, sigma = np.linspace(1, 3, 10), np.array([np.full(10, 0.01), 50 * (1 + t)])

    def model(a, b):
        return np.outer([1, 1000], a * t + b * t**2 / 2)

    values = model(2, 0.3) + sigma * random.normal(size=(2, 10))
    data = {"t": t, "total": values[0], "grams": values[1], "weight": weight}
    if sigmas:
        data |= {"sigma:total": sigma[0], "sigma:grams": sigma[1]}
    fit = ff.fit(INFLOW, data, "a,b", quantities={"grams": "1000 * total"}, h=1)

    def deviance(x):
        levels = np.exp(x[2:, None]) * (sigma if sigmas else sigma[:, :1])
        return -2 * stats.norm.logpdf(values, model(*x[:2]), levels / np.sqrt(weight)).sum()

    best = optimize.minimize(deviance, [2, 0.3, 0] if sigmas else [2, 0.3, 0, 0])
    assert fit.aic == pytest.approx(best.fun + 2 * len(best.x), abs=0.02)
    assert fit.as_dict()["aic"] == fit.aic and f"AIC of {fit.aic:.2f}" in repr(fit)


def test_a_rate_that_starts_at_zero_gets_a_unit_below_saturation():
    def model(off):
        memory, sink = "s * (1 + 2e-5 / (s + off))", {"default": ff.Dirichlet(1)}
        return ff.Problem(
            ff.interval(0, 1),
            memory=memory,
            diffusivity=1e-6,
            parameters={"off": off},
            boundary=sink,
        )

    t, options = np.geomspace(1e3, 1e7, 12), {"h": 0.02, "degree": 3}
    data = {"t": t, "total": ff.solve(model(2e-6), t, **options).total}
    assert ff.fit(model(0), data, "off", **options).parameters["off"] == pytest.approx(2e-6, 1e-5)
