"""A path of integration that keeps clear of an operator with advection, and of a wave's poles.

With P = max of v . K^-1 v / C, the numerical range of that operator lies in the parabola
Im^2 <= P Re. Where -m(z) is inside it, the solution grows along the flow by up to exp(Peclet / 2),
though no eigenvalue need be near. So the path rises from the real axis, and bends to the left only
as fast as the memory allows: like a parabola for m = z, and along a ray for m = z^alpha.

For alpha above 1, P is 0, and -m(z) meets the spectrum itself on the ray arg z = pi / alpha.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracfem._time.memory import Memory
from fracfem._types import Array

APEX = 2.0  # over the last time: exp(zt) amplifies errors by at most e^2
_FIRST, _RATIO = 1.3, 3  # the first corner in apexes, and each further one over the one before
# Angles are counted from the imaginary axis, which every passive memory allows.
_ANGLES = np.geomspace(1e-9, 1.3, 70)
_SHARE_OF_ANGLE = 0.6  # the rest is the margin, in which the transform is analytic
_WIDEST = np.pi / 4
_CORNERS_AT_ONCE = 12


@dataclass(frozen=True, eq=False)
class Transport:
    """What the inversion needs to know of the operator and the memories."""

    rate: float  # P
    growth: float  # m(z) at about the largest z at which there can be a pole on the positive axis
    memories: Sequence[Memory]

    def clear(self, offsets: Array, abscissa: float) -> Array:
        """Whether each z = abscissa + offset is outside the parabola through the abscissa."""
        clear = np.ones(offsets.shape, bool)
        for memory in self.memories:
            m = memory(abscissa + offsets.ravel()).reshape(offsets.shape)
            if abscissa:
                m = m - memory(np.array([abscissa + 0j]))
            clear &= m.imag >= np.sqrt(self.rate) * np.sqrt(np.maximum(-m.real, 0))
        return clear

    def _angles(self, radii: Array, abscissa: float) -> Array:
        """At each radius, a safe angle for it and for the path on either side of it."""
        around = np.outer(radii, [_RATIO**-0.5, _RATIO**0.5])
        clear = self.clear(around[..., None] * 1j * np.exp(1j * _ANGLES), abscissa).all(axis=1)
        widest = np.r_[0, _ANGLES][np.logical_and.accumulate(clear, axis=1).sum(axis=1)]
        return np.minimum(_SHARE_OF_ANGLE * widest, _WIDEST)

    def corners(self, abscissa: float, last: float, reach: float, depth: float) -> Array:
        """Those of a path for times up to `last`, out to |z| = `reach` and Re z = -`depth`.

        It passes to the right of the `abscissa`, which is 0 unless the solution grows.
        """
        apex, offsets = APEX / last, np.zeros(1, complex)
        while True:
            radii = (
                _FIRST * apex * float(_RATIO) ** (len(offsets) - 1 + np.arange(_CORNERS_AT_ONCE))
            )
            offsets = np.r_[offsets, radii * 1j * np.exp(1j * self._angles(radii, abscissa))]
            corners = abscissa + apex + offsets
            if (far := (np.abs(offsets) >= reach) & (corners.real <= -depth)).any():
                return corners[: far.argmax() + 1]

    def fastest_growth(self, start: float, limit: float) -> float:
        """About the z from `start` on at which every m(z) has passed `growth`, up to a limit."""
        z = start
        while z < limit and any(m(np.array([z + 0j])).real < self.growth for m in self.memories):
            z *= _RATIO
        return z
