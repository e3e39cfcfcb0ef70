"""The description of a problem: immutable, and checked once."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from fracfem import _checks
from fracfem._conditions import BoundaryCondition, assign, make_conditions
from fracfem._data.datum import SpaceData, SpaceTimeData, TimeData, make_datum, make_terms
from fracfem._data.parse import Scope, check_name
from fracfem._data.table import make_table
from fracfem._equation import Equation, make_coefficient, make_memory
from fracfem._errors import InputError
from fracfem._geometry.shapes import Box, MeshFile, Outline, mesh_file
from fracfem._geometry.tagged import TaggedMesh, tagged_mesh
from fracfem._time.memory import is_classical
from fracfem._types import Frame, Mesh, Numbers, PathLike, RealArray, SupportsArray

type Domain = Outline | Box | MeshFile | TaggedMesh | PathLike | Mesh
type Diffusivity = SpaceData | Sequence[Sequence[SpaceData]] | RealArray  # a scalar or a matrix
type TableData = Sequence[Numbers] | Mapping[str, Numbers] | Frame | SupportsArray


@dataclass(frozen=True, eq=False)
class Problem:
    """Time-fractional diffusion with A u = -div(diffusivity grad u) + reaction u.

    The arguments are the keys of a problem file. Data may be numbers, expressions, callables
    f(x) or f(x, t) with x of shape (3, n), or UFL expressions on the domain's own mesh. Give
    exactly one of `alpha`, `terms`, `density` and `memory`. A problem cannot change;
    `dataclasses.replace` makes a changed copy.

    Args:
        domain: A shape such as `lshape()`, a mesh file, a `tagged_mesh` or a DOLFINx mesh.
        boundary: A `Dirichlet`, `Neumann` or `Robin` condition for each side, by name or by tag
            ("3"). The first entry that names a part holds there, and "default" takes the rest.
        alpha: The order of the time derivative, with 0 < alpha <= 1.
        tempering: lambda in m(z) = (z + lambda)^alpha - lambda^alpha; goes with `alpha`.
        terms: Several orders, as [{"weight": w, "alpha": a}, ...], for m(z) = sum of w z^a.
        density: The weight of each order in (0, 1), as an expression in alpha or a callable.
        memory: A callable m(z) that takes the place of z^alpha in the transformed equation.
        diffusivity: K, a positive scalar or a symmetric positive definite matrix, or a mapping
            that gives one for each region.
        reaction: A scalar that is not negative, or a mapping that gives one for each region.
        initial: u at t = 0.
        source: A function of space and time; see also `Separable` and `Switched`.
        form: "caputo" for D^alpha u + A u = source, or "riemann-liouville" for
            u' + D^(1-alpha) A u = source. They agree if there is no source or alpha = 1;
            otherwise one must be chosen.
        parameters: Named numbers, which expressions may use and `fit` may vary.
        tables: Named pairs (times, values), frames or Series, which expressions may call, as in
            "rate(t)".

    Raises:
        InputError: If an argument is wrong; the message names it.

    Example:
        The mode sin(x) sin(y) decays like E_alpha(-2 t^alpha), which is 0.255 at t = 1.

        >>> problem = ff.Problem(
        ...     ff.rectangle([0, 0], [np.pi, np.pi]),
        ...     alpha=0.5,
        ...     initial="sin(x) * sin(y)",
        ...     boundary={"default": ff.Dirichlet(0)},
        ... )
        >>> ff.solve(problem, [1], probes=[[np.pi / 2, np.pi / 2]], degree=2).probes.round(3)
        array([[0.255]])
    """

    domain: Domain
    _: KW_ONLY
    boundary: Mapping[str, BoundaryCondition] = field(default_factory=dict)
    alpha: float | str | None = None
    tempering: float | str = 0
    terms: Sequence[Mapping[str, float | str]] | None = None
    density: TimeData | None = None
    memory: Callable[[complex], complex] | None = None
    diffusivity: Diffusivity | Mapping[str, Diffusivity] = 1
    reaction: SpaceData | Mapping[str, SpaceData] = 0
    initial: SpaceData = 0
    source: SpaceTimeData = 0
    form: str | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, TableData] = field(default_factory=dict)
    _scope: Scope = field(init=False, repr=False)
    _equation: Equation = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("boundary", "parameters", "tables", "diffusivity", "reaction", "terms"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))
        if isinstance(self.domain, str | os.PathLike):
            object.__setattr__(self, "domain", mesh_file(self.domain))
        elif not isinstance(self.domain, Outline | Box | MeshFile | TaggedMesh):
            object.__setattr__(self, "domain", tagged_mesh(self.domain))
        object.__setattr__(self, "_scope", self._make_scope())
        object.__setattr__(self, "_equation", self._make_equation())

    def __reduce__(self) -> tuple[Callable[[], "Problem"], tuple[()]]:
        """A pickle holds the arguments, which are checked again when it is opened."""
        given = {f.name: _thawed(getattr(self, f.name)) for f in fields(self) if f.init}
        return partial(type(self), **given), ()

    def __deepcopy__(self, memo: object) -> "Problem":
        """Callables and DOLFINx objects are shared, and nothing else can change."""
        return replace(self)

    def _make_scope(self) -> Scope:
        for key in ("parameters", "tables"):
            for name in _checks.mapping(key, getattr(self, key)):
                check_name(key, name)
        if both := set(self.parameters) & set(self.tables):
            raise InputError(f"tables: {both.pop()} is a parameter too; rename one of them")
        return Scope(
            {name: _checks.number(f"parameters.{name}", v) for name, v in self.parameters.items()},
            {name: make_table(name, columns) for name, columns in self.tables.items()},
        )

    def _make_equation(self) -> Equation:
        scope = self._scope
        memory = make_memory(vars(self), scope)
        diffusivity = make_coefficient("diffusivity", self.diffusivity, scope)
        reaction = make_coefficient("reaction", self.reaction, scope)
        initial = make_datum("initial", self.initial, scope)
        source = make_terms("source", self.source, scope)
        conditions = make_conditions(self.boundary, scope)
        if self.form is None and source and not is_classical(memory):
            raise InputError(
                'form: with a source the two forms differ; add form = "caputo" or '
                'form = "riemann-liouville"'
            )
        form = "caputo" if self.form is None else self.form
        liouville = _checks.choice("form", form, ("caputo", "riemann-liouville")) != "caputo"
        if isinstance(self.domain, Outline | Box):  # a mesh's names are known once it is read
            labels = [frozenset({side}) for side in self.domain.sides]
            assign("boundary", [c.name for c in conditions], labels, [True] * len(labels))
        uses = frozenset(scope.uses)
        return Equation(memory, liouville, diffusivity, reaction, initial, source, conditions, uses)


def _frozen(value: object) -> object:
    """A copy of nested tables and lists that later changes to the original cannot reach."""
    if isinstance(value, Mapping):
        return MappingProxyType({key: _frozen(entry) for key, entry in value.items()})
    if isinstance(value, np.ndarray):
        return value.copy()
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _thawed(value: object) -> Any:
    """With dicts, since read-only mappings do not pickle."""
    if isinstance(value, Mapping):
        return {key: _thawed(entry) for key, entry in value.items()}
    return tuple(map(_thawed, value)) if isinstance(value, tuple) else value
