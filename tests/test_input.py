"""Expressions, problem files and limits: a right result, or an error that names the cause."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PROBLEM, ZERO, solve_file, write

import fracfem as ff
from fracfem._data.datum import make_datum, make_terms
from fracfem._data.parse import Scope

POINT = np.array([[-0.3], [0.4], [2.0]])


def value(text):
    return make_datum("source", text, Scope({"lambda": 3}), in_time=True)(POINT, 0.7)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2 + 2**-1 + 2^3^2", 508.5),
        ("1/2 * lambda * 1e-1 * z", 0.3),
        ("r + theta", 0.5 + math.atan2(0.4, -0.3)),
        ("step(0) + step(x) + (x < y <= t) + (x == y)", 2),
        ("where(x > 0, sqrt(x), max(x, y, t) + min(abs(x), e))", 1),
        ("mittag_leffler(0.5, -t) - exp(t^2) * erfc(t)", 0),
        ("besselj(1/2, t) - sqrt(2/(pi*t)) * sin(t) + gamma(4)", 6),
        (" + ".join(["x"] * 1000), -300),
    ],
    ids=range(8),
)
def test_expressions_mean_what_they_say(text, expected):
    assert value(text) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x][0]",
        "lambda: 1",
        "exec(x)",
        "x if y else z",
        "2x",
        "1,5",
        "",
        "sin",
        "sin(x, y)",
        "sin(*x)",
        "sqrt(x)",
        "step(log(x))",
        "9^9^9^9",
        "1e999",
        "(" * 300 + "x" + ")" * 300,
        "-" * 9000 + "x",
        "x" + "*x" * 9000,
        "1" * 30_000,
        "x(1)",
        "()",
        "2(3)",
    ],
    ids=lambda text: text[:20],
)
def test_bad_expressions_are_refused(text):
    with pytest.raises(ff.InputError, match=r"^source: "):
        value(text)


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([*"xt12.+-*/^(),<= e_'", "sin(", "where(", "max(", "**", "\0", "é"]))
)
def test_fuzzed_expressions_give_a_number_or_an_error(parts):
    try:
        assert math.isfinite(value("".join(parts)))
    except ff.InputError as error:
        assert str(error).startswith("source: ")


def _joined(parts):
    forms = {
        "({} + {})": lambda a, b: a + b,
        "({} - {})": lambda a, b: a - b,
        "-{} * {}": lambda a, b: -a * b,
        "({} / (3 + cos({})))": lambda a, b: a / (3 + math.cos(b)),
        "where(t > 0.5, {}, {})": lambda a, b: a,
        "where(x > 0, {}, {})": lambda a, b: b,
    }
    return st.tuples(st.sampled_from(list(forms.items())), parts, parts).map(
        lambda c: ("(" + c[0][0].format(c[1][0], c[2][0]) + ")", c[0][1](c[1][1], c[2][1]))
    )


@settings(max_examples=150)
@given(
    st.recursive(
        st.sampled_from([("x", -0.3), ("t", 0.7), ("2", 2), ("y", 0.4)]), _joined, max_leaves=10
    )
)
def test_separated_terms_add_up_to_the_expression(pair):
    terms = make_terms("source", pair[0], Scope())
    parts = [
        term.space(POINT, 0.7) * (term.time(np.array([0.7])) if term.time else 1) for term in terms
    ]
    assert np.sum(parts) == pytest.approx(pair[1], abs=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alpha = 0.5", "alpha = 2", "alpha: must be above 0 and below 2"),
        ("alpha = 0.5", "alpha = true", "alpha: must be a finite number"),
        ("alpha = 0.5", "alpha = nan", "alpha: must be a finite number"),
        ("alpha = 0.5", "alpha = 0,5", "TOML.*line 8"),
        ("alpha = 0.5", "", "alpha: give exactly one"),
        ("alpha = 0.5", 'density = "alpha - 0.5"', "density: must not be negative"),
        ("alpha = 0.5", "terms = [{ weight = -1, alpha = 0.5 }]", "weight"),
        ("alpha = 0.5", 'density = "1"\ntempering = 1', "tempering"),
        ("initial = 1", "difusivity = 1", "did you mean 'diffusivity'"),
        ("initial = 1", "h = 1", r"belongs in the table \[mesh\]"),
        ("initial = 1", "source = 1", "form"),
        ("initial = 1", 'initial = "t"', "initial may not depend on t"),
        ("initial = 1", 'initial = "log(x)"', "initial: is not a finite real"),
        ("initial = 1", 'diffusivity = "x"', "diffusivity: must be positive"),
        ("initial = 1", "diffusivity = [[1, 2], [2, 1]]", "positive definite"),
        ("initial = 1", "diffusivity = [[1, 0.5], [0, 1]]", "symmetric"),
        ("initial = 1", "diffusivity = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]", "2 by 2"),
        ("initial = 1", "diffusivity = { sand = 1 }", "unknown region 'sand'"),
        ("initial = 1", 'reaction = "x"', "reaction: must not be negative"),
        ("default =", "start =", "nothing is given for end, outer"),
        ("default =", "outter =", "did you mean 'outer'"),
        ("value = 0", "value = 0, flux = 1", "boundary.default: must be one of"),
        ("value = 0", "transfer = 1", "ambient"),
        ("value = 0", 'transfer = "x", ambient = 0', "transfer: must not be negative"),
        ("[1, 0.01]", "[-1]", "times"),
        ("[1, 0.01]", "[]", "times"),
        ("[1, 0.01]", '{ from = 0, to = 1, count = 5, spacing = "log" }', "times: log spacing"),
        ("[1, 0.01]", "{ from = 0, to = 1, count = 1e9 }", "FRACFEM_MAX_TIMES"),
        ("[[-0.5, 0.5]]", "[[0.5, -0.5]]", "outside"),
        ("[[-0.5, 0.5]]", "[[-0.5, 0.5, 1]]", "outside"),
        ("[[-0.5, 0.5]]", "[-0.5, 0.5]", "probes: must be a list of points"),
        ("h = 0.3", "h = 1e-7", "FRACFEM_MAX_UNKNOWNS"),
        ("h = 0.3", "h = 1e-200", "FRACFEM_MAX_UNKNOWNS"),
        ("h = 0.3", "degree = 40", "FRACFEM_MAX_DEGREE"),
        ("h = 0.3", "degree = 1.5", "degree: must be a whole"),
        ("h = 0.3", "grading = 0.5", "grading"),
        ("h = 0.3", "h = 0.3\ntolerance = 1e-3", "tolerance: takes the place of h"),
        ('"lshape"', '"lshape"\nradius = 2', "radius"),
        ('"lshape"', '"sector"\ndegrees = 400', "degrees"),
        ('"lshape"', '"box"\nmin = [0, 0, 0]\nmax = [1, 0, 1]', "max"),
        ('"lshape"', '"polygon"\nvertices = [[0, 0], [1, 1], [1, 0], [0, 1]]', "cross"),
        ('"lshape"', '"polygon"\nvertices = [[0, 0], [1, 1], [2, 2]]', "vertices"),
        ('"lshape"', '"polygon"\nvertices = [[0, 0], [1, 0], [0, 1]]\nsides = ["a"]', "sides"),
        (
            '"lshape"',
            '"polygon"\nvertices = [[0,0], [1,0], [0,1]]\nholes = [[[2,2], [3,2], [2,3]]]',
            "holes",
        ),
        ('shape = "lshape"', 'file = "absent.msh"', "remove h"),
        (
            'shape = "lshape"\n\n[mesh]\nh = 0.3',
            'file = "absent.msh"',
            "absent.msh: cannot be read",
        ),
        ("[output]", "[parameters]\nx = 1\n[output]", "parameters: 'x' already"),
        ("[output]", '[tables]\npump = "absent.csv"\n[output]', "tables.pump: absent.csv"),
        ("[domain]", "version = 2\n[domain]", "newer"),
    ],
)
def test_bad_problem_files_name_the_key(folder, old, new, message):
    with pytest.raises(ff.InputError, match=message):
        solve_file(write(folder / "p.toml", PROBLEM.replace(old, new)))


@settings(max_examples=150)
@given(
    st.sampled_from(
        [
            "alpha",
            "terms",
            "density",
            "diffusivity",
            "source",
            "boundary",
            "parameters",
            "tables",
            "form",
        ]
    ),
    st.recursive(
        st.sampled_from([0, -1, 0.5, True, math.inf, 10**400, "", "x", "t"]),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(
                st.sampled_from(["default", "value", "alpha", "weight", ""]), inner, max_size=2
            )
        ),
        max_leaves=5,
    ),
)
def test_any_toml_value_under_any_key_is_taken_or_refused(key, junk):
    try:
        problem = ff.Problem(ff.lshape(), **{"alpha": 0.5, "boundary": ZERO, key: junk})
    except ff.InputError as error:
        assert ": " in str(error)
    else:
        assert np.isfinite(problem._equation.memory["default"](np.array([1j]))).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_problem_files_as_people_save_them(folder, encoding):
    untidy = "# Modèle\n" + PROBLEM.replace("[mesh]", "[Mesh]  ").replace(
        "alpha", " Alpha"
    ).replace('"lshape"', '"LShape "').replace("default", "DEFAULT")
    (folder / "a b.toml").write_bytes(untidy.replace("\n", "\r\n").encode(encoding))
    clean = solve_file(write(folder / "p.toml", PROBLEM))
    assert np.array_equal(solve_file(folder / "a b.toml").probes, clean.probes)


def test_limits_can_be_raised(folder, monkeypatch):
    path = write(folder / "p.toml", PROBLEM)
    for name in ("UNKNOWNS", "MEMORY_BYTES", "TEXT_BYTES", "TIMES"):
        monkeypatch.setenv(f"FRACFEM_MAX_{name}", "1")
        with pytest.raises(ff.InputError, match=f"limit is 1; .*FRACFEM_MAX_{name}"):
            solve_file(path)
        monkeypatch.setenv(f"FRACFEM_MAX_{name}", "1e12")
    assert solve_file(path).total[0] == pytest.approx(0.12, abs=0.01)


def test_a_problem_cannot_change_after_it_is_checked():
    boundary = dict(ZERO)
    problem = ff.Problem(ff.lshape(), alpha=0.5, boundary=boundary)
    boundary.clear()
    assert dataclasses.replace(problem, alpha=0.3).boundary == ZERO
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.alpha = 2


def test_a_memory_that_is_not_diffusive_is_refused():
    with pytest.raises(ff.InputError, match="memory"):
        ff.Problem(ff.lshape(), memory=lambda z: z**1.3, boundary=ZERO)
