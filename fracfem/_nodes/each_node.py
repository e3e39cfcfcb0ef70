"""The paper's solver: one complex elliptic solve at each node. It takes any operator family."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError
from fracfem._linear.interface import LinearSolver
from fracfem._linear.options import factorisations_that_fit
from fracfem._nodes import refinement
from fracfem._nodes.basis import Basis
from fracfem._nodes.groups import Groups
from fracfem._nodes.interface import Expansion, Request
from fracfem._nodes.memo import Memo
from fracfem._parallel import closing_together, largest, raise_on_all, summed
from fracfem._types import Array

_log = logging.getLogger("fracfem")

# A part of a solution is dropped if its energy is below the first share of the whole. At a point
# source that energy is all but infinite, so the part must also be below the second of the L2 norm.
_OF_ENERGY, _OF_NORM = 1e-13, 1e-10
# A path that adapts has hundreds of nodes, and each would add its rounding to the basis.
_OF_ACCURACY = 1e-2


class EachNodeSolver:
    """Deals the nodes out to `groups` groups of ranks: by default as many as fit in memory."""

    cheap_nodes = False

    def __init__(
        self,
        family: OperatorFamily,
        linear_solver: Callable[[Layout], LinearSolver],
        groups: int | None = None,
    ) -> None:
        self._family, self._linear_solver, self._groups = family, linear_solver, groups
        self.factorisations = 0
        self._memo = Memo()
        self._basis: Basis | None = None  # of the solutions in the memo

    def solve(self, request: Request) -> Expansion:
        # The solutions span few directions, so they are stored as coordinates in a basis.
        known, earlier = self._memo.recall(request)
        basis = self._basis if self._basis and known.any() else self._empty_basis(request.theta)
        needed = request.importance.any(axis=0) & ~known[:, None]
        found, worst = {}, 0.0
        for node, solutions, error in self._solutions(request, needed):
            worst = max(worst, error)
            for load, x in zip(np.flatnonzero(needed[node]), solutions):
                negligible = self._negligible(basis, x, request)
                parts = basis.add(np.array([x.real, x.imag]), negligible)
                found[node, load] = [1, 1j] @ parts
        self.factorisations += int(needed.any(axis=1).sum())
        coordinates = np.zeros((*needed.shape, len(basis)), complex)
        for (node, load), own in found.items():
            coordinates[node, load, : len(own)] = own
        if known.any():
            coordinates[known, :, : earlier.shape[2]] = earlier
        if request.adapts:
            self._memo.keep(request, coordinates)
            self._basis = basis
        return Expansion(basis.vectors, coordinates, worst if worst > request.accuracy else 0.0)

    def release(self) -> None:
        """No factorisation outlives a request."""

    def _empty_basis(self, theta: Array) -> Basis:
        """Orthonormal in the energy of the symmetric operators, at the smallest shift."""
        family = self._family
        symmetric = family.definite
        # Every region gets the same capacity, or a heavy one would hide the others from the norm.
        least = np.abs(theta).min(axis=0)
        capacity = family.lowest_at(least) + family.least_capacities(least[None])[0]
        scales = family.floors(least) / family.lowest_at(least)
        weights = np.where(family.shifted, capacity * scales, least)
        operators = tuple(operator for operator in family.operators if operator.symmetric)
        return Basis(replace(family, operators=operators), weights[symmetric])

    def _negligible(self, basis: Basis, x: Array, request: Request) -> float:
        """As a share of the energy. Both norms are estimated from the diagonals."""
        family = self._family
        symmetric = family.definite
        squares = summed(family.layout.comm, family.diagonals[symmetric] @ np.abs(x) ** 2)
        squares *= basis.weights
        share = np.sqrt(squares[family.shifted[symmetric]].sum() / (squares.sum() or 1))
        if request.adapts:
            return max(_OF_ENERGY, _OF_ACCURACY * request.accuracy * share)
        return min(_OF_ENERGY, _OF_NORM * share)

    def _group_count(self) -> int:
        layout = self._family.layout
        fitting = factorisations_that_fit(layout, self._family.entries)
        return min(self._groups or fitting, layout.comm.size)

    def _solutions(self, request: Request, needed: Array) -> Iterator[tuple[int, Array, float]]:
        """Each node with its solutions [needed load, unknown] on the world's ranks, and error."""
        world, nodes = self._family.layout, np.flatnonzero(needed.any(axis=1))
        count = len(nodes)
        with closing_together(Groups(world, self._group_count())) as groups:
            family = groups.copy(self._family)
            loads = replace(request.loads, vectors=groups.spread(request.loads.vectors))
            with closing_together(self._linear_solver(family.layout)) as linear:
                for first in range(0, count, groups.count):
                    _log.info("solving at node %d of %d", first + 1, count)
                    own = nodes[first : first + groups.count]
                    failure = None
                    error = 0.0
                    x = np.empty((0, family.layout.size), complex)
                    # The solve communicates, so only what its whole group raises can be caught
                    # and shared. Any other error must end the job, or the group would wait.
                    try:
                        if groups.index < len(own):
                            node = own[groups.index]
                            theta = request.theta[node]
                            b = loads.at(node)[needed[node]]
                            x, error = _solve_at(family, linear, theta, b, request.accuracy)
                    except SolverError as raised:
                        failure = raised
                    raise_on_all(world.comm, failure)
                    error = largest(world.comm, error)
                    for node, part in zip(own, groups.collect(x)):
                        yield node, part, error


def _solve_at(
    family: OperatorFamily, linear: LinearSolver, theta: Array, b: Array, accuracy: float
) -> tuple[Array, float]:
    """The solutions of A(z) x = b, and the relative error that rounding has left."""
    linear.set_matrix(family.matrix(theta))
    balance = refinement.Balance(family, linear, theta)
    x, error = balance(b, linear.solve(b, accuracy)), 0.0
    if family.ill_conditioned:
        for k in range(len(b)):
            x[k], own = refinement.refined(family, linear, balance, theta, b[k], x[k], accuracy)
            error = max(error, own)
    return x, error
