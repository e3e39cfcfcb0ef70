"""The weighted residuals of a fit, as a function of the parameters' values."""

import numpy as np

from fracfem._errors import InputError, SolverError
from fracfem._fit.forward import Forward
from fracfem._fit.measurements import Measurements
from fracfem._fit.nonlinear import NonlinearForward
from fracfem._types import Array

INVALID = 1e50  # the residual where the model is not valid, so that the optimiser steps back
_LEAST_NOISE = 1e-6  # of the data's spread, so that an exact column does not get all the weight
_LEAST_SPREAD = 1e-9  # of the data's size; constant data have this spread


class Misfit:
    """Residuals are vectors over the measurements that are `used`, times their `weights`."""

    def __init__(self, forward: Forward | NonlinearForward, data: Measurements) -> None:
        self._forward, self._data = forward, data
        self.used = data.weights > 0
        self.weights = data.weights
        # A background says nothing of the parameters, so the data count by their spread.
        values = np.where(self.used, data.values, 0)
        means = values.sum(axis=0) / np.maximum(self.used.sum(axis=0), 1)
        varies = np.ptp(np.where(self.used, values, means), axis=0) > 0
        self._spread = np.abs(values - np.where(varies, means, 0)) + _LEAST_SPREAD * np.abs(values)
        # Columns may be in different units; until their noise is known, their spread stands for it.
        self._rescale(self._spread, each=not data.scaled)

    def at(self, values: dict[str, float], frozen: bool = True) -> Array:
        """All are `INVALID` if the model cannot be solved with these values."""
        try:
            residuals = self.of_predictions(self._forward.predict(values, frozen))
        except (InputError, SolverError):  # such as a negative coefficient, or an overflow
            return np.full(np.count_nonzero(self.used), INVALID)
        return np.clip(residuals, -INVALID, INVALID)

    def of_predictions(self, predicted: Array) -> Array:
        with np.errstate(all="ignore"):
            misfit = (predicted - self._data.values) * self.weights
        if len(wrong := np.argwhere(self.used & ~np.isfinite(misfit))):
            t, name = self._data.times[wrong[0, 0]], self._data.names[wrong[0, 1]]
            if t == 0 and name.startswith("flux:"):
                raise InputError(
                    "data: a flux is measured at t = 0, where it is infinite; remove it"
                )
            raise InputError(
                f"data: the model's {name} is not a finite number at t = {t:.6g}; remove that "
                "measurement, or start from other values"
            )
        return misfit[self.used]

    def weigh_by(self, residuals: Array) -> float:
        """Take these unweighted residuals as the noise. Give how much that lowers the AIC."""
        noise, before = np.zeros(self.used.shape), self.weights[self.used]
        noise[self.used] = np.abs(residuals) + _LEAST_NOISE * self._spread[self.used]
        self._rescale(noise, each=True)
        variances = (before / self.weights[self.used]) ** 2
        return float(np.log(variances.mean() / variances).sum())

    def _rescale(self, sizes: Array, each: bool) -> None:
        """Divide the weights by the columns' weighted `sizes`, and give the data a spread of 1."""

        def rms(of: Array) -> Array:
            return np.sqrt(((of * self.weights) ** 2).sum(0) / np.maximum(self.used.sum(0), 1))

        if each:
            self.weights = self.weights / np.where(rms(sizes) > 0, rms(sizes), 1)
        self.weights = self.weights / (rms(self._spread).max() or 1)
