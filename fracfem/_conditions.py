"""Boundary conditions, and which part of the boundary each one covers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from fracfem import _checks
from fracfem._data.datum import Datum, SpaceData, SpaceTimeData, Term, make_datum, make_terms
from fracfem._data.parse import Scope
from fracfem._errors import InputError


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
        flux: The inflow for each unit of boundary, a function of space and time. 0 seals the side.

    Example:
        With alpha = 1, an inflow of 1 along a perimeter of 8 adds 8 in each unit of time.

        >>> problem = ff.Problem(ff.lshape(), alpha=1, boundary={"default": ff.Neumann(1)})
        >>> ff.solve(problem, [1, 2], h=0.5).total.round(6)
        array([ 8., 16.])
    """

    flux: SpaceTimeData = 0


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


# A mapping has the keys of a problem file: "value", "flux", or "transfer" and "ambient".
type BoundaryCondition = Dirichlet | Neumann | Robin | Mapping[str, SpaceTimeData]


@dataclass(frozen=True)
class Condition:
    """One checked entry of `boundary`.

    `kind` is the file's key: "value" for Dirichlet, "flux" for Neumann and "transfer" for Robin.
    `data` is the right-hand side, which for Robin is the ambient value.
    """

    name: str
    kind: Literal["value", "flux", "transfer"]
    data: tuple[Term, ...]
    transfer: Datum | None = None

    @property
    def dirichlet(self) -> bool:
        return self.kind == "value"


def make_conditions(boundary: object, scope: Scope) -> tuple[Condition, ...]:
    entries = _checks.mapping("boundary", boundary)
    return tuple(_condition(str(name), entry, scope) for name, entry in entries.items())


def _condition(name: str, entry: object, scope: Scope) -> Condition:
    key = f"boundary.{name}"
    if isinstance(entry, Dirichlet | Neumann | Robin):
        entry = vars(entry)
    if isinstance(entry, Mapping):
        entry = _checks.table(key, entry, ("value", "flux", "transfer", "ambient"))
        for kind in ("value", "flux"):
            if set(entry) == {kind}:
                return Condition(name, kind, make_terms(f"{key}.{kind}", entry[kind], scope))
        if set(entry) == {"transfer", "ambient"}:
            ambient = make_terms(f"{key}.ambient", entry["ambient"], scope)
            transfer = make_datum(f"{key}.transfer", entry["transfer"], scope)
            if (transfer.constant or 0) < 0:
                raise InputError(f"{key}.transfer: must not be negative")
            return Condition(name, "transfer", ambient, transfer)
    raise InputError(
        f"{key}: must be one of {{ value = g }}, {{ flux = q }} and "
        f"{{ transfer = k, ambient = g }}, not {_checks.shown(entry)}"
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
