"""The gallery's problem files, and the digits that the terminal shows."""

import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import LSHAPE_TOTAL
from rich.console import Console
from support import ROOT, ZERO, cli, slow, solve_file

import fracfem as ff
from fracfem._cli import digits, examples, summaries

QUICK = ["bead", "pumping-test", "slug-test", "wave"]


@pytest.mark.parametrize("name", [n if n in QUICK else slow(n) for n in examples.texts()])
def test_each_example_meets_its_tolerance_without_a_warning(name, folder):
    solution = solve_file(examples.write(name, folder / "p.toml"))
    assert solution.tolerance_met and not solution.warnings


def test_the_gallery_shows_each_example():
    shown = re.findall(r"`fracfem new ([a-z-]+)`", (ROOT / "docs/gallery.md").read_text())
    assert sorted(shown) == sorted(examples.texts())


def test_new_never_replaces_a_file(folder):
    (folder / "bead.toml").write_text("mine")
    done = cli("new", "Bead", cwd=folder)
    assert done.returncode == 2 and "bead.toml exists already" in done.stderr
    assert (folder / "bead.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "path", "message"),
    [("beed", "p.toml", "bead"), ("../digits", "p.toml", "new"), ("bead", "x" * 300, "cannot")],
)
def test_new_refuses_with_the_cause(name, path, message, folder):
    with pytest.raises(ff.InputError, match=message):
        examples.write(name, folder / path)
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 2.1e-4, "0.1235 ± 3e-04"),
        (0.123456, 9.5e-4, "0.123 ± 1e-03"),
        (300.00123, 1e-4, "300.0012 ± 1e-04"),
        (-1.23456e-20, 4e-23, "-1.235e-20 ± 4e-23"),
        (123456.0, 2e3, "1.23e+05 ± 2e+03"),
        (0.99996, 2e-3, "1.000 ± 2e-03"),
        (-3e-12, 2e-9, "0 ± 2e-09"),
        (0.0, 0.0, "0"),
        (5.0, np.inf, "infinite"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert digits.with_error(value, error) == text


@given(st.floats(-1, 1), st.integers(-130, 130), st.floats(-20, 2))
def test_the_last_digit_is_in_the_place_of_the_error(mantissa, power, share):
    value, error = mantissa * 10.0**power, 10.0 ** (power + share)
    shown, margin = map(Decimal, digits.with_error(value, error).split(" ± "))
    assert float(margin) >= error and abs(shown - Decimal(value)) <= margin / 2
    assert not shown or shown.as_tuple().exponent == margin.adjusted()


def test_without_estimates_the_digits_follow_the_range():
    assert digits.without_errors(np.array([300.001, 300.0031])) == ["300.001000", "300.003100"]
    assert digits.without_errors(np.array([1 / 3, np.nan])) == ["0.3333", "nan"]
    assert digits.without_errors(np.array([-3e-6, 0.98765])) == ["0", "0.9877"]


def test_a_quantity_gets_the_errors_of_its_outputs():
    ends = {"left": ff.Dirichlet(300.001), "right": ff.Neumann(0)}
    problem = ff.Problem(ff.interval(0, 1), alpha=0.5, initial=300, boundary=ends)
    quantities = {"a": "5 * (probe1 - 300) - flux('left')", "b": "total / total0", "c": "t"}
    solution = ff.solve(problem, [0.01], h=0.1, probes=[[0.5]], check=True, quantities=quantities)
    found = summaries._estimates(solution, quantities)
    assert found["a"] == pytest.approx(5 * found["probe1"] + found["flux:left"], rel=1e-6)
    assert found["b"] == pytest.approx(found["total"] / 300, rel=1e-5) and found["c"] == 0


def test_the_summary_gives_an_interval_that_holds_the_true_value():
    problem = ff.Problem(ff.lshape(), alpha=0.5, initial=1, boundary=ZERO)
    console = Console(width=80, record=True)
    console.print(*summaries.solution_tables(ff.solve(problem, [1], h=0.3, check=True)))
    total, error = map(float, re.search(r"(\S+) ± (\S+)", console.export_text()).groups())
    assert abs(total - LSHAPE_TOTAL) < error < 0.06
