"""What multigrid and a factorisation are expected to cost, in V-cycles on the finest level.

The figures are fitted to runs of degrees 1 to 5, with real and complex scalars, and hold within a
factor of about 1.5. They ignore the number of ranks, so that the choice does not depend on it.
"""

import math
from dataclasses import dataclass

from fracfem._algebra.layout import Layout

# By dimension. A factorisation costs this times the unknowns to this power, at a low degree.
_FACTORISATION = {2: (1.5, 0.3), 3: (0.4, 2 / 3)}
_GAIN_OF_DEGREE = 1.25  # in 3D, that cost falls by this power of the degree
_SOLVES_PER_FACTORISATION = {2: 18, 3: 40}
_SMALLEST = {2: 1e5, 3: 1e4}  # unknowns; below, the work in Python outweighs any gain

_SETUP = 12  # of the interpolation and the coarse matrices
# A solve, with the further steps that its inexactness causes: this, and so much for each digit of
# the accuracy. The solves of a Krylov space average half of those digits.
_PER_SOLVE, _PER_DIGIT = 2, 0.45


def as_single_solves(loads: int) -> float:
    """A factorisation serves several loads at once for less than singly."""
    return loads**0.5


@dataclass(frozen=True)
class Costs:
    """On a layout that has levels."""

    layout: Layout

    @property
    def large(self) -> bool:
        """Whether multigrid is worth a thought. The other figures are for such layouts."""
        return self.layout.total >= _SMALLEST.get(self.layout.dimension, math.inf)

    @property
    def _slowness(self) -> float:
        """Point smoothers lose about this factor at a high degree."""
        return max(1, self._degree / 2)

    @property
    def _degree(self) -> int:
        assert self.layout.levels is not None
        return self.layout.levels.degree

    @property
    def factorisation(self) -> float:
        """Its dense blocks suit a high degree, whose cycles are dear."""
        factor, power = _FACTORISATION[self.layout.dimension]
        gain = self._slowness if self.layout.dimension == 2 else self._degree**_GAIN_OF_DEGREE
        return factor * self.layout.total**power / gain

    def factorised(self, steps: float, loads: int = 1) -> float:
        """A factorisation and its solves."""
        solve = self.factorisation / _SOLVES_PER_FACTORISATION[self.layout.dimension]
        return self.factorisation + steps * as_single_solves(loads) * solve

    def favour_multigrid(self, steps: float, loads: int, digits: float) -> bool:
        """For so many steps with one matrix, toward a result with so many digits."""
        assert self.layout.levels is not None
        coarsest = (self._degree * 2**self.layout.levels.halvings) ** -self.layout.dimension
        multigrid = _SETUP + steps * loads * (_PER_SOLVE + _PER_DIGIT * digits) * self._slowness
        return multigrid < (1 - coarsest) * self.factorised(steps, loads)
