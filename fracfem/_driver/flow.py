"""What a velocity adds to a problem: its matrix, and the rates that bound the operator's range."""

import numpy as np
from scipy.sparse import csr_array

from fracfem._conditions import Condition
from fracfem._errors import InputError
from fracfem._parallel import largest, summed, together
from fracfem._space.assembly import Assembler
from fracfem._space.boundary import Side
from fracfem._space.coefficients import Coefficient
from fracfem._space.points import Points, in_cells
from fracfem._space.space import Space
from fracfem._space.velocity import Velocity
from fracfem._types import Array

_SURVEY_DEGREE = 2  # a few points in each cell; the rates need only be about right
_FASTEST = 1e150  # of the rates, whose squares must not overflow
_TANGENTIAL = 1e-12  # of the speed; a smaller v . n is rounding
_CROSSING = 1e-3  # and below this, the flow only follows a side that the cells approximate


class Flow:
    """The matrix of -<v u, grad chi> + the integral of (v . n) u chi over the open sides.

    Open sides are those whose condition is on K du/dn alone: all but Dirichlet and total flux.
    The first term's columns sum to 0, so mass is conserved whatever div v is.
    """

    def __init__(
        self,
        space: Space,
        velocity: Velocity,
        assembler: Assembler,
        sides: list[tuple[Side, Condition]],
        diffusivity: Coefficient,
        capacity: Coefficient,
    ) -> None:
        self.velocity, self._space, self._sides = velocity, space, sides
        #: the second term, by the index of the side
        self.outflow = {
            index: assembler.outflow(velocity, side)
            for index, (side, condition) in enumerate(sides)
            if condition.kind not in ("value", "total_flux")
        }
        self.matrix: csr_array = sum(self.outflow.values(), assembler.advection(velocity))
        self.matrix.sort_indices()
        #: exact, as the second term is symmetric
        self.column_sums = sum((R.sum(axis=1) for R in self.outflow.values()), np.zeros(space.size))
        #: the sides that the flow passes through, or runs against
        self.crossed = {index for index in range(len(sides)) if self._crosses(index)}
        #: each own cell's Peclet number |v| h / (2 p K), along the flow, and
        #: P = max of v . K^-1 v / C. The numerical range has Im^2 <= P Re if div v = 0.
        self.peclet, self.rate, stored = self._survey(diffusivity, capacity)
        if not self.rate < _FASTEST:
            raise InputError("velocity: is too large beside the diffusivity; check their units")
        #: about the fastest rate at which u can grow by itself
        self.growth = self._growth(diffusivity, capacity, stored)

    def _survey(
        self, diffusivity: Coefficient, capacity: Coefficient
    ) -> tuple[Array, float, float]:
        """The cells' Peclet numbers, P, and the integral of C."""
        space, grid = self._space, self._space.grid
        peclet = np.zeros(grid.count)
        rate = stored = 0.0
        with together(space.comm), np.errstate(over="ignore"):
            for p in in_cells(grid, np.arange(grid.count), _SURVEY_DEGREE):
                v, C = self.velocity(p), capacity.scalar(p)
                squares = _resistance(diffusivity, p, v)
                rate = max(rate, (squares / C).max())
                stored = stored + (C * p.weights).sum()
                # The cell's length along v is |v| over the speed in the reference cell.
                crossing = np.abs((p.inverse * v).sum(axis=1)).sum(axis=0)
                lengths = np.divide(squares, crossing, out=np.zeros(p.shape), where=crossing > 0)
                peclet[p.cells] = lengths.max(axis=1) / (2 * space.degree)
        return peclet, float(largest(space.comm, rate)), float(summed(space.comm, stored))

    def _growth(self, diffusivity: Coefficient, capacity: Coefficient, stored: float) -> float:
        """Only what flows in through an open side can add mass in proportion to u."""
        rate = inflow = 0.0
        with together(self._space.comm):
            for index in self.outflow:
                for p in self._sides[index][0].facets.blocks(self.velocity.degree):
                    entering = -self.velocity.outflow(p)
                    entering[entering <= _TANGENTIAL * self.velocity.speed(p)] = 0
                    across = (diffusivity.apply(p, p.normals) * p.normals).sum(axis=0)
                    rate = max(rate, (entering**2 / across / capacity.scalar(p)).max())
                    inflow += (entering * p.weights).sum()
        comm = self._space.comm
        return float(largest(comm, rate) + summed(comm, inflow) / stored)

    def _crosses(self, side: int) -> bool:
        found = False
        with together(self._space.comm), np.errstate(over="ignore"):
            for p in self._sides[side][0].facets.blocks(self.velocity.degree):
                normal = np.abs(self.velocity.outflow(p))
                found |= bool(np.any(normal > _CROSSING * self.velocity.speed(p)))
        return bool(summed(self._space.comm, int(found)))


def _resistance(diffusivity: Coefficient, points: Points, v: Array) -> Array:
    """v . K^-1 v."""
    K = diffusivity(points)
    if diffusivity.rows == 1:
        return (v**2).sum(axis=0) / K[:, :, 0, 0]
    columns = np.moveaxis(v, 0, 2)[..., None]
    return (columns * np.linalg.solve(K, columns)).sum(axis=(2, 3))
