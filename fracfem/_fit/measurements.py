"""Measurements, from a CSV file or from arrays, checked against what the problem can give."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracfem import _checks
from fracfem._driver.request import make_times
from fracfem._errors import InputError
from fracfem._files.sheets import read_sheet
from fracfem._types import Array, Numbers, PathLike

type MeasuredData = PathLike | Mapping[str, Numbers]  # a CSV file, or its columns by name


@dataclass(frozen=True)
class Measurements:
    """Arrays are [time, column]. A missing value is NaN and has the weight 0."""

    times: Array
    names: list[str]
    outputs: list[int]  # each column's place among the total, the probes and the fluxes
    values: Array
    weights: Array  # multiply the residuals
    scaled: bool  # whether the weights make the columns comparable


def read_measurements(data: MeasuredData, probes: int, sides: Sequence[str]) -> Measurements:
    if not isinstance(data, str | os.PathLike):
        return _measurements(list(_checks.mapping("data", data).items()), probes, sides)
    sheet = read_sheet(Path(data))
    try:
        if sheet.header is None:
            raise InputError("needs a header that names its columns, such as t,total")
        return _measurements(list(zip(sheet.header, sheet.values.T)), probes, sides)
    except InputError as error:
        raise InputError(f"{Path(data).name}: {error}") from None


def _columns(given: list[tuple[str, Numbers]], known: Sequence[str]) -> Mapping[str, Array]:
    columns = {}
    for written, values in given:
        tidy = re.sub(r"\s*:\s*", ":", re.sub(r"(?i)probe\s+(?=\d)", "probe", str(written)))
        if re.fullmatch(r"(?i)(sigma:)?probe\d+", tidy) and tidy.lower() not in known:
            raise InputError(f"{tidy}: the problem has no such probe; add its point to probes")
        name = _checks.choice("header", tidy, known, "column")
        if name in columns:
            raise InputError(f"{name}: the column is given twice; keep one")
        try:
            columns[name] = np.array(values, float)
        except (TypeError, ValueError):
            raise InputError(f"{name}: must be a list of numbers") from None
    if "t" not in columns:
        raise InputError("t: the column of times is missing; add it")
    for name, values in columns.items():
        if values.ndim != 1 or values.shape != columns["t"].shape or np.isinf(values).any():
            raise InputError(f"{name}: must have one finite or missing value for each time")
    return columns


def _measurements(
    given: list[tuple[str, Numbers]], probes: int, sides: Sequence[str]
) -> Measurements:
    outputs = ["total", *(f"probe{i + 1}" for i in range(probes)), *(f"flux:{s}" for s in sides)]
    columns = _columns(given, ["t", "weight", *outputs, *(f"sigma:{name}" for name in outputs)])
    names = [name for name in columns if name in outputs and not np.isnan(columns[name]).all()]
    if not names:
        raise InputError("has no measurements; add a column total, probe1, ... or flux:NAME")
    values = np.column_stack([columns[name] for name in names])
    present = ~np.isnan(values)
    sigmas = [columns[f"sigma:{name}"] for name in names if f"sigma:{name}" in columns]
    if len(sigmas) not in (0, len(names)):
        raise InputError("sigma: give it for every measured column or for none")
    sigma = np.column_stack(sigmas) if sigmas else np.ones(values.shape)
    weight = np.broadcast_to(columns.get("weight", np.ones(len(values)))[:, None], values.shape)
    if not (np.all(sigma[present] > 0) and np.all(weight[present] >= 0)):
        raise InputError("weight: each measured value needs a weight >= 0 and a sigma > 0")
    weights = np.zeros(values.shape)
    weights[present] = np.sqrt(weight[present]) / sigma[present]
    rows = present.any(axis=1)
    if np.isnan(columns["t"][rows]).any():
        raise InputError("t: a measurement has no time; add it or remove the row")
    places = [outputs.index(name) for name in names]
    times = make_times(columns["t"][rows])
    return Measurements(times, names, places, values[rows], weights[rows], bool(sigmas))
