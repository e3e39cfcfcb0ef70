"""Compresses a vector that varies in time into a few fixed vectors with scalar time factors.

The vectors come from Gram-Schmidt with pivoting and reorthogonalisation on samples in time, and
the factors from a piecewise polynomial fit of the samples' coordinates.
"""

import math
from collections.abc import Callable

import numpy as np

from fracfem._time.piecewise import TERMS, TINY, Piecewise, approximate, widened
from fracfem._types import Array

# Limits on the work for data that do not compress, such as a moving jump. What they leave out is
# part of the error that `compress` gives.
_MAX_VECTORS = 160
_MAX_PANELS, _MAX_PANELS_PER_BREAK = 1000, 4
_BASIS_SAFETY = 10  # the basis is this much more accurate, or the fit would chase its error
_BATCH = TERMS + 2  # the samples of one panel, which are held at once
_FLOOR = 1e-8  # samples this much smaller than the largest need only absolute accuracy


def compress(
    sample: Callable[[Array], Array],
    total: Callable[[Array], Array],
    breaks: Array,
    outputs: Array,
    tolerance: float,
) -> tuple[Array, Piecewise, float]:
    """Vectors v and factors q with sample(t) = q(t) @ v, and the relative error of that.

    The vectors may be spread over processes; `total` adds an array over all of them.
    """
    basis = _Basis(total, tolerance / _BASIS_SAFETY)

    def coordinates(times: Array) -> Array:
        batches = np.array_split(times, math.ceil(len(times) / _BATCH))
        parts = [basis.absorb(sample(batch), batch / outputs[-1]) for batch in batches]
        return np.concatenate([widened(part, parts[-1].shape[1]) for part in parts])

    max_panels = _MAX_PANELS_PER_BREAK * len(breaks) + _MAX_PANELS
    fit = approximate(coordinates, breaks, outputs, tolerance, max_panels, _FLOOR)
    return basis.vectors, fit, max(fit.error, basis.truncation_error)


class _Basis:
    """Orthonormal rows that grow to hold each sample."""

    def __init__(self, total: Callable[[Array], Array], tolerance: float) -> None:
        self._total, self._tolerance = total, tolerance
        self._largest = 0.0
        self.vectors = np.empty((0, 0))
        self.truncation_error = 0.0  # the largest residual left once the basis was full

    def _norms(self, rows: Array) -> Array:
        return np.sqrt(self._total(np.einsum("ij,ij->i", rows, rows)))

    def _orthogonalised(self, rows: Array) -> Array:
        """One step of classical Gram-Schmidt: r - (r V^T) V for each row r."""
        return rows - self._total(rows @ self.vectors.T) @ self.vectors

    def absorb(self, samples: Array, relative_times: Array) -> Array:
        """Extend the basis until it holds the samples, and give their coordinates.

        `relative_times`, which are t / T, discount the large samples near a singular t = 0.
        """
        if not len(self.vectors):
            self.vectors = np.empty((0, samples.shape[1]))
        # Scaled by a common size first, so that squares of huge samples do not overflow.
        peak = self._total(np.abs(samples).sum(axis=1)) + TINY
        norms = peak * self._norms(samples / peak[:, None])
        self._largest = max(self._largest, (norms * relative_times).max())
        scales = np.maximum(norms, _FLOOR * self._largest + TINY)
        residuals = self._orthogonalised(samples / scales[:, None])
        while (sizes := self._norms(residuals)).max() > self._tolerance:
            if len(self.vectors) >= _MAX_VECTORS:
                self.truncation_error = max(self.truncation_error, sizes.max())
                break
            pivot = np.argmax(sizes)
            # A second pass restores the orthogonality that cancellation took from the first.
            new = self._orthogonalised(residuals[[pivot]] / sizes[pivot])
            new /= self._norms(new)
            self.vectors = np.vstack([self.vectors, new])
            residuals -= self._total(residuals @ new.T) @ new
        return self._total(samples @ self.vectors.T)
