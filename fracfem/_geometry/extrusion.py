"""A plane shape extruded from z = 0 to a height."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from fracfem import _checks
from fracfem._errors import InputError
from fracfem._geometry.lengths import NARROWEST
from fracfem._types import Array

if TYPE_CHECKING:
    from fracfem._geometry.shapes import Outline

ENDS = ("base", "lid")

_TYPING_TOLERANCE = 1e-6  # of the height; allows for points that were typed with a few digits


@dataclass(frozen=True, eq=False)
class Extruded:
    section: "Outline"
    height: float
    symmetry = None
    axis_sides = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "height", _checks.number("height", self.height, above=0))
        if self.section.symmetry:
            raise InputError("height: a shape is either extruded or revolved; remove symmetry")
        if taken := [name for name in ENDS if name in self.section.sides]:
            raise InputError(f"sides: with height, {taken[0]} is a new side; rename yours")
        if min(self.height, self.section.width) < NARROWEST * self.width:
            raise InputError(
                "height: the shape is too thin; the limit is 1e-7 of its length, so check the units"
            )

    @property
    def sides(self) -> tuple[str, ...]:
        return (*self.section.sides, *ENDS)

    @property
    def region_names(self) -> tuple[str, ...]:
        return self.section.region_names

    @property
    def width(self) -> float:
        return max(self.section.width, self.height)

    def spans(self, x: Array) -> Array:
        """Whether the points [point, axis] lie between the base and the lid."""
        return abs(x[:, 2] / self.height - 1 / 2) <= 1 / 2 + _TYPING_TOLERANCE
