"""Shrinks a basis to the directions that the solutions use, by a singular value decomposition.

With several regions the iteration finds a few times more directions than the solutions span, and
each dense solve costs the cube of their number.
"""

import numpy as np
from scipy.linalg import block_diag

from fracfem._nodes.basis import Basis
from fracfem._nodes.estimate import Approximation
from fracfem._nodes.interface import Request, Reuse
from fracfem._nodes.nearby import nearby_requests
from fracfem._nodes.reduced import galerkin_solution, quadratic_form
from fracfem._nodes.shifts import shifted_form
from fracfem._nodes.task import Task
from fracfem._parallel import from_root
from fracfem._types import Array

_DROPPED, _HARMLESS = 1e-3, 0.1  # of the allowed error: a direction's part, and the whole change
_ROUNDING = 1e-14  # of the largest singular value
_NEARBY_ERROR = 1e-6  # relative, in the solutions that span a fit's derivatives


def compressed(task: Task, basis: Basis, nodes: Array) -> Basis:
    """A smaller basis with the same solutions at the `nodes`, or else the same basis."""
    family, request, nullity = task.family, task.request, basis.nullity
    state = Approximation(task, basis)

    def solved(asked: Request, within: Basis, where: Array) -> Array:
        form = shifted_form(family, asked.theta)
        assert form is not None
        solution = galerkin_solution(family, within, form, asked, where)
        return solution.coordinates(solution.amplitudes[where])

    solutions = state.solution.coordinates(state.solution.amplitudes[nodes])
    weights = state.weights[nodes]
    rows = [_of_length(solutions, state.sizes[nodes] * weights / _DROPPED)]
    for nearby in nearby_requests(request) if request.reuse is Reuse.PREFER else ():
        needed = nodes[:, None] & nearby.importance.any(axis=0)
        some = needed.any(axis=1)
        rows.append(_of_length(solved(nearby, basis, some), needed[some] / _NEARBY_ERROR))
    kept = from_root(family.layout.comm, lambda: _directions(np.concatenate(rows)[:, nullity:]))
    turn = block_diag(np.eye(nullity), kept)
    smaller = basis.turned(turn)
    change = solved(request, smaller, nodes) @ turn - solutions
    error = np.sqrt(np.abs(quadratic_form(change, basis.projected[basis.gram]) * weights**2).sum())
    return smaller if family.layout.comm.bcast(error < _HARMLESS) else basis


def _of_length(coordinates: Array, lengths: Array) -> Array:
    """[vector, :] from [node, load, :]."""
    norms = np.linalg.norm(coordinates, axis=2)
    return (coordinates * (lengths / np.where(norms > 0, norms, 1))[:, :, None])[norms > 0]


def _directions(rows: Array) -> Array:
    """Real orthonormal rows that span these but for parts shorter than 1."""
    _, values, directions = np.linalg.svd(np.r_[rows.real, rows.imag], full_matrices=False)
    return directions[values > max(1, _ROUNDING * values.max(initial=0))]
