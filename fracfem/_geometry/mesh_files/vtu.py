"""Reads a VTK XML unstructured grid (.vtu) with VTK."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from fracfem._errors import InputError
from fracfem._geometry.blocks import Block
from fracfem._geometry.mesh_files import layouts, storage, tags
from fracfem._text import decode
from fracfem._types import Array

# By kind, VTK's codes for cell types with their numbers of nodes.
_TYPES = {
    "point": {1: 1, 2: 1},
    "line": {3: 2, 4: 2, 21: 3, 35: 4},
    "triangle": {5: 3, 6: 3, 7: 3, 22: 6, 34: 7},
    "quadrilateral": {7: 4, 8: 4, 9: 4, 23: 8, 28: 9},
    "tetrahedron": {10: 4, 24: 10},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27},
    "prism": {13: 6, 26: 15, 32: 18},
    "pyramid": {14: 5, 27: 13},
}
_CELLS = {cell: kind for kind, types in _TYPES.items() for cell in types.items()}
_LAGRANGE = dict(
    enumerate(["line", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"], 68)
)
_PIXEL_AND_VOXEL, _AROUND = (8, 11), [0, 1, 3, 2, 4, 5, 7, 6]  # their corners go row by row
_UTF16_PROBE = 8  # bytes
_SHOWN_CHARACTERS = 150  # of VTK's complaint


def read(path: Path) -> tuple[Array, list[Block]]:
    """`path` is a private copy, which is changed."""
    budget = storage.Budget()
    path.write_bytes(_checked(path.read_bytes(), budget))
    grid = _load(path)
    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        raise InputError("has no cells; save the mesh in it")
    x, cells = tags.points(vtk_to_numpy(grid.GetPoints().GetData())), grid.GetCells()
    budget.spend(cells.GetNumberOfConnectivityIds())
    stream = tags.indices(vtk_to_numpy(cells.GetConnectivityArray()), len(x))
    offsets = tags.indices(vtk_to_numpy(cells.GetOffsetsArray()), len(stream) + 1)
    codes = np.fromiter(map(grid.GetCellType, range(len(offsets) - 1)), int)
    arrays = map(grid.GetCellData().GetArray, range(grid.GetCellData().GetNumberOfArrays()))
    data = {
        array.GetName(): vtk_to_numpy(array)
        for array in arrays
        if array and array.GetNumberOfComponents() == 1 and array.GetDataTypeAsString() != "bit"
    }
    degrees = grid.GetCellData().GetHigherOrderDegrees()
    if degrees and np.ptp(vtk_to_numpy(degrees)[:, :2], axis=1).any():
        raise InputError("has cells whose order differs between their axes; save it with one order")
    parts, counts = [], np.diff(offsets)
    for of_type in tags.by_value(codes):
        for of_size in tags.by_value(counts[of_type]):
            at = of_type[of_size]
            code, count = int(codes[at[0]]), int(counts[at[0]])
            layout = _layout(code, count)
            columns = np.array(_AROUND[:count] if code in _PIXEL_AND_VOXEL else range(count))
            own = {name: values[at] for name, values in data.items()}
            parts.append(tags.Elements(layout, stream[offsets[at, None] + columns], own))
    return x, tags.tagged_blocks(parts)


def _checked(data: bytes, budget: storage.Budget) -> bytes:
    """The file in UTF-8, if its XML is sound and the arrays that it declares are not too large."""
    if b"\0" in data[:_UTF16_PROBE]:
        data = decode(data).encode()
    head, marker, appended = data.partition(b"<AppendedData")  # which need not be XML
    text = re.sub(r"\A\s*(<\?xml[^>]*>)?", "", decode(head))
    root = storage.parse_xml(text + "</VTKFile>" if marker else text)
    if marker and b"</AppendedData>" not in appended:
        raise InputError("is truncated; save it again")
    pieces = root.findall("UnstructuredGrid/Piece")
    if len(pieces) != 1:
        raise InputError(
            f"has {len(pieces)} pieces, and must have one; to join them, run "
            "`pyvista.read(FILE).clean().save('mesh.vtu')` in Python"
        )
    arrays = pieces[0].findall("CellData/DataArray")
    per_cell = 2 + sum(abs(int(array.get("NumberOfComponents") or 1)) for array in arrays)
    budget.spend(3 * int(pieces[0].get("NumberOfPoints", 0)))
    budget.spend(per_cell * (count := int(pieces[0].get("NumberOfCells", 0))))
    # VTK trusts the count, and would drop the cells beyond it without a word.
    listed = pieces[0].find("Cells/DataArray[@Name='types'][@format='ascii']")
    if listed is not None and len((listed.text or "").split()) > count:
        raise InputError("is damaged: its count of cells is not the number that it lists")
    return text.encode() + marker + appended


def _load(path: Path) -> Any:
    # VTK only prints its errors, and returns whatever it had read by then.
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.GetPointDataArraySelection().DisableAllArrays()
    reader.Update()
    output = messages.GetOutput()
    text = output.decode(errors="replace") if isinstance(output, bytes) else output
    if error := re.search(r"ERROR:.*\n(?:.*?\): )?(.*)", text):
        cause = error[1].replace(str(path), "it")[:_SHOWN_CHARACTERS]
        raise InputError(f"is damaged, for VTK cannot read it ({cause}); save it again")
    return reader.GetOutput()


def _layout(code: int, count: int) -> layouts.Layout:
    if code in _LAGRANGE:
        return layouts.lagrange(_LAGRANGE[code], count)
    if (code, count) not in _CELLS:
        raise InputError(
            f"has cells of VTK type {code} with {count} nodes, which fracfem cannot use; to split "
            "them, run `pyvista.read(FILE).triangulate().save('mesh.vtu')` in Python"
        )
    return layouts.standard(_CELLS[code, count], count)
