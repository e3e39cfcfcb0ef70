"""The inverse Laplace transform of one solve: its nodes, and the sum that gives each time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from fracfem._time.convolution import Convolution
from fracfem._time.memory import Memory
from fracfem._time.piecewise import Piecewise
from fracfem._time.transforms import Factor, Transform, choose_windows
from fracfem._types import Array

type History = Transform | Piecewise

_REPRESENTATIVE_TIMES = 40  # besides the windows' ends and one time in each octave
_WEIGHTS_AT_ONCE, _TIMES_AT_ONCE = 1e6, 1000  # so that a million times need little memory


def width(history: History) -> int:
    """How many load vectors the history is the time factor of."""
    return history.coefficients.shape[2] if isinstance(history, Piecewise) else 1


def representative(times: Array, ages: list[Array]) -> Array:
    """The indices of enough of the sorted times to stand for all of them."""
    picks = [
        np.arange(len(times))[:: max(1, len(times) // _REPRESENTATIVE_TIMES)],
    ]
    picks += [np.unique(np.floor(np.log2(scale)), return_index=True)[1] for scale in (times, *ages)]
    return np.union1d(np.concatenate(picks), len(times) - 1)


class Quadrature(ABC):
    """U(t) = Re sum over the nodes j and the loads k of weights[t, j, k] * x_k(z_j).

    x_k is the response to load k without its history q_k.
    """

    times: Array
    nodes: Array
    loads: int
    error = 0.0  # estimated, relative to the terms of the sum
    singular = False  # whether a pole is known to lie on the wrong side, which makes it all wrong
    _latest: tuple[Array, Array] | None = None  # a fit asks for the same times again

    @abstractmethod
    def _weights(self, times: Array) -> Array: ...

    @abstractmethod
    def importance(self) -> Array:
        """|weights| at enough of the times to stand for all of them."""

    def weights(self, times: Array) -> Array:
        """[time, node, load], for some of the times."""
        if self._latest is None or not np.array_equal(self._latest[0], times):
            self._latest = times, self._weights(times)
        return self._latest[1]

    def sum(self, responses: Array) -> tuple[Array, Array]:
        """The quadrature sum [time, :] of `responses[node, load, :]`.

        Also the sum of the terms' norms at each time, beside which errors must be seen.
        """
        flat = responses.reshape(len(self.nodes) * self.loads, responses.shape[2])
        norms = np.linalg.norm(flat, axis=1)
        real, imaginary = flat.real.copy(), flat.imag.copy()
        sums, sizes = [], []
        step = int(np.clip(_WEIGHTS_AT_ONCE // max(1, len(flat)), 1, _TIMES_AT_ONCE))
        for start in range(0, len(self.times), step):
            times = self.times[start : start + step]
            weights = self.weights(times).reshape(len(times), len(flat))
            # Re(weights @ flat), without computing the imaginary part.
            sums.append(weights.real.copy() @ real - weights.imag.copy() @ imaginary)
            sizes.append(np.abs(weights) @ norms)
        return np.concatenate(sums), np.concatenate(sizes)


class Inversion(Quadrature):
    """The sum on hyperbolas, for a symmetric operator.

    If the transform of q_k is known, the weight is the paper's, step / (2 pi i) exp(z_j t) z'_j,
    times q^_k(z_j). For data in time it comes from `Convolution`.

    The weights depend on neither the memory nor the `factors` of z that go with the loads, which
    serve only to test the contours. So an inversion with cheap nodes suits every memory.
    """

    def __init__(
        self,
        times: Array,
        histories: Sequence[History],
        factors: Sequence[Factor],
        memories: Sequence[Memory],
        *,
        accuracy: float,
        M: int | None = None,
        cheap_nodes: bool = True,
    ) -> None:
        self.times, self._histories = times, histories
        known = [(q, factor) for q, factor in zip(histories, factors) if isinstance(q, Transform)]
        self.windows = (
            choose_windows(times, known, memories, accuracy, M, cheap_nodes) if known else []
        )
        sampled = [q for q in histories if isinstance(q, Piecewise)]
        self._convolution = Convolution(sampled, times, accuracy) if sampled else None
        parts = [window.contour.nodes for window in self.windows]
        self._starts = np.cumsum([0, *map(len, parts)])
        self.nodes = np.concatenate([*parts, self._convolution.nodes if self._convolution else []])
        self._transformed = {q: q(self.nodes[: self._starts[-1]]) for q, _ in known}
        self.loads = sum(map(width, histories))
        self.error = max((window.error for window in self.windows), default=0.0)

    def _weights(self, times: Array) -> Array:
        weights = np.zeros((len(times), len(self.nodes), self.loads), complex)
        of_windows = np.zeros((len(times), self._starts[-1]), complex)
        for window, start, stop in zip(self.windows, self._starts, self._starts[1:]):
            inside = (times >= window.first) & (times <= window.last)
            of_windows[inside, start:stop] = window.contour.at(times[inside])
        load = sampled = 0
        for q in self._histories:
            if isinstance(q, Transform):
                weights[:, : self._starts[-1], load] = of_windows * self._transformed[q]
            elif self._convolution is not None:
                own = self._convolution.weights(sampled, times)
                weights[:, self._starts[-1] :, load : load + width(q)] = own
                sampled += 1
            load += width(q)
        return weights

    def importance(self) -> Array:
        ends = [np.searchsorted(self.times, [w.first, w.last]) for w in self.windows]
        ages = [self._convolution.ages] if self._convolution else []
        picks = np.unique(np.concatenate([representative(self.times, ages), *ends]))
        return np.abs(self.weights(self.times[picks]))
