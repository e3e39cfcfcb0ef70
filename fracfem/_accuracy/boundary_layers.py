"""Compares the cells on each side with its boundary layer, of width sqrt(n.K.n / (m(1/t) + c))."""

import numpy as np

from fracfem._data.datum import Signal
from fracfem._driver.system import System
from fracfem._parallel import together
from fracfem._time.memory import Memory
from fracfem._types import Array

_SAME_TIME = 1e-12  # relative; an output at a switch comes before it


class BoundaryLayers:
    """Arrays run over this rank's patches of facets on the sides that can have a layer."""

    def __init__(self, system: System, memory: Memory, times: Array) -> None:
        self.rates = _rates(system, memory, times)
        parts: list[Array] = [np.empty((5, 0))]
        with together(system.space.comm):
            for index in system.driven_sides():
                for p in system.sides[index].facets.blocks(0):
                    normal = (system.diffusivity.apply(p, p.normals) * p.normals).sum(axis=0)
                    # The reference cell is 1 high, so this is how far it reaches along the normal.
                    heights = 1 / np.linalg.norm((p.inverse * p.normals).sum(axis=1), axis=0)
                    reaction = system.reaction(p)[:, :, 0, 0].max(axis=1)
                    own = p.cells, heights.max(axis=1), normal.min(axis=1), reaction
                    parts.append(np.array([np.full(len(p.cells), index), *own]))
        sides, cells, self.heights, self._diffusivity, self._reaction = np.hstack(parts)
        self.sides, self.cells = sides.astype(int), cells.astype(int)
        #: whether the side is a Neumann or Robin side
        self.natural = ~np.array([c.dirichlet for c in system.conditions])[self.sides]

    def widths(self, index: int) -> Array:
        """Of the layers at that time. At t = 0 there are none, and they count as infinite."""
        if self.rates[index] == 0:
            return np.full(len(self.cells), np.inf)
        return np.sqrt(self._diffusivity / (self.rates[index] + self._reaction))

    def thinness(self, index: int) -> Array:
        """The cells' heights over the layers' widths."""
        return self.heights / self.widths(index)


def _rates(system: System, memory: Memory, times: Array) -> Array:
    """|m(1/age)| at each time, where the age is that of the youngest boundary layer; 0 at t = 0."""
    rates, later = np.zeros(len(times)), times > 0
    with together(system.space.comm):
        factors = [term.time for condition in system.conditions for term in condition.data]
        switches = [f.switching_times(times.max()) for f in factors if isinstance(f, Signal)]
        starts = np.unique(np.concatenate([[0.0], *switches]))
        ages = times[later] - starts[np.searchsorted(starts, times[later] * (1 - _SAME_TIME)) - 1]
        rates[later] = np.abs(memory(1 / ages + 0j)) if later.any() else 0
    return rates
