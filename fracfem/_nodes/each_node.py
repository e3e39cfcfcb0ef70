"""The paper's solver: one complex elliptic solve at each node. It takes any operator family."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fracfem import _limits
from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError
from fracfem._linear.interface import LinearSolver
from fracfem._nodes.basis import Basis
from fracfem._nodes.groups import Groups
from fracfem._nodes.interface import Expansion, Request
from fracfem._parallel import closing_together, raise_on_all
from fracfem._types import Array

_log = logging.getLogger("fracfem")

# Measured bytes of a factorisation: this times the matrix's nonzeros to this power, by dimension.
_FACTOR_BYTES = {2: (400, 1.0), 3: (8, 4 / 3)}
_SHARE_OF_MEMORY = 0.5  # that the groups' factorisations may take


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

    def solve(self, request: Request) -> Expansion:
        # The solutions span few directions, so they are stored as coordinates in a basis.
        basis = self._empty_basis(request.theta)
        needed = request.importance.max(axis=0) > 0
        found = {}
        for node, solutions in self._solutions(request, needed):
            for load, x in zip(np.flatnonzero(needed[node]), solutions):
                found[node, load] = [1, 1j] @ basis.add(np.array([x.real, x.imag]))
        self.factorisations += int(needed.any(axis=1).sum())
        coordinates = np.zeros((*needed.shape, len(basis)), complex)
        for (node, load), own in found.items():
            coordinates[node, load, : len(own)] = own
        return Expansion(basis.vectors, coordinates)

    def _empty_basis(self, theta: Array) -> Basis:
        """Orthonormal in the energy of the symmetric operators, at the smallest shift."""
        family = self._family
        symmetric = [operator.symmetric for operator in family.operators]
        weights = np.abs(theta).min(axis=0) + np.where(family.shifted, family.lowest, 0)
        operators = tuple(operator for operator in family.operators if operator.symmetric)
        return Basis(replace(family, operators=operators), weights[symmetric])

    def _group_count(self) -> int:
        layout = self._family.layout
        factor, power = _FACTOR_BYTES[layout.dimension]
        room = _SHARE_OF_MEMORY * _limits.limit("memory_bytes")
        fitting = layout.comm.bcast(int(room / (factor * self._family.entries**power + 1)))
        return min(self._groups or max(fitting, 1), layout.comm.size)

    def _solutions(self, request: Request, needed: Array) -> Iterator[tuple[int, Array]]:
        """Each node with its solutions [needed load, unknown], on the world's ranks."""
        world, count = self._family.layout, len(request.theta)
        with closing_together(Groups(world, self._group_count())) as groups:
            family = groups.copy(self._family)
            loads = replace(request.loads, vectors=groups.spread(request.loads.vectors))
            with closing_together(self._linear_solver(family.layout)) as linear:
                for first in range(0, count, groups.count):
                    _log.info("solving at node %d of %d", first + 1, count)
                    node, failure = first + groups.index, None
                    x = np.empty((0, family.layout.size), complex)
                    # The solve communicates, so only what its whole group raises can be caught
                    # and shared. Any other error must end the job, or the group would wait.
                    try:
                        if node < count and needed[node].any():
                            theta, b = request.theta[node], loads.at(node)[needed[node]]
                            x = _solve_at(family, linear, theta, b, request.accuracy)
                    except SolverError as error:
                        failure = error
                    raise_on_all(world.comm, failure)
                    yield from enumerate(groups.collect(x)[: count - first], first)


def _solve_at(
    family: OperatorFamily, linear: LinearSolver, theta: Array, b: Array, accuracy: float
) -> Array:
    """Solve A(z) x = b, and then correct x by Galerkin's method in the null space.

    At a tiny shift, rounding in the stiffness matrix would otherwise change the mass.
    """
    linear.set_matrix(family.matrix(theta))
    x = linear.solve(b, accuracy)
    if len(null_space := family.null_space):
        dot, others = family.layout.dot, np.where(family.has_null_space, 0, theta)
        diagonal = dot(family.apply(others, null_space.sum(axis=0)[None]), null_space)
        x += (dot(b - family.apply(others, x), null_space) / diagonal) @ null_space
    return x
