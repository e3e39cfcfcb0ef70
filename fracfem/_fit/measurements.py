"""Measurements, from a file or from arrays, checked against what the problem can give."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracfem import _checks
from fracfem._data.columns import Column
from fracfem._data.frames import columns_of
from fracfem._driver.request import make_times
from fracfem._errors import InputError
from fracfem._files.sheets import read_sheet
from fracfem._fit.roles import ColumnUse, Roles, assign_roles, describe
from fracfem._types import Array, Frame, Numbers, PathLike, SupportsArray

# A CSV or .xlsx file, or columns by name: a mapping, a frame, a Series or a structured array.
type MeasuredData = PathLike | Mapping[str, Numbers] | Frame | SupportsArray


@dataclass(frozen=True)
class Measurements:
    """Arrays are [time, output]. A missing value is NaN and has the weight 0.

    Replicates stand below each other, so their times repeat.
    """

    times: Array
    names: list[str]
    outputs: list[int]  # each name's place among all the outputs
    values: Array
    weights: Array  # multiply the residuals
    scaled: bool  # whether the weights make the outputs comparable
    columns: tuple[ColumnUse, ...]


def read_measurements(
    data: MeasuredData, outputs: Sequence[str], mapping: Mapping[str, str | None] | None = None
) -> Measurements:
    """`outputs` are the names that data may measure; `mapping` leads the user's own to them."""
    mapping = {} if mapping is None else mapping
    if not isinstance(data, str | os.PathLike):
        if (columns := columns_of(data)) is None:
            raise InputError(
                "data: must be a file, or a table of names and values such as a dict or a data "
                f"frame, not {_checks.shown(data)}"
            )
        return _measurements(assign_roles(columns, outputs, mapping), outputs)
    columns = read_sheet(Path(data)).columns
    try:
        if not mapping and not any(column.name for column in columns):
            raise InputError("needs a header that names its columns, such as t,total")
        return _measurements(assign_roles(columns, outputs, mapping), outputs)
    except InputError as error:
        raise InputError(f"{Path(data).name}: {error}") from None


def mentions_regions(data: MeasuredData, mapping: Mapping[str, str | None] | None) -> bool:
    """Whether some column may be a region's total."""
    columns = (
        read_sheet(Path(data)).columns if isinstance(data, str | os.PathLike) else columns_of(data)
    )
    roles = _checks.mapping("columns", {} if mapping is None else mapping).values()
    names = [*(column.name for column in columns or ()), *map(str, roles)]
    return any(re.search(r"(?i)total\s*:", name) for name in names)


def _by_role(roles: Roles) -> dict[str, list[Column]]:
    """The columns that are used, once they are checked."""
    used: dict[str, list[Column]] = {"t": []}
    for column, role in roles.items():
        if role is not None:
            used.setdefault(role, []).append(column)
    for columns in used.values():
        for column in columns:
            column.check()
            if column.values.shape != used["t"][0].values.shape or np.isinf(column.values).any():
                raise InputError(
                    f"{column.label}: must have one finite or missing value for each time"
                )
    return used


def _stacked(used: Mapping[str, list[Column]], role: str, count: int, blocks: int) -> Array:
    """`count` replicates below each other, and NaN up to `blocks`. One column may serve all."""
    given = [column.values for column in used[role]]
    if len(given) not in (1, count):
        raise InputError(
            f"{role}: has {len(given)} columns where there are {count} of measurements; give one, "
            "or one for each"
        )
    given *= count // len(given)
    return np.concatenate(given + [np.full(len(given[0]), np.nan)] * (blocks - count))


def _measurements(roles: Roles, outputs: Sequence[str]) -> Measurements:
    used = _by_role(roles)
    names = [name for name in used if name in outputs and any(c.numeric for c in used[name])]
    if not names:
        spare = next((c.label for c in reversed(roles) if not roles[c] and c.numeric), "NAME")
        raise InputError(
            "has no measurements; add a column total, probe1, ... or flux:NAME, or name one with "
            f"--column \"{spare}=total\" (in Python, columns={{{spare!r}: 'total'}})"
        )
    counts = {name: len(used[name]) for name in names}
    blocks = max(counts.values())
    values = np.column_stack([_stacked(used, n, counts[n], blocks) for n in names])
    present = ~np.isnan(values)
    sigmas = [
        _stacked(used, f"sigma:{n}", counts[n], blocks) for n in names if f"sigma:{n}" in used
    ]
    if len(sigmas) not in (0, len(names)):
        raise InputError("sigma: give it for every measured column or for none")
    sigma = np.column_stack(sigmas) if sigmas else np.ones(values.shape)
    by_row = _stacked(used, "weight", blocks, blocks) if "weight" in used else np.ones(len(values))
    weight = np.broadcast_to(by_row[:, None], values.shape)
    if not (np.all(sigma[present] > 0) and np.all(weight[present] >= 0)):
        raise InputError("weight: each measured value needs a weight >= 0 and a sigma > 0")
    weights = np.zeros(values.shape)
    weights[present] = np.sqrt(weight[present]) / sigma[present]
    times = _stacked(used, "t", blocks, blocks)
    masked = np.resize(used["t"][0].masked, len(times))  # a masked time takes its row with it
    rows = present.any(axis=1) & ~masked
    if (gaps := rows & np.isnan(times)).any():
        row = gaps.argmax() % len(used["t"][0].values) + 1
        raise InputError(
            f"t: a measurement has no time, in data row {row}; add it or remove the row"
        )
    counted = {"t", "weight", *names, *(f"sigma:{name}" for name in names)}
    return Measurements(
        make_times(times[rows]),
        names,
        [outputs.index(name) for name in names],
        values[rows],
        weights[rows],
        bool(sigmas),
        describe({c: role if role in counted and c.numeric else None for c, role in roles.items()}),
    )
