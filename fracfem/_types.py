"""Type names shared by the whole package."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:  # aliases are evaluated lazily, so describing a problem needs no DOLFINx
    import dolfinx

type Array = NDArray[Any]
type RealArray = NDArray[np.float64]
type Numbers = Sequence[float] | NDArray[np.number] | SupportsArray
type Coordinates = Sequence[Numbers] | NDArray[np.number] | SupportsArray  # [point, axis]

# One time, several in any order, or a range with the keys "from", "to", "count" and "spacing".
type Times = float | Numbers | Mapping[str, float | str]
type ProbePoints = Coordinates
type PathLike = str | os.PathLike[str]
type Json = bool | float | str | Sequence[Json] | Mapping[str, Json] | None

type Mesh = dolfinx.mesh.Mesh
type MeshTags = dolfinx.mesh.MeshTags
type Function = dolfinx.fem.Function


class SupportsArray(Protocol):
    """An array of another library, such as a pandas Series."""

    def __array__(self) -> NDArray[np.generic]: ...


class Frame(Protocol):
    """Columns by name, such as a pandas DataFrame."""

    @property
    def columns(self) -> Iterable[object]: ...

    def __getitem__(self, name: str, /) -> object: ...


class UflExpression(Protocol):
    """A UFL expression, or a DOLFINx Function or Constant."""

    @property
    def ufl_shape(self) -> tuple[int, ...]: ...
