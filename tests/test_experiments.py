"""Slabs, spheres, wells and baths, against their Laplace transforms in closed form."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import mpmath
import numpy as np
import pytest
from mpmath import besseli, cosh, coth, sinh, sqrt, tanh
from PIL import Image
from scipy.special import erfc, exp1, gamma, ive, kve
from support import ROOT, SEALED, SOLVERS, ZERO, inverse, slope, write

import fracfem as ff
from fracfem._driver.meshing import make_cells
from fracfem._geometry.mesh_files.msh_write import write_msh
from fracfem._parallel import on_root

pytestmark = pytest.mark.parallel
both_solvers = pytest.mark.parametrize("solver", SOLVERS, ids=["krylov", "each-node"])
BALL = ff.interval(0, 1, symmetry="spherical")
COATED = ff.interval(0, 1.05, regions={"coat": [1, 2]})


def close(got, want, tolerance):
    return np.abs(got - want).max() <= tolerance * np.abs(want).max()


@pytest.mark.parametrize(("radius", "K", "C"), [(1, 1, 1), (1e-7, 1e-19, 1e-3), (1e4, 3, 4e6)])
def test_release_from_a_sphere_at_any_scale(radius, K, C):
    taus = np.array([1e-7, 1e-2, 1])
    times = taus * (C * radius**2 / K) ** (1 / 0.7)
    ball = ff.interval(0, radius, symmetry="spherical")
    problem = ff.Problem(ball, alpha=0.7, initial=5, diffusivity=K, capacity=C, boundary=ZERO)
    wanted = {"released": "1 - total / total0"}
    solution = ff.solve(problem, times, tolerance=1e-7, quantities=wanted)
    exact = inverse(lambda s: 3 * (coth(s**0.35) / s**0.35 - s**-0.7) / s, taus)
    assert solution.tolerance_met
    assert close(solution.quantities["released"], exact, 1e-7)


@pytest.mark.parametrize("symmetry", [None, "cylindrical", "spherical"])
def test_degree_2_has_its_order_in_1d(symmetry):
    mode = {
        None: "cos(x)",
        "cylindrical": "besselj(0, x)",
        "spherical": "where(x > 0, sin(x)/x, 1)",
    }
    exact = f"mittag_leffler(0.5, -sqrt(t)) * {mode[symmetry]}"
    boundary = {"right": ff.Dirichlet(exact), **SEALED}
    domain = ff.interval(0, 2, symmetry=symmetry)
    problem = ff.Problem(domain, alpha=0.5, initial=mode[symmetry], boundary=boundary)
    errors = [ff.solve(problem, [1], h=h, degree=2).error(exact)[0] for h in (0.2, 0.1)]
    assert slope([0.2, 0.1], errors) == pytest.approx(3, abs=0.1)
    assert errors[1] < 1e-5


def coated_slab(s, inner, outer):
    """u^ in the middle of the coat, which has C = 8 and K = 0.01, and the coat's total."""
    p, q = sqrt(s**inner), sqrt(800 * s**outer)
    amplitude = 1 / s / (sinh(q / 20) + 0.01 * q * cosh(q / 20) * coth(p) / p)
    return amplitude * sinh(q / 40), amplitude * (cosh(q / 20) - 1) / q


@both_solvers
@pytest.mark.parametrize("orders", [(0.9, 0.9), (1, 0.3)])
def test_a_coat_with_its_own_capacity_order_and_start(orders, solver):
    problem = ff.Problem(
        COATED,
        form="caputo",
        alpha={"default": orders[0], "coat": orders[1]},
        capacity={"coat": 8, "default": 1},
        diffusivity={"coat": 0.01, "default": 1},
        initial={"coat": 300, "default": 301},
        boundary={"left": ff.Neumann(0), "right": ff.Dirichlet(300)},
    )
    times = [0, 0.01, 30]
    solution = ff.solve(problem, times, probes=[[1.025]], tolerance=1e-5, solver=solver)
    probe, total = (inverse(lambda s, i=i: coated_slab(s, *orders)[i], times) for i in (0, 1))
    assert solution.tolerance_met
    assert close(solution.probes[:, 0] - 300, probe, 1e-5)
    assert close(solution.region_totals["coat"] - 15, total, 1e-5)
    errors = np.abs(solution.region_totals["coat"] - 15 - total)
    assert np.all(errors <= solution.estimates["region_totals"]["coat"] + 1e-12)


def test_binding_as_a_memory():
    problem = ff.Problem(
        ff.interval(0, 1),
        memory="s * (1 + on / (s + off))",
        parameters={"on": 5, "off": 0.1},
        boundary={"left": ff.Dirichlet("min(t, 1e9)"), **SEALED},
    )
    solution = ff.solve(problem, [0.1, 30], probes=[[1]], tolerance=1e-7)
    exact = inverse(lambda s: 1 / s**2 / cosh(sqrt(s + 5 * s / (s + 0.1))), [0.1, 30])
    assert close(solution.probes[:, 0], exact, 1e-7)


@both_solvers
@pytest.mark.parametrize("own", [None, 1])
def test_a_sphere_in_a_stirred_bath(own, solver):
    bath = ff.Reservoir(6, initial=1, rate="2 * t", alpha=own)
    problem = ff.Problem(BALL, alpha=0.75, form="riemann-liouville", boundary={"right": bath})
    solution = ff.solve(problem, [0, 1e-3, 3], probes=[[1]], tolerance=1e-5, solver=solver)

    def uptake(s):
        return 4 * mpmath.pi * (s**0.375 * coth(s**0.375) - 1)

    def level(s):
        stored = 6 * s ** (own or 0.75)
        return (stored / s + 2 / s**2) / (stored + uptake(s))

    assert solution.probes[0, 0] == 1
    assert close(solution.probes[1:, 0], inverse(level, [1e-3, 3]), 1e-5)
    assert close(
        solution.flux["right"][1:], inverse(lambda s: uptake(s) * level(s), [1e-3, 3]), 1e-5
    )


@pytest.mark.slow
def test_a_slug_test_in_si_units():
    radius, T, S, area = 0.076, 4.8e-4, 1.7e-3, 0.018
    well = {"left": ff.Reservoir(area, initial=100.5), "right": ff.Dirichlet(100)}
    aquifer = ff.interval(radius, 500, symmetry="cylindrical")
    problem = ff.Problem(aquifer, alpha=1, diffusivity=T, capacity=S, initial=100, boundary=well)

    def head(s):
        q = radius * sqrt(s * S / T)
        return 0.5 / (s + 2 * mpmath.pi * T / area * q * kve(1, complex(q)) / kve(0, complex(q)))

    exact = [float(mpmath.invertlaplace(head, t, degree=24)) for t in (0.1, 60)]
    assert close(
        ff.solve(problem, [0.1, 60], probes=[[radius]], tolerance=1e-6).probes[:, 0] - 100,
        exact,
        1e-6,
    )
    assert close(ff.solve(problem, [0.1, 60], probes=[[radius]]).probes[:, 0] - 100, exact, 1e-2)


@pytest.mark.parametrize(
    ("domain", "at", "options"),
    [
        (ff.interval(0, 1e5, symmetry="cylindrical"), [0], {"tolerance": 1e-6}),
        (ff.rectangle([-5e3, -5e3], [5e3, 5e3]), [101, 217], {"h": 1e3, "degree": 3}),
    ],
    ids=["radial", "plane"],
)
def test_theis_with_recovery(domain, at, options):
    wells = [{"at": at, "rate": "-0.01 * step(600 - t)"}]
    problem = ff.Problem(
        domain, alpha=1, diffusivity=5e-3, capacity=2e-4, point_sources=wells, boundary=ZERO
    )
    r, times = np.array([0.1, 30]), np.array([60, 900])
    solution = ff.solve(problem, times, probes=at + np.outer(r, np.eye(len(at))[0]), **options)
    pumped, recovered = (
        exp1(r**2 / 100 / np.maximum(t, 1e-9)[:, None]) for t in (times, times - 600)
    )
    exact = -0.01 / (4 * np.pi * 5e-3) * (pumped - recovered)
    assert close(solution.probes, exact, options.get("tolerance", 2e-3))
    assert solution.total == pytest.approx([-0.6 / 2e-4, -6 / 2e-4], rel=1e-7)


@pytest.mark.parametrize(
    ("domain", "at", "tolerance"),
    [
        (ff.interval(0, 30, symmetry="spherical"), [0], 1e-5),
        pytest.param(
            ff.rectangle([0, -30], [30, 30], symmetry="cylindrical"),
            [0, 0.3],
            1e-2,
            marks=pytest.mark.one_rank,
        ),
    ],
)
def test_a_point_source_in_a_solid_and_a_probe_on_it(domain, at, tolerance):
    problem = ff.Problem(domain, alpha=1, point_sources=[{"at": at, "rate": 2}], boundary=ZERO)
    with pytest.warns(ff.AccuracyWarning, match="probe1: infinite"):
        solution = ff.solve(problem, [1], probes=[at, [1, *at[1:]]], tolerance=tolerance)
    assert solution.tolerance_met
    assert solution.probes[0, 1] == pytest.approx(erfc(0.5) / 2 / np.pi, rel=tolerance)


@both_solvers
@pytest.mark.parametrize("form", ["caputo", "riemann-liouville"])
def test_the_mass_balances_to_rounding_on_a_coarse_mesh(form, solver):
    """In a cylinder with two reservoirs, a source by region and a ring source."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)

    def tags(dimension, **where):
        found = [dolfinx.mesh.locate_entities(mesh, dimension, test) for test in where.values()]
        values = np.repeat(np.arange(len(found)), list(map(len, found)))
        order = np.argsort(found := np.concatenate(found))
        return dolfinx.mesh.meshtags(mesh, dimension, found[order], values[order])

    domain = ff.tagged_mesh(
        mesh,
        tags(1, top=lambda x: x[1] > 0.99, bottom=lambda x: x[1] < 0.01),
        tags(2, core=lambda x: x[0] < 0.51),
        sides={"top": 0, "bottom": 1},
        regions={"core": 0},
        symmetry="cylindrical",
    )
    problem = ff.Problem(
        domain,
        alpha=0.6,
        form=form,
        capacity={"core": 7, "default": 0.1},
        initial={"core": "y", "default": 0},
        source={"core": 0, "default": "4 * y"},
        point_sources=[{"at": [0.3, 0.6], "rate": -1}],
        boundary={"top": ff.Reservoir(2, 5), "bottom": ff.Reservoir(1e3, rate=3), **SEALED},
    )
    t = np.array([0, 0.01, 1, 1e20])
    held = "7 * total('core') + 0.1 * total('default') + 2 * probe1 + 1e3 * probe2"
    solution = ff.solve(
        problem,
        t,
        probes=[[0.2, 1], [1, 0]],
        quantities={"held": held},
        solver=solver,
        accuracy=1e-12,
    )
    integral = t**0.6 / gamma(1.6)
    exact = (
        7 * np.pi / 8
        + 10
        + 3 * integral
        + (1.5 * np.pi - 1) * (integral if form == "caputo" else t)
    )
    # The large reservoir multiplies the rounding in its level by 1e3.
    assert solution.quantities["held"] == pytest.approx(exact, rel=5e-11)
    assert list(solution.region_totals) == ["core", "default"]


def test_the_fluxes_balance_a_capacity_that_varies():
    """u = t^alpha (1 + x) / Gamma(1 + alpha) is in the space, so the fluxes are exact."""
    u = "t^0.5 / gamma(1.5) * (1 + x)"
    problem = ff.Problem(
        COATED,
        form="caputo",
        alpha=0.5,
        capacity={"coat": "x^2", "default": "2 + x"},
        initial="1 + x",
        source={"coat": "x^2 * (1 + x)", "default": lambda x, t: (2 + x[0]) * (1 + x[0])},
        boundary={
            "left": ff.Dirichlet(f"1 + {u}"),
            "right": ff.Robin(2, f"2.55 + {u} * 2.55 / 2.05"),
        },
    )
    solution = ff.solve(
        problem,
        [0, 4],
        h=0.3,
        degree=2,
        exact=f"1 + x + {u}",
        quantities={"net": "flux('left') + flux('right')"},
    )
    assert solution.error_h1.max() < 1e-7
    assert solution.flux["right"] == pytest.approx([1, 1 + 2 / gamma(1.5)], rel=1e-8)
    assert solution.quantities["net"] == pytest.approx([0, 0], abs=1e-8)


@pytest.mark.one_rank
def test_a_round_tablet_from_a_section():
    section = ff.rectangle([0, 0], [2, 1], symmetry="cylindrical")
    problem = ff.Problem(
        section,
        alpha=0.6,
        initial=1,
        boundary={"right": ff.Robin(3, 0), "top": {"flux": 0}, "bottom": {"flux": 0}},
    )

    def total(s):
        q, ratio = s**0.3, besseli(1, 2 * s**0.3) / besseli(0, 2 * s**0.3)
        return 4 * mpmath.pi / s * (1 - ratio / q * 3 / (3 + q * ratio))

    assert close(ff.solve(problem, [0.1], tolerance=1e-5).total, inverse(total, [0.1]), 1e-5)


def test_a_1d_result_is_saved_drawn_and_opened(folder):
    ball = ff.interval(0, 1, regions={"core": [0, 0.5]}, symmetry="spherical")
    problem = ff.Problem(ball, alpha=1, initial="x^2", source=-6, boundary={"right": {"value": 1}})
    solution = ff.solve(
        problem, [1, 2], degree=2, check=True, quantities={"share": "total('core') / total0"}
    )
    solution.save(folder)
    again = ff.load(folder)
    assert again.as_dict() == solution.as_dict()
    assert again.quantities["share"] == pytest.approx(1 / 32)
    assert again.error(0) == pytest.approx(np.sqrt(4 * np.pi / 7))
    assert (
        (folder / "results.csv")
        .read_text()
        .startswith("t,total,flux:right,total:core,total:default,share")
    )
    again.plot(path=folder / "u.png")
    again.plot_history(folder / "history.png")
    again.animate(folder / "u.gif")
    pixels = np.asarray(Image.open(folder / "u.png"), int)
    y, x = np.nonzero(pixels[..., 2] - pixels[..., 0] > 100)
    x, y = (x - x.min()) / np.ptp(x), (y.max() - y) / np.ptp(y)
    assert np.abs(y - x**2).max() < 0.03


def test_a_result_of_format_2_still_opens():
    solution = ff.load(ROOT / "tests/format2")
    assert solution.quantities["share"] == pytest.approx([1 / 32, 1 / 32])
    assert solution.error(0) == pytest.approx(np.sqrt(4 * np.pi / 7))
    assert set(solution.estimates["region_totals"]) == {"core", "default"}


@pytest.mark.one_rank
def test_a_1d_mesh_file_with_a_symmetry(folder):
    text = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0.4 0 0\n$EndNodes\n"
    )
    text += "$Elements\n3\n1 15 2 7 1 2\n2 1 2 1 1 1 3\n3 1 2 2 2 2 3\n$EndElements\n"
    on_root(MPI.COMM_WORLD, lambda: write(folder / "m.msh", text))
    domain = ff.mesh_file(folder / "m.msh", symmetry="spherical")
    solution = ff.solve(
        ff.Problem(domain, alpha=1, boundary={"7": {"value": 1}}), [0.01], tolerance=1e-6
    )
    exact = inverse(lambda s: 4 * mpmath.pi * (sqrt(s) / tanh(sqrt(s)) - 1) / s**2, [0.01])
    assert close(sum(solution.region_totals.values()), exact, 1e-6)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"domain": lambda: ff.interval(-1, 1, symmetry="spherical")}, {}, "must not be negative"),
        ({"domain": lambda: ff.interval(0, 1, regions={"a": [2, 3]})}, {}, "regions.a: is empty"),
        ({"domain": lambda: ff.rectangle([0, 0], [1, 1], symmetry="spherical")}, {}, "an interval"),
        ({"domain": lambda: BALL, "boundary": {"left": {"value": 1}, **ZERO}}, {}, "on the axis"),
        ({"point_sources": [{"at": [2], "rate": 1}]}, {}, r"point_sources: \[2.0\] is outside"),
        ({"point_sources": [{"at": [0.5, 7, 9], "rate": 1}]}, {}, "is outside"),
        ({"point_sources": [{"at": [0.5, 0], "rate": 1}]}, {}, "1 coordinate"),
        ({"point_sources": [{"at": [0.5], "rate": "x"}]}, {}, "may not depend on x"),
        ({"alpha": 0.5, "point_sources": [{"at": [0.5], "rate": 1}]}, {}, "two forms differ"),
        ({"capacity": {"coat": 0, "default": 1}}, {}, "capacity.coat: must be positive"),
        ({"initial": {"cot": 1, "default": 0}}, {}, "did you mean 'coat'"),
        ({"alpha": {"coat": 1, "default": 0.5}, "form": "riemann-liouville"}, {}, "u would jump"),
        ({"alpha": None, "memory": "s^1.5"}, {}, "not passive"),
        ({"alpha": None, "memory": "s * (1 + 1e3 / (s - 1e6))"}, {}, "not passive"),
        ({"alpha": None, "memory": "s + 1 / cosh(s) * sinh(s)"}, {}, "not a finite number at s"),
        ({"alpha": None, "memory": "abs(s)"}, {}, "s is complex"),
        ({"alpha": None, "memory": "s", "parameters": {"s": 1}}, {}, "your own s"),
        ({"boundary": {"default": {"reservoir": -1}}}, {}, "reservoir: must be at least 0"),
        ({"domain": ff.lshape, "boundary": {"end": {"reservoir": 1}, **ZERO}}, {}, "touches"),
        ({}, {"quantities": {"a": "flux('out')"}}, "unknown entry"),
        ({}, {"quantities": {"a": "total(coat)"}}, "in quotes"),
        ({}, {"quantities": {"a": "probe1"}}, "unknown name"),
        ({}, {"quantities": {"total": "t"}}, "another column"),
        ({}, {"quantities": {"=a": "t"}}, "rename"),
    ],
)
def test_bad_input_is_refused(change, options, cause):
    base = ff.Problem(COATED, alpha=1, initial=1, boundary=ZERO)
    with pytest.raises(ff.InputError, match=cause):
        domain = change.get("domain", lambda: COATED)()
        ff.solve(replace(base, **change | {"domain": domain}), [1], h=0.5, **options)


def test_a_users_own_names_win_and_an_undefined_quantity_warns():
    problem = ff.Problem(
        COATED, alpha=1, parameters={"total0": 4, "s": 2}, source="s", boundary=SEALED
    )
    with pytest.warns(ff.AccuracyWarning, match="quantities.b: is not a finite number at t = 0"):
        solution = ff.solve(problem, [0, 1], quantities={"a": "total0", "b": "total / t"})
    assert solution.as_dict()["quantities"] == {"a": [4, 4], "b": [None, pytest.approx(2.1)]}


@pytest.mark.one_rank
def test_a_bleached_spot_gets_thin_cells_at_its_edge():
    spot = {"spot": {"center": [5, -2], "radius": 0.3}}
    domain = ff.disc(1, [5, -2], regions=spot)
    problem = ff.Problem(domain, alpha=1, initial={"spot": 0, "default": 1}, boundary=SEALED)
    solution = ff.solve(problem, [0, 1e-7], tolerance=1e-3)
    exact = 0.3**2 * np.pi * (ive(0, 0.045 / 1e-7) + ive(1, 0.045 / 1e-7))  # Soumpasis's formula
    assert solution.region_totals["spot"] == pytest.approx([0, exact], rel=1e-3)
    assert solution.dofs < 20_000


@pytest.mark.one_rank
def test_the_mesh_of_an_interval_is_written_and_read_back(folder):
    problem = ff.Problem(COATED, alpha=1, initial={"coat": 2, "default": 0}, boundary=SEALED)
    write_msh(make_cells(problem, 0.3, 1, "auto"), folder / "m.msh")
    boundary = {"left": ff.Neumann(3), "right": ff.Neumann(0)}
    again = replace(problem, domain=folder / "m.msh", boundary=boundary)
    assert ff.solve(again, [1], degree=2).total == pytest.approx(3.1)


def test_probes_at_the_start_read_data_by_region():
    problem = ff.Problem(
        COATED, alpha=1, initial={"coat": 0, "default": "300 + x"}, boundary=SEALED
    )
    solution = ff.solve(problem, [0, 10], probes=[[0.99], [1.01]], h=0.2)
    assert solution.probes[0] == pytest.approx([300.99, 0], abs=1e-12)


def test_a_source_on_a_side_with_a_value_flows_straight_out():
    problem = ff.Problem(COATED, alpha=1, point_sources=[{"at": [1.05], "rate": 2}], boundary=ZERO)
    solution = ff.solve(problem, [1], tolerance=1e-6)
    assert solution.total == 0
    assert solution.flux["default"] == pytest.approx(-2)
