"""Tells a mesh file's format, and how to convert one that is not read."""

import re
from pathlib import Path

from fracfem._errors import InputError

_HEAD_BYTES = 2**16  # room for comments before the first line that tells the format
_HDF5 = b"\x89HDF\r\n\x1a\n"
_READ = "fracfem reads Gmsh MSH 2 and 4, XDMF, MED and VTU"

_GMSH = "convert it with `gmsh {file} -save -o mesh.msh`"
_MESHIO = "convert it with `meshio convert {file} mesh.vtu` (pip install meshio)"
_MESH_IT = "mesh it with `gmsh {file} -3 -o mesh.msh`"
# Gmsh reads more dialects of Nastran than meshio, but keeps the property numbers only this way.
_BY_MEDIT = "run `gmsh {file} -save -o mesh.mesh` and `meshio convert mesh.mesh mesh.vtu`"
_NASTRAN = "export it from there as Nastran, then " + _BY_MEDIT.format(file="mesh.bdf")
_PYVISTA = (
    "convert it in Python with "
    "`pyvista.MultiBlock([pyvista.read(FILE)]).combine(merge_points=True).save('mesh.vtu')`"
)
_STL = (
    'it holds only a surface. To fill it, put `Merge "{file}"; Surface Loop(1) = {{1}}; '
    "Volume(1) = {{1}};` in fill.geo and run `gmsh fill.geo -3 -o mesh.msh`; if it is flat, "
    + _GMSH
)
# What the file is, its suffixes, a pattern that its start matches, and what to do.
_OTHERS = [
    ("an Abaqus input file", ".inp", r"(?im)^\*(heading|node|part)\b", _MESHIO),
    ("a Nastran file", ".bdf .nas .fem", r"(?m)^(BEGIN BULK|GRID[ ,*])", _BY_MEDIT),
    ("an Exodus file", ".e .exo .ex2 .exii .g", r"\ACDF[\1\2\5]", _PYVISTA),
    ("an STL file", ".stl", r"\Asolid\b.*\s+facet", _STL),
    ("a STEP geometry", ".step .stp", r"\AISO-10303", _MESH_IT),
    ("an IGES geometry", ".iges .igs", "", _MESH_IT + "; export a solid as STEP first"),
    ("an OpenCASCADE BREP geometry", ".brep", r"\ADBRep_", _MESH_IT),
    ("an I-DEAS UNV file", ".unv", r"\A-1\s+(151|164|2411)\s", _GMSH),
    ("an Ansys Fluent mesh", ".cas", r"\A\(\d+\s", _NASTRAN),
    ("an Ansys CDB file", ".cdb", "", _NASTRAN),
    ("a Medit mesh", ".mesh", r"(?m)^\s*MeshVersionFormatted", _MESHIO),
    ("a binary Medit mesh", ".meshb", "", _MESHIO),
    ("a legacy VTK file", ".vtk", r"\A# vtk DataFile", _PYVISTA),
    ("a VTK file other than VTU", ".pvtu .pvd .vtp .vtm .vtkhdf", r"<VTKFile\b", _PYVISTA),
    ("a DOLFIN XML file", "", r"<dolfin\b", _MESHIO),
    ("a COMSOL file", ".mph .mphtxt .mphbin", r"\A# Created by COMSOL", _NASTRAN),
    ("a CGNS file", ".cgns", "", _GMSH),
    ("a Netgen mesh", ".vol", r"\Amesh3d\b", _MESHIO),
    ("a TetGen mesh", ".node .ele", "", _MESHIO),
    ("an SU2 mesh", ".su2", r"(?m)^NDIME=", _MESHIO),
    ("an OBJ, OFF or PLY surface", ".obj .off .ply", "", _MESHIO),
    ("a Gmsh mesh of format 1", "", r"\A\$NOD\s", _GMSH),
    ("a Gmsh .geo script, which is never run", ".geo .geo_unrolled", "", _MESH_IT),
    ("a Salome study", ".hdf", "", "export the mesh from Salome as MED"),
    ("HDF5 data", ".h5 .hdf5", "", "give the .xdmf file that describes it"),
    ("a compressed archive", ".gz .zip .xz .bz2", r"\A(\x1f\x8b|PK\x03\x04)", "unpack it"),
]


def recognise(path: Path, data: bytes) -> str:
    """MSH, XDMF, MED or VTU. The contents decide before the suffix, which formats share."""
    # Without its zeros and its mark, the ASCII in any Unicode text is plain ASCII.
    head = data[:_HEAD_BYTES].replace(b"\0", b"").decode("latin-1")
    head, suffix = head.lstrip("\xef\xbb\xbf\xff\xfe").lstrip(), path.suffix.lower()
    by_suffix = [entry for entry in _OTHERS if suffix in entry[1].split()]
    by_contents = []
    if data.startswith(_HDF5):
        if not by_suffix:
            return "MED"
    elif head.startswith(("$MeshFormat", "$Comments")):
        return "MSH"
    elif re.search(r"<Xdmf\b", head):
        return "XDMF"
    elif re.search(r"<VTKFile\s[^<>]*type\s*=\s*.UnstructuredGrid", head):
        return "VTU"
    else:
        by_contents = [entry for entry in _OTHERS if entry[2] and re.search(entry[2], head)]
    for name, _, _, fix in by_contents + by_suffix:
        raise InputError(f"is {name}, and {_READ}; {fix.format(file=path.name)}")
    if suffix in (".xdmf", ".xmf", ".med", ".vtu"):
        raise InputError(f"is empty or damaged: it does not start as {suffix} files do")
    raise InputError(
        f"is not a Gmsh mesh, which starts with $MeshFormat, nor in another known format; {_READ}. "
        "Gmsh scripts are never run: mesh a .geo file with Gmsh and give the .msh file it saves"
    )
