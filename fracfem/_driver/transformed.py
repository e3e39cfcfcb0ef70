"""The Laplace transform of the problem, and its solution at given nodes z:

    (m M + S) u^ = (m / z) M u0 + kappa f^ + (Neumann and Robin data)^,

where m = z^alpha or another memory, and S includes the reaction and Robin matrices. kappa is
m / z in the paper's Riemann-Liouville form, and 1 in the Caputo form. Dirichlet values are lifted:
with u^ = g^ + x, the free unknowns x get the load -(m M + S) g^. See `lifting` for
the choice of g.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.right_hand_side import RightHandSides
from fracfem._driver.fluxes import Fluxes
from fracfem._driver.lifting import Corrector
from fracfem._driver.loads import Kind, Load
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._nodes.interface import Expansion, NodeSolver, Request, Reuse
from fracfem._parallel import closing_together, together
from fracfem._time.memory import Memory
from fracfem._types import Array


@dataclass(frozen=True)
class Factors:
    """All that can change without a new assembly: the functions theta_i(z) and phi_k(z)."""

    memory: Memory
    riemann_liouville: bool
    scales: Mapping[str, float]  # of whole operators, by name

    @staticmethod
    def of(equation: Equation, scales: Mapping[str, float] | None = None) -> "Factors":
        return Factors(equation.memory, equation.riemann_liouville, scales or {})

    def constants(self, family: OperatorFamily) -> Array:
        return np.array([self.scales.get(operator.name, 1.0) for operator in family.operators])

    def theta(self, family: OperatorFamily, z: Array) -> Array:
        """[node, operator]: m(z) goes with M, and 1 with the parts of S."""
        return np.where(family.shifted, self.memory(z)[:, None], 1) * self.constants(family)

    def phi(self, kind: Kind, z: Array) -> Array:
        """The factor of z that goes with a load of that kind."""
        if kind is Kind.INITIAL or (kind is Kind.SOURCE and self.riemann_liouville):
            return self.memory(z) / z
        return np.ones_like(z)


class TransformedProblem:
    """Gives the response to each of the loads' vectors, without its history in time.

    `shift` is a real m at which the response is like that at the latest time.
    """

    def __init__(
        self, system: System, loads: Sequence[Load], solver: NodeSolver, shift: float
    ) -> None:
        self._system, self._solver = system, solver
        counts = [len(load.vectors) for load in loads]
        self._kinds = [load.kind for load in loads for _ in load.vectors]
        vectors = np.concatenate([load.vectors for load in loads])
        with closing_together(Corrector(system, shift)) as corrector:
            self._fluxes = Fluxes(system, corrector)
            dirichlet = np.array([kind is Kind.DIRICHLET for kind in self._kinds], bool)
            robin = np.repeat([corrector.needs_lift(load) for load in loads], counts)
            self.lifted = dirichlet | robin
            values, ambient = (
                vectors[self.lifted] * of[self.lifted, None] for of in (dirichlet, robin)
            )
            self.lifts, images = corrector.lifts(values, ambient)

        # The parts of b(z): each plain load, and then -A_i g for each operator and each lift g.
        plain, lifted = np.flatnonzero(~self.lifted), np.flatnonzero(self.lifted)
        self._parts = np.concatenate([vectors[plain], *images])[:, system.free]
        self._owners = np.r_[plain, np.tile(lifted, len(images))]
        self._operators = np.r_[
            np.full(len(plain), -1), np.repeat(np.arange(len(images)), len(lifted))
        ]

        # [vector, side]. A side's own data enter its flux in time, and all others through the sum.
        self._flux_of_loads = np.concatenate([self._fluxes.of_load(load) for load in loads])
        own = np.repeat(
            [[load.side == i for i in range(len(system.sides))] for load in loads], counts, 0
        )
        self.flux_of_data = np.where(own, self._flux_of_loads, 0)
        self._flux_of_loads[own] = 0
        self._flux_of_lifts = self._fluxes.of_solution(self.lifts)

    def solve(
        self, z: Array, given: Factors, importance: Array, accuracy: float, reuse: Reuse
    ) -> tuple[Expansion, Array]:
        """The free unknowns, and the fluxes [node, load, side] without `flux_of_data`."""
        system, lifted = self._system, self.lifted
        with together(system.space.comm):  # the memory may be the user's callable
            theta = given.theta(system.family, z)
            by_kind = {kind: given.phi(kind, z) for kind in set(self._kinds)}
        phi = np.transpose([by_kind[kind] for kind in self._kinds])
        of_parts = np.c_[phi[:, ~lifted], np.repeat(theta, lifted.sum(), axis=1)]
        b = RightHandSides(self._parts, self._owners, of_parts, len(lifted), self._operators)
        if system.dofs:
            x = self._solver.solve(Request(theta, b, importance, accuracy, reuse))
        else:
            x = Expansion(np.empty((0, 0)), np.empty((*phi.shape, 0), complex))

        by_operator = x.coordinates @ self._fluxes.of_solution.on_basis(x.basis)
        by_operator[:, lifted] += self._flux_of_lifts
        by_operator = by_operator.reshape(*phi.shape, theta.shape[1], len(system.sides))
        flux = np.einsum("ni,nkis->nks", theta, by_operator)
        return x, flux + phi[:, :, None] * self._flux_of_loads
