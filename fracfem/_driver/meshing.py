"""Chooses the mesh of a problem from its domain, its conditions and the degree."""

import logging
from dataclasses import replace
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from fracfem import _checks, _limits
from fracfem._driver import wells
from fracfem._equation import constant_tensor
from fracfem._errors import InputError
from fracfem._geometry import arcs, corners, generate, prisms
from fracfem._geometry.bricks import Bricks
from fracfem._geometry.cells import Cells
from fracfem._geometry.coarse import CoarseMesh
from fracfem._geometry.domains import Shape
from fracfem._geometry.extrusion import Extruded
from fracfem._geometry.focus import focused
from fracfem._geometry.generate import Draft
from fracfem._geometry.interval import Interval, cell_count, interval_mesh
from fracfem._geometry.mesh_files import read_mesh
from fracfem._geometry.shapes import Box, MeshFile, Outline
from fracfem._geometry.symmetry import revolved
from fracfem._geometry.tagged import TaggedMesh
from fracfem._parallel import Comm, world
from fracfem._problem import Problem, side_owners
from fracfem._space.distribute import distribute
from fracfem._space.grid import Grid, adopt
from fracfem._types import Array

_log = logging.getLogger("fracfem")

# Toward a point source, a cell's size over its distance is this times h over the domain's width,
# and so 1/2 on the default mesh; in 3D, where cells cost more, twice that. The grading reaches at
# least so far down, in widths.
_SOURCE_SLOPE, _SOURCE_DEPTH = 10, 1e-6
_CELLS_ACROSS = 20  # the domain's width over the default h


def communicator(problem: Any, comm: Comm | None) -> Comm:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be a Problem, not {_checks.shown(problem)}")
    if isinstance(problem.domain, TaggedMesh):
        own = problem.domain.mesh.comm
        if comm is not None and comm.Compare(own) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                "comm: a DOLFINx mesh is solved on its own communicator; leave comm out"
            )
        return own
    return world(comm)


def make_degree(degree: Any) -> int:
    degree = _checks.whole("degree", 1 if degree is None else degree)
    _limits.enforce("degree", degree, "degree", "lower it")
    return degree


def corner_exponents(problem: Problem, outline: Outline) -> Array:
    equation, shape = problem._equation, cast(Shape, problem.domain)
    owners = zip(shape.sides, side_owners(shape, equation))
    fixed = {side for side, i in owners if i >= 0 and equation.conditions[i].essential}
    tensors = [constant_tensor(tensor) for tensor in equation.diffusivity.values()]
    matrix = next((t[:2, :2] for t in tensors if t is not None and len(t) > 1), None)
    return corners.exponents(outline, fixed, matrix)


def _check_given_mesh(h: Any, grading: Any) -> None:
    for key, unset in (("h", h is None), ("grading", grading == "auto")):
        if not unset:
            raise InputError(
                f"{key}: your own mesh is taken as it is; remove {key}, or give tolerance"
            )


def make_cells(problem: Problem, h: Any, degree: int, grading: Any) -> Cells:
    """The whole mesh of a shape or a file."""
    return generate.whole(_make_draft(problem, h, degree, grading))


def _make_draft(problem: Problem, h: Any, degree: int, grading: Any) -> Draft:
    domain = problem.domain
    if isinstance(grading, str):
        grading = _checks.choice("grading", grading, ("auto",))
    gamma = None if grading == "auto" else _checks.number("grading", grading, least=1, most=1000)
    _log.info("meshing")
    if isinstance(domain, MeshFile):
        _check_given_mesh(h, grading)
        mesh = read_mesh(domain)
        generate.check_size(len(mesh.vertices), mesh.kind, degree)
        return revolved(mesh, domain.symmetry)
    assert isinstance(domain, Shape)
    default = h is None
    h = domain.width / _CELLS_ACROSS if default else _checks.number("h", h, above=0)
    draft = _of_shape(problem, domain, h, degree, gamma, default)
    if isinstance(draft, Bricks) and (gamma == 1 or not problem.point_sources):
        return draft
    coarse = draft if isinstance(draft, CoarseMesh) else None
    mesh, halvings = (coarse.mesh, coarse.halvings) if coarse else (generate.whole(draft), 0)
    if gamma != 1:
        slope = min(1, _SOURCE_SLOPE * h / domain.width) * (2 if mesh.dimension == 3 else 1)
        smallest = domain.width * min(_SOURCE_DEPTH, (h / domain.width) ** (degree + 1))
        foci = grading_points(problem, mesh.dimension)
        mesh = focused(mesh, foci, slope * 2**halvings, smallest * 2**halvings, domain)[0]
        generate.check_size(len(mesh.vertices) * 4**halvings, mesh.kind, degree)
    if coarse and halvings:
        return replace(coarse, mesh=revolved(mesh, domain.symmetry))
    return revolved(arcs.curve(mesh, domain, degree), domain.symmetry)


def grading_points(problem: Problem, dimension: int) -> Array:
    """Where u is infinite, in the domain or, for a well bore of some radius, on its axis."""
    domain, sources = problem.domain, wells.places(problem._equation, dimension)
    if isinstance(domain, Interval) and domain.symmetry and not domain.axis_sides:
        return np.zeros((1, 1))
    return wells.where_infinite(sources, getattr(domain, "symmetry", None))


def _of_shape(
    problem: Problem, domain: Shape, h: float, degree: int, gamma: float | None, default: bool
) -> Draft:
    """A plane mesh is still straight, so that it can be refined further."""
    plane = domain.section if isinstance(domain, Extruded) else domain
    if isinstance(plane, Outline):
        graded = corners.graded_corners(plane, corner_exponents(problem, plane), degree, gamma)
        if isinstance(domain, Extruded):
            return prisms.extruded_mesh(domain, h, graded, degree, default)
        return generate.coarse_mesh(plane, h, graded, degree)
    if gamma not in (None, 1):
        raise InputError("grading: this shape has no corner to grade; remove it, or give tolerance")
    if isinstance(domain, Box):
        return generate.box_mesh(domain, h, degree)
    assert isinstance(domain, Interval)
    generate.check_size(cell_count(domain, h), "interval", degree)
    return interval_mesh(domain, h, wells.places(problem._equation, 1).ravel())


def make_grid(problem: Problem, comm: Comm, h: Any, degree: int, grading: Any) -> Grid:
    if isinstance(problem.domain, TaggedMesh):
        _check_given_mesh(h, grading)
        grid = adopt(problem.domain)
        generate.check_size(grid.total_count, grid.kind, degree)
        return grid
    return distribute(comm, lambda: _make_draft(problem, h, degree, grading))
