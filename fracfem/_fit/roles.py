"""Decides what each column of the data stands for: the time, an output, its sigma, or nothing."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from fracfem import _checks
from fracfem._data.columns import Column, best_times, find
from fracfem._errors import InputError

_ALIKE = 0.75  # difflib's ratio for one wrong letter in four
_RESERVED = re.compile(r"(total|probe|flux|sigma|weight)s?(?![a-z])|p\d+$")

type Roles = dict[Column, str | None]  # None for a column that is ignored


class ColumnUse(TypedDict):
    """How a column of the data was read."""

    name: str
    unit: str | None
    used_as: str | None


def assign_roles(
    columns: Sequence[Column], outputs: Sequence[str], mapping: Mapping[str, str | None]
) -> Roles:
    """Exactly one column becomes "t". Several with one other role are replicates."""
    known = ["t", "weight", *outputs, *(f"sigma:{name}" for name in outputs)]
    stated = _stated(columns, mapping, known)
    roles: Roles = {}
    for column in columns:
        original = _original(column, columns, known)
        if column in stated or original in stated:
            roles[column] = stated[column if column in stated else original]
        else:
            roles[column] = _recognised(replace(column, name=original.name), known)
            if roles[column] is None and column.meant_as_numbers:
                _refuse_slip(column, known)
    _keep_one_time(roles, stated)
    _check_units(
        {_original(c, columns, known): role for c, role in roles.items() if c not in stated}
    )
    return roles


def describe(roles: Roles) -> tuple[ColumnUse, ...]:
    columns = list(roles)
    return tuple(
        ColumnUse(name=c.label, unit=_unit(_original(c, columns, ()), role) or None, used_as=role)
        for c, role in roles.items()
    )


def _unit(column: Column, role: str | None) -> str:
    """The end of a name such as flux:inlet_a is no unit."""
    whole = role is not None and _tidy(column.name).casefold() == role.casefold()
    return column.unit_below if whole else column.unit


def _tidy(name: str) -> str:
    return re.sub(r"\s*:\s*", ":", re.sub(r"(?i)probe[\s_]+(?=\d)", "probe", name.strip()))


def _match(name: str, known: Sequence[str]) -> str | None:
    if name in known:
        return name
    alike = [role for role in known if _tidy(role).casefold() == _tidy(name).casefold()]
    return alike[0] if len(alike) == 1 else None


def _stated(
    columns: Sequence[Column], mapping: Mapping[str, str | None], known: Sequence[str]
) -> Roles:
    stated: Roles = {}
    for name, role in _checks.mapping("columns", mapping).items():
        found = find("columns", name, columns)
        if isinstance(role, str):
            role = _match(role, known) or ("t" if role.lower() == "time" else role)
            _refuse_absent_probe(role, known)
        if role is not None:
            role = _checks.choice(f"columns: {name}", role, known, "output")
        if any(column in stated for column in found):
            raise InputError(f"columns: {found[0].label} is given twice; keep one")
        stated |= dict.fromkeys(found, role)
    return stated


def _original(column: Column, columns: Sequence[Column], known: Sequence[str]) -> Column:
    """The column that this one repeats, if pandas or R has renamed it as in total.1."""
    repeat = re.fullmatch(r"(.+)\.\d+", column.name)
    if not repeat or _match(column.name, known):
        return column
    return next((c for c in columns if c.name == repeat[1]), column)


def _recognised(column: Column, known: Sequence[str]) -> str | None:
    role = _match(column.name, known) or _match(column.stem, known)
    if role in (None, "t"):
        return "t" if column.is_time else None
    # With a unit, a weight is that of a specimen.
    return None if role == "weight" and column.unit not in ("", "-", "1") else role


def _refuse_absent_probe(name: str, known: Sequence[str]) -> None:
    if re.fullmatch(r"(?i)(sigma:)?probe\d+", _tidy(name)) and not _match(name, known):
        raise InputError(f"{_tidy(name)}: the problem has no such probe; add its point to probes")


def _refuse_slip(column: Column, known: Sequence[str]) -> None:
    """Numbers that seem meant for the fit must not be left out of it unasked."""
    if column.is_index:
        return
    _refuse_absent_probe(column.stem, known)
    name = _tidy(column.stem).casefold()
    folded = {role.casefold(): role for role in known if role != "t"}
    close = difflib.get_close_matches(name, folded, 1, _ALIKE)
    # An output's name with more words, such as "mean total", or a side's name without "flux:".
    words = set(re.findall(r"[^\W_]+", name)) | {name}
    close += [r for r in folded if r.removeprefix("flux:") in words]
    if name and not (close or _RESERVED.match(name) or ":" in name):
        return
    if close and close[0] != name:
        hint = f"did you mean {folded[close[0]]!r}? If so,"
    else:
        names = ", ".join(role for role in known if not role.startswith("sigma:"))
        hint = f"to use it as {names} or sigma:OUTPUT,"
    label = column.label
    raise InputError(
        f"header: unknown column {_checks.shown(label)}; {hint} rename it or map it with "
        f'--column "{label}=OUTPUT". To ignore it, use --column "{label}=" (in Python, '
        f"columns={{{label!r}: None}})"
    )


def _keep_one_time(roles: Roles, stated: Roles) -> None:
    named = [column for column, role in roles.items() if role == "t"]
    times = best_times([column for column in named if column in stated] or named)
    times = times or [_unnamed_time(roles, stated)]
    for other in times[1:]:
        if not np.array_equal(other.values, times[0].values, equal_nan=True):
            raise InputError(
                f"t: the column is given twice, as {times[0].label!r} and {other.label!r}, with "
                "different times; keep one, and put series with their own times below each other"
            )
    roles.update(dict.fromkeys(named))
    roles[times[0]] = "t"


def _unnamed_time(roles: Roles, stated: Roles) -> Column:
    """An index without a name is the time if nothing else could be, and it does not count rows."""
    spare = [c for c, role in roles.items() if role is None and c not in stated]
    numeric = [c for c in spare if c.numeric]
    for column in spare:
        if column.stamped and not any(c.hints_at_time for c in numeric):
            column.check()
    if [c.label for c in numeric] == ["index"] and not (numeric[0].name or numeric[0].counts_rows):
        return numeric[0]
    likely = [c for c in numeric if c.hints_at_time] or numeric
    name = likely[0].label if likely else "NAME"
    raise InputError(
        f't: the column of times is missing; add it, or name it with --column "{name}=t" (in '
        f"Python, columns={{{name!r}: 't'}})"
    )


def _check_units(roles: Roles) -> None:
    """Units are never converted, and "total (sd)" is no replicate of "total"."""
    first: dict[str, Column] = {}
    for column, role in roles.items():
        if role is None or role == "t" or not column.numeric:
            continue
        # A sigma that gives no unit has that of its output.
        output = role.removeprefix("sigma:")
        if output != role and not _unit(column, role):
            continue
        other = first.setdefault(output, column)
        units = _unit(other, roles[other]), _unit(column, role)
        if units[0] != units[1] and (all(units) or roles[other] == role):
            if not any(c.unit_below or c.name.endswith((")", "]")) for c in (other, column)):
                raise InputError(
                    f"{output}: the endings of {other.label!r} and {column.label!r} could be "
                    "labels or units; if the columns have one unit, say what each holds, as in "
                    f'--column "{column.label}={role}" (in Python, columns=)'
                )
            raise InputError(
                f"{output}: the columns {other.label!r} and {column.label!r} differ in their "
                f'units; give them one unit, or say what they hold with --column "{column.label}='
                'OUTPUT" (in Python, columns=)'
            )
