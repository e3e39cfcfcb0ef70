"""The factorisations that the Krylov solver keeps."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._linear.interface import LinearSolver
from fracfem._linear.options import factorisations_that_fit
from fracfem._nodes.poles import distances
from fracfem._parallel import largest, summed
from fracfem._types import Array

_log = logging.getLogger("fracfem")

_MOST_KEPT = 8  # enough for ten decades of time
_ZONE_CONTRAST = 1e6  # of capacities; a vector that spans it loses about three digits


@dataclass(frozen=True, eq=False)
class Pole:
    theta: Array
    linear: LinearSolver  # set up for the matrix with this theta
    sizes: Array  # the |theta_i| with their floors
    reach: float  # the distance of the furthest node that it was chosen for
    zones: Array  # [zone, unknown]: masks of the parts whose capacities differ by many decades


class Pool:
    """Poles, the latest last."""

    def __init__(self, family: OperatorFamily, linear_solver: Callable[[], LinearSolver]) -> None:
        self._family, self._linear_solver = family, linear_solver
        self._spare = [first := linear_solver()]
        self.direct, self.setup_cost = first.direct, first.setup_cost
        self.poles: list[Pole] = []
        self.factorisations = 0

    def add(self, theta: Array, nodes: Array, keep: bool) -> Pole:
        """A pole for the nodes with the coefficients `nodes`. It may `keep` the latest one."""
        family, room = self._family, _MOST_KEPT
        if keep:
            room = min(room, factorisations_that_fit(family.layout, family.entries))
        if self.poles and (not keep or len(self.poles) >= room):
            # Its solver has analysed the pattern already.
            self._spare.append(self.poles.pop(0 if keep else -1).linear)
        if not self._spare:
            self._spare.append(self._linear_solver())
        _log.info("factorising for %d unknowns", family.layout.total)
        self._spare[-1].set_matrix(family.matrix(theta))  # if this fails, it stays spare
        self.factorisations += 1
        sizes = self._sizes(theta[None])[0]
        reach = distances(self._sizes(nodes), sizes).max()
        self.poles.append(Pole(theta, self._spare.pop(), sizes, reach, self._zones(theta)))
        return self.poles[-1]

    def has_zones(self) -> bool:
        """Whether any pole tells heavy regions from light ones, besides a reservoir's unknown."""
        sizes = [summed(self._family.layout.comm, pole.zones.sum(axis=1)) for pole in self.poles]
        return any(np.count_nonzero(own > 1) > 1 for own in sizes)

    def distances(self, theta: Array) -> Array:
        """[pole, node]."""
        sizes = self._sizes(theta)
        return np.array([distances(sizes, pole.sizes) for pole in self.poles])

    def _sizes(self, theta: Array) -> Array:
        return np.abs(theta) + self._family.floors(theta[0])

    def _zones(self, theta: Array) -> Array:
        family, comm = self._family, self._family.layout.comm
        levels = np.log(family.local_capacities(theta) + family.lowest_at(theta))
        least, greatest = -largest(comm, -levels), largest(comm, levels)
        count = int((greatest - least) / np.log(_ZONE_CONTRAST)) + 1
        zones = ((levels - least) // np.log(_ZONE_CONTRAST)) == np.arange(count)[:, None]
        return zones[summed(comm, zones.sum(axis=1)) > 0]

    def release(self) -> None:
        for linear in (*self._spare, *(pole.linear for pole in self.poles)):
            linear.close()
        self.poles = []
