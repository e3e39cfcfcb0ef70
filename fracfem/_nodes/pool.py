"""The factorisations that the Krylov solver keeps."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.right_hand_side import RightHandSides
from fracfem._linear.interface import LinearSolver
from fracfem._linear.options import factorisations_that_fit
from fracfem._nodes.basis import Basis
from fracfem._nodes.poles import distances
from fracfem._parallel import largest, summed
from fracfem._types import Array

_log = logging.getLogger("fracfem")

BLOCK = 6  # the most residuals in a step; a factorisation solves for several at little extra cost
_SOLVE_TOLERANCE = 1e-2  # only the direction of an update matters
# An error in an update costs further steps unless it is within what the request allows. So the
# solves can be the looser, the nearer the space is to convergence (Simoncini and Szyld, 2003).
_RELAXATION, _TIGHTEST, _LOOSEST = 10.0, 1e-9, 0.1
# Parts of an update that are smaller than this are the linear solver's error.
_DIRECT_NOISE, _ITERATIVE_NOISE = 1e-9, 1e-4
_SMALL_PROBLEM = 3e4  # unknowns; below, a factorisation is cheap beside the work in Python
_MOST_KEPT = 8  # enough for ten decades of time
_ZONE_CONTRAST = 1e6  # of capacities; a vector that spans it loses about three digits


@dataclass(frozen=True, eq=False)
class Pole:
    theta: Array
    linear: LinearSolver  # set up for the matrix with this theta
    sizes: Array  # the |theta_i| with their floors
    reach: float  # the distance of the furthest node that it was chosen for
    zones: Array  # [zone, unknown]: masks of the parts whose capacities differ by many decades

    def solve(self, residuals: Array, estimate: float = np.inf) -> Array:
        """An iteration goes on until it adds little to an error with that `estimate`."""
        tolerance = _SOLVE_TOLERANCE
        if self.linear.follows_tolerance:
            tolerance = float(np.clip(_RELAXATION / max(estimate, 1), _TIGHTEST, _LOOSEST))
        return self.linear.solve(residuals, tolerance)

    def grow(self, basis: Basis, updates: Array, noise: float = _DIRECT_NOISE) -> Array:
        """Add the real parts and then the imaginary ones, and give their coordinates.

        Zone by zone, or rounding in a region of high capacity would hide a low one's energy.
        """
        rows = np.r_[updates.real, updates.imag] if np.iscomplexobj(updates) else updates
        noise = noise if self.linear.direct else _ITERATIVE_NOISE
        parts = [basis.add(rows * zone, noise) for zone in self.zones]
        return np.sum(
            [np.pad(part, [(0, 0), (0, len(basis) - part.shape[1])]) for part in parts], 0
        )

    def seed(self, basis: Basis, loads: RightHandSides, max_vectors: int) -> None:
        """Start from the solutions at the pole itself, for the loads that are lifts.

        Such a load has a part for M and one for S. Only with these solutions in the space do its
        residuals point one way; without them it takes twice the steps.
        """
        lifts = loads.of_lifts(self.theta)
        if len(lifts) <= min(BLOCK, (max_vectors - len(basis)) // 2):
            for x in self.solve(lifts):
                self.grow(basis, x[None])


class Pool:
    """Poles, the latest last."""

    def __init__(self, family: OperatorFamily, linear_solver: Callable[[], LinearSolver]) -> None:
        self._family, self._linear_solver = family, linear_solver
        self._spare = [first := linear_solver()]
        self.complex_shifts, self.setup_cost = first.complex_shifts, first.setup_cost
        self.poles: list[Pole] = []
        self.factorisations = 0

    @property
    def setup_steps(self) -> float:
        """The cost of a new matrix in Krylov steps, where `setup_cost` is in plain solves."""
        return self.setup_cost * min(1.0, self._family.layout.total / _SMALL_PROBLEM)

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
        """Whether any pole has zones of far different capacity, besides a reservoir's unknown."""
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

    def forget(self) -> None:
        """Give up the poles, but keep their solvers' analysis of the pattern."""
        self._spare += [pole.linear for pole in self.poles]
        self.poles = []

    def release(self) -> None:
        for linear in (*self._spare, *(pole.linear for pole in self.poles)):
            linear.close()
        self.poles = []
