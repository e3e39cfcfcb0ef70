"""What a node solver is asked, and what it gives back."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from fracfem._algebra.right_hand_side import RightHandSides
from fracfem._types import Array


class Reuse(Enum):
    """How far a solver should rely on its work for earlier requests."""

    IF_CHEAPER = auto()
    PREFER = auto()  # many similar requests follow, so a factorisation is worth keeping
    SKETCH = auto()  # the nodes may still change, so a reduced space need only be rough
    ONLY = auto()  # answer without a test of accuracy, from a space no larger than the last


@dataclass(frozen=True, eq=False)
class Request:
    """Solve (sum of theta[j, i] A_i) x_jk = b_k(z_j) for each node j and load k.

    In each row of `importance[row, j, k]`, the weighted sum of the L2 errors should be at most
    `accuracy` times the weighted sum of the solutions' L2 norms.

    If there are complex weights `sums[row, j, k]`, only the real parts of those sums need be so
    accurate, and of the sums with the weights `zeros`, which are tests that should give 0.
    """

    theta: Array
    loads: RightHandSides
    importance: Array
    accuracy: float
    reuse: Reuse = Reuse.IF_CHEAPER
    sums: Array | None = None
    zeros: Array | None = None

    @property
    def adapts(self) -> bool:
        """Whether the nodes are many, lie close to the spectrum, and are refined in rounds."""
        return self.sums is not None


@dataclass(frozen=True, eq=False)
class Expansion:
    """x_jk = coordinates[j, k] @ basis, with a real basis, about orthonormal in some norm."""

    basis: Array
    coordinates: Array
    error: float = 0.0  # the estimated relative error, if rounding kept it above the accuracy
    warnings: tuple[str, ...] = ()
    tested: bool = True  # False if a reduced space has answered `Reuse.ONLY` or `SKETCH`


class NodeSolver(Protocol):
    """Solves requests for one operator family."""

    @property
    def cheap_nodes(self) -> bool:
        """Whether the cost follows the accuracy, and further nodes and requests add little."""

    @property
    def factorisations(self) -> int:
        """How many matrices it has set a linear solver up for."""

    def solve(self, request: Request) -> Expansion: ...

    def release(self) -> None:
        """Free any factorisation that it keeps. It can still solve."""
