"""A fit's scaled operators and loads, against those that are built afresh."""

import numpy as np
import pytest
from support import SEALED

import fracfem as ff
from fracfem._data import ratios
from fracfem._data.datum import make_datum
from fracfem._data.parse import Scope
from fracfem._driver.run import run_on
from fracfem._fit.forward import Forward
from fracfem._fit.outputs import Outputs
from fracfem._fit.unknowns import changed

pytestmark = pytest.mark.parallel
TIMES = np.array([0, 0.1, 1])
LAYERS = ff.interval(0, 1, regions={"core": [0, 0.4]})
BATH = {"left": ff.Reservoir("2 * a", initial="b", rate="c * exp(-t)"), "right": ff.Dirichlet(0)}
CASES = {
    "a well": {
        "diffusivity": "a / b",
        "boundary": {"left": ff.Neumann("-3 / b"), "right": ff.Dirichlet("c * t")},
    },
    "by region": {
        "diffusivity": {"core": "7 * a", "default": "1 + x"},
        "capacity": {"core": 5, "default": "b^2 * (2 - x)"},
        "reaction": {"core": 0, "default": "c"},
        "initial": "x",
    },
    "transfer": {
        "initial": "c * x",
        "boundary": {"left": ff.Robin("a", "b * (1 + t)"), "right": ff.Robin("3 * a", 1)},
    },
    "stiff transfer": {
        "boundary": {"left": ff.Robin("1e7 * a", "b"), "right": ff.Neumann("c")},
    },
    "a bath": {"capacity": "3 * a * c", "initial": "b / 2", "boundary": BATH},
    "sources": {
        "source": {"core": "a * sin(x * t)", "default": 1},
        "point_sources": [{"at": [0.2], "rate": "b"}, {"at": [0.7], "rate": "c"}],
        "form": "riemann-liouville",
    },
    "a background": {
        "initial": "100 * a",
        "reaction": {"core": "b / 100", "default": 0.01},
        "boundary": {"left": ff.Robin("c", "101 * a"), "right": ff.Dirichlet("100 * a")},
    },
}


def compared(data, start, values, domain=LAYERS):
    """The Forward, and its evolution before it went to the values. It must be right there."""
    data = {"alpha": 0.7, "form": "caputo", "boundary": SEALED} | data
    problem, probes = ff.Problem(domain, parameters=start, **data), [[0.0], [0.6]]
    built = ff.Model(problem, h=0.2, degree=2)._evolution
    outputs = Outputs(TIMES, ["total"], probes, None)
    forward = Forward(problem, start, built.system, built.settings, outputs)
    forward.solve(start)
    before, run = forward._evolution, forward.solve(values)[0]
    fresh = run_on(built.system.space, changed(problem, values), built.settings, TIMES, probes)
    found = run.outputs({})
    for name, expected in fresh.outputs({}).items():
        assert found[name] == pytest.approx(expected, rel=1e-7, abs=1e-7), name
    assert run.result.fields(2) == pytest.approx(fresh.result.fields(2), rel=1e-7, abs=1e-7)
    return forward, before


START, END = {"a": 2, "b": 0.5, "c": 1}, {"a": 0.7, "b": 3, "c": 4}


@pytest.mark.parametrize("case", CASES)
def test_factors_of_whole_terms_need_no_new_matrices_or_loads(case):
    forward, before = compared(CASES[case], START, END)
    assert forward.reusable and forward._evolution is before


@pytest.mark.parametrize("case", ["by region", "sources", "a background"])
def test_a_factor_may_start_or_end_at_zero(case):
    for ends in ((START | {"c": 0}, END), (START, END | {"c": 0})):
        forward, before = compared(CASES[case], *ends)
        assert forward._evolution is before


def test_other_data_need_new_loads_but_keep_the_scaled_matrices():
    data = CASES["a background"] | {"initial": "100 + a", "source": "exp(-c * x)"}
    forward, before = compared(data, START, END)
    assert forward._evolution is not before and forward._evolution.solver is before.solver


@pytest.mark.parametrize(
    ("data", "end"),
    [
        ({"diffusivity": "1 + a * x", "initial": "x"}, END),
        (CASES["transfer"], END | {"a": 1e12}),  # the side becomes stiff
    ],
)
def test_other_coefficients_are_assembled_again(data, end):
    forward, before = compared(data, START, end)
    assert forward._evolution.system is not before.system


def test_a_factor_cannot_make_a_coefficient_negative():
    with pytest.raises(ff.InputError, match="diffusivity: must be positive"):
        compared({"diffusivity": "a * (1 + x)"}, START, END | {"a": -1})


@pytest.mark.parametrize(
    ("text", "ratio"),
    [
        ("k * x - y * k", 3),
        ("x / (k * y)^2", 1 / 9),
        ("sqrt(k * k * x)", 3),
        ("where(x < 1, k, 0)", 3),
        ("sin(x)", 1),
        ("k + x", None),
        ("exp(k * x)", None),
        ("x^k", None),
        ("where(x < k, k, 0)", None),
    ],
)
def test_ratios_of_expressions(text, ratio):
    old, new = (make_datum("f", text, Scope({"k": k})) for k in (2, 6))
    assert ratios.of_data(old, new) == pytest.approx(ratio)
