"""The checked terms of the equation, as the solvers take them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem import _checks
from fracfem._conditions import Condition
from fracfem._data.datum import Datum, Term, make_datum
from fracfem._data.laws import Law
from fracfem._data.parse import Scope
from fracfem._data.rates import PointSource
from fracfem._data.regional import by_region
from fracfem._data.vectors import make_vector
from fracfem._errors import InputError
from fracfem._nonlinear import Laws
from fracfem._time.memory import Memory, wave_part
from fracfem._types import Array

type Tensor = tuple[tuple[Datum, ...], ...]  # 1 x 1 for a scalar

# Relative to the largest entry of a coefficient matrix:
_ASYMMETRY = 1e-12  # allows for rounding in entries that are written in two ways
_SINGULAR = 1e-15  # a smaller eigenvalue cannot be told from 0


@dataclass(frozen=True)
class Equation:
    """A `Problem` without its domain, with every datum parsed and checked."""

    memory: Mapping[str, Memory]  # by region, as are the coefficients
    riemann_liouville: bool
    diffusivity: Mapping[str, Tensor]
    reaction: Mapping[str, Tensor]
    capacity: Mapping[str, Tensor]
    velocity: Mapping[str, Tensor]  # each has one row; empty without a velocity
    initial: Datum
    initial_rate: tuple[Term, ...]  # one, unless it is 0
    source: tuple[Term, ...]
    point_sources: tuple[PointSource, ...]
    conditions: tuple[Condition, ...]
    uses: frozenset[tuple[str, str]]  # (key, parameter) for each parameter in an expression
    # What depends on u. It adds to `source`, and replaces `diffusivity`, its typical value.
    source_laws: Laws
    diffusivity_laws: Laws

    @property
    def laws(self) -> list[Law]:
        in_cells = *self.source_laws.values(), *self.diffusivity_laws.values()
        return [law for law in (*in_cells, *(c.law for c in self.conditions)) if law]

    @property
    def nonlinear(self) -> bool:
        return bool(self.laws)

    @property
    def memories(self) -> dict[str, Memory]:
        """Those of the regions, and under "boundary.NAME" those that are a reservoir's own."""
        own = {c.name: c.storage and c.storage.memory for c in self.conditions}
        return {**self.memory, **{f"boundary.{name}": m for name, m in own.items() if m}}

    @property
    def reservoir_levels(self) -> list[float]:
        """At t = 0, in the order of the conditions."""
        return [c.storage.initial for c in self.conditions if c.storage]

    @property
    def has_waves(self) -> bool:
        """Whether some order is above 1."""
        return any(map(wave_part, self.memories.values()))

    def coefficients(self) -> list[Datum]:
        """The data that enter the matrices."""
        tables = self.diffusivity, self.reaction, self.capacity, self.velocity
        tensors = [tensor for table in tables for tensor in table.values()]
        entries = [entry for tensor in tensors for row in tensor for entry in row]
        return entries + [c.transfer for c in self.conditions if c.transfer]

    @property
    def on_mesh(self) -> bool:
        """Whether some datum is tied to one DOLFINx mesh."""
        terms = [
            *self.source,
            *self.initial_rate,
            *(term for c in self.conditions for term in c.data),
        ]
        return any(
            d.on_mesh for d in [self.initial, *self.coefficients(), *(t.space for t in terms)]
        )


def make_coefficient(key: str, value: object, scope: Scope) -> dict[str, Tensor]:
    return {name: _tensor(*entry, scope) for name, entry in by_region(key, value).items()}


def make_velocity(value: object, scope: Scope) -> dict[str, Tensor]:
    """Zeros are no velocity, unless a parameter gives them, which a fit may change."""
    entries = by_region("velocity", value).items()
    table: dict[str, Tensor] = {name: (make_vector(*entry, scope),) for name, entry in entries}
    moves = any(entry.constant != 0 for (row,) in table.values() for entry in row)
    return table if moves or any(key.startswith("velocity") for key, _ in scope.uses) else {}


def _tensor(key: str, value: Any, scope: Scope) -> Tensor:
    if len(getattr(value, "ufl_shape", ())) == 2:
        rows, columns = value.ufl_shape
        value = [[value[i, j] for j in range(columns)] for i in range(rows)]
    if not key.startswith("diffusivity") or not _checks.is_list(value):
        tensor: Tensor = ((make_datum(key, value, scope),),)
    elif len(value) in (2, 3) and all(_checks.is_list(r) and len(r) == len(value) for r in value):
        tensor = tuple(tuple(make_datum(key, entry, scope) for entry in row) for row in value)
    else:
        raise InputError(f"{key}: a matrix must have 2 rows of 2 entries, or 3 of 3")
    if (values := constant_tensor(tensor)) is not None:
        check_coefficient(key, values[None])
    return tensor


def constant_tensor(tensor: Tensor) -> Array | None:
    values = [[entry.constant for entry in row] for row in tensor]
    return None if any(None in row for row in values) else np.array(values)


def check_coefficient(key: str, values: Array, x: Array | None = None) -> Array:
    """The smallest eigenvalue at each point, from `values[point, i, j]`, if they are allowed."""
    size = np.abs(values).max(axis=(1, 2))
    if np.any(np.abs(values - values.swapaxes(1, 2)).max(axis=(1, 2)) > _ASYMMETRY * size):
        raise InputError(f"{key}: the matrix must be symmetric")
    least = values[:, 0, 0] if values.shape[1] == 1 else np.linalg.eigvalsh(values)[:, 0]
    strict = key.startswith(("diffusivity", "capacity"))
    wrong = least <= _SINGULAR * size if strict else least < 0
    if wrong.any():
        positive = "be positive" if values.shape[1] == 1 else "be positive definite"
        wanted = positive if strict else "not be negative"
        at = wrong.argmax()
        place = "" if x is None else " at ({:.6g}, {:.6g}, {:.6g})".format(*x[:, at])
        raise InputError(f"{key}: must {wanted}, but has the value {least[at]:.6g}{place}")
    return least
