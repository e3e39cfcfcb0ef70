"""The Laplace transform of the problem, and its solution at given nodes z:

    (m M + S) u^ = (m / z) M u0 + kappa f^ + (Neumann and Robin data)^,

where m = z^alpha or another memory, M includes the capacity, and S the reaction, Robin and
advection matrices. With several memories or reservoirs, m M is a sum. kappa is m / z in the paper's
Riemann-Liouville form, and 1 in the Caputo form. For an order above 1, the initial rate u1 adds
(m / z^2) M u1. Dirichlet values are lifted: with u^ = g^ + x, the free unknowns x get the load
-(m M + S) g^. See `lifting` for the choice of g.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fracfem._algebra.right_hand_side import RightHandSides
from fracfem._driver.factors import Factors
from fracfem._driver.fluxes import Fluxes
from fracfem._driver.lifting import Corrector
from fracfem._driver.loads import Kind, Load
from fracfem._driver.system import System
from fracfem._nodes.interface import Expansion, NodeSolver, Request
from fracfem._parallel import closing_together
from fracfem._types import Array


class TransformedProblem:
    """Gives the response to each of the loads' vectors, without its history in time.

    `shift` is a real m at which the response is like that at the latest time.
    """

    def __init__(
        self, system: System, loads: Sequence[Load], solver: NodeSolver, shift: float
    ) -> None:
        self._system, self._solver = system, solver
        self._loads = [load for load in loads for _ in load.vectors]  # that of each vector
        counts = [len(load.vectors) for load in loads]
        kinds = np.array([load.kind for load in self._loads], object)
        vectors = np.concatenate([load.vectors for load in loads])

        # Dirichlet values are lifted, and so are the ambient values of some Robin sides.
        with closing_together(Corrector(system, shift)) as corrector:
            self._fluxes = Fluxes(system, corrector)
            dirichlet = kinds == Kind.DIRICHLET
            robin = np.repeat([corrector.needs_lift(load) for load in loads], counts)
            self.lifted = dirichlet | robin
            values = vectors[self.lifted] * dirichlet[self.lifted, None]
            ambient = vectors[self.lifted] * robin[self.lifted, None]
            self.lifts, images = corrector.lifts(values, ambient)

        # The parts of b(z): each plain load, M_i u0 for each mass matrix, and -A_i g for each
        # operator and each lift g. The initial data, if there are any, are the first load.
        self._plain = np.flatnonzero(~self.lifted & (kinds != Kind.INITIAL))
        lifted = np.flatnonzero(self.lifted)
        stored = loads[0].stored
        self._masses = list(stored)
        contents = np.reshape(list(stored.values()), (len(stored), system.space.size))
        parts = np.concatenate([vectors[self._plain], contents, *images])
        self._parts = system.ties.gathered(parts)[:, system.free]
        self._owners = np.r_[self._plain, np.zeros(len(stored), int), np.tile(lifted, len(images))]
        self._operators = np.r_[
            np.full(len(self._plain) + len(stored), -1),
            np.repeat(np.arange(len(images)), len(lifted)),
        ]

        # [vector, side]. A side's own data enter its flux in time, and all others through the sum.
        sides = range(len(system.sides))
        self._on_side = np.repeat([[load.side == i for i in sides] for load in loads], counts, 0)
        of_loads = np.concatenate([self._fluxes.of_load(load) for load in loads])
        self._flux_of_data = np.where(self._on_side, of_loads, 0)
        self._flux_of_loads = np.where(self._on_side, 0, of_loads)
        self._flux_of_contents = self._fluxes.of_contents(self._masses, contents)
        self._flux_of_lifts = self._fluxes.of_solution(self.lifts)

    def flux_of_data(self, given: Factors) -> Array:
        """[vector, side]: what a side's own data add to its flux, for a factor of 1 in time."""
        return self._flux_of_data * given.robin_scales(self._system)

    def solve(
        self, z: Array, given: Factors, ask: Callable[[Array, RightHandSides], Request]
    ) -> tuple[Expansion, Array]:
        """The free unknowns, and the fluxes [node, load, side] without `flux_of_data`.

        `ask` makes the solver's request from theta and the loads.
        """
        theta = given.theta(self._system, z)
        phi = self._phi(z, theta, given)
        of_contents = given.phi(Kind.INITIAL, z[:, None], theta[:, self._masses])  # m / z
        of_lifts = np.repeat(theta, self.lifted.sum(), axis=1)
        of_parts = np.c_[phi[:, self._plain], of_contents, of_lifts]
        b = RightHandSides(self._parts, self._owners, of_parts, len(self._loads), self._operators)
        if self._system.dofs:
            x = self._solver.solve(ask(theta, b))
        else:
            x = Expansion(np.empty((0, 0)), np.empty((*phi.shape, 0), complex))
        return x, self._flux(x, theta, phi, of_contents)

    def _phi(self, z: Array, theta: Array, given: Factors) -> Array:
        """[node, vector]: the factor of each of the loads' vectors."""
        system = self._system
        m = theta[:, 0] / given.constants(system)[0]  # the only memory, wherever phi needs it
        phi = np.ones((len(z), len(self._loads)), complex)
        for vector in self._plain:
            load = self._loads[vector]
            if load.kind is Kind.RATE:
                phi[:, vector] = given.of_rate(system, load.operator, z)
            else:
                phi[:, vector] = given.phi(load.kind, z, m)
        # A Robin load holds its coefficient k. If it is lifted, the operator's theta scales it.
        phi *= np.where(self._on_side, given.robin_scales(system), 1).prod(axis=1)
        return phi

    def _flux(self, x: Expansion, theta: Array, phi: Array, of_contents: Array) -> Array:
        """[node, load, side]: the weak residuals of the solutions, lifts included."""
        by_operator = x.coordinates @ self._fluxes.of_solution.on_basis(x.basis)
        by_operator[:, self.lifted] += self._flux_of_lifts
        by_operator = by_operator.reshape(*phi.shape, theta.shape[1], len(self._system.sides))
        flux = np.einsum("ni,nkis->nks", theta, by_operator) + phi[..., None] * self._flux_of_loads
        flux[:, 0] += of_contents @ self._flux_of_contents
        return flux
