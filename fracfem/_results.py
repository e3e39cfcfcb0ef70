"""The results of a solve as plain data, which the file modules write, read and draw."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracfem._data.parse import Scope
from fracfem._fields import Fields
from fracfem._types import Array

ERRORS = ("error_l2", "error_h1", "error_estimate")
ARRAYS = ("times", "probe_points", "probes", "total", *ERRORS)


def plain(value: Any) -> Any:
    """Numbers, or tables of them, as JSON can hold them: None stands for what is not finite."""
    if isinstance(value, Mapping):
        return {name: plain(entry) for name, entry in value.items()}
    return np.where(np.isfinite(value), value, np.array(None)).tolist()


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """What a `Solution` holds. Its docstring describes the attributes."""

    times: Array
    dofs: int  # the unknowns that no value fixes
    degree: int
    total: Array  # the integral of u
    probe_points: Array
    probes: Array  # [time, probe]
    flux: Mapping[str, Array]  # the inflow through each entry of `boundary`
    error_l2: Array | None = None
    error_h1: Array | None = None
    error_estimate: Array | None = None
    tolerance_met: bool | None = None
    warnings: tuple[str, ...] = ()
    _fields: Fields = field(repr=False)
    _scope: Scope = field(default_factory=Scope, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The numbers as `fracfem solve --json` prints them; None stands for undefined."""
        document: dict[str, Any] = {"dofs": self.dofs, "degree": self.degree}
        for key in (*ARRAYS, "flux"):
            if getattr(self, key) is not None:
                document[key] = plain(getattr(self, key))
        if self.tolerance_met is not None:
            document["tolerance_met"] = self.tolerance_met
        return document | {"warnings": list(self.warnings)}
