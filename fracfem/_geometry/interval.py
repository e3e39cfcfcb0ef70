"""The interval, for slabs and, with a symmetry, for cylinders and spheres."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fracfem import _checks
from fracfem._errors import InputError
from fracfem._geometry.cells import EXTERIOR, Cells
from fracfem._geometry.lengths import LARGEST, SMALLEST, SMALLEST_H, cells_along
from fracfem._geometry.symmetry import check_radii, checked_symmetry
from fracfem._types import Array, Numbers

_SAME_POINT = 1e-14  # of a coordinate, as when two regions' ends are computed in different ways
_THINNEST = 1e-10  # of a coordinate; a thinner part keeps under six digits of its width


@dataclass(frozen=True, eq=False)
class Interval:
    """Its parts lie between the `breaks`, and each belongs to a region or to none."""

    breaks: Array
    owners: tuple[str | None, ...]
    symmetry: str | None
    sides = ("left", "right")

    @property
    def width(self) -> float:
        return float(self.breaks[-1] - self.breaks[0])

    @property
    def region_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(owner or "default" for owner in self.owners))

    @property
    def axis_sides(self) -> tuple[str, ...]:
        return ("left",) if self.symmetry and self.breaks[0] == 0 else ()


def interval(
    min: float,
    max: float,
    *,
    regions: Mapping[str, Numbers] | None = None,
    symmetry: str | None = None,
) -> Interval:
    """The interval min < x < max.

    Args:
        min: The left end.
        max: The right end.
        regions: Named parts [a, b]. Where they overlap, the first holds; the rest is `default`.
        symmetry: "cylindrical" for a cylinder of unit length, or "spherical"; x is the radius.

    Returns:
        A domain with the sides `left` and `right`. A side at the radius 0 needs no condition.

    Example:
        >>> ball = ff.interval(0, 1, regions={"coat": [0.9, 1]}, symmetry="spherical")
        >>> problem = ff.Problem(ball, alpha=1, initial=3, boundary={"right": ff.Neumann(0)})
        >>> (ff.solve(problem, [1]).total / np.pi).round(6)
        array([4.])
    """
    low, high = _checks.number("min", min), _checks.number("max", max)
    if high <= low:
        raise InputError("max: must be above min")
    if not SMALLEST < high - low < LARGEST:
        raise InputError(
            f"max: the size {high - low:g} is past the limits 1e-30 and 1e30; change units"
        )
    if symmetry := checked_symmetry(symmetry, 1):
        check_radii(low, 0)
    spans = {
        name: _span(name, ends) for name, ends in _checks.mapping("regions", regions or {}).items()
    }
    breaks = _breaks(np.array([low, high]), np.ravel(list(spans.values())))
    if np.any(np.diff(breaks) < _THINNEST * np.abs(breaks[1:])):
        key = "regions" if len(breaks) > 2 else "max"
        raise InputError(f"{key}: a part is too thin for its distance from 0; move it nearer")
    owners = tuple(
        next((name for name, (a, b) in spans.items() if a < middle < b), None)
        for middle in (breaks[1:] + breaks[:-1]) / 2
    )
    for name in spans:
        if name not in owners:
            raise InputError(
                f"regions.{name}: is empty, as it lies outside the domain or earlier regions "
                "cover it; move or remove it"
            )
    return Interval(breaks, owners, symmetry)


def _span(name: object, ends: object) -> Array:
    if not isinstance(name, str) or name.strip().casefold() in ("", "default"):
        raise InputError(f"regions: {_checks.shown(name)} cannot name a region; rename it")
    span = _checks.numbers(f"regions.{name}", ends, [2])
    if span[1] <= span[0]:
        raise InputError(f"regions.{name}: must be [a, b] with a below b")
    return span


def _breaks(known: Array, others: Array) -> Array:
    """The sorted `known` points, and the others that lie between them."""
    for x in others:
        if known[0] < x < known[-1] and np.abs(known - x).min() > _SAME_POINT * abs(x):
            known = np.sort(np.r_[known, x])
    return known


def cell_count(domain: Interval, h: float) -> float:
    return domain.width / max(h, SMALLEST_H * domain.width) + len(domain.owners)


def interval_mesh(domain: Interval, h: float, vertices: Array) -> Cells:
    """Cells of at most `h`, with a vertex at each break and at each of the given `vertices`."""
    breaks = _breaks(domain.breaks, vertices)
    counts = cells_along(np.diff(breaks), h).astype(int)
    parts = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(breaks, breaks[1:], counts)]
    x = np.concatenate([*parts, breaks[-1:]])
    labels = np.zeros((len(x) - 1, 2), np.int32)
    labels[0, 0], labels[-1, 1] = 1, 2
    sides = (frozenset[str](), *(frozenset({EXTERIOR, name}) for name in domain.sides))
    names = list(dict.fromkeys([None, *domain.owners]))
    by_part = np.array([names.index(owner) for owner in domain.owners], np.int32)
    zones = by_part[np.searchsorted(domain.breaks, x[:-1], "right") - 1]
    regions = tuple(frozenset({name} if name else ()) for name in names)
    cells = np.arange(len(x) - 1)[:, None] + np.arange(2)
    return Cells("interval", x[:, None], cells, labels, sides, zones, regions)
