"""Decides from the estimates of successive steps whether a Krylov iteration should go on."""

import math
from dataclasses import dataclass

from fracfem._errors import SolverError

# The iteration has stagnated if the best estimate of its latest steps is not below this share
# of the best before them. Those are enough steps to get over the plateaus that converging
# iterations have: some for each round of the loads, and some more.
_PROGRESS, _ROUNDS, _EXTRA_STEPS = 0.7, 4, 8


class NotConverged(SolverError):
    """The Krylov solver cannot meet the request, though a solve at each node may."""


@dataclass(frozen=True)
class Outcome:
    converged: bool  # to the accuracy, or as far as rounding allows
    vectors: int
    error: float
    at_rounding: bool = False  # whether it was rounding that stopped it

    def require(self) -> None:
        if not self.converged:
            raise NotConverged(
                f"the Krylov space stopped at {self.vectors} vectors with an estimated error of "
                f"{self.error:.0e}"
            )


class Monitor:
    """Estimates are in units of the allowed error. Each load has its turn in `period` steps."""

    def __init__(self, period: int) -> None:
        self._period = period
        self._estimates: list[float] = []

    def record(self, estimate: float) -> None:
        self._estimates.append(estimate)

    def best(self) -> float:
        """A larger space is no worse, so the lowest estimate stands."""
        return min(self._estimates)

    def stagnated(self) -> bool:
        window = _ROUNDS * self._period + _EXTRA_STEPS
        earlier, latest = self._estimates[:-window], self._estimates[-window:]
        return bool(earlier) and min(latest) > _PROGRESS * min(earlier)

    def needs_more_than(self, steps: float) -> bool:
        """Whether, at the rate of the latest period, convergence is more than `steps` away."""
        if len(self._estimates) <= self._period or math.isinf(steps):
            return False
        latest = self._estimates[-1]
        rate = math.log(max(self._estimates[-1 - self._period :]) / latest) / self._period
        return math.log(latest) > rate * steps
