"""What an evolution gives: the fields and the outputs at some times."""

from dataclasses import dataclass, field, replace

from fracfem._driver.factors import Factors
from fracfem._fields import Fields
from fracfem._types import Array


@dataclass
class Result:
    """The errors are relative estimates."""

    fields: Fields
    changes: Array  # [time, functional] of u minus the background, as in `TotalsAndProbes`
    flux: Array  # [time, entry]
    factors: Factors
    background: float = 0.0
    offsets: Array | float = 0.0  # [functional] of the background
    initial_totals: Array | float = 0.0  # of the body and then each region, without the background
    data_error: float = 0.0  # from integrating and sampling the data
    unresolved: float = 0.0  # from moving data that the cells are too large for, or instability
    warnings: list[str] = field(default_factory=list)
    unstable: bool = False  # whether it has grown out of a march's error, which no mesh can help

    @property
    def values(self) -> Array:
        return self.changes + self.offsets

    def select(self, rows: Array) -> "Result":
        fields = self.fields.select(rows)
        return replace(self, fields=fields, changes=self.changes[rows], flux=self.flux[rows])
