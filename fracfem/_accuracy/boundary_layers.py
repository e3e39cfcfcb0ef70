"""Compares the cells on each side with its boundary layer, of width sqrt(n.K.n / (C m(1/t) + c)).

A flow that leaves at the speed w narrows it to about n.K.n / w, and one along the side to
sqrt(n.K.n / (|v| / the domain's size)). Under a symmetry, a layer is no wider than about the
radius, as at a well bore.
"""

import numpy as np

from fracfem._data.datum import Signal
from fracfem._driver.factors import Factors
from fracfem._driver.system import System
from fracfem._parallel import together
from fracfem._space.points import Points
from fracfem._types import Array

_SAME_TIME = 1e-12  # relative; an output at a switch comes before it
_RADII = 2  # log r and 1 / r are smooth over this many radii from a bore


class BoundaryLayers:
    """Arrays run over this rank's patches of facets on the sides that can have a layer."""

    def __init__(self, system: System, factors: Factors, times: Array) -> None:
        #: [time, operator]; a cell has that of its mass operator, times its capacity
        self.rates, self._later = _rates(system, factors, times), times > 0
        self._given = system, factors, times
        parts: list[Array] = [np.empty((8, 0))]
        with together(system.space.comm):
            for index in system.driven_sides():
                for p in system.sides[index].facets.blocks(0):
                    normal = (system.diffusivity.apply(p, p.normals) * p.normals).sum(axis=0)
                    # The reference cell is 1 high, so this is how far it reaches along the normal.
                    heights = 1 / np.linalg.norm((p.inverse * p.normals).sum(axis=1), axis=0)
                    reaction = system.reaction(p)[:, :, 0, 0].max(axis=1)
                    own = p.cells, heights.max(axis=1), normal.min(axis=1), reaction
                    capacity = system.capacity.scalar(p).max(axis=1)
                    more = capacity, _radial_widths(p), _flow_widths(system, p, normal)
                    parts.append(np.array([np.full(len(p.cells), index), *own, *more]))
        (
            sides,
            cells,
            self.heights,
            self._diffusivity,
            self._reaction,
            self._capacity,
            self._widest,
            self._in_flow,
        ) = np.hstack(parts)
        self.sides, self.cells = sides.astype(int), cells.astype(int)
        self._operators = system.memory_of_cell[self.cells]
        #: whether a Neumann or Robin condition drives the side
        self.natural = ~np.array([c.essential or c.sealed for c in system.conditions])[self.sides]

    @property
    def orders(self) -> Array:
        """[time, operator]: the alpha of the z^alpha that m is like then; NaN at t = 0."""
        with np.errstate(invalid="ignore"):
            return np.log2(_rates(*self._given, z=2) / self.rates)

    def widths(self, index: int) -> Array:
        """Of the layers at that time. At t = 0 there are none, and they count as infinite."""
        widths = self._diffusive_widths(index)
        return np.minimum(widths, self._in_flow) if self._later[index] else widths

    def _diffusive_widths(self, index: int) -> Array:
        if not self._later[index]:
            return np.full(len(self.cells), np.inf)
        decay = self._capacity * self.rates[index, self._operators] + self._reaction
        return np.minimum(np.sqrt(self._diffusivity / decay), self._widest)

    def thinness(self, index: int) -> Array:
        """The cells' heights over the layers' widths."""
        return self.heights / self.widths(index)

    def hidden(self, index: int) -> Array:
        """`thinness` where high cells hide a layer, and else 0. A flow's layer shows as wiggles."""
        return self.natural * self.heights / self._diffusive_widths(index)


def _radial_widths(points: Points) -> Array:
    """On facets that face the axis; infinite on the others."""
    widths = np.full(len(points.cells), np.inf)
    if points.grid.symmetry:
        facing = np.all(points.normals[0] < -1 / 2, axis=1)
        widths[facing] = _RADII * points.x[0].reshape(points.shape).max(axis=1)[facing]
    return widths


def _flow_widths(system: System, points: Points, diffusivity: Array) -> Array:
    """For the diffusivity along the normal; infinite without a flow."""
    if not system.flow:
        return np.full(len(points.cells), np.inf)
    velocity = system.flow.velocity
    leaving = np.maximum(velocity.outflow(points), 0) / diffusivity
    passing = np.sqrt(velocity.speed(points) / points.grid.diameter / diffusivity)
    with np.errstate(divide="ignore"):
        return 1 / np.maximum(leaving, passing).max(axis=1)


def _rates(system: System, factors: Factors, times: Array, z: float = 1) -> Array:
    """|m(z/age)| at each time, where the age is that of the youngest boundary layer; 0 at t = 0."""
    rates, later = np.zeros((len(times), len(system.parts))), times > 0
    with together(system.space.comm):
        signals = [term.time for condition in system.conditions for term in condition.data]
        switches = [f.switching_times(times.max()) for f in signals if isinstance(f, Signal)]
    if later.any():
        starts = np.unique(np.concatenate([[0.0], *switches]))
        ages = times[later] - starts[np.searchsorted(starts, times[later] * (1 - _SAME_TIME)) - 1]
        rates[later] = np.abs(factors.theta(system, z / ages + 0j)) / system.parts[0].factor
    return rates
