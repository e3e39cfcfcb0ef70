"""Mesh files as Gmsh, meshio, DOLFINx and VTK write them, and files that must be refused."""

import shutil
import sys

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import h5py
import meshio
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import write

import fracfem as ff
from fracfem._geometry import reference
from fracfem._geometry.mesh_files import formats, med, msh_read, process, read_mesh, vtu, xdmf
from fracfem._geometry.mesh_files.msh_write import write_msh

POINTS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (3, 0, 0)], float)
TRIANGLES, LINES = np.array([(0, 1, 2), (0, 2, 3), (1, 4, 2)]), np.array([(0, 3), (1, 4)])
AREAS, LENGTHS = {"1": 1, "2": 1}, {"5": 1, "6": 2}


def sample(**arrays):
    data = arrays or {"tag": [[5, 6], [1, 1, 2]]}
    return meshio.Mesh(POINTS, [("line", LINES), ("triangle", TRIANGLES)], cell_data=data)


def read(path, facets=None):
    return read_mesh(ff.mesh_file(path, facets))


def measures(mesh):
    """The area of each region and the length of each side of a mesh of triangles."""
    corners = mesh.points[mesh.vertices]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    ends = corners[:, reference.facets("triangle")]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)

    def totals(sizes, labels, names):
        known = {name for label in names for name in label if name.isprintable()}
        has = {name: np.array([name in label for label in names])[labels] for name in known}
        return {name: round(sizes[where].sum(), 9) for name, where in has.items()}

    return totals(areas, mesh.zones, mesh.regions), totals(lengths, mesh.labels, mesh.sides)


@pytest.fixture
def in_process(monkeypatch):
    """Spares the start of a process for each sound file."""

    def direct(form, path, data):
        if form == "VTU":
            path = shutil.copy(path, path.with_name("copy.vtu"))
        return {"XDMF": xdmf, "MED": med, "VTU": vtu}[form].read(path)

    monkeypatch.setattr(process, "read", direct)


def msh(tags, names=""):
    nodes = "".join(f"{i} {x} {y} 0\n" for i, (x, y, _) in enumerate(POINTS, 1))
    rows = zip([5, 6, 1, 1, 2], [*(LINES + 1), *(TRIANGLES + 1)])
    cells = "".join(
        f"{i} {len(own) - 1} {tags.format(tag)} {' '.join(map(str, own))}\n"
        for i, (tag, own) in enumerate(rows, 1)
    )
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{names}$Nodes\n5\n{nodes}$EndNodes\n"
        f"$Elements\n5\n{cells}$EndElements\n"
    )


@pytest.mark.parametrize("tags", ["2 {} 0", "1 {}", "4 -{} 1 1 2"])
def test_groups_that_share_an_entity_among_comments_and_broken_data(tmp_path, tags):
    text = f"$Comments\n$Nodes\n$EndComments\n{msh(tags)}$NodeData\n9\nx\n$EndNodeData\n$Elem"
    assert measures(read(write(tmp_path / "m.msh", text))) == (AREAS, LENGTHS)


def test_binary_msh_2_from_meshio(tmp_path):
    tags = {"gmsh:physical": [[5, 6], [1, 1, 2]], "gmsh:geometrical": [[0, 0], [0, 0, 0]]}
    path = tmp_path / "m.msh"
    sample(**tags, k=[[1.0, 2], [3.0, 4, 5]]).write(path, "gmsh22", binary=True)
    path.write_bytes(b"$Comments\nhi\n$EndComments\n" + path.read_bytes()[:-30])
    assert measures(read(path)) == (AREAS, LENGTHS)


def test_a_name_wins_over_a_number_and_is_written_back(tmp_path):
    names = '$PhysicalNames\n3\n1 5 "6"\n1 6 "5"\n2 1 "5"\n$EndPhysicalNames\n'
    first = read(write(tmp_path / "a.msh", msh("2 {} 1", names)))
    write_msh(first, tmp_path / "b.msh")
    expected = AREAS | {"5": 1}, {"6": 1, "5": 2}
    assert measures(first) == measures(read(tmp_path / "b.msh")) == expected


def test_gmsh_sees_no_comment_and_no_script():
    script = 'Printf("ran");\n'
    assert msh_read.cleaned(f"$Comments\n{script}$EndComments\n{msh('0')}{script}".encode()) == (
        msh("0").encode()
    )
    with pytest.raises(ff.InputError, match="never run"):
        msh_read.cleaned(f"$Comments\n$EndComments\n{script}{msh('0')}".encode())


def test_the_reader_does_not_inherit_the_launcher(tmp_path, monkeypatch):
    names = ["PMI_FD", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_ID", "I_MPI_PIN", "KEPT"]
    for name in names:
        monkeypatch.setenv(name, "7")
    python = write(tmp_path / "python", f"#!/bin/sh\necho ${'$'.join(names)} >&2\n")
    python.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(python))
    with pytest.raises(ff.InputError, match=r"\(7\)"):
        read(write(tmp_path / "m.msh", msh("0")))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.xdmf", {"data_format": "XML"}),
        ("m.xdmf", {"data_format": "Binary"}),
        ("m.xdmf", {"compression": "gzip"}),
        ("m.vtu", {"binary": False}),
        ("m.vtu", {"compression": None}),
        ("m.vtu", {"compression": "lzma"}),
    ],
)
def test_meshio_files(tmp_path, in_process, name, options):
    sample().write(tmp_path / name, **options)
    assert measures(read(tmp_path / name)) == (AREAS, LENGTHS)


@pytest.mark.parametrize("encoded", [False, True])
def test_appended_vtu(tmp_path, in_process, encoded):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    sample().write(tmp_path / "a.vtu")
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(vtu._load(tmp_path / "a.vtu"))
    writer.SetFileName(str(tmp_path / "m.vtu"))
    writer.SetEncodeAppendedData(encoded)
    writer.Write()
    assert measures(read(tmp_path / "m.vtu")) == (AREAS, LENGTHS)


def test_med_families_list_their_groups(tmp_path):
    mesh = sample(cell_tags=[[-1, -2], [-3, -3, -4]])
    mesh.cell_tags = {-1: ["in", "wall"], -2: ["wall"], -3: ["sand"], -4: ["clay"]}
    mesh.write(tmp_path / "m.med")
    assert measures(read(tmp_path / "m.med")) == ({"sand": 1, "clay": 1}, {"in": 1, "wall": 3})


@pytest.mark.parametrize(
    ("first", "second", "regions"),
    [
        ("gmsh:physical", "gmsh:geometrical", {"1", "2"}),
        ("a", "b", {"a=1", "a=2", "b=7"}),
        ("MaterialIDs", "b", {"1", "2", "MaterialIDs=1", "MaterialIDs=2", "b=7"}),
    ],
)
def test_no_guess_between_arrays(tmp_path, in_process, first, second, regions):
    arrays = {first: [[5, 6], [1, 1, 2]], second: [[7, 7], [7, 7, 7]], "k": [[1.0] * 2, [2.0] * 3]}
    sample(**arrays).write(tmp_path / "m.vtu")
    assert set(measures(read(tmp_path / "m.vtu"))[0]) == regions


def test_facets_in_a_second_file_with_other_numbers(tmp_path, in_process):
    cells, facets = tmp_path / "m.xdmf", tmp_path / "f.xdmf"
    meshio.write_points_cells(cells, POINTS, {"triangle": TRIANGLES}, cell_data={"f": [[1, 1, 2]]})
    data = {"f": [[5, 6]]}
    meshio.write_points_cells(facets, POINTS[::-1, :2], {"line": 4 - LINES}, cell_data=data)
    assert measures(read(cells, facets)) == (AREAS, LENGTHS)
    with pytest.raises(ff.InputError, match="facets: m.xdmf: has no tagged facets"):
        read(cells, cells)
    meshio.write_points_cells(facets, POINTS + 0.01, {"line": LINES}, cell_data=data)
    with pytest.raises(ff.InputError, match="facets: f.xdmf: .* where the mesh has no node"):
        read(cells, facets)


LEGACY = """<?xml version="1.0"?>
<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh" GridType="Uniform">
<Topology NumberOfElements="3" TopologyType="Triangle" NodesPerElement="3">
<DataItem Dimensions="3 3" NumberType="UInt" Format="XML"> 0 1 2 0 2 3 1 4 2 </DataItem></Topology>
<Geometry GeometryType="XY">
<DataItem Dimensions="5 2" Format="XML"> 0 0 1 0 1 1 0 1 3 0 </DataItem></Geometry>
<Attribute Name="f" Center="Cell"><DataItem Dimensions="3 1"> 1 1 2 </DataItem></Attribute></Grid>
<Grid Name="mesh" GridType="Uniform">
<Topology NumberOfElements="2" TopologyType="PolyLine" NodesPerElement="2">
<DataItem Dimensions="2 2" NumberType="UInt" Format="XML"> 0 3 1 4 </DataItem></Topology>
<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
<Attribute Name="f" Center="Cell"><DataItem Dimensions="2 1"> 5 6 </DataItem></Attribute></Grid>
</Domain></Xdmf>
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_xdmf_in_the_form_of_legacy_fenics(tmp_path, in_process, encoding):
    (tmp_path / "m.xdmf").write_bytes(LEGACY.encode(encoding))
    assert measures(read(tmp_path / "m.xdmf")) == (AREAS, LENGTHS)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("apart", [False, True])
def test_dolfinx_tags(tmp_path, in_process, encoding, apart):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    mesh.topology.create_connectivity(1, 2)
    coding = dolfinx.io.XDMFFile.Encoding[encoding]

    def save(name, mode, dimension, where):
        found = dolfinx.mesh.locate_entities(mesh, dimension, where)
        tags = dolfinx.mesh.meshtags(mesh, dimension, found, 7)
        tags.name = f"tags{dimension}"
        with dolfinx.io.XDMFFile(mesh.comm, tmp_path / name, mode, coding) as file:
            if dimension == 2:
                file.write_mesh(mesh)
            file.write_meshtags(tags, mesh.geometry)

    save("m.xdmf", "w", 2, lambda x: x[0] < 0.6)
    save(*(("f.xdmf", "w") if apart else ("m.xdmf", "a")), 1, lambda x: x[0] < 0.1)
    found = read(tmp_path / "m.xdmf", tmp_path / "f.xdmf" if apart else None)
    assert measures(found) == ({"7": 0.5}, {"7": 1})


def assert_straight(mesh):
    """A node in the wrong place would bend the cell."""
    lattice = reference.element(mesh.kind, mesh.order).points
    weights = reference.shape_functions(mesh.kind, 1, lattice)
    assert np.allclose(mesh.curved, weights @ mesh.points[mesh.vertices], atol=1e-9)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(("name", "order"), [("m.xdmf", 2), ("m.pvd", 2), ("m.pvd", 4)])
def test_node_order_of_dolfinx(tmp_path, in_process, kind, name, order):
    variant, x = basix.LagrangeVariant.equispaced, reference.vertices(kind)
    element = basix.ufl.element("P", kind, order, variant, shape=x.shape[1:])
    x = element.basix_element.points
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(len(x))[None], ufl.Mesh(element), x)
    writer = dolfinx.io.XDMFFile if name == "m.xdmf" else dolfinx.io.VTKFile
    with writer(mesh.comm, tmp_path / name, "w") as file:
        file.write_mesh(mesh)
    found = read(next(tmp_path.glob("*.vtu"), tmp_path / name))
    assert found.order == order
    assert_straight(found)


@pytest.mark.parametrize("shape", ["tetrahedra", "prisms", "hexahedra", "incomplete hexahedra"])
def test_second_order_cells_from_gmsh(tmp_path, in_process, shape):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
        gmsh.option.setNumber("Mesh.RecombineAll", "hexahedra" in shape)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", "incomplete" in shape)
        face = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.extrude([(2, face)], 0, 0, 1, [1], recombine=shape != "tetrahedra")
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], name="rock")
        gmsh.model.addPhysicalGroup(2, [face], name="base")
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(tmp_path / "m.vtk"))
        if shape != "prisms":  # Gmsh writes no MED prisms of 18 nodes
            gmsh.write(str(tmp_path / "m.med"))
    finally:
        gmsh.finalize()
    for name in ("m.vtu", "m.xdmf"):
        meshio.read(tmp_path / "m.vtk").write(tmp_path / name)
        assert_straight(read(tmp_path / name))
    if shape != "prisms":
        assert_straight(mesh := read(tmp_path / "m.med"))
        assert {"rock"} in mesh.regions and any("base" in side for side in mesh.sides)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[]>", '[<!ENTITY a "b">]>', "entities"),
        ("</Domain>", '<xi:include href="other.xdmf"/></Domain>', "XInclude"),
        ('"XML"> 0 3 1 4', '"HDF">../other.h5:/a', "outside its own folder"),
        ('"XML"> 0 3 1 4', '"HDF">file:///other.h5:/a', "outside its own folder"),
        ('"XML"> 0 3 1 4', '"HDF">other.h5:/a', "missing"),
        ('"XML"> 0 3 1 4', '"HDF">m.h5:/link', "never followed"),
        ('"XML"> 0 3 1 4', '"HDF">m.h5:/external', "never opened"),
        ('"XML"> 0 3 1 4', '"HDF">m.h5:/huge', "FRACFEM_MAX_MESH_BYTES"),
        (" 0 3 1 4", " 0 3 1 9", "node that is not there"),
        (" 0 3 1 4", " 0 3 1", "damaged"),
        ("</Domain>", "", "truncated"),
    ],
)
def test_refused_xdmf(tmp_path, in_process, old, new, cause):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["link"] = h5py.ExternalLink("other.h5", "/a")
        file.create_dataset("external", (2, 2), int, external=[("other.bin", 0, 32)])
        file.create_dataset("huge", (10**10, 2), int, compression="gzip")
    with pytest.raises(ff.InputError, match=cause):
        read(write(tmp_path / "m.xdmf", LEGACY.replace(old, new)))


@pytest.mark.parametrize("count", [4, 6])
def test_a_false_count_in_vtu(tmp_path, count):
    """In the reader's own process, since this crashes an older VTK."""
    sample().write(path := tmp_path / "m.vtu", binary=False)
    with pytest.raises(ff.InputError, match="damaged"):
        read(write(path, path.read_text().replace('Cells="5"', f'Cells="{count}"')))


def test_the_limit_holds_for_decompressed_vtu(tmp_path, in_process, monkeypatch):
    meshio.write_points_cells(tmp_path / "m.vtu", np.zeros((10**5, 3)), {"triangle": TRIANGLES})
    monkeypatch.setenv("FRACFEM_MAX_MESH_BYTES", "1e5")
    with pytest.raises(ff.InputError, match="decompressed size"):
        read(tmp_path / "m.vtu")


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("a.txt", "*Heading\n", "Abaqus.*meshio convert a.txt"),
        ("a.msh", '(0 "grid")\n(2 3)', "Fluent"),
        ("a.xml", "<dolfin>", "DOLFIN XML"),
        ("a.STEP", "", "STEP.*gmsh a.STEP -3"),
        ("a.stl", "", "STL.*Surface Loop"),
        ("a.geo", "Point(1) = {0, 0, 0};", "never run"),
        ("a.vtu", "", "empty or damaged"),
    ],
)
def test_other_formats_are_named(tmp_path, name, start, words):
    with pytest.raises(ff.InputError, match=words):
        formats.recognise(tmp_path / name, start.encode())


@pytest.mark.parametrize("name", ["m.xdmf", "m.vtu", "m.med"])
@settings(max_examples=3)
@given(random=st.randoms(use_true_random=True))
@pytest.mark.slow
def test_damaged_files_are_refused_or_valid(tmp_path, name, random):
    path = tmp_path / name
    sample().write(path, **({"data_format": "XML"} if name == "m.xdmf" else {}))
    data = bytearray(path.read_bytes())
    data[random.randrange(len(data))] = random.choice(b"09-e <\0\xff")
    path.write_bytes(data)
    try:
        mesh = read(path)
    except ff.InputError as error:
        assert name in str(error)
    else:
        assert len(mesh.vertices) == 3 and np.isfinite(mesh.points).all()
