"""The operator family of a problem: on all unknowns, and on those that are solved for."""

import logging
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fracfem._algebra.family import Operator, OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._algebra.pieces import connected_pieces
from fracfem._algebra.ties import Ties
from fracfem._driver import operators
from fracfem._driver.flow import Flow
from fracfem._driver.operators import ADVECTION, MASS, RESERVOIR, ROBIN, STIFFNESS, Part
from fracfem._equation import Equation
from fracfem._errors import InputError
from fracfem._fields import Layer
from fracfem._parallel import summed
from fracfem._space.boundary import RobinSide, Side, find_sides
from fracfem._space.coefficients import Coefficient
from fracfem._space.levels import levels
from fracfem._space.loads import Effort, facet_blocks
from fracfem._space.nonlinear import unresolved_laws
from fracfem._space.regions import named_regions
from fracfem._space.sampler import Sampler
from fracfem._space.space import Space
from fracfem._space.velocity import Velocity
from fracfem._types import Array

_log = logging.getLogger("fracfem")

# A Robin side is stiff where the Biot number of a cell, k h / K, passes this. There u = g to three
# digits, and k (g - u) loses as many.
_STIFF = 1e3
_MISSED_SHARE = 0.05  # of a coefficient's integral; a jump that merely crosses cells loses less


class System:
    """`whole` is the family on all unknowns, and `family` that on the `free` ones.

    Those are the `inner` ones, which no Dirichlet side or reservoir holds, and one for each
    reservoir. `parts` says what each operator stands for. The coefficients named in `split` get
    an operator for each region, so that a fit can scale them one by one.
    """

    def __init__(
        self, space: Space, equation: Equation, effort: Effort, split: Collection[str] = ()
    ) -> None:
        _log.info("assembling")
        self.space, self.conditions = space, equation.conditions
        self.sides = find_sides(space, equation.conditions)
        self.regions = named_regions(space.grid)
        keys = ("diffusivity", "reaction", "capacity")
        coefficients = {key: Coefficient(key, space, getattr(equation, key)) for key in keys}
        self.diffusivity, self.reaction, self.capacity = coefficients.values()
        self.robin_sides = self._robin_sides(effort)

        assembler, found = operators.in_cells(space, equation, coefficients, split)
        self.assembler = assembler if equation.nonlinear else None  # for Newton's matrices
        self.robin = {index: assembler.robin(side) for index, side in self.robin_sides.items()}
        if sides := list(self.robin.values()):
            names = tuple(self.conditions[index].name for index in self.robin)
            found.append((Part(ROBIN, names), sum(sides[1:], sides[0])))
        gram, dimension = assembler.mass, space.grid.dimension
        layout = Layout(
            space.comm, space.size, assembler.ghosts, dimension, space.clusters(), levels(space)
        )
        self.ties = Ties(layout, self._reservoirs())
        masses = [part for part, _ in found if part.term == MASS]
        found += operators.of_reservoirs(
            equation, self.sides, self.ties.leaders, masses, gram.shape
        )
        self.flow: Flow | None = None
        if equation.velocity:
            velocity = Velocity(space, equation.velocity)
            ends = [*zip(self.sides, self.conditions)]
            self.flow = Flow(space, velocity, assembler, ends, self.diffusivity, self.capacity)
            found.append((Part(ADVECTION, tuple(equation.velocity)), self.flow.matrix))
        self.parts = [part for part, _ in found]
        self.volumes = gram @ np.ones(gram.shape[1])  # of the basis functions
        self.whole = self._family(layout, gram, [matrix for _, matrix in found])

        diagonal = self.select(STIFFNESS) @ self.whole.diagonals
        self.stiff = {side: R.diagonal() > _STIFF * diagonal for side, R in self.robin.items()}
        self.inner = ~np.any([np.zeros(space.size, bool), *(s.held for s in self.sides)], axis=0)
        self.free = self.inner | self.ties.leaders.any(axis=0)
        self.family = self.ties.applied(self.whole).restricted(self.free)
        self.dofs = self.family.layout.total
        self._find_unresolved(equation, coefficients)

    def select(self, *terms: str) -> Array:
        """The theta that is 1 for the operators of these terms, and 0 for the others."""
        return np.array([float(part.term in terms) for part in self.parts])

    def has(self, *terms: str) -> bool:
        return bool(self.select(*terms).any())

    def matrix(self, term: str) -> csr_array:
        """The sum of the term's operators, on all unknowns."""
        own = [op.matrix for op, chosen in zip(self.whole.operators, self.select(term)) if chosen]
        return sum(own[1:], own[0])

    def places(self, *terms: str) -> list[int]:
        """The indices of the terms' operators."""
        return np.flatnonzero(self.select(*terms)).tolist()

    def driven_sides(self) -> list[int]:
        """All but the sealed ones."""
        conditions = enumerate(self.conditions)
        return [
            i
            for i, c in conditions
            if c.essential
            or c.data
            or c.law
            or i in self.robin
            or (self.flow and i in self.flow.crossed)
        ]

    def held_sides(self) -> dict[int, Side]:
        """The sides that hold u at the unknowns that they have `touched`: essential, or stiff."""
        held = {i: self.sides[i] for i, c in enumerate(self.conditions) if c.essential}
        for index, stiff in self.stiff.items():
            if summed(self.space.comm, np.count_nonzero(stiff)):
                held[index] = replace(self.sides[index], touched=stiff)
        return held

    def leader(self, side: int) -> Array:
        """The indicator of the unknown that stands for the reservoir on that side."""
        return self.ties.leaders[sum(c.storage is not None for c in self.conditions[:side])]

    def layers(self, basis: Array, coordinates: Array) -> tuple[Layer, ...]:
        """The fields with these coordinates [time, :] in a basis on the free unknowns."""
        free = Layer(self.free, basis, coordinates)
        if not len(self.ties):
            return (free,)
        return free, Layer(slice(None), self.ties.followers, coordinates @ self.levels(basis))

    def levels(self, basis: Array) -> Array:
        """[vector, reservoir]: the values there of vectors on the free unknowns."""
        return self.whole.layout.dot(basis, self.ties.leaders[:, self.free])

    @cached_property
    def memory_of_cell(self) -> Array:
        """For each own cell, the index of the mass operator that covers it."""
        zones = [self.parts[i].zones for i in self.places(MASS)]
        return np.argmax(np.array(zones), axis=0)[self.space.grid.zones]

    def _robin_sides(self, effort: Effort) -> dict[int, RobinSide]:
        space, found = self.space, {}
        for index, (side, condition) in enumerate(zip(self.sides, self.conditions)):
            if condition.transfer is not None and condition.transfer.constant != 0:
                k = Sampler(space.grid, condition.transfer, space.degree)
                found[index] = RobinSide(side, k, facet_blocks(space, side.facets, [k], effort)[0])
        return found

    def _reservoirs(self) -> list[Array]:
        """The unknowns on the side of each."""
        holders, groups = np.sum([side.touched for side in self.sides], axis=0), []
        for side, condition in zip(self.sides, self.conditions):
            if condition.storage is None:
                continue
            counts = [side.touched.sum(), np.sum(side.touched & (holders > 1))]
            size, shared = summed(self.space.comm, counts)
            if not size:
                raise InputError(f"boundary.{condition.name}: the reservoir has no side left")
            if shared:
                raise InputError(
                    f"boundary.{condition.name}: touches a side with a value or another reservoir, "
                    "and the flow between the two would be infinite; put a side with a flux or "
                    "a transfer between them, or give one reservoir's sides a single entry"
                )
            groups.append(side.touched)
        return groups

    def _family(self, layout: Layout, gram: csr_array, matrices: list[csr_array]) -> OperatorFamily:
        sums = {STIFFNESS: np.zeros(layout.size)}
        if self.flow:
            sums[ADVECTION] = self.flow.column_sums
        found = tuple(
            Operator(
                f"{part.term} {index}",
                matrix,
                symmetric=part.term != ADVECTION,
                shifted=part.memory is not None,
                annihilates=part.term == STIFFNESS,
                column_sums=sums.get(part.term),
            )
            for index, (part, matrix) in enumerate(zip(self.parts, matrices))
        )
        # The bound of Payne and Weinberger holds on convex domains. A reservoir slows a body down.
        lowest = np.pi**2 * self.diffusivity.least / self.space.grid.diameter**2
        stored = sum(matrices[i].sum() for i in self.places(RESERVOIR))
        stored, volume = summed(layout.comm, [stored, self.volumes.sum()])
        lowest /= 1 + stored / volume
        return OperatorFamily(layout, found, gram, connected_pieces(layout, gram), lowest)

    def _find_unresolved(self, equation: Equation, coefficients: dict[str, Coefficient]) -> None:
        """Find what the cells miss of coefficients that vary within them."""
        self.warnings = [*self.space.grid.flaws.warnings]
        self.missed_by_cell = np.zeros(self.space.grid.count)
        found = {
            key: c.unresolved(resists=c is self.diffusivity) for key, c in coefficients.items()
        }
        if self.flow:
            found["velocity"] = self.flow.velocity.unresolved()
        for key, (share, by_cell) in (
            *found.items(),
            *unresolved_laws(self.space, equation).items(),
        ):
            if np.any(by_cell):  # zeros that are never written take no memory
                self.missed_by_cell += by_cell
            if share > _MISSED_SHARE:
                self.warnings.append(
                    f"{key}: jumps or peaks inside cells, which miss about {share:.0%} of its "
                    "effect; give it by region on a mesh that follows the jumps, or refine the mesh"
                )
        #: the relative error from such coefficients, which no degree shows
        self.missed = float(summed(self.space.comm, self.missed_by_cell.sum()))
