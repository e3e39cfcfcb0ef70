"""Extruded shapes: their meshes, their order at a re-entrant edge, and solves to a tolerance."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfcx, jv
from support import SEALED, ZERO, slope

import fracfem as ff
from fracfem._accuracy import tolerance
from fracfem._driver import meshing
from fracfem._driver.request import make_settings
from fracfem._driver.run import run_on, solution_of
from fracfem._driver.system import System
from fracfem._geometry import blocks, generate, levels, prisms, reference
from fracfem._geometry.cells import EXTERIOR, keys, label_facets
from fracfem._geometry.extrusion import Extruded
from fracfem._parallel import summed, world
from fracfem._space import cell_matrices
from fracfem._space.space import Space

pytestmark = pytest.mark.parallel

SQUARE = ff.rectangle([0, 0], [1, 1])
ROOT = 3.3756106526936214  # the first zero of J_(2/3)
MODE = f"besselj(2/3, {ROOT} * r) * sin(2 * theta / 3) * sin(pi * z)"


def problem_on(section, height, **data):
    return ff.Problem(Extruded(section, height), **{"alpha": 0.5, "boundary": ZERO} | data)


def areas(mesh, name):
    named = np.array([name in names for names in mesh.sides])
    cells, facets = np.nonzero(named[mesh.labels])
    x = mesh.points[mesh.vertices[cells[:, None], reference.facets(mesh.kind)[facets]]]
    return np.linalg.norm(np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]), axis=1).sum() / 2


def test_prisms_conform_and_keep_the_labels_and_zones():
    plane = generate.outline_mesh(ff.lshape(), 0.5, [])
    inner = plane.vertices[0, reference.facets("triangle")[plane.labels[0].argmin()]]
    labels, sides = label_facets(
        "triangle",
        plane.vertices,
        len(plane.points),
        {"seam": keys(inner[None], len(plane.points))},
    )
    zones, regions = np.arange(len(labels)) % 2, (frozenset("a"), frozenset("b"))
    plane = replace(plane, labels=labels, sides=sides, zones=zones, regions=regions)
    mesh = prisms.extrude(plane, np.array([0, 0.01, 0.5, 2]))

    blocks._check_cells(mesh)
    facets = keys(mesh.vertices[:, reference.facets(mesh.kind)], len(mesh.points))
    _, index, uses = np.unique(facets.ravel(), return_inverse=True, return_counts=True)
    exterior = np.array([EXTERIOR in names for names in mesh.sides])[mesh.labels]
    assert np.array_equal(uses[index] == 1, exterior.ravel())
    seam = np.linalg.norm(np.diff(plane.points[inner], axis=0))
    found = [areas(mesh, name) for name in ("base", "lid", EXTERIOR, "seam")]
    assert found == pytest.approx([3, 3, 2 * 3 + 2 * 8, 2 * seam])

    def measure(cells):
        x = cells.points[cells.vertices[cells.zones == 1]]
        return np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum()

    assert mesh.regions == regions
    assert measure(mesh) / 6 == pytest.approx(2 * measure(plane) / 2)


@pytest.mark.parametrize("height", [1e-3, 1e3])
def test_plates_and_rods_get_cells_across_by_default(height):
    mesh = meshing.make_cells(problem_on(SQUARE, height), None, 1, "auto")
    assert len(np.unique(mesh.points[:, 2])) > 8
    assert np.count_nonzero(mesh.points[:, 2] == 0) > 64
    assert len(mesh.vertices) < 3e4


@pytest.mark.parametrize(
    ("section", "height", "message"),
    [
        (SQUARE, -1, "height"),
        (SQUARE, 1e-9, "too thin"),
        (SQUARE, 1e9, "too thin"),
        (ff.rectangle([0, 0], [1, 1], symmetry="cylindrical"), 1, "remove symmetry"),
        (ff.polygon([[0, 0], [1, 0], [0, 1]], ["base", "a", "b"]), 1, "base is a new side"),
    ],
)
def test_bad_shapes_are_refused(section, height, message):
    with pytest.raises(ff.InputError, match=message):
        Extruded(section, height)


@pytest.mark.parametrize("h", [1e-3, 1e-300])
def test_a_huge_mesh_is_refused_before_its_section_is_made(h, monkeypatch):
    monkeypatch.delattr(generate, "outline_mesh")
    with pytest.raises(ff.InputError, match="too large"):
        meshing.make_cells(problem_on(SQUARE, 1), h, 1, "auto")


def test_curved_cells_fill_the_sector_and_hold_probes_on_its_wall():
    problem = problem_on(ff.sector(90), 2, initial="z", boundary=SEALED)
    model = ff.Model(problem, h=1, degree=3)
    solution = model.solve([0], probes=[[0.6, 0.8, 2], [0.8, 0.6, 0.3]])
    assert solution.total[0] == pytest.approx(np.pi / 2, rel=1e-4)
    assert solution.probes[0] == pytest.approx([2, 0.3], abs=1e-4)
    for outside in ([0.6, 0.81, 1], [0.5, 0.5, 2.01], [0.5, 0.5, -0.01]):
        with pytest.raises(ff.InputError, match="outside the domain"):
            model.solve([0], probes=[outside])


def test_matrices_from_products_are_those_of_the_forms(monkeypatch):
    K = [["2 + x", 0.5, 0], [0.5, 1, "z / 4"], [0, "z / 4", 3]]
    problem = problem_on(ff.sector(90), 1, diffusivity=K, reaction="1 + y")
    space = Space(meshing.make_grid(problem, world(None), 1, 2, "auto"), 1)
    effort, matrices = make_settings(None, None, None, "l2").effort, []
    for least in (1, 2):
        monkeypatch.setattr(cell_matrices, "_LEAST_DEGREE", least)
        whole = System(space, problem._equation, effort).whole
        matrices.append(whole.products(np.sin(np.arange(space.size))[None]))
    assert matrices[0] == pytest.approx(matrices[1], abs=1e-13)


@pytest.mark.slow
def test_a_graded_edge_has_the_full_order():
    """At t = 0 the Ritz projection shows the order in H1: 2, where even cells would give 2/3."""
    u = "r^(2/3) * sin(2 * theta / 3) * (1 - r^2) * z * (1 - z)"
    problem, errors = problem_on(ff.sector(270), 1, initial=u), []
    for h in (1 / 2, 1 / 3):
        space = Space(meshing.make_grid(problem, world(None), h, 2, "auto"), 2)
        run = run_on(space, problem, make_settings(None, None, None, "ritz"), np.zeros(1), ())
        errors.append(solution_of(problem, run, u).error_h1[0])
    assert -slope([2, 3], errors) > 1.7


def test_a_tolerance_is_met_at_a_reentrant_edge():
    times, r, theta = np.array([0.01, 1]), np.array([0.5, 0.01]), np.array([np.pi, np.pi / 2])
    probes = np.c_[r * np.cos(theta), r * np.sin(theta), [0.5, 0.5]]
    problem = problem_on(ff.sector(270), 1, initial=MODE)
    solution = ff.solve(problem, times, probes=probes, tolerance=1e-2)
    decay = erfcx((ROOT**2 + np.pi**2) * np.sqrt(times))
    initial = jv(2 / 3, ROOT * r) * np.sin(2 * theta / 3)
    assert solution.tolerance_met
    assert solution.probes == pytest.approx(np.outer(decay, initial), abs=1e-2 * initial.max())


def adapted(problem, t, aim):
    settings = tolerance.settings_for({})
    found = tolerance.adapt(problem, np.array([t]), (), aim, settings, world(None))
    grid = found.run.evolution.system.space.grid
    heights = np.concatenate(grid.comm.allgather(grid.nodes(slice(None))[2].ravel()))
    slabs = len(np.unique(heights.round(12))) - 1
    assert found.shortfall is None
    return found.run.result.values[0, 0], slabs, summed(grid.comm, grid.count) / 3 / slabs


@pytest.mark.slow
def test_an_early_layer_at_the_lid_adds_levels_alone():
    boundary = {"lid": ff.Dirichlet(1), **SEALED}
    total, slabs, triangles = adapted(problem_on(SQUARE, 1, alpha=1, boundary=boundary), 1e-3, 0.05)
    assert total == pytest.approx(2 * np.sqrt(1e-3 / np.pi), rel=0.05)
    assert slabs > 2
    assert triangles < 60


def test_what_varies_only_across_adds_no_levels():
    problem = problem_on(SQUARE, 0.2, initial="cos(4 * pi * x)", boundary=SEALED)
    assert adapted(problem, 1e-4, 0.02)[1] == 2


def test_levels_are_halved_where_the_error_is():
    finer = levels.refined(np.array([0, 1, 2, 3.0]), np.array([0.1, 4, 0.1]), 2, 10)
    assert finer.tolist() == [0, 1, 1.5, 2, 3]


@pytest.mark.parametrize(
    ("height", "given", "multigrid"), [(1, None, None), (1e-3, None, False), (1e-3, True, True)]
)
def test_stretched_cells_are_factorised_unless_the_user_chose(height, given, multigrid):
    model = ff.Model(problem_on(SQUARE, height), h=0.5, solver=ff.Krylov(multigrid=given))
    assert model._evolution.settings.solver.multigrid is multigrid


@pytest.mark.parallel
def test_a_well_a_region_and_a_bath_balance_in_an_extruded_shape():
    shape = ff.rectangle(
        [0, 0], [2, 1], regions={"clay": [[1, 0], [2, 0], [2, 1], [1, 1]]}, height=1
    )
    problem = ff.Problem(
        shape,
        alpha=1,
        capacity={"clay": 3, "default": 1},
        initial=2,
        point_sources=[{"at": [0.4, 0.3, 0.7], "rate": 5}],
        boundary={"lid": ff.Reservoir(7, initial=1), "default": ff.Neumann(0)},
    )
    held = {"held": "3 * total('clay') + total('default') + 7 * probe1"}
    options = {"h": 0.5, "projection": "ritz", "probes": [[1, 1, 1]], "quantities": held}
    assert ff.solve(problem, [0, 2], **options).quantities["held"] == pytest.approx([15, 25], 1e-10)
