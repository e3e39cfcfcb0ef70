"""Adapts patches to data: first to their known `features`, and then by the error of the rule."""

from dataclasses import dataclass

import numpy as np

from fracfem._data.datum import Level
from fracfem._parallel import summed, together
from fracfem._space import features
from fracfem._space import patches as patching
from fracfem._space.patches import Integrand, Patches
from fracfem._space.sampler import Sampler

_MOST_INTERFACES = 32  # each one cuts all the patches again; further ones are found by splitting
_INTERFACE_BUDGETS = 4  # cutting is cheap beside integrating, so it may spend this many budgets
_LEAST_RAMP_BUDGET = 1000  # patches; enough to close in on one peak
_CUT_TOLERANCE, _CUT_BUDGET = 1e-9, 2000  # for patches that are visited at every sampled time


@dataclass(frozen=True)
class Effort:
    """The relative error that adaptive quadrature aims at, and the patches it may spend."""

    tolerance: float = 1e-10
    budget: int = 8000


def adapted(
    patches: Patches, integrand: Integrand, data: list[Sampler], size: float, effort: Effort
) -> tuple[Patches, float]:
    """Patches fit for an integrand made of the data, and its error relative to `size`."""
    comm, missed = patches.grid.comm, 0.0
    levels = [level for factor in data for level in factor.datum.interfaces()]
    for level in levels[:_MOST_INTERFACES]:
        budget = _INTERFACE_BUDGETS * effort.budget // len(levels)
        patches, bent, shares = features.follow(patches, level, effort.tolerance, budget)
        with together(comm):
            wrong = np.abs(bent.integrals(integrand)) @ shares
        missed += float(summed(comm, wrong))
    ramps = [ramp for factor in data for ramp in factor.datum.ramps()]
    for ramp in ramps:
        patches = features.expose(
            patches, ramp, max(effort.budget // len(ramps), _LEAST_RAMP_BUDGET)
        )
    hidden_jumps = len(levels) > _MOST_INTERFACES or any(factor.datum.opaque for factor in data)
    allowed = effort.tolerance * size
    patches, error = patching.resolve(patches, integrand, allowed, effort.budget, hidden_jumps)
    with together(comm):
        own = np.abs(patches.integrals(integrand)).sum()
    return patches, (error + missed) / (max(size, float(summed(comm, own))) or 1)


def cut_along(patches: Patches, levels: list[Level]) -> Patches:
    """Cut with few patches, since they are visited at every sampled time."""
    for level in levels[:_MOST_INTERFACES]:
        patches = features.follow(patches, level, _CUT_TOLERANCE, _CUT_BUDGET)[0]
    return patches
