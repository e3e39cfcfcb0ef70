"""The inverse Laplace transform for an operator with advection, checked against its solutions.

The path comes from the numerical range (see `parabola`), and the sum from `panels`. Once the
solutions at the nodes are known, two things are tested:

- Their interpolation on each panel. A panel whose error matters is split.
- That they have no pole to the right of the path. By Cauchy's theorem their integral against
  f(z) = (s / (z + s))^k then vanishes, for each s > 0. A pole there is a solution that grows, and
  the path is moved past it.
"""

import math
import operator
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracfem._time import contour
from fracfem._time.convolution import TAIL, Convolution, reach_of
from fracfem._time.inversion import History, Quadrature, representative, width
from fracfem._time.panels import Panels
from fracfem._time.parabola import APEX, Transport
from fracfem._time.piecewise import Piecewise
from fracfem._time.transforms import Transform, check_transforms
from fracfem._types import Array

_WINDOW = 1e3  # the last time over the first; errors are relative to the terms at the last
_GAIN_PER_NODE = 1.15  # in the logarithm of the error, on an unsplit panel, for a branch point at 0
_ORDERS = 8, 24
_ROUGH_PANEL = 1e-3  # a panel whose relative error is larger is cut in three, and others in two
_MOST_NODES = 12_000  # in a window; Peclet 1e6 needs about as many
# An error below the first number, which so many rounds of splitting do not halve, is rounding.
_STALLS = (1e-8, 1), (1e-5, 2)

# Cauchy's test. The filters' scales s run from the apex up to this many times 1 / (first time) and
# the fastest growth. At so many times s, a filter has fallen below 1e-8.
_POWER, _SCALE_RATIO, _TOP_SCALE, _FILTER_REACH = 10, 4, 3, 8
_FARTHEST_POLE = 1e12  # times 1 / (first time); only a tiny alpha lets the bound go further
_RESIDUE, _NOISE_MARGIN = 1e-6, 100  # of the terms, and times the accuracy: more is a residue
_MOST_GROWTH, _MOST_MOVES = 200, 8  # the exponent of the growth that is followed, and the tries


def _top_scale(transport: Transport, first: float) -> float:
    return _TOP_SCALE * transport.fastest_growth(1 / first, _FARTHEST_POLE / first)


@dataclass(frozen=True)
class Review:
    """What the solutions say of one window's nodes."""

    error: float  # of the interpolation, relative to the terms of the sum
    parts: Array  # into how many each panel should be cut
    pole: float | None  # about where, if there is one to the right of the path


@dataclass(frozen=True, eq=False)
class _Window:
    """The times of one path, and its weights."""

    times: Array
    histories: Sequence[History]
    accuracy: float
    panels: Panels
    scales: Array  # of the filters
    abscissa: float = 0.0
    moves: int = 0
    errors: tuple[float, ...] = ()  # of the coarser panels before these

    @staticmethod
    def of(
        times: Array,
        histories: Sequence[History],
        accuracy: float,
        transport: Transport,
        abscissa: float = 0.0,
    ) -> "_Window":
        first, last = times[0], times[-1]
        top = _top_scale(transport, first)
        count = 1 + math.ceil(math.log(top * last / APEX) / math.log(_SCALE_RATIO))
        reach, youngest = 0.0, first
        if sampled := [q for q in histories if isinstance(q, Piecewise)]:
            reach, youngest = reach_of(sampled, times, accuracy)
        corners = transport.corners(
            abscissa, last, max(reach, _FILTER_REACH * top), TAIL / youngest
        )
        order = int(np.clip(math.ceil(-math.log(accuracy) / _GAIN_PER_NODE), *_ORDERS))
        scales = np.geomspace(APEX / last, top, count)
        return _Window(times, histories, accuracy, Panels(corners, order, last), scales, abscissa)

    @cached_property
    def _convolution(self) -> Convolution:
        sampled = [q for q in self.histories if isinstance(q, Piecewise)]
        return Convolution(sampled, self.times, self.accuracy, self.panels.fine)

    def weights(self, times: Array) -> Array:
        """[time, node, load]."""
        fine, parts, sampled = self.panels.fine, [], 0
        plain = fine.at(times) if any(isinstance(q, Transform) for q in self.histories) else 0
        for q in self.histories:
            if isinstance(q, Transform):
                parts.append(self.panels.gathered(plain * q(fine.nodes)))
            else:
                own = self._convolution.weights(sampled, times)
                parts += [self.panels.gathered(own[:, :, k]) for k in range(own.shape[2])]
                sampled += 1
        return np.stack(parts, axis=2)

    def _filters_of(self, power: int) -> Array:
        """The weights [scale, node] of Cauchy's test."""
        fine, scales = self.panels.fine, self.scales[:, None]
        filters = (scales / (fine.nodes - self.abscissa + scales)) ** power
        return self.panels.gathered(fine.weights * filters)

    @cached_property
    def sums(self) -> Array:
        """The weights at enough of the times to stand for all of them."""
        sampled = any(isinstance(q, Piecewise) for q in self.histories)
        ages = [self._convolution.ages] if sampled else []
        return self.weights(self.times[representative(self.times, ages)])

    @cached_property
    def zeros(self) -> Array:
        """[load and scale, node, load]. Each load is tested alone, as a weak one may grow most."""
        loads, filters = np.eye(self.sums.shape[2]), self._filters_of(_POWER)
        return np.concatenate([filters[:, :, None] * load for load in loads])

    @cached_property
    def importance(self) -> Array:
        return np.abs(np.r_[self.sums, self.zeros])

    def review(self, x: Array, accuracy: float) -> Review:
        """For the solutions `x[node, load, :]`, which are only so accurate."""
        panels, norms = self.panels, np.linalg.norm(x, axis=2)
        sizes = self.importance.reshape(-1, len(panels), panels.order, x.shape[1]).sum(axis=2)
        terms = np.einsum("rnk,nk->r", self.importance, norms) + np.finfo(float).tiny
        misfits = panels.interpolation_errors(x)
        errors = np.einsum("rpk,pk->rp", sizes, misfits) / terms[:, None]
        error = float(errors.sum(axis=1).max())

        parts = np.ones(len(panels), int)
        stalled = any(
            len(self.errors) >= rounds and level > error > self.errors[-rounds] / 2
            for level, rounds in _STALLS
        )
        if error > self.accuracy and not stalled:
            largest = norms.reshape(len(panels), panels.order, -1).max(axis=1)
            rough = (misfits > _ROUGH_PANEL * largest).any(axis=1)
            failing = errors.max(axis=0) > self.accuracy / len(panels)
            parts[failing] = np.where(rough, 3, 2)[failing]
        if parts.sum() * panels.order > _MOST_NODES:
            parts[:] = 1
        allowed = max(_RESIDUE, _NOISE_MARGIN * max(accuracy, error)) * terms[len(self.sums) :]
        return Review(error, parts, None if parts.max() > 1 else self._pole(x, allowed))

    def _pole(self, x: Array, allowed: Array) -> float | None:
        """A pole at p adds its residue times f(p), so the ratio for two powers tells p."""

        def integrals(power: int) -> Array:
            return np.linalg.norm((self._filters_of(power) @ x.swapaxes(0, 1)).real, axis=2).ravel()

        if np.all((first := integrals(_POWER)) <= allowed):
            return None
        clearest = np.argmax(first / allowed)
        ratio = first[clearest] / integrals(_POWER + 1)[clearest]
        return self.abscissa + self.scales[clearest % len(self.scales)] * (ratio - 1)

    def suits(self, transport: Transport) -> bool:
        """Whether the path is safe for it, and the filters reach its fastest growth."""
        corners = self.panels.corners
        safe = not self.abscissa and transport.clear(corners[1:] - corners[0], 0).all()
        return bool(safe and self.scales[-1] >= _top_scale(transport, self.times[0]) / _TOP_SCALE)

    def improved(self, review: Review, transport: Transport, may_move: bool) -> "_Window":
        """The same window if nothing more can or need be done."""
        if review.parts.max() > 1:
            errors = (*self.errors, review.error)
            return replace(self, panels=self.panels.split(review.parts), errors=errors)
        if review.pole is None or not (may_move and transport.growth) or self.moves == _MOST_MOVES:
            return self
        abscissa = max(review.pole, self.panels.corners[0].real)
        if abscissa * self.times[-1] > _MOST_GROWTH:
            return self
        moved = _Window.of(self.times, self.histories, self.accuracy, transport, abscissa)
        return replace(moved, moves=self.moves + 1)


class AdaptiveInversion(Quadrature):
    """`error` and `singular` are those of the latest `improved`."""

    reviewed = False

    def __init__(
        self, times: Array, histories: Sequence[History], transport: Transport, accuracy: float
    ) -> None:
        check_transforms([q for q in histories if isinstance(q, Transform)], times)
        self.times = times
        self.transport = transport
        self.loads = sum(map(width, histories))
        self._take(
            [
                _Window.of(times[(times >= a) & (times <= b)], histories, accuracy, transport)
                for a, b in contour.windows(times, _WINDOW)
            ]
        )

    def _take(self, windows: list[_Window]) -> None:
        self._windows, self._latest = windows, None
        self.nodes = np.concatenate([window.panels.nodes for window in windows])
        ends = np.cumsum([0, *(len(window.panels.nodes) for window in windows)])
        self._places = list(map(slice, ends, ends[1:]))

    def _weights(self, times: Array) -> Array:
        weights = np.zeros((len(times), len(self.nodes), self.loads), complex)
        for window, place in zip(self._windows, self._places):
            if (inside := (times >= window.times[0]) & (times <= window.times[-1])).any():
                weights[inside, place] = window.weights(times[inside])
        return weights

    def _joined(self, parts: list[Array]) -> Array:
        """The rows of all windows, on all nodes."""
        pads = [[(0, 0), (at.start, len(self.nodes) - at.stop), (0, 0)] for at in self._places]
        return np.concatenate(list(map(np.pad, parts, pads)))

    def importance(self) -> Array:
        return self._joined([window.importance for window in self._windows])

    def sums(self) -> Array:
        """The `weights` of some times, whose sizes are in `importance`."""
        return self._joined([window.sums for window in self._windows])

    def zeros(self) -> Array:
        """Likewise those of Cauchy's test."""
        return self._joined([window.zeros for window in self._windows])

    def suits(self, transport: Transport) -> bool:
        """Whether the paths will do for other coefficients, as in a fit, without much waste."""
        if transport.rate < self.transport.rate / 2 or transport.growth > 2 * self.transport.growth:
            return False
        return all(window.suits(transport) for window in self._windows)

    @property
    def follows_growth(self) -> bool:
        return any(window.abscissa for window in self._windows)

    def review(self, x: Array, accuracy: float) -> list[Review]:
        return [w.review(x[place], accuracy) for w, place in zip(self._windows, self._places)]

    def improved(self, reviews: list[Review], may_move: bool) -> "AdaptiveInversion | None":
        """With better nodes, or None if these are final. It notes the verdict on these."""
        self.reviewed = True
        self.error = max(review.error for review in reviews)
        self.singular = any(review.pole is not None for review in reviews)
        windows = [w.improved(r, self.transport, may_move) for w, r in zip(self._windows, reviews)]
        if all(map(operator.is_, windows, self._windows)):
            return None
        better = copy(self)
        better._take(windows)
        return better
