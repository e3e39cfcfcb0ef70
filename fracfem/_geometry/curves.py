"""Segments and circles in the plane, whose points are complex numbers."""

import math
from dataclasses import dataclass

import numpy as np

from fracfem._types import Array


def as_complex(x: Array) -> Array:
    return x[..., 0] + 1j * x[..., 1]


def as_pairs(z: Array) -> Array:
    return np.stack([z.real, z.imag], axis=-1)


def cross(a: Array | complex, b: Array | complex) -> Array:
    return np.imag(np.conj(a) * b)


@dataclass(frozen=True)
class Circle:
    center: complex
    radius: float

    @property
    def box(self) -> Array:
        """The lowest and the highest corner of the bounding box."""
        return as_pairs(self.center + self.radius * np.array([-1 - 1j, 1 + 1j]))

    def distance(self, z: Array) -> Array:
        """Negative inside."""
        return np.abs(z - self.center) - self.radius


@dataclass(frozen=True)
class Curve:
    """A segment, or an anticlockwise arc of `circle`. Its parameter is 0 at `start`, 1 at `end`."""

    start: complex
    end: complex
    circle: Circle | None = None
    sweep: float = 0.0  # radians

    @property
    def length(self) -> float:
        return self.circle.radius * self.sweep if self.circle else abs(self.end - self.start)

    def at(self, s: Array | float) -> Array:
        if self.circle is None:
            return self.start + np.asarray(s) * (self.end - self.start)
        spoke = self.start - self.circle.center
        spoke *= self.circle.radius / abs(spoke)
        return self.circle.center + spoke * np.exp(1j * self.sweep * np.asarray(s))

    def tangent(self, s: float) -> complex:
        along = 1j * (self.at(s) - self.circle.center) if self.circle else self.end - self.start
        return complex(along) / abs(complex(along))

    def nearest(self, z: Array) -> tuple[Array, Array]:
        """The parameters of the curve's points nearest to z, and their distances."""
        if self.circle is None:
            s = ((z - self.start) / (self.end - self.start)).real
        else:
            middle = complex(self.at(0.5) - self.circle.center)
            s = 0.5 + np.angle((z - self.circle.center) * middle.conjugate()) / self.sweep
        s = np.clip(s, 0, 1)
        return s, np.abs(self.at(s) - z)


def whole_circle(circle: Circle) -> Curve:
    start = circle.center + circle.radius
    return Curve(start, start, circle, 2 * math.pi)


def meetings(first: Curve, second: Curve, tolerance: float) -> list[complex]:
    """Where two curves cross or touch. Those that run together meet at their ends, not here."""
    if first.circle and second.circle:
        found = _circle_and_circle(first.circle, second.circle, tolerance)
    elif circle := first.circle or second.circle:
        found = _line_and_circle(second if first.circle else first, circle, tolerance)
    else:
        found = _line_and_line(first, second, tolerance)
    return [
        z for z in found if all(c.nearest(np.array(z))[1] <= tolerance for c in (first, second))
    ]


def _line_and_line(first: Curve, second: Curve, tolerance: float) -> list[complex]:
    for one, other in ((first, second), (second, first)):
        if one.nearest(np.array([other.start, other.end]))[1].min() <= tolerance:
            return []
    before, after = (cross(second.tangent(0), z - second.start) for z in (first.start, first.end))
    return [complex(first.at(before / (before - after)))] if before * after < 0 else []


def _line_and_circle(line: Curve, circle: Circle, tolerance: float) -> list[complex]:
    along = line.tangent(0)
    foot = line.start + along * ((circle.center - line.start) / along).real
    offset = abs(foot - circle.center)
    if offset >= circle.radius - tolerance:
        return [foot]
    half_chord = math.sqrt((circle.radius - offset) * (circle.radius + offset))
    return [foot - half_chord * along, foot + half_chord * along]


def _circle_and_circle(first: Circle, second: Circle, tolerance: float) -> list[complex]:
    apart = abs(second.center - first.center)
    if apart <= tolerance:
        return []
    toward, r, other = (second.center - first.center) / apart, first.radius, second.radius
    along = (apart**2 + (r - other) * (r + other)) / (2 * apart)
    if not abs(r - other) + tolerance < apart < r + other - tolerance:
        return [first.center + math.copysign(r, along) * toward]
    across = math.sqrt(max(0, (r - along) * (r + along)))
    return [first.center + complex(along, sign * across) * toward for sign in (-1, 1)]
