"""Boundary conditions, and which part of the boundary each one covers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from fracfem import _checks
from fracfem._data.datum import (
    Datum,
    Laplace,
    SpaceData,
    SpaceTimeData,
    Term,
    TimeData,
    make_datum,
    make_number,
    make_terms,
)
from fracfem._data.laws import Law, NonlinearFunction, split_law
from fracfem._data.parse import Scope
from fracfem._data.rates import make_rate
from fracfem._errors import InputError
from fracfem._memories import make_memory
from fracfem._time.memory import Memory


@dataclass(frozen=True)
class Dirichlet:
    """The boundary condition u = value.

    Args:
        value: A function of space and time, given like the `source` of a `Problem`.

    Example:
        >>> boundary = {"start": ff.Dirichlet("x * sin(t)"), "default": ff.Dirichlet(0)}
        >>> problem = ff.Problem(ff.lshape(), alpha=0.5, boundary=boundary)
    """

    value: SpaceTimeData = 0


@dataclass(frozen=True)
class Neumann:
    """The boundary condition K du/dn = flux, with n pointing outward.

    Args:
        flux: The inflow for each unit of boundary, a function of space, time and u. 0 seals the
            side, or with a velocity makes it a free outlet.

    Example:
        With alpha = 1, an inflow of 1 along a perimeter of 8 adds 8 in each unit of time.

        >>> problem = ff.Problem(ff.lshape(), alpha=1, boundary={"default": ff.Neumann(1)})
        >>> ff.solve(problem, [1, 2], h=0.5).total.round(6)
        array([ 8., 16.])
    """

    flux: SpaceTimeData | NonlinearFunction = 0


@dataclass(frozen=True)
class TotalFlux:
    """The boundary condition K du/dn - (v . n) u = total_flux, for the velocity v.

    Args:
        total_flux: The inflow for each unit of boundary, a function of space and time. 0 is a wall
            that nothing passes, and |v . n| times the feed's concentration is Danckwerts's inlet.

    Example:
        Until the front reaches the outlet, the column holds all that was fed.

        >>> boundary = {"left": ff.TotalFlux(2), "right": ff.Neumann(0)}
        >>> column = ff.Problem(ff.interval(0, 30), alpha=1, velocity=[2], boundary=boundary)
        >>> ff.solve(column, [1, 2]).total.round(6)
        array([2., 4.])
    """

    total_flux: SpaceTimeData | NonlinearFunction = 0


@dataclass(frozen=True)
class Robin:
    """The boundary condition K du/dn = transfer * (ambient - u), with n pointing outward.

    Args:
        transfer: The transfer coefficient, a function of space that is not negative.
        ambient: The value outside the domain, a function of space and time.

    Example:
        >>> bath = ff.Robin(transfer=5, ambient="exp(-t)")
        >>> problem = ff.Problem(ff.lshape(), alpha=0.5, boundary={"default": bath})
    """

    transfer: SpaceData
    ambient: SpaceTimeData = 0


@dataclass(frozen=True)
class Reservoir:
    """A stirred bath or a well bore: u = b(t) on the side, and V D^alpha b = rate - inflow.

    The inflow is the integral of K du/dn over the side.

    Args:
        reservoir: V, the reservoir's volume times its capacity; for a well, the casing's area.
        initial: b at t = 0.
        rate: What enters the reservoir in each unit of time; it may vary in time.
        alpha: The reservoir's own order, in place of the problem's memory.
        memory: Or its own memory, given as for a `Problem`.

    Example:
        A bath of the volume 3 shares its content with a slab of the volume 1.

        >>> boundary = {"left": ff.Neumann(0), "right": ff.Reservoir(3, initial=1)}
        >>> problem = ff.Problem(ff.interval(0, 1), alpha=1, boundary=boundary)
        >>> ff.solve(problem, [100]).total.round(6)
        array([0.75])
    """

    reservoir: float | str
    initial: float | str = 0
    rate: TimeData | Laplace = 0
    alpha: float | str | None = None
    memory: str | Callable[[complex], complex] | None = None


# A mapping has the keys of a problem file, which are the arguments of these classes.
type BoundaryCondition = (
    Dirichlet | Neumann | TotalFlux | Robin | Reservoir | Mapping[str, SpaceTimeData]
)

_RESERVOIR_KEYS = ("reservoir", "initial", "rate", "alpha", "memory")


@dataclass(frozen=True)
class Storage:
    """What a reservoir holds."""

    volume: float
    initial: float
    memory: Memory | None  # if it has its own


@dataclass(frozen=True)
class Condition:
    """One checked entry of `boundary`.

    `kind` is the file's key: "value" for Dirichlet, "flux" for Neumann and "transfer" for Robin.
    `data` is the right-hand side, which for Robin is the ambient value, and for a reservoir
    its rate.
    """

    name: str
    kind: Literal["value", "flux", "total_flux", "transfer", "reservoir"]
    data: tuple[Term, ...]
    transfer: Datum | None = None
    storage: Storage | None = None
    law: Law | None = None  # the part of a flux that depends on u

    @property
    def dirichlet(self) -> bool:
        return self.kind == "value"

    @property
    def essential(self) -> bool:
        """Whether it constrains u itself, and not its flux."""
        return self.kind in ("value", "reservoir")

    @property
    def gives_flux(self) -> bool:
        return self.kind in ("flux", "total_flux")

    @property
    def sealed(self) -> bool:
        """Whether nothing passes, unless a velocity carries it."""
        return self.gives_flux and not (self.data or self.law)


def make_conditions(boundary: object, scope: Scope) -> tuple[Condition, ...]:
    entries = _checks.mapping("boundary", boundary)
    return tuple(_condition(str(name), entry, scope) for name, entry in entries.items())


def _condition(name: str, entry: object, scope: Scope) -> Condition:
    key = f"boundary.{name}"
    if isinstance(entry, Dirichlet | Neumann | TotalFlux | Robin | Reservoir):
        entry = vars(entry)
    if isinstance(entry, Mapping):
        entry = _checks.table(
            key, entry, ("value", "flux", "total_flux", "transfer", "ambient", *_RESERVOIR_KEYS)
        )
        if "reservoir" in entry and set(entry) <= set(_RESERVOIR_KEYS):
            rate = make_rate(f"{key}.rate", entry.get("rate", 0), scope)
            return Condition(name, "reservoir", rate, storage=_storage(key, entry, scope))
        if set(entry) == {"value"}:
            return Condition(name, "value", make_terms(f"{key}.value", entry["value"], scope))
        for kind in ("flux", "total_flux"):
            if set(entry) == {kind}:
                given, law = split_law(f"{key}.{kind}", entry[kind], scope)
                return Condition(name, kind, make_terms(f"{key}.{kind}", given, scope), law=law)
        if set(entry) == {"transfer", "ambient"}:
            ambient = make_terms(f"{key}.ambient", entry["ambient"], scope)
            transfer = make_datum(f"{key}.transfer", entry["transfer"], scope)
            if (transfer.constant or 0) < 0:
                raise InputError(f"{key}.transfer: must not be negative")
            return Condition(name, "transfer", ambient, transfer)
    raise InputError(
        f"{key}: must be one of {{ value = g }}, {{ flux = q }}, {{ total_flux = q }}, "
        f"{{ transfer = k, ambient = g }} and {{ reservoir = V }}, not {_checks.shown(entry)}"
    )


def _storage(key: str, entry: Mapping[str, object], scope: Scope) -> Storage:
    own = [name for name in ("alpha", "memory") if entry.get(name) is not None]
    if len(own) > 1:
        raise InputError(f"{key}: give alpha or memory, not both")
    return Storage(
        make_number(f"{key}.reservoir", entry["reservoir"], scope, least=0),
        make_number(f"{key}.initial", entry.get("initial", 0), scope),
        make_memory(entry, scope, f"{key}.{own[0]}") if own else None,
    )


def assign(
    key: str, entries: Sequence[str], labels: Sequence[frozenset[str]], covered: Sequence[bool]
) -> list[int]:
    """For each label, the index of the entry that holds there, or -1.

    A label is a set of group names. The first entry that names one of them holds; `default`
    takes the rest of those that must be `covered`.
    """
    what = "side" if key == "boundary" else "region"
    known = {name for label in labels for name in label if name.isprintable()}
    names = [_checks.choice(key, entry, known | {"default"}, what) for entry in entries]
    if len(set(names)) < len(names):
        raise InputError(f"{key}: a {what} is given twice; keep one entry")
    rest = names.index("default") if "default" in names else -1
    owners = [
        next((i for i, name in enumerate(names) if name in label), rest if needed else -1)
        for label, needed in zip(labels, covered)
    ]
    left = [label & known for label, o, needed in zip(labels, owners, covered) if needed and o < 0]
    if left:
        shown = {
            max(label, key=lambda n: (not n.isdigit(), n), default="its untagged part")
            for label in left
        }
        raise InputError(
            f"{key}: nothing is given for {', '.join(sorted(shown))}; add an entry for each, "
            "or one called default"
        )
    for i, name in enumerate(names):
        if i not in owners and i != rest:
            raise InputError(
                f"{key}: earlier entries already cover all of {name!r}, and the first one holds; "
                "move it up or remove it"
            )
    return owners
