"""A user's own DOLFINx mesh as a domain."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from fracfem import _checks
from fracfem._errors import InputError
from fracfem._geometry.symmetry import checked_symmetry
from fracfem._types import Mesh, MeshTags


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    mesh: Mesh
    facet_tags: MeshTags | None
    cell_tags: MeshTags | None
    sides: Mapping[str, int]
    regions: Mapping[str, int]
    symmetry: str | None = None

    def __reduce__(self) -> NoReturn:
        raise pickle.PicklingError(
            "a DOLFINx mesh cannot be pickled; build it in each process, or give a mesh file"
        )


def tagged_mesh(
    mesh: Mesh,
    facet_tags: MeshTags | None = None,
    cell_tags: MeshTags | None = None,
    *,
    sides: Mapping[str, int] | None = None,
    regions: Mapping[str, int] | None = None,
    symmetry: str | None = None,
) -> TaggedMesh:
    """A DOLFINx mesh with its tags. The solve runs on the mesh's communicator.

    Args:
        mesh: A mesh with float64 coordinates.
        facet_tags: Marks the sides.
        cell_tags: Marks the regions.
        sides: Names for the values of `facet_tags`.
        regions: Names for the values of `cell_tags`.
        symmetry: "cylindrical" revolves a 2D mesh about the y axis. A 1D mesh may be "spherical".

    Returns:
        A domain whose sides and regions go by these names, and also by their numbers.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_square, locate_entities_boundary, meshtags
        >>> mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
        >>> domain = ff.tagged_mesh(mesh, meshtags(mesh, 1, left, 7), sides={"inlet": 7})
        >>> boundary = {"inlet": ff.Neumann(2), "default": ff.Neumann(0)}
        >>> ff.solve(ff.Problem(domain, alpha=1, boundary=boundary), [1]).total.round(6)
        array([2.])
    """
    if not hasattr(mesh, "topology"):
        raise InputError(
            "domain: must be a shape such as lshape(), a mesh_file(...) or a DOLFINx mesh, "
            f"not {_checks.shown(mesh)}"
        )
    dimension = mesh.topology.dim
    if dimension < 1 or mesh.geometry.x.dtype != float:
        raise InputError("domain: the mesh must be 1D, 2D or 3D, with float64 coordinates")
    if mesh.topology.cell_name() in ("prism", "pyramid"):
        raise InputError("domain: give a mesh of prisms or pyramids as a .msh file")
    for key, tags, wanted in (
        ("facet_tags", facet_tags, dimension - 1),
        ("cell_tags", cell_tags, dimension),
    ):
        if tags is not None and getattr(tags, "dim", None) != wanted:
            raise InputError(f"{key}: must be MeshTags of dimension {wanted}")
    symmetry = checked_symmetry(symmetry, dimension)
    return TaggedMesh(mesh, facet_tags, cell_tags, dict(sides or {}), dict(regions or {}), symmetry)
