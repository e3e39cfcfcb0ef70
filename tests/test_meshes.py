"""Meshes of the built-in shapes."""

import gmsh
import numpy as np
import pytest
from references import LSHAPE_TOTAL
from support import ROOT, SEALED, ZERO, python, slope

import fracfem as ff
from fracfem import paper
from fracfem._driver.meshing import corner_exponents, make_cells
from fracfem._geometry import layers, refine
from fracfem._geometry.cells import EXTERIOR, label_facets
from fracfem._geometry.mesh_files import read_mesh

MIXED = {"end": ff.Neumann(0), **ZERO}


def cells(domain, h, grading="auto", boundary=ZERO, degree=1):
    return make_cells(ff.Problem(domain, alpha=0.5, boundary=boundary), h, degree, grading)


def measure(mesh):
    """Each triangle's diameter, distance from the origin and smallest angle."""
    a = mesh.points[mesh.vertices] @ [1, 1j]
    edges = np.roll(a, -1, axis=1) - a
    along = np.clip(-(a / edges).real, 0, 1)
    angles = np.abs(np.angle(-np.roll(edges, 1, axis=1) / edges, deg=True))
    return np.abs(edges).max(axis=1), np.abs(a + along * edges).min(axis=1), angles.min(axis=1)


@pytest.mark.parametrize(
    ("level", "gamma"), [(3, 1), (6, 1), (3, 1.5), (6, 1.5), (4, 3), (6, 3), (8, 3)]
)
def test_the_papers_mesh_conditions_hold_with_fixed_constants(level, gamma):
    h = 2.0**-level
    size, r, angle = measure(cells(ff.sector(), h, gamma))
    far = r >= h**gamma
    ratios = np.r_[size[far] / (h * r[far] ** (1 - 1 / gamma)), size[~far] / h**gamma]
    assert (~far).any()
    assert ratios.min() > 0.14 and ratios.max() < 1.8
    assert angle.min() > 22


@pytest.mark.parametrize("degrees", [5, 90, 180, 300, 359.9, 360])
def test_sectors_have_their_area_and_named_sides(degrees):
    boundary = {"start": ff.Neumann(1), "arc": ff.Neumann(1), "end": ff.Neumann(1)}
    problem = ff.Problem(ff.sector(degrees, 2), alpha=1, initial=1, boundary=boundary)
    solution, angle = ff.solve(problem, [0], h=0.4, degree=3), np.radians(degrees)
    assert solution.total == pytest.approx(2 * angle, rel=1e-5)
    lengths = [flux[0] for flux in solution.flux.values()]
    assert lengths == pytest.approx([2, 2 * angle, 2], rel=1e-5)


def test_corner_exponents_follow_angles_conditions_and_anisotropy():
    def exponents(domain, boundary, **data):
        return corner_exponents(ff.Problem(domain, alpha=1, boundary=boundary, **data), domain)

    assert exponents(ff.sector(), MIXED) == pytest.approx([1 / 3, 2, 1])
    assert exponents(ff.sector(360), ZERO) == pytest.approx([1 / 2, 2, 2])
    assert exponents(ff.lshape(), SEALED) == pytest.approx([2 / 3, 2, 2, 2, 2, 2])
    square = [[0, 0], [1, 0], [2, 0], [2, 2], [0, 2]]
    holed = ff.polygon(
        square, ["a", "end", "a", "a", "a"], [[[0.5, 0.5], [1, 0.5], [1, 1], [0.5, 1]]]
    )
    assert exponents(holed, MIXED) == pytest.approx([2, 1 / 2, 1, 2, 2, *[2 / 3] * 4])
    sheared = exponents(ff.rectangle([0, 0], [1, 1]), ZERO, diffusivity=[[2, 1], [1, 2]])
    assert sheared == pytest.approx([1.5, 3, 1.5, 3])


@pytest.mark.parametrize(
    ("degree", "sizes", "error"),
    [(2, (0.2, 0.1), 1e-5), (3, (0.2, 0.1), 1e-7), (4, (0.3, 0.15), 2e-8)],
)
def test_automatic_grading_and_curved_cells_keep_the_full_order(degree, sizes, error):
    """The order is degree + 1. Coarser meshes converge faster, which could hide a lost order."""
    problem, exact = paper.example2()
    errors = [ff.solve(problem, [1], h=h, degree=degree).error(exact)[0] for h in sizes]
    assert slope(sizes, errors) > degree + 0.9
    assert errors[1] < error


@pytest.mark.slow
def test_degree_six_reaches_eight_digits_on_the_slit():
    mode = "sin(pi*r) / sqrt(r) * sin(theta/2)"
    problem = ff.Problem(ff.sector(360), alpha=1, initial=mode, boundary=ZERO)
    solution = ff.solve(problem, [0.1], h=0.28, degree=6)
    assert solution.error(f"exp(-pi^2*t) * {mode}") < 1e-8


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e4, 0), (100, 5e6)])
def test_units_and_offsets_do_not_matter(unit, offset):
    vertices = ff.lshape().vertices * unit + offset
    problem = ff.Problem(
        ff.polygon(vertices), alpha=0.5, diffusivity=unit**2, initial=1, boundary=ZERO
    )
    probes = np.array([[-0.01, 0.01], [0, 0], [1, 0.3]]) * unit + offset
    solution = ff.solve(problem, [1], h=0.2 * unit, degree=3, probes=probes)
    assert solution.total / unit**2 == pytest.approx(LSHAPE_TOTAL, abs=1e-6)
    # Degrees 6 and 7 with h = 0.2 both give the first probe's value to 1e-10.
    assert solution.probes[0] == pytest.approx([0.01310129989, 0, 0], abs=2e-6)


@pytest.mark.parametrize(
    ("vertices", "sides"),
    [
        ([[0, 0], [2, 0], [2, 1], [0, 1]], "abcd"),
        ([[0, 0], [0, 1], [2, 1], [2, 0]], "dcba"),
        ([[0, 0], [2, 0], [2, 1], [0, 1], [0, 0]], "abcd"),
        ([[0, 0], [0.7, 0], [2, 0], [2, 0], [2, 1], [0, 1]], "aaxbcd"),
    ],
)
def test_polygons_in_either_direction_with_repeated_or_collinear_vertices(vertices, sides):
    boundary = {name: ff.Neumann("x + 10*y") for name in "abcd"}
    solution = ff.solve(
        ff.Problem(ff.polygon(vertices, list(sides)), alpha=1, boundary=boundary), [1], h=0.5
    )
    assert [solution.flux[name][0] for name in "abcd"] == pytest.approx([2, 7, 22, 5])


def side_sizes(mesh):
    """The length or area under each label, times 2 in 3D. Facet i lies opposite vertex i."""
    cell, facet = np.nonzero(mesh.labels)
    others = np.array([np.delete(mesh.vertices[c], f) for c, f in zip(cell, facet)])
    edges = mesh.points[others[:, 1:]] - mesh.points[others[:, :1]]
    return np.bincount(mesh.labels[cell, facet], np.sqrt(np.linalg.det(edges @ edges.mT)))


@pytest.mark.parametrize("domain", [ff.lshape(), ff.box([0, 0, 0], [1, 2, 1])])
def test_bisection_conforms_and_keeps_the_labels(domain):
    mesh, random = cells(domain, 0.6), np.random.default_rng(0)
    before = side_sizes(mesh)
    for _ in range(4):
        mesh, _ = refine.bisect(mesh, random.random(len(mesh.zones)) < 0.2)
    mesh = refine.toward(mesh, np.array([0]), np.array([1e-6]))
    labels, sides = label_facets(mesh.kind, mesh.vertices, len(mesh.points), {})
    assert sides[1] == {EXTERIOR}
    assert np.array_equal(labels > 0, mesh.labels > 0)
    assert side_sizes(mesh) == pytest.approx(before)


def test_a_users_gmsh_model_and_options_are_left_as_they_were():
    expected = len(cells(ff.lshape(), 0.3).zones)
    gmsh.initialize(interruptible=False)
    try:
        options = {"Mesh.ElementOrder": 2, "Mesh.RecombineAll": 1, "Mesh.MeshSizeMax": 0.01}
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        for name in ("mine", "other"):
            gmsh.model.add(name)
        gmsh.model.setCurrent("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        before = gmsh.model.list(), gmsh.model.getEntities()
        assert len(cells(ff.lshape(), 0.3).zones) == expected
        read_mesh(ff.mesh_file(ROOT / "meshes" / "lshape.msh"))
        assert gmsh.model.getCurrent() == "mine"
        assert (gmsh.model.list(), gmsh.model.getEntities()) == before
        assert {name: gmsh.option.getNumber(name) for name in options} == options
    finally:
        gmsh.finalize()


@pytest.mark.slow
def test_the_ready_meshes_can_be_made_again(folder):
    assert python(ROOT / "meshes" / "make.py", folder).returncode == 0
    for path in (ROOT / "meshes").glob("*.msh"):
        kept, made = read_mesh(ff.mesh_file(path)), read_mesh(ff.mesh_file(folder / path.name))
        assert set(made.sides) == set(kept.sides)
        assert len(made.zones) == pytest.approx(len(kept.zones), rel=0.1)


@pytest.mark.parametrize("domain", [ff.lshape(), ff.box([0, 0, 0], [1, 1, 0.3])])
def test_boundary_layers_conform_and_reach_their_width(domain):
    base = make_cells(ff.Problem(domain, alpha=1, boundary=ZERO), 0.5, 1, 1)
    widths = np.array([0.02 if names else np.inf for names in base.sides])
    mesh, parents = layers.along_sides(base, widths, 2, np.inf)

    def volumes(cells):
        corners = cells.points[cells.vertices]
        return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))

    assert np.bincount(parents, volumes(mesh)) == pytest.approx(volumes(base), rel=1e-12)
    exterior = label_facets(mesh.kind, mesh.vertices, len(mesh.points), {})[0] > 0
    assert np.array_equal(exterior, mesh.labels > 0)
    cells, facets = np.nonzero(exterior)  # in a simplex, facet i lies opposite to vertex i
    x = mesh.points[mesh.vertices[cells], 0] - base.points[:, 0].min()
    heights = x[np.arange(len(x)), facets][np.count_nonzero(x < 1e-12, axis=1) == mesh.dimension]
    assert heights.min() > 0.002 and 0.005 < np.median(heights) <= 0.02
