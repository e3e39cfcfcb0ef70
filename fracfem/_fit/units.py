"""Finds a scale for each unknown that is not varied by its logarithm.

A start of 0 gives none, and another may be far off. A unit suits an unknown if a trial step changes
the predictions by a share of the misfit that is neither weak nor strong. The step is then small
enough to be linear, and far above the solves' noise.
"""

from dataclasses import replace

import numpy as np

from fracfem._fit.misfit import Misfit
from fracfem._fit.unknowns import Unknown
from fracfem._types import Array

_TRIAL_STEP = 0.1  # in units
_WEAK, _STRONG = 1e-4, 0.3
_SATURATED = 0.6  # half a step has half the effect, unless the step is far too long
_DECADES = -60, 40  # in which a unit is sought; they span SI units


def with_units(misfit: Misfit, unknowns: list[Unknown], values: dict[str, float]) -> list[Unknown]:
    """The unknowns with units that suit them at these values. One without effect keeps its own."""
    if all(u.logarithmic for u in unknowns):
        return unknowns
    here = misfit.at(values)
    return [u if u.logarithmic else _with_unit(misfit, u, values, here) or u for u in unknowns]


def off_zero(
    misfit: Misfit, unknowns: list[Unknown], values: dict[str, float]
) -> dict[str, float] | None:
    """Move parameters off 0 if they have no effect there, as in a product of two of them.

    None if fewer than two are 0.
    """
    zeros = [u for u in unknowns if values[u.name] == 0]
    if len(zeros) < 2:
        return None
    here = misfit.at(values)
    idle = [u for u in zeros if _with_unit(misfit, u, values, here) is None]
    return values | {
        u.name: u.unit if u.high >= u.unit else max(u.high / 2, u.low / 2, key=abs)
        for u in idle[1:]
    }


def _with_unit(
    misfit: Misfit, unknown: Unknown, values: dict[str, float], here: Array
) -> Unknown | None:
    """By bisection in log(unit), from the residuals `here`. None if it has no effect."""
    value = values[unknown.name]
    size = max(np.linalg.norm(here), np.sqrt(len(here)))
    room = max(unknown.high - value, unknown.low - value, key=abs)

    def effect_of(step: float) -> float:
        return float(np.linalg.norm(misfit.at(values | {unknown.name: value + step}) - here))

    low, high = _DECADES
    decade = np.log10(unknown.unit)
    stride = 1
    while high - low > 1 / 2:
        step = np.copysign(min(_TRIAL_STEP * 10**decade, abs(room)), room)
        effect = effect_of(step)
        if _WEAK < effect / size < _STRONG and effect_of(step / 2) <= _SATURATED * effect:
            same = decade == np.log10(unknown.unit)
            return unknown if same else replace(unknown, start=value, unit=10**decade)
        too_weak = effect / size <= _WEAK
        if too_weak and step == room:
            break
        low, high = (decade, high) if too_weak else (low, decade)
        stride *= 2  # an absurd trial can spoil the reduced space, so they move out by degrees
        decade = np.clip((low + high) / 2, decade - stride, decade + stride)
    return None
