"""A memory as a sum of exponentials, so that marching in time needs no history.

For a passive memory, m(z) / z is a Stieltjes function, and so it is close to

    a + sum over j of w_j / (z + rate_j),

with rates that are evenly spaced in their logarithm. The derivative with that symbol is
D q = a q' + sum of w_j v_j, where v_j' + rate_j v_j = q'. Radau's method is applied to these.
"""

import math
from dataclasses import dataclass

import numpy as np

from fracfem._time.memory import Memory, is_classical
from fracfem._time.radau import Radau
from fracfem._types import Array

_SLOWEST, _FASTEST = 0.2, 5  # rates, times the lowest and the highest frequency
_SAMPLES_PER_RATE = 4
# A memory with poles of its own, such as a mobile-immobile one, needs denser rates near them.
_NEAR, _TRIES = 3.0, 6  # in the logarithm
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Exponentials:
    direct: float  # a
    weights: Array
    rates: Array
    error: float  # relative, in m(z)

    def __call__(self, z: Array) -> Array:
        return z * (self.direct + (self.weights / np.add.outer(z, self.rates)).sum(axis=-1))


def fit_exponentials(memory: Memory, shortest: float, last: float, accuracy: float) -> Exponentials:
    """By least squares on the line Re z = 1 / last, which determines the times up to `last`.

    A spacing d of the logarithms leaves an error of about exp(-pi^2 / d), as in the trapezoidal
    rule. The weights do not depend on a formula for the memory, so any passive one will do.
    """
    if is_classical(memory):
        return Exponentials(1.0, np.empty(0), np.empty(0), 0.0)
    accuracy, span = max(accuracy, _ROUNDING), last / shortest
    count = math.log(span * _FASTEST / _SLOWEST) * math.log(10 / accuracy) / math.pi**2
    logarithms = np.linspace(math.log(_SLOWEST), math.log(_FASTEST * span), round(count))
    fits = []
    for _ in range(_TRIES):
        fit, worst = _fit(memory, logarithms, last, span)
        fits.append(fit)
        if fit.error <= accuracy:
            break
        middles = (logarithms[1:] + logarithms[:-1]) / 2
        logarithms = np.union1d(logarithms, middles[np.abs(middles - np.log(worst)) < _NEAR])
    return min(fits, key=lambda fit: fit.error)


def _fit(memory: Memory, logarithms: Array, last: float, span: float) -> tuple[Exponentials, float]:
    """With those logarithms of the rates times `last`. Also give the worst |z| times `last`."""
    places = np.arange(0, len(logarithms) - 1, 1 / _SAMPLES_PER_RATE)
    y = np.exp(np.interp(places, np.arange(len(logarithms)), logarithms))
    z = 1 + 1j * np.r_[np.linspace(0, y[0], _SAMPLES_PER_RATE), y[y < span], span]
    rates, wanted = np.r_[0, np.exp(logarithms)], memory(z / last) / (z / last)
    columns = np.c_[np.ones(len(z)), 1 / np.add.outer(z, rates)] / wanted[:, None]
    sizes = np.abs(columns).max(axis=0)
    rows = np.r_[columns.real, columns.imag] / sizes
    w = np.linalg.lstsq(rows, np.repeat([1.0, 0.0], len(z)), _ROUNDING / 10)[0] / sizes
    errors = np.abs(columns @ w - 1)
    return Exponentials(w[0], w[1:] / last, rates / last, errors.max()), abs(z[errors.argmax()])


class Derivative:
    """D q at the stages of a step, for a vector q that was 0 until t = 0."""

    def __init__(self, memory: Exponentials, method: Radau, size: int) -> None:
        self.memory, self._method = memory, method
        self._states = np.zeros((len(memory.rates), size))  # the v_j

    def begin(self, h: float) -> None:
        """Prepare a step of that length. The stages of v_j are R_j (v_j + increments of q)."""
        memory, method = self.memory, self._method
        R = np.linalg.inv(np.eye(method.stages) + h * memory.rates[:, None, None] * method.A)
        self._local = memory.direct / h * method.inverse + np.tensordot(memory.weights, R, 1)
        self._past = (memory.weights * R.sum(axis=2).T) @ self._states
        self._last_rows = R[:, -1]

    def __call__(self, increments: Array) -> Array:
        """[stage, :], from those of q since the step's start."""
        return self._local @ increments + self._past

    def advance(self, increments: Array) -> None:
        self._states *= self._last_rows.sum(axis=1)[:, None]
        self._states += self._last_rows @ increments
