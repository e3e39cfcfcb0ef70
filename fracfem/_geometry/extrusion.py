"""A plane shape extruded from z = 0 to a height."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fracfem._geometry.shapes import Outline


@dataclass(frozen=True, eq=False)
class Extruded:
    section: "Outline"
    height: float
    symmetry = None
    axis_sides = ()

    @property
    def sides(self) -> tuple[str, ...]:
        return (*self.section.sides, "base", "lid")

    @property
    def width(self) -> float:
        return max(self.section.width, self.height)
