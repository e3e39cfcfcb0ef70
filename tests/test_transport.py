"""Problems with a velocity, against closed forms and balance laws."""

import pickle

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from columns import Column, Layer
from mpmath import exp, sqrt
from pymittagleffler import mittag_leffler
from scipy.special import erfc, erfcx, gamma, jn_zeros, jv
from support import SEALED, SOLVERS, ZERO, inverse, slope, slow

import fracfem as ff
from fracfem._linear.elimination import Elimination

pytestmark = pytest.mark.parallel
both_solvers = pytest.mark.parametrize("solver", SOLVERS, ids=["krylov", "each-node"])
WALLS = {"default": ff.TotalFlux(0)}
FED = {"left": ff.TotalFlux(1), **SEALED}
HELD = {"left": ff.Dirichlet(1), **SEALED}


def front(x, t, peclet):
    """Ogata and Banks's step on a half-line, with v = 1."""
    ahead, mirrored = np.array([x - t, x + t]) / np.sqrt(4 * t / peclet)
    return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(mirrored)) / 2


def column(peclet, times=(0.5, 1, 2), **more):
    """Danckwerts's column of unit length and speed."""
    layers = (Layer(0, 1, 1 / peclet, 1, 0),)
    return Column(layers, 1, {"total_flux": 1}, {"flux": 0}, times, (0.4, 1), **more)


def worst_error(column, **options):
    solution = ff.solve(column.problem(), column.times, probes=column.points, **options)
    assert not solution.warnings
    return max(column.errors(solution).values())


@pytest.mark.parametrize(("length", "speed"), [slow(1, 1), slow(1e-6, 1e3), (1e4, 1e-8)])
def test_a_front_at_peclet_2000_at_any_scale(length, speed):
    t = np.array([0.5, 0.95, 1, 1.05])
    problem = ff.Problem(
        ff.interval(0, 2 * length),
        alpha=1,
        velocity=[speed],
        diffusivity=speed * length / 2000,
        boundary=HELD,
    )
    solution = ff.solve(problem, t * length / speed, probes=[[length]], tolerance=1e-5)
    assert solution.tolerance_met
    assert np.abs(solution.probes[:, 0] - front(1, t, 2000)).max() < 1e-5


@pytest.mark.slow
def test_far_beyond_peclet_2000_the_answer_is_right_or_has_a_warning():
    problem = ff.Problem(ff.interval(0, 2), alpha=1, velocity=[1], diffusivity=1e-7, boundary=HELD)
    solution = ff.solve(problem, [0.999, 1.001], probes=[[1]], h=0.01, degree=3)
    error = np.abs(solution.probes[:, 0] - front(1, solution.times, 1e7)).max()
    assert error < 0.01 or any("too coarse" in text for text in solution.warnings)


@pytest.mark.parametrize(
    "memory",
    [
        {"alpha": 0.5},
        slow({"alpha": 0.95, "form": "riemann-liouville"}),
        slow({"immobile": (0.4, 3)}),
    ],
)
def test_a_pulse_at_peclet_1000_with_each_memory(memory):
    pulse = column(1000, pulse=(0.3, 0), source=0.2, reaction=0.1, **memory)
    assert worst_error(pulse, tolerance=1e-5) < 1e-5


@both_solvers
@pytest.mark.real_scalars
def test_a_column_on_a_strip(solver):
    strip = column(30, times=(0.7, 1), alpha=0.9, width=0.05)
    assert worst_error(strip, h=0.05, degree=4, accuracy=1e-6, solver=solver) < 1e-5


@pytest.mark.parametrize("multigrid", [True, slow(False)])
def test_a_column_in_3d(multigrid):
    exact, box = column(10), ff.box([0, 0, 0], [1, 0.2, 0.2])
    problem = ff.Problem(box, alpha=1, velocity=[1, 0, 0], diffusivity=0.1, boundary=FED)
    probes = [[x, 0.05, 0.1] for x in exact.probes]
    solver = ff.Krylov(multigrid=multigrid)
    solution = ff.solve(
        problem, exact.times, probes=probes, h=0.1, degree=3, accuracy=1e-6, solver=solver
    )
    assert np.abs(solution.probes - exact.exact[:, :2]).max() < 1e-4


@pytest.mark.parametrize("degree", [1, 2])
def test_the_order_in_a_flow_that_varies_and_has_a_divergence(degree):
    """u = t sin(pi x) sin(pi y), and v = (x, x y)."""
    shape = "sin(pi*x)*sin(pi*y)"
    carried = f"(1 + x)*{shape} + pi*x*cos(pi*x)*sin(pi*y) + pi*x*y*sin(pi*x)*cos(pi*y)"
    source = f"{shape} * sqrt(t) / {gamma(1.5)} + t * ({carried} + 0.4*pi^2*{shape})"
    problem = ff.Problem(
        ff.rectangle([0, 0], [1, 1]),
        alpha=0.5,
        form="caputo",
        velocity=["x", "x*y"],
        diffusivity=0.2,
        source=source,
        boundary=ZERO,
    )
    sizes = [0.1, 0.05]
    errors = [ff.solve(problem, [1], h=h, degree=degree).error(f"t*{shape}")[0] for h in sizes]
    assert slope(sizes, errors) == pytest.approx(degree + 1, abs=0.25)
    assert errors[1] < {1: 2e-3, 2: 3e-5}[degree]


@pytest.mark.parametrize("alpha", [0.8, 1])
def test_a_mode_turns_on_closed_streamlines(alpha):
    k, K, omega, t = jn_zeros(1, 1)[0], 0.01, 6, np.array([0.5, 3])
    problem = ff.Problem(
        ff.disc(),
        alpha=alpha,
        velocity=lambda x: [-omega * x[1], omega * x[0]],
        diffusivity=K,
        initial=lambda x: jv(1, k * np.hypot(x[0], x[1])) * np.cos(np.arctan2(x[1], x[0])),
        boundary=ZERO,
    )
    solution = ff.solve(problem, t, probes=[[0.5, 0]], h=0.25, degree=4, accuracy=1e-6)
    exact = jv(1, k / 2) * mittag_leffler(-(K * k**2 + 1j * omega) * t**alpha, alpha, 1).real
    assert np.abs(solution.probes[:, 0] - exact).max() < 1e-4


@pytest.mark.slow
def test_a_blob_goes_once_round_in_a_krylov_space_of_modest_size():
    """Were rounding to spoil the space, it would fill up, and the fallback would warn."""
    blob = "exp(-((x - 0.4)^2 + y^2) / 0.02)"
    problem = ff.Problem(
        ff.disc(), alpha=1, velocity=["-y", "x"], diffusivity=2e-3, initial=blob, boundary=WALLS
    )
    solver = ff.Krylov(max_vectors=400)
    solution = ff.solve(problem, [2 * np.pi], probes=[[0.4, 0]], h=0.15, degree=4, solver=solver)
    assert solution.probes[0, 0] == pytest.approx(0.02 / (0.02 + 8e-3 * 2 * np.pi), rel=1e-3)


@pytest.mark.parametrize(
    ("domain", "velocity"),
    [
        (ff.interval(0, 2, symmetry="spherical"), ["-2*x"]),
        (ff.rectangle([0, 0], [2, 2], symmetry="cylindrical"), ["-2*x", "-2*y"]),
    ],
)
def test_a_trap_keeps_its_mass_and_ends_at_boltzmanns_distribution(domain, velocity):
    problem = ff.Problem(domain, alpha=0.7, velocity=velocity, initial=1, boundary=WALLS)
    origin, away = np.zeros(len(velocity)), np.eye(len(velocity))[0]
    solution = ff.solve(problem, [0, 1, 1e14], probes=[origin, away], h=0.25, degree=4)
    assert solution.total == pytest.approx(solution.total[0], rel=1e-11)
    assert solution.probes[-1, 1] / solution.probes[-1, 0] == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.parametrize("dimension", [slow(1), 2])
def test_the_fluxes_balance_the_stored_mass(dimension):
    """By Gauss's rule in sqrt(t), in which the fluxes are smooth."""
    x, weights = np.polynomial.legendre.leggauss(60)
    roots = (x + 1) / 2
    boundary = {"left": ff.Dirichlet("t^2"), "right": ff.Robin(2, 0.5), **WALLS}
    problem = ff.Problem(
        ff.interval(0, 1) if dimension == 1 else ff.rectangle([0, 0], [1, 0.5]),
        alpha=1,
        velocity=["1 + x", "x - y"][:dimension],
        capacity=3,
        boundary=boundary,
    )
    solution = ff.solve(problem, [*roots**2, 1], h=0.1, degree=2, accuracy=1e-11)
    inflow = sum(solution.flux.values())[:-1]
    assert inflow @ (roots * weights) == pytest.approx(3 * solution.total[-1], rel=1e-9)


def test_a_solution_that_grows_through_an_open_inlet_is_followed():
    """u = exp(r t) w(x) needs w'(0) = 0, and w'(1) = v w(1) at the wall."""

    def transform(s):
        up, down = 1 + sqrt(1 + s), 1 - sqrt(1 + s)
        ratio = -up / down
        a = 2 / s / ((up - 2) * exp(up) + ratio * (down - 2) * exp(down))
        return 1 / s + a * (1 + ratio)

    ends = {"left": ff.Neumann(0), "right": ff.TotalFlux(0)}
    problem = ff.Problem(ff.interval(0, 1), alpha=1, velocity=[2], initial=1, boundary=ends)
    solution = ff.solve(problem, [1, 20], probes=[[0]], h=0.1, degree=5)
    shift = 2  # past the pole, for mpmath's contour
    exact = inverse(lambda s: transform(s + shift), [1, 20]) * np.exp([shift, 20 * shift])
    assert exact[1] > 1e11
    assert solution.probes[:, 0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.filterwarnings("ignore:velocity. flows in through an open side")
def test_a_growing_mode_that_the_data_hardly_excite_is_found():
    """The values are mpmath's, from the transform of the three layers."""
    domain = ff.interval(0, 4, regions={"inlet": [0, 0.1], "far": [2, 4]})
    problem = ff.Problem(
        domain,
        alpha=1,
        velocity={"inlet": [10], "default": [0]},
        initial={"far": 1, "default": 0},
        boundary=SEALED,
    )
    solution = ff.solve(problem, [1], probes=[[0.05]], h=0.05, degree=5)
    assert solution.probes[0, 0] == pytest.approx(3.2474e8, rel=1e-3)


def test_a_model_finds_the_growth_that_a_new_order_brings():
    """The value is mpmath's."""
    ends = {"left": ff.Neumann(0), "right": ff.TotalFlux(0)}
    problem = ff.Problem(ff.interval(0, 0.1), alpha=1, velocity=[20], initial=1, boundary=ends)
    model = ff.Model(problem, h=0.01, degree=4)
    model.solve([1e-3])
    assert model.solve([1e-3], alpha=0.5, probes=[[0]]).probes == pytest.approx(2.9641463e8)


def test_a_late_pulse_at_a_loose_accuracy_is_right_and_keeps_its_mass():
    inlet = {"left": ff.TotalFlux("step(t - 1000) * step(1000.2 - t)"), **SEALED}
    strip = ff.rectangle([0, 0], [2, 0.05])
    problem = ff.Problem(strip, alpha=1, velocity=[1, 0], diffusivity=0.02, boundary=inlet)
    solution = ff.solve(problem, [1000.1, 1000.5], h=0.05, degree=4, accuracy=1e-4)
    assert solution.total == pytest.approx([0.005, 0.01], rel=1e-4)


def test_escape_over_a_barrier_ends_at_rounding():
    """Both wells end up alike, and a Krylov space that went on growing would warn."""
    problem = ff.Problem(
        ff.rectangle([-1.6, 0], [1.6, 0.1]),
        alpha=1,
        velocity=["-72 * x * (x^2 - 1)", 0],
        initial="exp(-(x + 1)^2 / 0.005)",
        boundary=WALLS,
    )
    options = {"h": 0.05, "degree": 4, "solver": ff.Krylov(max_vectors=300)}
    left, right = ff.solve(problem, [2e6], probes=[[-1, 0], [1, 0]], **options).probes[0]
    kramers = np.sqrt(144 * 72) / (2 * np.pi) * np.exp(-18)
    assert right / (left + right) == pytest.approx((1 - np.exp(-4e6 * kramers)) / 2, rel=0.03)


@pytest.mark.one_rank
def test_a_model_solves_again_after_an_interrupt(monkeypatch):
    exact = column(20)
    model = ff.Model(exact.problem(), h=0.05, degree=4)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Elimination, "solve", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.solve(exact.times)
    assert max(exact.errors(model.solve(exact.times, probes=exact.points)).values()) < 1e-5


@pytest.mark.parametrize("dimension", [1, 2])
def test_two_memories_and_a_reservoir(dimension):
    """A bath feeds a layer of order 0.6, before a long one of order 0.9."""

    def transform(s):
        up, down = (1 + sign * sqrt(1 + s**0.6) for sign in (1, -1))
        beyond = 1 - sqrt(1 + s**0.9)
        echo = exp(down - up) * (beyond - down) / (up - beyond)
        gradient = (down + echo * up) / (1 + echo)
        return s**-0.5 / (s**0.5 - gradient)

    if dimension == 1:
        domain = ff.interval(0, 14, regions={"near": [0, 1]})
    else:
        domain = ff.rectangle([0, 0], [14, 1], regions={"near": [[0, 0], [1, 0], [1, 1], [0, 1]]})
    problem = ff.Problem(
        domain,
        alpha={"near": 0.6, "default": 0.9},
        form="caputo",
        velocity=[2, 0][:dimension],
        boundary={"left": ff.Reservoir(1, initial=1, alpha=0.5), **SEALED},
    )
    probes = [[0, 0.5][:dimension]]
    solution = ff.solve(problem, [0.5, 2], probes=probes, h=0.5, degree=4, accuracy=1e-7)
    assert solution.probes[:, 0] == pytest.approx(inverse(transform, [0.5, 2]), abs=2e-5)


def test_a_velocity_from_the_gradient_of_a_dolfinx_function():
    square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 2)
    head = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("Lagrange", 1)))
    head.interpolate(lambda x: -x[0])
    inlet = dolfinx.mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 0))
    domain = ff.tagged_mesh(square, dolfinx.mesh.meshtags(square, 1, inlet, 1), sides={"left": 1})
    problem = ff.Problem(domain, alpha=1, velocity=-ufl.grad(head), diffusivity=0.2, boundary=FED)
    exact = column(5)
    solution = ff.solve(problem, exact.times, probes=[[0.4, 0.5], [1, 0.5]], degree=3)
    assert np.abs(solution.probes - exact.exact[:, :2]).max() < 1e-4


def test_an_unresolved_outflow_layer_gets_a_warning_and_tolerance_finds_it():
    ends = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0)}
    problem = ff.Problem(ff.interval(0, 1), alpha=1, velocity=[1], diffusivity=2e-3, boundary=ends)
    with pytest.warns(ff.AccuracyWarning) as caught:
        ff.solve(problem, [10], h=0.02)
    assert any("too coarse for the velocity" in str(warning.message) for warning in caught)
    solution = ff.solve(problem, [10], probes=[[0.998]], tolerance=1e-5)
    assert solution.probes[0, 0] == pytest.approx(1 - np.exp(-1), abs=1e-5)


@pytest.mark.parametrize("width", [None, slow(0.1)])
def test_a_fit_finds_the_speed_and_the_dispersion(width):
    exact = column(40, times=tuple(np.linspace(0.2, 1.6, 12)), width=width)
    problem = ff.Problem(
        ff.rectangle([0, 0], [1, width]) if width else ff.interval(0, 1),
        alpha=1,
        velocity=["v", 0] if width else ["v"],
        diffusivity="D",
        parameters={"v": 0.7, "D": 0.05},
        boundary={"left": ff.TotalFlux("v"), **SEALED},
    )
    data = {"t": exact.times, "probe1": exact.exact[:, 0].astype(float)}
    fit = ff.fit(problem, data, ["v", "D"], probes=exact.points[:1], h=0.05, degree=4)
    assert fit.parameters == pytest.approx({"v": 1, "D": 0.025}, rel=1e-4)


def test_a_problem_with_a_velocity_pickles_and_its_results_are_saved(folder):
    problem = pickle.loads(pickle.dumps(column(20).problem()))
    solution = ff.solve(problem, [1], h=0.05, degree=3)
    solution.save(folder)
    assert ff.load(folder).flux["right"] == pytest.approx(column(20).exact[1, -1], abs=1e-5)


@pytest.mark.parametrize(
    ("velocity", "options", "cause"),
    [
        ([1], {}, "velocity"),
        ([1, 0, 1], {}, "velocity"),
        (["t", 0], {}, "velocity"),
        ([np.nan, 0], {}, "velocity"),
        ({"sand": [1, 0]}, {}, "sand"),
        ([1e200, 0], {}, "velocity: is too large"),
        (lambda x: [1, 0, 5], {}, "velocity: the callable must return 2"),
        ("[1, 0]", {}, "velocity: write a list"),
        ([1, 0], {"nodes": 12}, "nodes"),
    ],
)
def test_bad_input_is_refused_by_name(velocity, options, cause):
    def solve():
        problem = ff.Problem(ff.lshape(), alpha=1, velocity=velocity, initial=1, boundary=ZERO)
        ff.solve(problem, [1], h=0.5, **options)

    with pytest.raises(ff.InputError, match=cause):
        solve()
