"""Meshes that look sound but would give wrong numbers, and DOLFINx submeshes."""

from mpi4py import MPI

import dolfinx
import gmsh
import mpmath
import numpy as np
import pytest
from support import SEALED, inverse

import fracfem as ff
from fracfem._parallel import on_root


def meshed(folder, draw, **options):
    """The file of the parts that `draw` makes with OpenCASCADE."""

    def write():
        gmsh.initialize(interruptible=False)
        try:
            for name, value in {"MeshSizeMax": 0.4, "SaveAll": 1, **options}.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.option.setNumber("General.Terminal", 0)
            draw(gmsh.model.occ)
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.generate(3)
            gmsh.write(str(folder / "m.msh"))
        finally:
            gmsh.finalize()

    on_root(MPI.COMM_WORLD, write)
    return folder / "m.msh"


def sealed(domain, **boundary):
    return ff.solve(ff.Problem(domain, alpha=1, initial=1, boundary=boundary | SEALED), [1])


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (lambda o: (o.addRectangle(0, 0, 0, 1, 1), o.addDisk(0.5, 0.5, 0, 0.02, 0.02)), {}),
        (lambda o: [o.addRectangle(0, 0, 0, 1, 1) for _ in "ab"], {"RecombineAll": 1}),
        (
            lambda o: (o.addBox(0, 0, 0, 1, 1, 1), o.addSphere(1, 0.5, 0.5, 0.3)),
            {"ElementOrder": 2, "ScalingFactor": 1e-6},
        ),
    ],
    ids=["tiny inclusion", "twins", "3D"],
)
def test_parts_on_top_of_each_other_are_refused(folder, draw, options):
    with pytest.raises(ff.InputError, match=r"overlap at \(.*BooleanFragments"):
        sealed(meshed(folder, draw, **options))


def disc_in_a_finer_hole(occ):
    occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
    disc = occ.addDisk(0, 0, 0, 0.499, 0.499)
    occ.rotate([(2, disc)], 0, 0, 0, 0, 0, 1, 0.3)


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(
            lambda o: (o.addRectangle(0, 0, 0, 1, 1), o.addRectangle(1, 0.1, 0, 1, 0.7)),
            marks=pytest.mark.parallel,
        ),
        lambda o: (o.addBox(0, 0, 0, 1, 1, 1), o.addBox(0, 0, 1, 1, 1, 0.1)),
        disc_in_a_finer_hole,
        lambda o: (o.addRectangle(0, 0.38, 0, 1, 0.01), o.addRectangle(0.38, 0, 0, 0.01, 1)),
    ],
    ids=["plates", "coat", "curved", "crossing strips"],
)
def test_parts_that_touch_without_sharing_nodes_warn(folder, draw):
    with pytest.warns(ff.AccuracyWarning, match=r"touch at \(.*nothing flows"):
        sealed(meshed(folder, draw))


@pytest.mark.parametrize("second", [(1, 1), (1.3, 0)], ids=["at a corner", "apart"])
def test_separate_pieces_raise_no_alarm(folder, second):
    path = meshed(folder, lambda o: [o.addRectangle(*at, 0, 1, 1) for at in ((0, 0), second)])
    assert sealed(path).total == pytest.approx(2)


def test_a_slit_raises_no_alarm_but_a_hanging_node_does():
    def mesh(x, cells):
        element = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1).ufl_domain()
        element = element.ufl_coordinate_element()
        return dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.array(cells), element, np.array(x, float))

    fan = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)]
    cells = [(0, 1, 2), (0, 2, 3), (0, 3, 4)]
    assert sealed(mesh(fan, [*cells, (0, 4, 5)])).total == pytest.approx(2)
    with pytest.warns(ff.AccuracyWarning, match="touch"):
        sealed(mesh([*fan[:5], (0.4, 0)], [*cells, (0, 4, 5), (5, 4, 1)]))


@pytest.mark.parallel
def test_groups_that_can_take_no_condition_are_refused_only_if_they_get_one(folder):
    def draw(occ):
        occ.addRectangle(0, 0, 0, 1, 1)
        loose = occ.addLine(occ.addPoint(0.2, 0.5, 0), well := occ.addPoint(0.8, 0.5, 0))
        occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1, loose], 1, "drains")
        gmsh.model.addPhysicalGroup(1, [3], 2, "top")
        gmsh.model.addPhysicalGroup(0, [well], 2, "well")

    path = meshed(folder, draw)
    assert sealed(path, **{"2": ff.Neumann(1)}).total == pytest.approx(2)
    with pytest.raises(ff.InputError, match=r"drains: .* at \(0.\d+, 0.5\).*embed"):
        sealed(path, drains=ff.Neumann(1))
    with pytest.raises(ff.InputError, match="well: is a group of points"):
        ff.solve(ff.Problem(path, alpha=1, boundary={"Well": {"flux": 1}}), [1], tolerance=0.1)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_submesh_is_refined_saved_and_drawn(folder):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    half = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] < 0.501)
    part = dolfinx.mesh.create_submesh(mesh, 2, half)[0]
    left = dolfinx.mesh.locate_entities_boundary(part, 1, lambda x: x[0] < 1e-9)
    domain = ff.tagged_mesh(part, dolfinx.mesh.meshtags(part, 1, left, 1))
    problem = ff.Problem(
        domain, alpha=0.5, initial="1 + 0 * x", boundary={"1": {"value": 0}} | SEALED
    )

    def transform(z):
        return (1 - mpmath.tanh(z**0.25) / z**0.25) / z / 2

    refined = ff.solve(problem, [1e-6, 1], tolerance=1e-4)
    assert refined.total == pytest.approx(inverse(transform, [1e-6, 1]), abs=3e-5)
    solution = ff.solve(problem, [1], degree=2)
    solution.save(folder)
    solution.plot(path=folder / "u.png")
    assert ff.load(folder).error("x") == pytest.approx(solution.error("x"), rel=1e-9)


def test_a_level_face_of_a_solid_is_a_flat_domain():
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 3, 3, 1)
    top = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[2] > 0.999)
    face = dolfinx.mesh.create_submesh(mesh, 2, top)[0]
    problem = ff.Problem(face, alpha=1, initial="z + cos(pi*x)", boundary=SEALED)
    solution = ff.solve(problem, [0.1], probes=[[0, 0.5]], tolerance=1e-4)
    assert solution.probes == pytest.approx(1 + np.exp(-0.1 * np.pi**2), abs=1e-4)
    assert ff.solve(problem, [0.1], degree=2).total == pytest.approx(1)
