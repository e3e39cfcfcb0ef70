"""Users' meshes. Each test makes its own file of the kind."""

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, SEALED, ZERO, slow, write

import fracfem as ff
from fracfem._geometry.mesh_files import read_mesh
from fracfem._geometry.mesh_files.msh_write import write_msh
from fracfem._parallel import on_root

LINEAR = "t^0.5 * (1 + x + 2*y + 3*z)"
SQUARE = """\
$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "côté"
1 2 "both"
1 3 "diagonal"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 1 0 0
7 1 1 0
9 0 1 0
20 5 5 5
$EndNodes
$Elements
8
1 15 2 4 4 20
2 1 2 1 1 1 2
3 1 2 2 1 1 2
4 1 2 2 2 2 7
5 1 2 3 3 1 7
6 2 2 1 1 1 2 7
7 2 2 2 2 1 7 9
8 2 2 3 2 1 7 9
$EndElements
"""


def read_msh(path):
    return read_mesh(ff.mesh_file(path))


def make(path, shape, options):
    gmsh.initialize(interruptible=False)
    try:
        for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMax": 0.5, **options}.items():
            gmsh.option.setNumber(name, value)
        occ = gmsh.model.occ
        face = occ.addDisk(0, 0, 0, 1, 1) if shape == "disc" else occ.addRectangle(0, 0, 0, 1, 1)
        if shape in ("mixed", "mixed layers"):
            occ.fragment([(2, face)], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
        if shape in ("solid", "layers", "mixed layers"):
            layers = {} if shape == "solid" else {"numElements": [2], "recombine": True}
            occ.extrude(occ.getEntities(2), 0, 0, 1, **layers)
        occ.synchronize()
        if shape.startswith("mixed"):
            gmsh.model.mesh.setRecombine(2, face)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def linear_solution(domain, degree=2, **options):
    source = "gamma(1.5) * (1 + x + 2*y + 3*z)"
    boundary = {"default": ff.Dirichlet(LINEAR)}
    problem = ff.Problem(domain, alpha=0.5, form="caputo", source=source, boundary=boundary)
    return ff.solve(problem, [1], degree=degree, exact=LINEAR, **options)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("shape", "options", "total"),
    [
        ("square", {"Mesh.MshFileVersion": 2.2}, 2.5),
        ("square", {"Mesh.MshFileVersion": 2.2, "Mesh.Binary": 1}, 2.5),
        ("square", {"Mesh.Binary": 1, "Mesh.RecombineAll": 1}, 2.5),
        (
            "square",
            {"Mesh.RecombineAll": 1, "Mesh.ElementOrder": 2, "Mesh.SecondOrderIncomplete": 1},
            2.5,
        ),
        ("mixed", {"Mesh.ElementOrder": 2}, 6),
        ("disc", {"Mesh.ElementOrder": 3}, np.pi),
        ("solid", {}, 4),
        ("layers", {"Mesh.RecombineAll": 1}, 4),  # hexahedra
        slow("mixed layers", {}, 9),  # hexahedra and prisms
    ],
)
def test_every_kind_of_cell_reproduces_a_linear_solution(folder, shape, options, total):
    on_root(MPI.COMM_WORLD, lambda: make(folder / "m.msh", shape, options))
    solution = linear_solution(folder / "m.msh", 3 if shape == "disc" else 2)
    assert solution.error_h1 < 1e-7
    assert solution.total == pytest.approx(total, rel=1e-4 if shape == "disc" else 1e-9)


@pytest.mark.parametrize(
    ("shape", "options"), [("disc", {"Mesh.ElementOrder": 3}), ("layers", {"Mesh.RecombineAll": 1})]
)
def test_written_meshes_read_back(folder, shape, options):
    make(folder / "a.msh", shape, options)
    first = read_msh(folder / "a.msh")
    write_msh(first, folder / "b.msh")
    second = read_msh(folder / "b.msh")
    assert np.allclose(*(x[nodes] for x, nodes in (first.nodes(), second.nodes())), atol=1e-14)


@pytest.mark.parallel
def test_overlapping_groups_stray_nodes_and_inner_curves(folder):
    on_root(MPI.COMM_WORLD, lambda: write(folder / "m.msh", SQUARE))
    boundary = {"côté": ff.Neumann(1), "both": ff.Neumann(10), "default": ff.Neumann(100)}
    problem = ff.Problem(folder / "m.msh", alpha=1, diffusivity={1: 1, "3": 2}, boundary=boundary)
    solution = ff.solve(problem, [1])
    assert [flux[0] for flux in solution.flux.values()] == pytest.approx([1, 10, 200])
    assert solution.total == pytest.approx(211)
    drain = ff.Problem(
        folder / "m.msh", alpha=1, initial=1, boundary={"diagonal": ff.Dirichlet(5), **SEALED}
    )
    assert ff.solve(drain, [1], probes=[[0.3, 0.3]]).probes == pytest.approx(5)


def test_a_cube_of_six_pyramids(folder):
    corners = "".join(f"{i + 1} {i & 1} {i >> 1 & 1} {i >> 2}\n" for i in range(8))
    faces = ["1 2 4 3", "5 7 8 6", "1 5 6 2", "3 4 8 7", "1 3 7 5", "2 6 8 4"]
    cells = "".join(f"{i} 7 2 1 1 {face} 9\n" for i, face in enumerate(faces, 1))
    text = f"$Nodes\n9\n{corners}9 0.4 0.5 0.6\n$EndNodes\n$Elements\n6\n{cells}$EndElements\n"
    solution = linear_solution(write(folder / "m.msh", SQUARE.partition("$Phys")[0] + text))
    assert solution.error_h1 < 1e-7
    assert solution.total == pytest.approx(4)


@pytest.mark.parallel
def test_a_mesh_without_free_unknowns(folder):
    on_root(MPI.COMM_WORLD, lambda: write(folder / "m.msh", SQUARE))
    solution = linear_solution(folder / "m.msh", degree=1)
    assert solution.dofs == 0
    assert solution.total == pytest.approx(2.5)


def test_a_level_mesh_keeps_its_height_and_a_tilted_one_is_refused(folder):
    lifted = SQUARE
    for node in ("1 0 0", "2 1 0", "7 1 1", "9 0 1"):
        lifted = lifted.replace(f"\n{node} 0\n", f"\n{node} 2\n")
    solution = linear_solution(write(folder / "m.msh", lifted), probes=[[0.5, 0.5, 2]])
    assert solution.probes == pytest.approx(8.5)
    with pytest.raises(ff.InputError, match="plane"):
        read_msh(write(folder / "m.msh", SQUARE.replace("7 1 1 0", "7 1 1 0.1")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_meshes_saved_by_a_text_editor(folder, encoding):
    (folder / "m.msh").write_bytes(SQUARE.replace("\n", " \r\n").encode(encoding))
    assert any("côté" in names for names in read_msh(folder / "m.msh").sides)


def test_gmsh_script_is_never_run(folder):
    script = f'Printf("ran") > "{folder}/ran";\n'
    for text in (script, "$MeshFormat\n" + script, script + SQUARE):
        with pytest.raises(ff.InputError, match="never run"):
            read_msh(write(folder / "m.msh", text))
    write(folder / "m.msh.opt", script)
    assert len(read_msh(write(folder / "m.msh", SQUARE + script)).zones) == 2
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE[:-40], "truncated"),
        (SQUARE.replace("9 0 1 0", "9 2 2 0"), "flat"),
        (SQUARE.replace("9 0 1 0", "9 0.9 0.1 0"), "overlapping"),
        (SQUARE.replace("9 0 1 0", "9 nan 1 0"), "damaged"),
        (SQUARE.replace("1 2 7\n", "1 2 8\n"), "damaged"),
        (SQUARE.replace("$Nodes\n5", "$Nodes\n2000000000"), "damaged"),
        (SQUARE.replace("$Elements\n8", "$Elements\n6"), "damaged"),
    ],
    ids=range(7),
)
def test_damaged_meshes_are_refused(folder, text, cause):
    with pytest.raises(ff.InputError, match=cause):
        read_msh(write(folder / "m.msh", text))


@settings(max_examples=10)
@given(st.data())
@pytest.mark.slow
def test_fuzzed_meshes_are_refused_or_valid(tmp_path, data):
    words = data.draw(st.sampled_from([SQUARE, (ROOT / "meshes/slit.msh").read_text()])).split(" ")
    index = data.draw(st.integers(2, len(words) - 1))
    words[index] = data.draw(
        st.sampled_from(["", "-1", "0", "3", "99999999999", "x", "1e999", "\0"])
    )
    try:
        mesh = read_msh(write(tmp_path / "m.msh", " ".join(words)))
    except ff.InputError as error:
        assert "m.msh" in str(error)
    else:
        corners = mesh.points[mesh.vertices[:, :3]]
        assert np.all(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > 0)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_a_dolfinx_mesh_with_tags_functions_and_ufl(kind):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, dolfinx.mesh.CellType[kind])

    def tags(dimension, where):
        found = dolfinx.mesh.locate_entities(mesh, dimension, where)
        return dolfinx.mesh.meshtags(mesh, dimension, found, 7)

    left, half = tags(1, lambda x: x[0] < 1e-9), tags(2, lambda x: x[0] < 0.501)
    domain = ff.tagged_mesh(mesh, left, half, sides={"inlet": 7}, regions={"sand": 7})
    x = ufl.SpatialCoordinate(mesh)
    start = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    start.interpolate(lambda x: np.minimum(x[0], 0.25 + x[0] / 2))
    boundary = {"inlet": ff.Dirichlet(x[0]), "default": ff.Neumann(lambda x: 1.0 * (x[0] == 1))}
    problem = ff.Problem(
        domain,
        alpha=0.5,
        diffusivity={"sand": 1, "default": 2 + 0 * x[1]},
        initial=start,
        boundary=boundary,
    )
    solution = ff.solve(problem, [0, 1], exact=start)
    assert solution.mesh is mesh
    assert solution.function().x.array.dtype == float
    assert solution.error_h1.max() < 1e-9
    assert solution.flux["inlet"] == pytest.approx([-1, -1])
    with pytest.raises(ff.InputError, match="own mesh"):
        ff.solve(ff.Problem(ff.lshape(), alpha=1, initial=start, boundary=ZERO), [1], h=1)
