"""The two solvers, as values that users pass."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fracfem import _checks
from fracfem._errors import InputError

type PetscOptions = Mapping[str, str | float | bool | None]


def _check_names(options: PetscOptions) -> None:
    for name in _checks.mapping("petsc_options", options):
        if not isinstance(name, str) or len(name.lstrip("-").split()) != 1:
            raise InputError(
                f"petsc_options: {_checks.shown(name)} is not the name of an option; write them "
                'as in {"ksp_type": "gmres"}'
            )


@dataclass(frozen=True, kw_only=True)
class Krylov:
    """The default solver: all contour nodes share a few factorisations and one Krylov space.

    Args:
        multigrid: Whether multigrid takes the place of the factorisations. By default it does
            where it should be faster. It is geometric if the mesh or the degree gives it levels,
            and otherwise algebraic.
        max_vectors: The largest space. If it is not enough, fracfem warns and solves at each node.
        petsc_options: Options of PETSc's KSP, to choose any other inner solver.

    Example:
        >>> problem = ff.Problem(ff.lshape(), alpha=1, initial=2, boundary={"default": {"flux": 0}})
        >>> ff.solve(problem, [1], h=0.5, solver=ff.Krylov(multigrid=True)).total.round(6)
        array([6.])
    """

    multigrid: bool | None = None
    max_vectors: int = 1500
    petsc_options: PetscOptions = field(default_factory=dict)

    def __post_init__(self) -> None:
        _checks.whole("max_vectors", self.max_vectors)
        _check_names(self.petsc_options)


@dataclass(frozen=True, kw_only=True)
class EachNode:
    """The paper's solver: one complex elliptic solve at each contour node.

    Args:
        groups: How many groups of ranks the nodes are dealt out to. By default each rank is a
            group, unless that many factorisations would not fit in memory.
        petsc_options: Options of PETSc's KSP, in place of the default factorisation.

    Example:
        >>> problem = ff.Problem(ff.lshape(), alpha=1, initial=2, boundary={"default": {"flux": 0}})
        >>> ff.solve(problem, [1], h=0.5, solver=ff.EachNode(), nodes=8).total.round(5)
        array([6.])
    """

    groups: int | None = None
    petsc_options: PetscOptions = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.groups is not None:
            _checks.whole("groups", self.groups)
        _check_names(self.petsc_options)
