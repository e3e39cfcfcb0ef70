"""The operator family of a problem: on all unknowns, and on those without a Dirichlet value."""

import logging
from dataclasses import replace

import numpy as np

from fracfem._algebra.family import Operator, OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._algebra.pieces import connected_pieces
from fracfem._equation import Equation
from fracfem._parallel import summed
from fracfem._space import assembly
from fracfem._space.boundary import RobinSide, Side, find_sides
from fracfem._space.coefficients import Coefficient
from fracfem._space.loads import Effort, facet_blocks
from fracfem._space.sampler import Sampler
from fracfem._space.space import Space

_log = logging.getLogger("fracfem")

MASS, STIFFNESS, REACTION, ROBIN = "mass", "stiffness", "reaction", "robin"

# A Robin side is stiff where the Biot number of a cell, k h / K, passes this. There u = g to three
# digits, and k (g - u) loses as many.
_STIFF = 1e3
_MISSED_SHARE = 0.05  # of a coefficient's integral; a jump that merely crosses cells loses less


class System:
    """`whole` is the family on all unknowns, and `family` that on the `free` ones."""

    def __init__(self, space: Space, equation: Equation, effort: Effort) -> None:
        _log.info("assembling")
        self.space, self.conditions = space, equation.conditions
        self.sides = find_sides(space, equation.conditions)
        self.diffusivity = Coefficient("diffusivity", space, equation.diffusivity)
        self.reaction = Coefficient("reaction", space, equation.reaction)
        self.robin_sides = {}
        for index, (side, condition) in enumerate(zip(self.sides, equation.conditions)):
            if condition.transfer is not None and condition.transfer.constant != 0:
                k = Sampler(space.grid, condition.transfer, space.degree)
                blocks = facet_blocks(space, side.facets, [k], effort)[0]
                self.robin_sides[index] = RobinSide(side, k, blocks)
        matrices = assembly.assemble(space, self.diffusivity, self.reaction, self.robin_sides)
        self.robin = matrices.robin
        self.whole = self._family(matrices)
        diagonal = self.whole.diagonals[self.place(STIFFNESS)]
        self.stiff = {side: R.diagonal() > _STIFF * diagonal for side, R in self.robin.items()}
        self.free = ~np.any([side.held for side in self.sides], axis=0)
        self.family = self.whole.restricted(self.free)
        self.dofs = self.family.layout.total
        self.volumes = self.whole.gram @ np.ones(self.whole.gram.shape[1])  # of the basis functions
        self.warnings, self.missed_by_cell = (
            [*space.grid.flaws.warnings],
            np.zeros(space.grid.count),
        )
        for key, coefficient in (("diffusivity", self.diffusivity), ("reaction", self.reaction)):
            share, by_cell = coefficient.unresolved(resists=coefficient is self.diffusivity)
            self.missed_by_cell += by_cell
            if share > _MISSED_SHARE:
                self.warnings.append(
                    f"{key}: jumps or peaks inside cells, which miss about {share:.0%} of its "
                    "effect; give it by region on a mesh that follows the jumps, or refine the mesh"
                )
        #: the relative error from coefficients that vary within cells, which no degree shows
        self.missed = float(summed(space.comm, self.missed_by_cell.sum()))

    def has(self, name: str) -> bool:
        return any(operator.name == name for operator in self.whole.operators)

    def place(self, name: str) -> int:
        """The index of the operator of that name."""
        return [operator.name for operator in self.whole.operators].index(name)

    def driven_sides(self) -> list[int]:
        """All but the sealed ones."""
        conditions = enumerate(self.conditions)
        return [i for i, c in conditions if c.dirichlet or c.data or i in self.robin]

    def held_sides(self) -> dict[int, Side]:
        """The sides that hold u at the unknowns that they have `touched`: Dirichlet, or stiff."""
        held = {i: self.sides[i] for i, c in enumerate(self.conditions) if c.dirichlet}
        for index, stiff in self.stiff.items():
            if summed(self.space.comm, np.count_nonzero(stiff)):
                held[index] = replace(self.sides[index], touched=stiff)
        return held

    def _family(self, matrices: assembly.Matrices) -> OperatorFamily:
        space = self.space
        operators = [
            Operator(MASS, matrices.mass, shifted=True),
            Operator(
                STIFFNESS, matrices.stiffness, annihilates=True, row_sums=np.zeros(space.size)
            ),
        ]
        if matrices.reaction is not None:
            operators.append(Operator(REACTION, matrices.reaction))
        if sides := list(matrices.robin.values()):
            operators.append(Operator(ROBIN, sum(sides[1:], sides[0])))
        layout = Layout(
            space.comm, space.size, matrices.ghosts, space.grid.dimension, space.clusters()
        )
        return OperatorFamily(
            layout,
            tuple(operators),
            gram=matrices.mass,
            pieces=connected_pieces(layout, matrices.mass),
            # The bound of Payne and Weinberger, which holds on convex domains.
            lowest=np.pi**2 * self.diffusivity.least / space.grid.diameter**2,
        )
