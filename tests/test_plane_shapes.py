"""Discs, round holes and regions: their meshes, and solutions against closed forms."""

import basix
import numpy as np
import pytest
from support import ZERO, slope

import fracfem as ff
from fracfem._driver.meshing import make_cells
from fracfem._geometry import adapt, arcs, coats, corners, layers, reference, refine
from fracfem._geometry.cells import EXTERIOR, INTERFACE, keys
from fracfem._geometry.mesh_files import read_mesh
from fracfem._geometry.mesh_files.msh_write import write_msh

PI, THIN = np.pi, 1e-4
STEADY = [1e12]  # a time at which nothing changes any more


def circle(x, y, radius):
    return {"center": [x, y], "radius": radius}


def block(x0, y0, x1, y1):
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]


def square(**options):
    return ff.rectangle([0, 0], [1, 1], **options)


def first_mesh(domain):
    return adapt.first_outline_mesh(domain, corners.exponents(domain, domain.sides), 4, 1e-4)


def areas(mesh):
    """Of the rest and of each region, once the mesh is seen to conform and to have no folds."""
    points, weights = basix.make_quadrature(basix.CellType.triangle, 10)
    _, by_x, by_y = reference.element("triangle", mesh.order).tabulate(1, points)[..., 0]
    x = mesh.points[mesh.vertices] if mesh.curved is None else mesh.curved
    z = (x - x[:, :1]) @ [1, 1j]
    jacobians = (np.conj(z @ by_x.T) * (z @ by_y.T)).imag
    assert np.all(jacobians.min(axis=1) * jacobians.max(axis=1) > 0)

    facets = keys(mesh.vertices[:, reference.facets("triangle")], len(mesh.points))
    _, index, uses = np.unique(facets.ravel(), return_inverse=True, return_counts=True)
    zones = np.repeat(mesh.zones, 3)
    between = np.bincount(index, zones != (np.bincount(index, zones) / uses)[index]) > 0
    for name, expected in ((EXTERIOR, uses == 1), (INTERFACE, between)):
        named = np.array([name in names for names in mesh.sides])[mesh.labels]
        assert np.array_equal(np.bincount(index, named.ravel()), expected)
    return np.bincount(mesh.zones, np.abs(jacobians) @ weights)


def segment(radius, distance):
    """The area of a circle beyond a chord."""
    return radius**2 * np.arccos(distance / radius) - distance * np.sqrt(radius**2 - distance**2)


CAP, CORE = segment(1, 0.3), PI * (1 - THIN) ** 2 - segment(1 - THIN, 0.3)
SHAPES = {  # the domain, the areas of the rest and of its regions, and the most cells
    "well": (
        lambda: ff.rectangle([-5e3, -5e3], [5e3, 5e3], holes=[circle(100, 0, 0.1)]),
        [1e8 - PI / 100],
        900,
    ),
    "ring": (
        lambda: ff.disc(1e-6, regions={"core": circle(0, 0, 1e-6 * (1 - THIN))}),
        [PI * 1e-12 * THIN * (2 - THIN), PI * 1e-12 * (1 - THIN) ** 2],
        120,
    ),
    "far ring": (
        lambda: ff.disc(
            100, [5e5, 4e6], regions={"a": circle(5e5, 4e6, 50), "b": circle(5e5, 4e6, 50.01)}
        ),
        [PI * (100**2 - 50.01**2), PI * 50**2, PI * (50.01**2 - 50**2)],
        150,
    ),
    "cut ring": (
        lambda: ff.disc(regions={"cap": block(0.3, -2, 2, 2), "core": circle(0, 0, 1 - THIN)}),
        [PI - CAP - CORE, CAP, CORE],
        700,
    ),
    "strips": (
        lambda: square(regions={"a": block(0.5, -1, 0.500001, 2), "b": block(0, 0, THIN, 1)}),
        [1 - 1e-6 - THIN, 1e-6, THIN],
        300,
    ),
    "coat": (
        lambda: square(regions={"core": block(THIN, THIN, 1 - THIN, 1 - THIN)}),
        [4 * THIN * (1 - THIN), (1 - 2 * THIN) ** 2],
        700,
    ),
    "inscribed": (lambda: square(regions={"a": circle(0.5, 0.5, 0.5)}), [1 - PI / 4, PI / 4], 300),
    "narrow gap": (lambda: square(holes=[circle(0.4, 0.20001, 0.2)]), [1 - 0.04 * PI], 300),
    "on the axis": (
        lambda: square(regions={"a": circle(0, 0.5, 0.3)}, symmetry="cylindrical"),
        [1 - 0.045 * PI, 0.045 * PI],
        250,
    ),
    "across a hole": (
        lambda: ff.lshape(
            holes=[circle(-0.5, 0.5, 0.2)],
            regions={"a": block(-2, 0.5, 2, 2), "b": circle(0, 0, 0.4)},
        ),
        [2 - 0.14 * PI, 1 - 0.02 * PI, 0.12 * PI],
        900,
    ),
    "slit": (
        lambda: ff.sector(
            360, holes=[block(-0.6, 0, -0.4, 0.2)], regions={"a": circle(0.5, 0, 0.2)}
        ),
        [0.96 * PI - 0.04, 0.04 * PI],
        2000,
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_meshes_are_cheap_and_keep_their_regions_through_every_refinement(name):
    make, expected, most = SHAPES[name]
    domain = make()
    mesh = bisected = first_mesh(domain)
    assert len(mesh.vertices) < most
    for _ in range(3):
        bisected = coats.bisect(bisected, np.arange(0, len(bisected.zones), 13), domain)[0]
    for refined in (mesh, bisected, arcs.snap(refine.quarter(mesh), domain)):
        assert areas(arcs.curve(refined, domain, 6)) == pytest.approx(expected, rel=1e-7, abs=0)
    widths = np.array([domain.width / 300 if names else np.inf for names in mesh.sides])
    layered = layers.along_sides(arcs.curve(mesh, domain, 6), widths, 2, np.inf)[0]
    assert areas(layered) == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_coat_gets_no_flat_angles_from_refinement():
    domain = SHAPES["coat"][0]()
    mesh = first_mesh(domain)
    for _ in range(3):
        mesh = coats.bisect(mesh, np.arange(0, len(mesh.zones), 7), domain)[0]
    z = mesh.points[mesh.vertices] @ [1, 1j]
    angles = np.angle((np.roll(z, 1, axis=1) - z) / (np.roll(z, -1, axis=1) - z), deg=True)
    assert np.abs(angles).max() < 170


@pytest.mark.parametrize(("degree", "error"), [(1, 3e-3), (4, 1e-7)])
def test_a_round_hole_and_a_round_region_keep_the_full_order(degree, error):
    domain = ff.disc(holes=[circle(0, 0, 0.1)], regions={"inner": circle(0, 0, 0.5)})
    exact = "-log(max(r, 0.5)) - log(min(r, 0.5) / 0.5) / 4"
    boundary = {"hole1": ff.Dirichlet(np.log(2) + np.log(5) / 4), **ZERO}
    problem = ff.Problem(domain, alpha=1, diffusivity={"inner": 4, "default": 1}, boundary=boundary)
    sizes = (0.16, 0.08)
    errors = [ff.solve(problem, STEADY, h=h, degree=degree).error(exact)[0] for h in sizes]
    assert slope(sizes, errors) > degree + 0.6
    assert errors[1] < error


@pytest.mark.slow
def test_a_thin_ring_holds_back_what_it_should():
    core = 1 - THIN
    domain = ff.disc(regions={"core": circle(0, 0, core)})
    diffusivity = {"core": 1, "default": THIN}
    problem = ff.Problem(domain, alpha=1, source=1, diffusivity=diffusivity, boundary=ZERO)
    exact = f"(1 - max(r, {core})^2) / {4 * THIN} + max({core}^2 - r^2, 0) / 4"
    solution = ff.solve(problem, STEADY, tolerance=1e-6)
    assert solution.error(exact) < 1e-6
    assert solution.dofs < 5000


def test_a_thin_strip_is_a_resistance_in_series():
    domain = square(regions={"film": block(0.5, -1, 0.5 + THIN, 2)})
    boundary = {"left": ff.Dirichlet(1), "right": ff.Dirichlet(0), "default": ff.Neumann(0)}
    problem = ff.Problem(
        domain, alpha=1, diffusivity={"film": THIN, "default": 1}, boundary=boundary
    )
    solution = ff.solve(problem, STEADY, h=0.3, degree=1)
    assert solution.flux["left"] == pytest.approx([1 / (2 - THIN)], rel=1e-8)


def test_the_corners_of_regions_are_graded_unless_they_meet_a_side_squarely():
    domain = square(regions={"a": block(0.5, 0.5, 2, 2), "b": [[0.2, 0], [0.4, 0], [0.2, 0.2]]})
    powers = dict(zip(domain.plan.points.round(9), corners.exponents(domain, domain.sides)))
    assert [powers[z] for z in (0.5 + 0.5j, 1 + 0.5j, 0.4)] == pytest.approx([2 / 3, 2, 2 / 3])


def test_points_on_a_true_circle_are_inside_and_those_past_it_are_not():
    domain = ff.disc(2, [5, -2], holes=[circle(5, -2, 0.01)])
    x = [5, -2] + np.outer([2, 0.01, 1, 2.0001, 0.00999, 0], [np.cos(1), np.sin(1)])
    assert arcs.inside(domain, x).tolist() == [True] * 3 + [False] * 3
    assert arcs.inside(square(), x) is None


def test_a_mesh_file_keeps_the_regions_and_none_of_the_hidden_names(tmp_path):
    domain = square(holes=[circle(0.2, 0.2, 0.1)], regions={"domain": circle(1, 1, 0.5)})
    mesh = make_cells(ff.Problem(domain, alpha=1, boundary=ZERO), 0.3, 3, "auto")
    write_msh(mesh, tmp_path / "mesh.msh")
    read = read_mesh(ff.mesh_file(tmp_path / "mesh.msh"))
    words = {name for names in read.sides for name in names if not name.isdigit()}
    assert words == {EXTERIOR, *domain.sides}
    inside = np.array(["domain" in names for names in read.regions])[read.zones]
    assert (inside.sum(), len(inside), read.order) == ((mesh.zones == 1).sum(), len(mesh.zones), 3)


def test_height_and_symmetry_give_the_right_sides():
    assert ff.disc(height=2, holes=[circle(0, 0, 0.5)]).sides == ("outer", "hole1", "base", "lid")
    assert ff.sector(90, symmetry="cylindrical").axis_sides == ("end",)
    assert square(holes=[circle(0.5, 0.5, 0.1)], symmetry="cylindrical").axis_sides == ("left",)
    assert ff.disc(1, [2, 0], symmetry="cylindrical").axis_sides == ()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ff.disc(-1), "radius: must be above 0"),
        (lambda: ff.disc(holes=[circle(0, 0, -1)]), "holes: radius: must be above 0"),
        (lambda: ff.disc(holes=circle(0, 0, 0.1)), "holes: must be a list"),
        (lambda: ff.disc(holes=[{"centre": [0, 0], "radius": 0.1}]), "did you mean 'center'"),
        (lambda: ff.disc(holes=[circle(0.5, 0, 0.5)]), "hole1 does not"),
        (lambda: ff.disc(holes=[circle(0, 0, 1)]), "hole1 does not"),
        (lambda: ff.disc(holes=[circle(0, 0, 2)]), "hole1 does not"),
        (lambda: ff.disc(holes=[block(2, 2, 3, 3)]), "hole1 does not"),
        (lambda: ff.disc(holes=[circle(0, 0, 0.3), circle(0.4, 0, 0.3)]), "hole. does not"),
        (lambda: ff.disc(holes=[circle(0, 0, 0.3), circle(0, 0, 0.1)]), "hole2 does not"),
        (lambda: ff.sector(360, holes=[circle(0.5, 0, 0.1)]), "hole1 does not"),
        (lambda: square(regions={"a": circle(3, 3, 1)}), "regions.a: is empty"),
        (lambda: square(regions={"a": circle(0, 0, 1), "b": circle(0, 0, 0.5)}), "b: is empty"),
        (lambda: square(regions={"a": [[0, 0], [1, 1], [1, 0], [0, 1]]}), "simple polygon"),
        (lambda: square(regions={"default": circle(0, 0, 1)}), "the rest of the domain"),
        (lambda: square(height=0), "height: must be above 0"),
        (lambda: square(height=1, symmetry="cylindrical"), "either extruded or revolved"),
        (lambda: ff.polygon(block(0, 0, 1, 1), ["lid"] * 4, height=1), "rename the side"),
        (lambda: ff.disc(symmetry="cylindrical"), "x is the radius"),
    ],
)
def test_bad_shapes_are_refused(make, message):
    with pytest.raises(ff.InputError, match=message):
        make()
