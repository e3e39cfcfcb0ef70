"""The command line and the demos, each in processes of their own."""

import math
from dataclasses import replace

import numpy as np
import pytest
from references import LSHAPE_TOTAL, against_finer
from support import PROBLEM, ROOT, cli, document, python, slope, slow, solve_file, write

import fracfem as ff
from fracfem import paper

BUSY = (
    PROBLEM.replace(
        "initial = 1", 'initial = "step(x + y/3)"\nsource = "y * sin(t)"\nform = "caputo"'
    ).replace("default =", 'start = { transfer = 2, ambient = "x" }\ndefault =')
    + 'exact = "x * t"\n'
)


@pytest.mark.parametrize("method", ["krylov", slow("each-node")])
def test_one_two_and_three_ranks_agree(folder, method):
    text = BUSY if method == "krylov" else BUSY.replace(" * sin(t)", "")
    path = write(folder / "p.toml", f'{text}[solver]\nmethod = "{method}"\n')
    serial = solve_file(path).as_dict()
    for ranks in (2, 3):
        other = document(cli("solve", path, "--json", ranks=ranks))
        assert other["dofs"] == serial["dofs"]
        for key in ("probes", "total", "error_l2", "error_h1"):
            assert np.array(other[key]) == pytest.approx(np.array(serial[key]), rel=1e-10)
        for name, flux in serial["flux"].items():
            assert other["flux"][name] == pytest.approx(flux, rel=1e-10)


def test_solve_save_plot_and_mesh(folder):
    path = write(folder / "p.toml", PROBLEM)
    done = cli("solve", path, "--out", folder / "out", ranks=2)
    assert f" {solve_file(path).total[0]:.4g} " in done.stdout and "not estimated" in done.stdout
    assert cli("plot", folder / "out", env={"DISPLAY": "stale"}).returncode == 0
    assert {"solution.png", "solution.gif", "history.png"} <= {
        p.name for p in (folder / "out").iterdir()
    }
    assert cli("mesh", path, "--out", folder / "m.msh", ranks=2).returncode == 0
    meshed = PROBLEM.replace('shape = "lshape"', 'file = "m.msh"').replace("h = 0.3", "")
    assert solve_file(write(folder / "q.toml", meshed)).total == pytest.approx(
        solve_file(path).total
    )


@pytest.mark.slow
def test_fit_from_a_spreadsheets_file(folder):
    path = write(folder / "p.toml", PROBLEM)
    problem, options = ff.read_problem(path)
    made = ff.solve(replace(problem, alpha=0.8), **options | {"times": [0.01, 0.1, 1]})
    rows = [
        f"{t};{u};{p}".replace(".", ",") for t, u, (p,) in zip(made.times, made.total, made.probes)
    ]
    (folder / "d.csv").write_text(
        "\r\n".join(["Run 1", "T;Total ;Probe 1", *rows, "2;;"]), "utf-16"
    )
    fit = document(
        cli("fit", path, folder / "d.csv", "--vary", "alpha", "--json", "--out", folder, ranks=2)
    )
    assert fit["parameters"]["alpha"] == pytest.approx(0.8) and fit["rms"] < 1e-8
    assert (folder / "fit.png").exists()


def test_a_missed_tolerance_prints_its_result_and_exits_with_3(folder):
    path = write(folder / "p.toml", PROBLEM.replace("h = 0.3", "tolerance = 1e-6"))
    done = cli("solve", path, "--json", env={"FRACFEM_MAX_TOLERANCE_UNKNOWNS": "1000"})
    assert done.returncode == 3
    assert "not reached" in done.stderr and '"error_estimate"' in done.stdout


def demo(name, folder, *arguments):
    done = python(ROOT / "demos" / f"{name}.py", "--json", "--out", folder, *arguments, ranks=2)
    assert list(folder.rglob("*.png")) and "Warning" not in done.stderr, done.stderr
    return document(done)


@pytest.mark.parametrize("solver", ["krylov", slow("each-node")])
def test_example_1_has_the_papers_slopes_and_both_solvers_agree(folder, solver):
    printed = demo("graded_mesh", folder, "--solver", solver)
    rows = printed["rows"]
    for gamma, theirs in paper.SLOPES.items():
        dofs, errors = zip(*((r["dofs"], r["error_l2"]) for r in rows if r["gamma"] == gamma))
        assert len(dofs) == 4 and slope(dofs, errors) == pytest.approx(theirs, abs=0.035)
    (compared,) = (row for row in rows if (row["gamma"], row["level"]) == (1.5, 5))
    assert [row["solver"] for row in printed["solvers"]] == ["krylov", "each-node"]
    for row in printed["solvers"]:
        assert row["dofs"] == compared["dofs"]
        assert row["setup_seconds"] > 0 and row["solve_seconds"] > 0
        assert row["error_l2"] == pytest.approx(compared["error_l2"], rel=1e-5)


@pytest.mark.slow
def test_example_2_is_of_second_order_with_a_small_constant(folder):
    rows = demo("mixed_boundary", folder, "--levels", 4, 5, 6, 7)["rows"]
    errors = np.reshape([row["error_l2"] for row in rows], (4, 3))
    assert np.log2(errors[:-1] / errors[1:]).min() >= 1.9
    assert max(row["error_l2"] * row["dofs"] for row in rows) <= 1.4


def allowed_ratios(quantity):
    """The least and the most that a measured figure may be, over its prediction."""
    if "gamma = 1:" in quantity:  # the smooth part's faster error still shows on coarse meshes
        return 1, 1.16
    if "gamma = 1.5:" in quantity:  # at gamma = 1 / beta, the bound has a logarithm
        return 0.91, 1
    if quantity.startswith("Rough data"):  # the constant is sampled at only nine times
        return 0.9, 1.1
    return 0.96, 1.02


@pytest.mark.slow
def test_the_theory_holds(folder):
    rows = demo("theory", folder, "--levels", 3, 4, 5)["rows"]
    assert len(rows) == 16
    for row in rows:
        least, most = allowed_ratios(row["quantity"])
        assert least <= row["measured"] / row["predicted"] <= most, row


@pytest.mark.slow
def test_the_lshape_demo(folder):
    rows = demo("lshape", folder, "--levels", 3)["rows"]
    assert rows[-1]["total"] == pytest.approx(LSHAPE_TOTAL, abs=1e-5)


@pytest.mark.slow
def test_the_release_demo_finds_the_truth_and_beats_the_classical_fit(folder):
    fractional, classical = demo("release_fit", folder)["rows"]
    truth, _ = ff.read_problem(ROOT / "demos" / "scored.toml")
    assert fractional["alpha"] == pytest.approx(truth.alpha, abs=0.01)
    assert fractional["diffusivity"] / truth.diffusivity == pytest.approx(1, abs=0.1)
    assert classical["rms"] > 10 * fractional["rms"]


@pytest.mark.slow
def test_the_tritium_demo_matches_cxtfit_and_beats_advection_dispersion(folder):
    published, ours, plain = demo("tritium", folder)["rows"]
    for name in ("D", "beta", "omega"):
        assert ours[name] == pytest.approx(published[name], rel=5e-3)
    assert ours["rms"] == pytest.approx(published["rms"], rel=1e-3)
    assert ours["aic"] == pytest.approx(published["aic"], abs=0.1)
    assert plain["aic"] > ours["aic"] + 40


@pytest.mark.slow
def test_the_plume_demo_accounts_for_all_its_tracer(folder):
    rows = demo("plume", folder)["rows"]
    assert (folder / "plume" / "solution.gif").exists()
    fed = 1.5 * 2 * 0.3 * math.gamma(5 / 4)  # the pulse's length times the integral of its profile
    for row in rows:
        assert row["come in"] == pytest.approx(fed, rel=1e-5)
        assert row["mobile"] + row["immobile"] + row["gone out"] == pytest.approx(fed, rel=1e-5)
    assert rows[0]["gone out"] < 1e-5 and rows[-1]["gone out"] > 0.8 * fed


@pytest.mark.parametrize(
    ("name", "error"), [("tablet", 1e-4), slow("aquifer", 2e-4), slow("bracket", 5e-4)]
)
@pytest.mark.slow
def test_worked_problems_agree_with_finer_runs(folder, name, error):
    coarse, fine, (total, probes, flux) = against_finer(name, folder)
    assert fine > 1.5 * coarse
    assert total < error and probes < error and flux < error


def test_check_prints_estimates(folder):
    path = write(folder / "p.toml", PROBLEM)
    result = document(cli("solve", path, "--check", "--json"))
    assert abs(result["total"][0] - LSHAPE_TOTAL) < result["estimates"]["total"][0] < 0.05
