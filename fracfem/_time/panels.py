"""Product integration along a polygonal path, in the manner of Filon.

On each straight panel the transform is replaced by its interpolant at Gauss's points, and that
is integrated against exp(zt) by a finer rule. So the nodes, which cost solves, follow only the
transform, and not the oscillation of exp(zt) at late times.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from fracfem._time.contour import Contour
from fracfem._types import Array

# The fine rule has 32 points on each piece. For a polynomial times exp(zt) it errs by 1e-13 if a
# piece is no longer than the first figure over the last time, or the second times its distance to
# the left of the apex.
_FINE_X, _FINE_W = legendre.leggauss(32)
_UNDAMPED, _DAMPED = 30, 3
# A long panel near the imaginary axis would need many pieces. The integrand is analytic, so the
# rule may go round by a point this far to the left, in lengths of the panel, where exp(zt) is
# damped. Further out the interpolant would amplify rounding.
_DETOUR, _MOST_STRAIGHT_PIECES = 0.12, 12


@cache
def _gauss(order: int) -> tuple[Array, Array]:
    """The points, and the matrix from the values there to Legendre coefficients."""
    x = legendre.leggauss(order)[0]
    return x, np.linalg.inv(legendre.legvander(x, order - 1))


@dataclass(frozen=True, eq=False)
class Panels:
    """The upper half of a path, with `order` nodes between each two `corners`."""

    corners: Array
    order: int
    last: float  # the latest time

    def __len__(self) -> int:
        return len(self.corners) - 1

    @cached_property
    def nodes(self) -> Array:
        fractions = (_gauss(self.order)[0] + 1) / 2
        return (self.corners[:-1, None] + np.outer(np.diff(self.corners), fractions)).ravel()

    @cached_property
    def _fine_rules(self) -> list[Contour]:
        return [_rule(self._route(a, b)) for a, b in zip(self.corners, self.corners[1:])]

    @cached_property
    def fine(self) -> Contour:
        """The rule for the inversion formula. `gathered` takes its weights to the `nodes`."""
        rules = self._fine_rules
        return Contour(*map(np.concatenate, zip(*((r.nodes, r.weights) for r in rules))))

    @cached_property
    def _interpolations(self) -> list[Array]:
        """For each panel, [fine node, node]."""
        ends = zip(self._fine_rules, self.corners, self.corners[1:])
        local = [(2 * rule.nodes - a - b) / (b - a) for rule, a, b in ends]
        return np.split(
            legendre.legvander(np.concatenate(local), self.order - 1) @ _gauss(self.order)[1],
            np.cumsum([len(x) for x in local])[:-1],
        )

    def gathered(self, weights: Array) -> Array:
        """From weights [row, fine node] to weights [row, node]."""
        matrices = self._interpolations
        parts = np.split(weights, np.cumsum([len(matrix) for matrix in matrices])[:-1], axis=1)
        return np.hstack([part @ matrix for part, matrix in zip(parts, matrices)])

    def _route(self, a: complex, b: complex) -> Array:
        """The ends of the fine rule's pieces from a to b."""
        straight = self._pieces(a, b)
        if len(straight) <= _MOST_STRAIGHT_PIECES + 1:
            return straight
        turn = (a + b) / 2 + 1j * _DETOUR * (b - a)
        return np.r_[self._pieces(a, turn, np.inf), self._pieces(b, turn, np.inf)[-2::-1]]

    def _pieces(self, a: complex, b: complex, most: float = _MOST_STRAIGHT_PIECES) -> Array:
        """Their ends along the line, but hardly more than `most`."""
        apex, length, ends = self.corners[0].real, abs(b - a), [0.0]
        while ends[-1] < 1 and len(ends) <= most + 1:
            damping = apex - (a + ends[-1] * (b - a)).real
            ends.append(ends[-1] + max(_UNDAMPED / self.last, _DAMPED * damping) / length)
        return a + np.minimum(ends, 1) * (b - a)

    def interpolation_errors(self, values: Array) -> Array:
        """[panel, load]: estimates for `values[node, load, :]`, from the last coefficients."""
        by_panel = values.reshape(len(self), self.order, -1)
        last = (_gauss(self.order)[1][-4:] @ by_panel).reshape(len(self), 2, 2, *values.shape[1:])
        # In pairs, as an even or an odd function lacks every other one.
        before, tail = np.linalg.norm(last, axis=4).max(axis=2).swapaxes(0, 1)
        return tail * np.minimum(1, tail / np.maximum(before, np.finfo(float).tiny)) ** 0.5

    def split(self, parts: Array) -> "Panels":
        """With each panel cut into so many equal parts."""
        places = np.concatenate([i + np.arange(n) / n for i, n in enumerate(parts)] + [[len(self)]])
        corners = np.interp(places, np.arange(len(self.corners)), self.corners)
        return Panels(corners, self.order, self.last)


def _rule(ends: Array) -> Contour:
    """For real data the lower half of the path gives the conjugate, so the factor is 1 / (pi i)."""
    halves = np.diff(ends)[:, None] / 2
    nodes = ends[:-1, None] + halves * (_FINE_X + 1)
    return Contour(nodes.ravel(), (halves * _FINE_W).ravel() / (np.pi * 1j))
