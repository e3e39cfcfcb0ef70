"""The results of a solve as plain data, which the file modules write, read and draw."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from fracfem._data.parse import Scope
from fracfem._fields import Fields
from fracfem._types import Json, RealArray

ERRORS = ("error_l2", "error_h1", "error_estimate")
ARRAYS = ("times", "probe_points", "probes", "total", *ERRORS)
TABLES = ("flux", "region_totals", "quantities")  # of arrays by name


def plain(value: ArrayLike | Mapping[str, Any]) -> Json:
    """Numbers, or tables of them, as JSON can hold them: None stands for what is not finite."""
    if isinstance(value, Mapping):
        return {name: plain(entry) for name, entry in value.items()}
    return np.where(np.isfinite(value), value, np.array(None)).tolist()


class Estimates(TypedDict):
    """Absolute error estimates, shaped like the outputs of these names."""

    total: RealArray
    probes: RealArray
    flux: Mapping[str, RealArray]
    region_totals: NotRequired[Mapping[str, RealArray]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """What a `Solution` holds. Its docstring describes the attributes."""

    times: RealArray
    dofs: int
    degree: int
    total: RealArray
    probe_points: RealArray
    probes: RealArray
    flux: Mapping[str, RealArray]
    error_l2: RealArray | None = None
    error_h1: RealArray | None = None
    error_estimate: RealArray | None = None
    tolerance_met: bool | None = None
    warnings: tuple[str, ...] = ()
    estimates: Estimates | None = None
    region_totals: Mapping[str, RealArray] = field(default_factory=dict)
    quantities: Mapping[str, RealArray] = field(default_factory=dict)
    _fields: Fields = field(repr=False)
    _initial_totals: Mapping[str, RealArray] = field(default_factory=dict, repr=False)
    _scope: Scope = field(default_factory=Scope, repr=False)

    def as_dict(self) -> dict[str, Json]:
        """The numbers as `fracfem solve --json` prints them.

        Returns:
            Plain lists and numbers by attribute name. None stands for what is not finite.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> solution = ff.solve(problem, [1], h=0.2)
            >>> solution.as_dict()["times"]
            [1.0]
        """
        document: dict[str, Json] = {"dofs": self.dofs, "degree": self.degree}
        for key in (*ARRAYS, *TABLES, "estimates"):
            if getattr(self, key) is not None:
                document[key] = plain(getattr(self, key))
        if self.tolerance_met is not None:
            document["tolerance_met"] = self.tolerance_met
        return document | {"warnings": list(self.warnings)}
