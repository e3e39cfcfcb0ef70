"""Problems that depend on u, against closed forms, manufactured solutions and the contour."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfc, gamma
from support import SEALED, ZERO, cli, slope, slow, write

import fracfem as ff
from fracfem._linear import options
from fracfem._linear.petsc import PetscSolver

pytestmark = pytest.mark.parallel
ROD = ff.interval(0, 1)
LAYERS = ff.interval(0, 1, regions={"core": [0, 0.4]})


def problem(domain=ROD, **data):
    return ff.Problem(domain, **{"alpha": 0.6, "form": "caputo", "boundary": SEALED} | data)


def logistic(alpha, t, terms=60):
    """The power series in t^alpha of D u = u (1 - u), with u(0) = 1/2."""
    a = [0.5]
    for k in range(terms):
        ratio = gamma(k * alpha + 1) / gamma(k * alpha + alpha + 1)
        a.append(ratio * (a[k] - np.dot(a, a[::-1])))
    return np.polyval(a[::-1], np.asarray(t) ** alpha)


@pytest.mark.parametrize(
    ("size", "time", "accuracy"), [(1, 1, 1e-12), (1e-9, 1e8, 1e-9), (1e20, 1e-12, 1e-5)]
)
def test_the_logistic_equation_at_any_scale(size, time, accuracy):
    growth = problem(initial=size / 2, source=f"{time**-0.6} * u * (1 - u / {size})")
    growth = replace(growth, diffusivity=time**-0.6)
    solution = ff.solve(growth, [0.2 * time, time], h=0.5, accuracy=accuracy)
    assert solution.total / size == pytest.approx(logistic(0.6, [0.2, 1]), abs=accuracy)


LINEAR = {
    "rough": {"initial": 1, "boundary": ZERO},
    "switches": {"boundary": {"left": ff.Dirichlet("step(t - 0.2)"), "right": ff.Robin(3, "t")}},
    "singular": {"source": "t^-0.5 * x", "boundary": ZERO},
    "moving": {"source": "exp(-(x - t)^2 / 0.3)", "alpha": 1},
    "tempered": {"tempering": 0.5, "initial": "x", "boundary": ZERO},
    "distributed": {"alpha": None, "density": "alpha", "initial": "x"},
    "flow": {
        "alpha": None,
        "memory": "s * (1 + 10 / (s + 5))",
        "velocity": [3],
        "boundary": {"left": ff.TotalFlux(3), **SEALED},
    },
    "riemann-liouville": {
        "form": "riemann-liouville",
        "source": "1 + x * t",
        "boundary": {"left": ff.Dirichlet(0), "right": ff.Reservoir(2, initial=1, rate="cos(t)")},
    },
    "regions": {
        "domain": LAYERS,
        "alpha": {"core": 0.4, "default": 1},
        "capacity": {"core": 3, "default": 1},
        "initial": 300,
        "point_sources": [{"at": [0.7], "rate": "t"}],
        "boundary": {"left": ff.Reservoir(1, initial=301), "right": ff.Dirichlet(300)},
    },
    "sphere": {"domain": ff.interval(0, 1, symmetry="spherical"), "initial": 1, "boundary": ZERO},
    "corner": {
        "domain": ff.lshape(),
        "initial": "x",
        "boundary": {"start": ff.Dirichlet(0), "default": ff.Dirichlet("t * r")},
    },
    "box": {"domain": ff.box([0, 0, 0], [1, 1, 1]), "initial": "x", "boundary": ZERO},
}


@pytest.mark.parametrize("name", [slow(n) if n in ("box", "rough") else n for n in LINEAR])
def test_marching_agrees_with_the_contour_where_u_enters_linearly(name):
    plain = problem(**LINEAR[name], diffusivity=0.7)
    options = {"h": 0.4, "degree": 2, "times": [0, 0.1, *np.linspace(0.3, 1, 8)]}
    marched = replace(plain, diffusivity="0.7 + 0 * u", source=f"{plain.source} + 0 * u")
    if name not in ("riemann-liouville", "regions"):
        plain = replace(plain, reaction=2)
        marched = replace(marched, source=f"{marched.source} - 2 * u")
    wanted, found = ff.solve(plain, accuracy=1e-10, **options), ff.solve(marched, **options)
    assert (
        np.abs(found.total - wanted.total).max() < 1e-8 * np.ptp(np.r_[wanted.total, 0][:-1]) + 1e-9
    )
    for side, flux in wanted.flux.items():
        assert found.flux[side] == pytest.approx(flux, abs=3e-7 * (1 + np.abs(flux).max()))


@pytest.mark.parametrize("degree", [1, slow(2)])
@pytest.mark.real_scalars
def test_the_order_on_the_reentrant_sector(degree):
    """u = q(t) g, with g = r^(2/3) (1 - r^2) sin(2 theta / 3) and q = 1 + t^0.6."""
    g, q = "(r^(2/3) * (1 - r^2) * sin(2*theta/3))", "(1 + t^0.6)"
    laplacian = "(-20/3 * r^(2/3) * sin(2*theta/3))"
    source = f"u - u^3 + {gamma(1.6)} * {g} - {q} * {laplacian} - {q} * {g} + {q}^3 * {g}^3"
    cubic = problem(ff.sector(), initial=g, source=source, boundary=ZERO)
    options = {"degree": degree, "accuracy": 1e-3 if degree == 1 else 1e-6}
    solutions = [ff.solve(cubic, [1], h=h, **options) for h in (0.14, 0.07)]
    errors = [solution.error(f"{q} * {g}")[0] for solution in solutions]
    rate = slope([solution.dofs**-0.5 for solution in solutions], errors)
    assert rate == pytest.approx(degree + 1, abs=0.3)
    assert errors[1] < {1: 4e-3, 2: 1e-4}[degree]


@pytest.mark.slow
def test_a_swelling_film_reaches_the_steady_flux_of_kirchhoffs_transform():
    ends = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0)}
    film = problem(alpha=1, diffusivity=lambda x, u: 0.05 + u, boundary=ends)
    solution = ff.solve(film, [0.3, 50], probes=[[0.5]], tolerance=1e-4)
    assert solution.flux["left"][1] == pytest.approx(0.55, rel=1e-4)
    assert solution.probes[1, 0] == pytest.approx(np.sqrt(0.05**2 + 0.55) - 0.05, abs=1e-4)


def test_fluxes_at_corners_use_the_diffusivity_of_the_solution():
    """exp(u) = 1 + x + y is steady."""
    steady = "log(1 + x + y)"
    sides = dict.fromkeys(("left", "top", "default"), ff.Dirichlet(steady))
    square = problem(
        ff.rectangle([0, 0], [1, 1]), diffusivity="exp(u)", initial=steady, boundary=sides
    )
    flux = ff.solve(square, [0, 1], h=0.25, degree=3, accuracy=1e-5).flux
    assert [flux["left"][1], flux["top"][1]] == pytest.approx([-1, 1], abs=1e-4)
    assert flux["left"][0] == pytest.approx(-1, abs=1e-2)


@pytest.mark.parametrize(
    "law", ["-5.67e-8 * u^4", lambda x, t, u: -5.67e-8 * u**4], ids=["expression", "callable"]
)
def test_a_thin_plate_radiates(law):
    plate = problem(
        ff.interval(0, 1e-3),
        alpha=1,
        capacity=3e6,
        diffusivity=1e7,
        initial=1000,
        boundary={"left": ff.Neumann(law), **SEALED},
    )
    t = np.array([0, 10, 1000])
    solution, exact = ff.solve(plate, t, h=5e-4), (1e-9 + 3 * 5.67e-8 * t / 3e3) ** (-1 / 3)
    assert solution.total / 1e-3 == pytest.approx(exact, rel=1e-5)
    assert solution.flux["left"] == pytest.approx(-5.67e-8 * exact**4, rel=1e-4)


@pytest.mark.slow
def test_a_stiff_reaction_in_one_region_absorbs_like_a_dirichlet_side():
    layers = ff.interval(-0.01, 5, regions={"sink": [-1, 0]})
    uptake = {"sink": "-1e12 * u / (1 + u^2)", "default": 0}
    sink = problem(layers, alpha=1, initial={"sink": 0, "default": 1}, source=uptake)
    solution = ff.solve(sink, [0.1], probes=[[0.3]], tolerance=1e-3)
    assert solution.probes[0, 0] == pytest.approx(1 - erfc(0.3 / np.sqrt(0.4)), abs=1e-3)


@pytest.mark.parametrize("iterations", [60, 1])
@pytest.mark.slow
def test_short_steps_iterate_and_factorise_only_if_that_fails(iterations, monkeypatch):
    monkeypatch.setitem(options.JACOBI, "ksp_max_it", iterations)
    kinds, set_matrix = [], PetscSolver.set_matrix

    def spy(solver, matrix):
        kinds.append(solver.direct)
        set_matrix(solver, matrix)

    data = {"alpha": 0.7, "initial": "x + y^2", "diffusivity": 0.5}
    linear = ff.solve(problem(ff.lshape(), reaction=2, **data), [1e-3, 10], h=0.05)
    monkeypatch.setattr(PetscSolver, "set_matrix", spy)
    marched = ff.solve(
        problem(ff.lshape(), source="-2 * u", **data), [1e-3, 10], h=0.05, accuracy=1e-5
    )
    assert marched.total == pytest.approx(linear.total, abs=1e-5)
    assert (np.mean(kinds) > 0.5) == (iterations == 1)


@pytest.mark.parametrize(
    ("source", "initial", "t", "exact"),
    [
        ("-u / (1e-4 + u) + 1e-3", 1, 2, 1e-7 / 0.999),  # a pole just past the steady state
        ("1 - 2 * (u > 350) * (u < 355) * (u - 350)", 300, 200, 350.5),
        (
            lambda x, t, u: 1 - 2 * np.exp(-(((u - 1) / 0.03) ** 2)),
            0,
            20,
            1 - 0.03 * np.log(2) ** 0.5,
        ),
        ("-u^2", 1e8, 10, 1 / (10 + 1e-8)),
        ("-u^2 * t^-0.9", 1, 1, 1 / 11),
        ("u * (1 - u) - 2 * u * (t < 15)", 1, 30, 1 / (3 - 2 * np.exp(-15))),
        ("1e4 * (u - 300) * (301 - u) * (t > 1)", 300 + 1e-9, 100, 301),
        (ff.Switched(lambda x, t, u: -1e3 * u * (1 < t < 1.001), [1, 1.001]), 1, 9, np.exp(-1)),
    ],
    ids=["pole", "window", "dip", "deep fall", "singular", "regrowth", "late growth", "pulse"],
)
def test_what_long_steps_could_pass_over(source, initial, t, exact):
    solution = ff.solve(problem(alpha=1, source=source, initial=initial), [t], h=0.5)
    assert solution.total == pytest.approx([exact], rel=1e-6)


def test_a_moving_pulse_in_a_term_with_u_is_found():
    pulse = problem(alpha=1, initial=1, diffusivity=1e4, source="-u * (t > 50 + x) * (t < 51 + x)")
    solution = ff.solve(pulse, [1000], h=0.1, accuracy=1e-4)
    assert solution.total == pytest.approx([np.exp(-1)], rel=1e-3)


def test_growth_out_of_the_steps_error_gets_a_warning():
    revived = problem(alpha=1, initial=1, source="where(t < 1, -40 * u, 40 * u * (1 - u))")
    with pytest.warns(ff.AccuracyWarning, match="can make it grow"):
        ff.solve(revived, [2], h=0.5)


def test_an_output_just_after_a_late_switch():
    ends = {"left": ff.Dirichlet("t < 3600"), "right": ff.Neumann(0)}
    marched, linear = (
        ff.solve(problem(diffusivity=K, boundary=ends), [3601], h=0.1) for K in ("1 + 1e-30 * u", 1)
    )
    assert marched.total == pytest.approx(linear.total, rel=1e-7)


def test_a_table_in_u_bears_an_early_overshoot_and_warns_of_a_lasting_one():
    def film(K, value):
        ends = {"left": ff.Dirichlet(value), "right": ff.Neumann(0)}
        given = problem(diffusivity=K, tables={"D": ([0, 1], [1, 2])}, boundary=ends)
        return ff.solve(given, [1], h=0.1, accuracy=1e-6).total

    assert film("D(u)", 1) == pytest.approx(film("1 + u", 1), rel=1e-5)
    with pytest.warns(ff.AccuracyWarning, match="beyond the rows of the table D"):
        film("D(u)", 2)


def test_allen_cahn_keeps_its_bound():
    phases = problem(diffusivity=2e-3, initial="0.9 * cos(7*x)", source="u - u^3", alpha=0.9)
    points = np.linspace(0, 1, 201)[:, None]
    solution = ff.solve(phases, np.geomspace(0.1, 1e3, 9), probes=points, h=0.02, degree=4)
    assert 0.99 < np.abs(solution.probes).max() <= 1


@pytest.mark.parametrize(
    ("data", "cause", "time"),
    [
        ({"source": "u^2", "initial": 1}, "blows up", 1),
        ({"source": "exp(u)"}, "blows up", 1),
        slow({"source": "230 * u", "initial": 1}, "blows up, past", 1),
        ({"source": 1, "diffusivity": "1 - u"}, "diffusivity turns negative", 1),
        ({"source": "-1 + 0 * sqrt(u)", "initial": 1}, "source is not a finite number", 1),
        slow({"source": "1 - 2 * step(u - 1)"}, "smooth any jump", 1),
    ],
)
def test_a_march_that_cannot_go_on_says_when_and_why_and_keeps_its_results(data, cause, time):
    with pytest.raises(ff.SolverError, match=cause) as caught:
        ff.solve(problem(alpha=1, **data), [0.5, 2, 0.25], h=0.5, accuracy=1e-6)
    assert caught.value.time == pytest.approx(time, rel=1e-2)
    kept = caught.value.solution
    assert kept.times.tolist() == [0.5, 0.25]
    assert str(caught.value) in kept.warnings
    if data["source"] == "u^2":
        assert kept.total == pytest.approx([2, 4 / 3], rel=1e-6)


@pytest.mark.one_rank
def test_the_command_saves_the_results_before_a_blow_up(folder):
    text = """
        domain = { shape = "interval", min = 0, max = 1 }
        equation = { alpha = 1, initial = 1, source = "u^2" }
        boundary = { default = { flux = 0 } }
        output = { times = [0.5, 2] }
        mesh = { tolerance = 1e-3 }
    """
    done = cli("solve", write(folder / "p.toml", text), "--out", folder / "out")
    assert done.returncode == 1
    assert "error: stopped at t = " in done.stderr
    assert ff.load(folder / "out").total == pytest.approx([2], rel=1e-3)


@pytest.mark.slow
def test_a_wiggle_that_blows_up_on_a_coarse_mesh_is_refined_away():
    """The travelling wave of Ablowitz and Zeppetella."""
    wave = "(1 + exp((x - 5 * t / sqrt(6)) / sqrt(6)))^-2"
    front = problem(
        ff.interval(-300, 300), alpha=1, initial=wave.replace(" t ", " 0 "), source="u * (1 - u)"
    )
    with pytest.raises(ff.SolverError, match="mesh is too coarse"):
        ff.solve(front, [8], h=30, accuracy=1e-4)
    exact = (1 + np.exp((15 - 40 / np.sqrt(6)) / np.sqrt(6))) ** -2
    solution = ff.solve(front, [8], probes=[[15]], tolerance=1e-2)
    assert solution.probes[0, 0] == pytest.approx(exact, abs=1e-2)


@pytest.mark.one_rank
@pytest.mark.slow
def test_a_fit_finds_the_order_and_the_rate():
    t = np.linspace(0.1, 1, 6)
    growth = problem(alpha=0.8, initial=0.5, source="k * u * (1 - u)", parameters={"k": 0.7})
    fit = ff.fit(growth, {"t": t, "total": logistic(0.6, t)}, "alpha,k", h=1, accuracy=1e-6)
    assert fit.parameters == pytest.approx({"alpha": 0.6, "k": 1}, rel=1e-4)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("-1e3 * u * exp(-((x - 0.31) / 1e-3)^2)", "jumps or peaks inside cells"),
        ("-u^2 + exp(-((x - t) / 1e-2)^2)", "moves, and is too narrow"),
    ],
)
def test_a_peak_that_the_cells_miss_gets_a_warning(source, cause):
    with pytest.warns(ff.AccuracyWarning, match=cause):
        ff.solve(problem(initial=1, source=source), [1], h=0.25, accuracy=1e-3)


def test_progress_is_given_in_t(caplog):
    with caplog.at_level(logging.INFO, "fracfem"):
        ff.solve(problem(initial=1, source="-u^2"), [1], h=0.5, accuracy=1e-3)
    assert sum(message.startswith("marching: t = ") for message in caplog.messages) > 3


def test_a_parameter_named_u_wins_and_a_callables_argument_does_not():
    given = problem(alpha=1, source="u", parameters={"u": 3})
    assert ff.solve(given, [1], h=0.5).total == pytest.approx([3])
    with pytest.warns(ff.AccuracyWarning, match=r"f\(x, t, u\)"):
        problem(source=lambda x, u: u * (1 - u))


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ({"reaction": "u"}, {}, "reaction: .*may depend on u"),
        ({"diffusivity": [["u", 0], [0, 1]]}, {}, "scalar diffusivity"),
        ({"boundary": {"default": ff.Robin("u")}}, {}, "transfer"),
        ({"form": None}, {}, "form"),
        ({"boundary": {"default": ff.Neumann(ff.Separable(1, ff.Laplace(abs)))}}, {}, "Laplace"),
        ({}, {"nodes": 9}, "nodes"),
        ({}, {"solver": ff.Krylov(multigrid=True)}, "multigrid"),
    ],
)
def test_what_a_march_cannot_do_is_refused_by_name(data, options, cause):
    with pytest.raises(ff.InputError, match=cause):
        ff.solve(problem(source="u^2", **data), [1], h=0.5, **options)
