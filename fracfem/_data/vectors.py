"""A vector field in space, such as the velocity, as one datum for each component."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem import _checks
from fracfem._data.datum import Datum, make_datum, required_arguments
from fracfem._data.parse import Scope
from fracfem._errors import InputError
from fracfem._types import Array

_AXES = 3


@dataclass(frozen=True)
class Component:
    """One row of what a callable returns. How many rows it needs is known only with the mesh."""

    function: Callable[[Array], Any]
    axis: int

    def __call__(self, x: Array) -> Any:
        rows = self.function(x)
        if self.axis == 0 and isinstance(rows, np.ndarray) and rows.shape == x.shape[1:]:
            return rows  # in 1D, one value at each point will do
        if not hasattr(rows, "__len__") or not self.axis < len(rows) <= _AXES:
            raise ValueError("it must return one row of values for each coordinate of the domain")
        return rows[self.axis]

    def is_spare(self, x: Array) -> bool:
        """Whether the callable gives no such row there, or one of zeros."""
        rows = self.function(x)
        plain = isinstance(rows, np.ndarray) and rows.shape == x.shape[1:]
        return plain or self.axis >= len(rows) or not np.any(rows[self.axis])


def make_vector(key: str, value: Any, scope: Scope) -> tuple[Datum, ...]:
    """From a list, a UFL vector or a callable. A single value has one component."""
    if isinstance(value, str) and "," in value and value.lstrip().startswith("["):
        raise InputError(f'{key}: write a list of expressions, such as ["-y", "x"], not one text')
    shape = getattr(value, "ufl_shape", None)
    if shape and len(shape) == 1:
        value = [value[axis] for axis in range(shape[0])]
    elif shape is None and callable(value):
        if required_arguments(value) > 1:
            raise InputError(f"{key}: the callable must be f(x), as it cannot vary in time")
        value = [Component(value, axis) for axis in range(_AXES)]
    entries = _checks.listed(value) if _checks.is_list(value) else [value]
    if not 1 <= len(entries) <= _AXES:
        raise InputError(f"{key}: must have one entry for each coordinate, such as [1, 0] in 2D")
    return tuple(make_datum(key, entry, scope) for entry in entries)
