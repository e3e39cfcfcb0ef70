"""Shrinks a basis to the directions that the solutions use, by a singular value decomposition.

With several memories the iteration finds a few times more directions than the solutions span, and
each dense solve costs the cube of their number.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from fracfem._nodes.basis import Basis
from fracfem._nodes.estimate import Approximation, Task
from fracfem._nodes.interface import Reuse
from fracfem._nodes.reduced import DenseSolution, quadratic_form
from fracfem._parallel import from_root
from fracfem._types import Array

_DROPPED, _HARMLESS = 1e-3, 0.1  # of the allowed error: a direction's part, and the whole change
_ROUNDING = 1e-14  # of the largest singular value
# For a fit, the space also holds the solutions with each theta_i changed by this factor, to about
# this relative error. Without them, derivatives taken in the frozen space would be wrong.
_NEARBY, _NEARBY_ERROR = 1.5, 1e-6
_NEARBY_STRIDE = 3  # neighbouring nodes have like derivatives, so they take turns


def compressed(task: Task, basis: Basis, nodes: Array) -> Basis:
    """A smaller basis with the same solutions at the `nodes`, or else the same basis."""
    family, request, nullity = task.family, task.request, basis.nullity
    state = Approximation(task, basis)
    solutions, weights = state.solution.amplitudes[nodes], state.weights[nodes]
    rows = [_of_length(solutions, state.sizes[nodes] * weights / _DROPPED)]
    for i in range(len(family.operators) if request.reuse is Reuse.PREFER else 0):
        theta = request.theta.copy()
        theta[:, i] *= _NEARBY
        some = nodes & (np.arange(len(nodes)) % _NEARBY_STRIDE == i % _NEARBY_STRIDE)
        nearby = DenseSolution(family, basis, replace(request, theta=theta), some).amplitudes
        rows.append(_of_length(nearby[some], (state.weights[some] > 0) / _NEARBY_ERROR))
    kept = from_root(family.layout.comm, lambda: _directions(np.concatenate(rows)[:, nullity:]))
    turn = block_diag(np.eye(nullity), kept)
    smaller = basis.turned(turn)
    change = DenseSolution(family, smaller, request, nodes).amplitudes[nodes] @ turn - solutions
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
