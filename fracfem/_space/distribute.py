"""Makes a DOLFINx mesh from the ranks' parts. `partition` says why `create_mesh` is not used."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from fracfem._geometry.cells import Cells
from fracfem._geometry.generate import Draft, whole
from fracfem._geometry.lineage import Lineage
from fracfem._geometry.partition import Part, partition
from fracfem._parallel import Comm, on_root, summed, together, unlimited
from fracfem._space.grid import Grid
from fracfem._space.numbering import Numbering, number

_INDEX_MAP_TAG = 1100  # the MPI tag with which an IndexMap finds its neighbours; any will do


def distribute(comm: Comm, make: Callable[[], Draft]) -> Grid:
    """Rank 0 calls `make`. It cuts a finished mesh; of any other, each rank makes its own part."""
    draft: Any = on_root(comm, make)
    if (shared := unlimited(comm).bcast(None if isinstance(draft, Cells) else draft)) is not None:
        with together(comm):
            part = shared.part(comm.rank, comm.size)
        if not summed(comm, int(part is None)):
            return from_parts(comm, part)
    parts = on_root(comm, lambda: partition(whole(draft), comm.size))
    return from_parts(
        comm, parts[0] if parts and comm.size == 1 else unlimited(comm).scatter(parts)
    )


def from_parts(comm: Comm, part: Part) -> Grid:
    mesh = _without_unused_zones(comm, part.mesh)
    vertices = number(comm, part.names)
    vertex_map = _index_map(comm, vertices)
    corners = vertices.renumbered(mesh.vertices)
    topology = dolfinx.cpp.mesh.Topology(
        dolfinx.mesh.to_type(mesh.kind),
        vertex_map,
        dolfinx.common.IndexMap(comm, len(corners)),
        dolfinx.cpp.graph.AdjacencyList_int32(corners),
        part.original,
    )
    x, nodes, node_map, cell_nodes = mesh.points, vertices, vertex_map, corners
    if mesh.curved is not None:
        x, cell_nodes, names = mesh.named_nodes(vertices.numbers)
        nodes = number(comm, names)
        node_map, cell_nodes = _index_map(comm, nodes), nodes.renumbered(cell_nodes)
    element = basix.ufl.element(
        "Lagrange", mesh.kind, mesh.order, basix.LagrangeVariant.equispaced, shape=x.shape[1:]
    )
    shapes = dolfinx.fem.coordinate_element(element.basix_element)
    order = nodes.order
    geometry = dolfinx.mesh.create_geometry(
        node_map, cell_nodes, shapes, x[order], nodes.numbers[order]
    )
    compiled = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return Grid(
        comm, dolfinx.mesh.Mesh(compiled, ufl.Mesh(element)), mesh.labels, mesh.sides, mesh.zones,
        mesh.regions, mesh.height, mesh.family, mesh.flaws, mesh.symmetry,
        _own_lineage(comm, mesh, vertices),
    )  # fmt: skip


def _index_map(comm: Comm, numbering: Numbering) -> Any:
    ghosts = numbering.numbers[~numbering.owned], numbering.owners[~numbering.owned]
    return dolfinx.common.IndexMap(comm, int(numbering.owned.sum()), *ghosts, _INDEX_MAP_TAG)


def _own_lineage(comm: Comm, mesh: Cells, vertices: Numbering) -> Lineage | None:
    if not summed(comm, int(mesh.lineage.generations.any())):
        return None
    local, own = mesh.lineage.padded(len(mesh.points)), vertices.owned
    return Lineage(local.generations[own], vertices.numbers[local.parents[own]])


def _without_unused_zones(comm: Comm, mesh: Cells) -> Cells:
    """Label 0 names nothing; as a zone it needs a coefficient only if some cell has it."""
    used = summed(comm, np.bincount(mesh.zones, minlength=len(mesh.regions))) > 0
    regions = tuple(names for names, kept in zip(mesh.regions, used) if kept)
    return replace(mesh, zones=(np.cumsum(used, dtype=np.int32) - 1)[mesh.zones], regions=regions)
