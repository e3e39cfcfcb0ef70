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
from fracfem._data.datum import Laplace, SpaceData, SpaceTimeData, Term, TimeData, Values
from fracfem._data.laws import NonlinearFunction
from fracfem._data.parse import Scope, check_name
from fracfem._data.rates import make_point_sources
from fracfem._data.regional import make_regional_datum, make_regional_terms
from fracfem._data.table import make_table
from fracfem._equation import Equation, make_coefficient, make_velocity
from fracfem._errors import InputError
from fracfem._geometry.domains import Shape
from fracfem._geometry.shapes import MeshFile, mesh_file
from fracfem._geometry.tagged import TaggedMesh, tagged_mesh
from fracfem._memories import make_memories
from fracfem._nonlinear import split_diffusivity, split_source
from fracfem._time.memory import Memory, is_classical, wave_part
from fracfem._types import Frame, Mesh, Numbers, PathLike, RealArray, SupportsArray

type Domain = Shape | MeshFile | TaggedMesh | PathLike | Mesh
type Matrix = Sequence[Sequence[SpaceData]] | RealArray
type Diffusivity = SpaceData | Matrix | NonlinearFunction | Callable[[RealArray, RealArray], Values]
type Source = SpaceTimeData | NonlinearFunction
type VectorData = SpaceData | Sequence[SpaceData] | RealArray
type MemoryData = str | Callable[[complex], complex]
type TableData = Sequence[Numbers] | Mapping[str, Numbers] | Frame | SupportsArray


@dataclass(frozen=True, eq=False)
class Problem:
    """Time-fractional diffusion with A u = div(velocity u - diffusivity grad u) + reaction u.

    The arguments are the keys of a problem file. Data may be numbers, expressions, callables
    f(x) or f(x, t) with x of shape (3, n), or UFL expressions on the domain's own mesh. Give
    exactly one of `alpha`, `terms`, `density` and `memory`. A mapping gives `alpha`, `memory`,
    a coefficient, `initial` or `source` by region. A problem cannot change;
    `dataclasses.replace` makes a changed copy.

    The source, a scalar diffusivity and a boundary's flux may depend on the solution, as an
    expression in u or a callable f(x, t, u). The problem is then nonlinear.

    Args:
        domain: A shape such as `lshape()`, a mesh file, a `tagged_mesh` or a DOLFINx mesh.
        boundary: A `Dirichlet`, `Neumann`, `TotalFlux`, `Robin` or `Reservoir` for each side, by
            name or by tag ("3"). The first entry that names a part holds there; "default" takes
            the rest.
        alpha: The order of the time derivative, with 0 < alpha < 2. Above 1 there are waves.
        tempering: lambda in m(z) = (z + lambda)^alpha - lambda^alpha; goes with `alpha`.
        terms: Several orders, as [{"weight": w, "alpha": a}, ...], for m(z) = sum of w z^a.
        density: The weight of each order in (0, 1), as an expression in alpha or a callable.
        memory: What takes the place of s^alpha in the transformed equation: an expression in s,
            or a callable m(s).
        diffusivity: K, a positive scalar or a symmetric positive definite matrix.
        reaction: A scalar that is not negative.
        initial: u at t = 0.
        source: A function of space and time; see also `Separable` and `Switched`.
        form: "caputo" for capacity D^alpha u + A u = source, or "riemann-liouville" for
            capacity u' + D^(1-alpha) A u = source. They agree if there is no source or alpha = 1;
            otherwise one must be chosen. A memory by region needs "caputo".
        parameters: Named numbers, which expressions may use and `fit` may vary.
        tables: Named pairs (times, values), frames or Series, which expressions may call, as in
            "rate(t)".
        capacity: The storage coefficient, porosity or heat capacity, which is positive.
        point_sources: As [{"at": [x, y], "rate": q}, ...], where q may vary in time.
        velocity: A list with an entry for each coordinate, a callable that returns one row for
            each, or a vector UFL expression or `Function`. It does not vary in time.
        initial_rate: du/dt at t = 0, for an order above 1.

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
    alpha: float | str | Mapping[str, float | str] | None = None
    tempering: float | str = 0
    terms: Sequence[Mapping[str, float | str]] | None = None
    density: TimeData | None = None
    memory: MemoryData | Mapping[str, MemoryData] | None = None
    diffusivity: Diffusivity | Mapping[str, Diffusivity] = 1
    reaction: SpaceData | Mapping[str, SpaceData] = 0
    initial: SpaceData | Mapping[str, SpaceData] = 0
    source: Source | Mapping[str, Source] = 0
    form: str | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, TableData] = field(default_factory=dict)
    capacity: SpaceData | Mapping[str, SpaceData] = 1
    point_sources: Sequence[Mapping[str, Numbers | TimeData | Laplace]] = ()
    velocity: VectorData | Mapping[str, VectorData] = 0
    initial_rate: SpaceData | Mapping[str, SpaceData] = 0
    _scope: Scope = field(init=False, repr=False)
    _equation: Equation = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name in (f.name for f in fields(self) if f.init and f.name != "domain"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))
        if isinstance(self.domain, str | os.PathLike):
            object.__setattr__(self, "domain", mesh_file(self.domain))
        elif not isinstance(self.domain, Shape | MeshFile | TaggedMesh):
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
        memory = make_memories(vars(self), scope)
        given, source_laws = split_source(self.source, scope)
        source = make_regional_terms("source", given, scope)
        point_sources = make_point_sources(self.point_sources, scope)
        has_source = bool(source or source_laws) or any(point.rate for point in point_sources)
        initial = make_regional_datum("initial", self.initial, scope)
        rate = make_regional_datum("initial_rate", self.initial_rate, scope)
        conditions = make_conditions(self.boundary, scope)
        K, diffusivity_laws = split_diffusivity(self.diffusivity, scope, initial, conditions)
        equation = Equation(
            memory=memory,
            diffusivity=make_coefficient("diffusivity", K, scope),
            reaction=make_coefficient("reaction", self.reaction, scope),
            capacity=make_coefficient("capacity", self.capacity, scope),
            velocity=make_velocity(self.velocity, scope),
            initial=initial,
            initial_rate=() if rate.constant == 0 else (Term(rate),),
            source=source,
            point_sources=point_sources,
            conditions=conditions,
            riemann_liouville=_is_riemann_liouville(self.form, memory, has_source),
            uses=frozenset(scope.uses),
            source_laws=source_laws,
            diffusivity_laws=diffusivity_laws,
        )
        _check_waves(equation)
        if isinstance(self.domain, Shape):  # a mesh's names are known once it is read
            side_owners(self.domain, equation)
        return equation


def side_owners(shape: Shape, equation: Equation) -> list[int]:
    """For each side of the shape, the index of its condition, or -1."""
    labels = [frozenset({side}) for side in shape.sides]
    covered = [side not in shape.axis_sides for side in shape.sides]
    return assign("boundary", [c.name for c in equation.conditions], labels, covered)


def _check_waves(equation: Equation) -> None:
    if equation.initial_rate and not any(map(wave_part, equation.memory.values())):
        raise InputError("initial_rate: only an order above 1 has one; remove it, or raise alpha")
    if equation.initial_rate and equation.riemann_liouville:
        raise InputError(
            'initial_rate: the Riemann-Liouville form has none; remove it, or use form = "caputo"'
        )
    if equation.has_waves and equation.velocity:
        raise InputError(
            "velocity: cannot go with an order above 1, since the waves that run with the flow "
            "may then grow without bound; remove one of them"
        )
    if equation.has_waves and equation.nonlinear:
        raise InputError(
            f"{equation.laws[0].key}: cannot depend on u with an order above 1; fracfem solves "
            "nonlinear problems only up to alpha = 1"
        )


def _is_riemann_liouville(form: object, memory: Mapping[str, Memory], has_source: bool) -> bool:
    if form is not None:
        form = _checks.choice("form", form, ("caputo", "riemann-liouville"))
    if len(memory) > 1 and form != "caputo":
        raise InputError(
            'form: a memory by region needs form = "caputo". In the Riemann-Liouville form the '
            "memory acts on the flux, so u would jump between the regions, which fracfem cannot do"
        )
    if form is None and has_source and not all(map(is_classical, memory.values())):
        raise InputError(
            'form: with a source the two forms differ; add form = "caputo" or '
            'form = "riemann-liouville"'
        )
    return form == "riemann-liouville"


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
