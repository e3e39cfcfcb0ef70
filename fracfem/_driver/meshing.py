"""Chooses the mesh of a problem from its domain, its conditions and the degree."""

import logging
from typing import Any

from mpi4py import MPI

from fracfem import _checks, _limits
from fracfem._conditions import assign
from fracfem._equation import constant_tensor
from fracfem._errors import InputError
from fracfem._geometry import arcs, corners, generate
from fracfem._geometry.cells import Cells
from fracfem._geometry.mesh_files import read_mesh
from fracfem._geometry.shapes import Box, MeshFile, Outline
from fracfem._geometry.tagged import TaggedMesh
from fracfem._parallel import Comm, world
from fracfem._problem import Problem
from fracfem._space.grid import Grid, adopt, distribute
from fracfem._types import Array

_log = logging.getLogger("fracfem")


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
    equation, sides = problem._equation, outline.sides
    names = [condition.name for condition in equation.conditions]
    owners = assign("boundary", names, [frozenset({side}) for side in sides], [True] * len(sides))
    fixed = {side for side, owner in zip(sides, owners) if equation.conditions[owner].dirichlet}
    tensors = [constant_tensor(tensor) for tensor in equation.diffusivity.values()]
    matrix = next((t for t in tensors if t is not None and len(t) == 2), None)
    return corners.exponents(outline, fixed, matrix)


def _check_given_mesh(h: Any, grading: Any) -> None:
    for key, unset in (("h", h is None), ("grading", grading == "auto")):
        if not unset:
            raise InputError(
                f"{key}: your own mesh is taken as it is; remove {key}, or give tolerance"
            )


def make_cells(problem: Problem, h: Any, degree: int, grading: Any) -> Cells:
    """The whole mesh of a shape or a file."""
    domain = problem.domain
    if isinstance(grading, str):
        grading = _checks.choice("grading", grading, ("auto",))
    gamma = None if grading == "auto" else _checks.number("grading", grading, least=1, most=1000)
    _log.info("meshing")
    if isinstance(domain, MeshFile):
        _check_given_mesh(h, grading)
        mesh = read_mesh(domain)
        generate.check_size(len(mesh.vertices), mesh.kind, degree)
        return mesh
    assert isinstance(domain, Outline | Box)
    h = domain.width / 20 if h is None else _checks.number("h", h, above=0)
    if isinstance(domain, Box):
        if gamma not in (None, 1):
            raise InputError("grading: a box is not graded; remove it, or give tolerance")
        return generate.box_mesh(domain, h, degree)
    graded = corners.graded_corners(domain, corner_exponents(problem, domain), degree, gamma)
    return arcs.curve(generate.outline_mesh(domain, h, graded, degree), domain, degree)


def make_grid(problem: Problem, comm: Comm, h: Any, degree: int, grading: Any) -> Grid:
    if isinstance(problem.domain, TaggedMesh):
        _check_given_mesh(h, grading)
        grid = adopt(problem.domain)
        generate.check_size(grid.total_count, grid.kind, degree)
        return grid
    return distribute(comm, lambda: make_cells(problem, h, degree, grading))
