"""Warnings about the errors of a solve that do not come from the mesh."""

from collections.abc import Sequence

import numpy as np

from fracfem._driver.loads import ROUGH, Load
from fracfem._driver.request import Settings
from fracfem._driver.system import System
from fracfem._time import contour
from fracfem._time.adaptive import AdaptiveInversion
from fracfem._time.inversion import Inversion, Quadrature
from fracfem._time.piecewise import Piecewise
from fracfem._types import Array

# Estimates may be this far above the accuracy without a warning, since they are cautious.
_MARGIN = 10
_ROUNDING = 1e-11  # relative; no warning asks for less
_CONTOUR_CONSTANT = 3e3  # the largest C met in the error C exp(-BM) of a sound contour sum
_NOTICEABLE = 1e-5  # a smaller error of the solves is lost beside that of most meshes
# Where rounding can move the lowest eigenvalues by this many times their size, a factorisation
# hides their modes from the error estimates.
_BLIND = 1e3
_FEW_DIGITS = 1e3  # a solution that is only this far above the noise gets a warning
_DECAYED = 1e-3  # of the terms of the sum; a larger solution has not decayed, whatever the noise


def _allowed(settings: Settings, otherwise: float) -> float:
    """The relative error that gets no warning: near the accuracy, if the user asked for one."""
    return min(_MARGIN * settings.accuracy, otherwise) if settings.accuracy_given else otherwise


def about_quadrature(loads: Sequence[Load], settings: Settings) -> list[str]:
    return [
        f"{load.key}: is so rough that its integrals may be off by {load.quadrature_error:.0e}; "
        "check that it is integrable, write jumps with step(...), or refine the mesh"
        if load.quadrature_error > ROUGH
        else f"accuracy: was not reached, as the integrals of {load.key} may be off by "
        f"{load.quadrature_error:.0e}; use a mesh that follows its jumps, or ask for less"
        for load in loads
        if load.quadrature_error > _allowed(settings, ROUGH)
    ]


def about_rounding(system: System, error: float, shift: float, settings: Settings) -> list[str]:
    """For the relative error at which the solves stalled, and m(1/t) at the last time."""
    if system.family.rounding > _BLIND * (shift + system.family.lowest):
        contrast = system.diffusivity.greatest / system.diffusivity.least
        return [
            f"diffusivity: at its contrast of {contrast:.0e}, rounding may spoil the result on "
            "this mesh; a fast region is uniform long before that, so lower its value"
        ]
    if error <= _allowed(settings, _NOTICEABLE):
        return []
    missed = "accuracy: was not reached, as " if settings.accuracy_given else ""
    return [f"{missed}rounding stopped the solves at an estimated relative error of {error:.0e}"]


def about_moving_data(loads: Sequence[Load]) -> list[str]:
    return [
        f"{load.key}: moves, and is too narrow or sharp for the cells, so its integrals may be "
        f"off by {load.unresolved:.0e}; refine the mesh"
        for load in loads
        if load.unresolved
    ]


def about_time(loads: Sequence[Load], inversion: Quadrature, settings: Settings) -> list[str]:
    allowed = _MARGIN * max(settings.accuracy, _ROUNDING)
    warnings = [
        f"{load.key}: could be followed in time only to about {load.time_error:.0e} of its size, "
        f"worst near t = {load.history.worst:.6g}; smooth it there, or declare a callable's "
        "jumps with Switched"
        for load in loads
        if load.time_error > allowed and isinstance(load.history, Piecewise)
    ]
    warnings += about_moving_data(loads)
    if inversion.singular:
        warnings.append(
            "velocity: the solution on this mesh grows too fast to be followed, so the numbers are "
            "wrong; refine the mesh, and give each inlet a value or a total_flux"
        )
    fix = "give the data in time"
    if isinstance(inversion, AdaptiveInversion):
        allowed = max(allowed, _allowed(settings, _NOTICEABLE))
        cause = "the Peclet number" if inversion.transport.rate else "the order"
        fix = f"{cause} or the time is too large for this accuracy, so ask for less"
    if settings.nodes is not None:  # whoever gives M expects its usual error, and no more
        usual = _CONTOUR_CONSTANT * np.exp(-contour.rate(1) * settings.nodes)
        allowed, fix = max(usual, _MARGIN * _ROUNDING), "change nodes, or leave it out"
    if inversion.error > allowed:
        warnings.append(f"the contour sum is accurate only to about {inversion.error:.0e}; {fix}")
    return warnings


def about_growth(inversion: Quadrature, sizes: Array, terms: Array) -> list[str]:
    """A mode that grows amplifies the errors, however little of it the data hold."""
    if not (isinstance(inversion, AdaptiveInversion) and inversion.follows_growth):
        return []
    swamped = max(inversion.error, _ROUNDING) * terms > _DECAYED * np.maximum.accumulate(sizes)
    if not swamped.any():
        return []
    return [
        "velocity: flows in through an open side, where errors grow by themselves, and by "
        f"t = {inversion.times[swamped][0]:.6g} they may swamp the solution; give each inlet a "
        "value or a total_flux"
    ]


def about_decay(
    inversion: Quadrature, sizes: Array, terms: Array, lifts: Array, accuracy: float
) -> list[str]:
    """For the norms of the free unknowns and of the terms of their sum, and the lifts' factors."""
    measured = isinstance(inversion, Inversion) and inversion.windows
    noise = inversion.error if measured else accuracy / _FEW_DIGITS
    decayed = sizes < np.clip(_FEW_DIGITS * noise, _ROUNDING, _DECAYED) * terms
    decayed &= np.all(np.abs(lifts) <= _ROUNDING * np.abs(lifts).max(axis=0), axis=1)
    # A flow flushes every pulse out, and the tail is then read beside the earlier values.
    if not (decayed.all() if isinstance(inversion, AdaptiveInversion) else decayed.any()):
        return []
    return [
        f"at t = {inversion.times[decayed][0]:.6g} the solution has decayed to near the error of "
        "the contour sum, so it is small but has few correct digits, if any"
    ]
