"""Finds a step that has passed over a narrow feature of a law, such as a peak or a pole in u.

Where u is nearly uniform and nearly linear in t, the steps grow until no stage lands on such a
feature, and the error estimate sees nothing. So at a few points, the law is also sampled between
the stages' values of u. Where u is not uniform, some point is on the feature at each stage.
"""

import numpy as np

from fracfem._data.laws import Law
from fracfem._types import Array

_EVEN_SAMPLES = 200  # for a callable, whose features are not known
_UNSEEN = 0.1  # of the law's largest size at the stages


def passes_feature(law: Law, x: Array, t: float, u: Array, negligible: float) -> Array:
    """[point], for the values `u[stage, point]` at the points `x`, the step's start included.

    It does if the law, between two neighbouring values, leaves the range of its values at them.
    """
    u = np.sort(u, axis=0)
    levels = law.levels(u.min(), u.max())
    known = np.r_[levels, (levels[1:] + levels[:-1]) / 2]
    even = np.linspace(u[0], u[-1], _EVEN_SAMPLES)
    between = np.r_[even, np.clip(known[:, None], u[0], u[-1])]
    samples = np.r_[u, between]
    values = law.values_at(np.tile(x, len(samples)))(np.array([t]), samples.reshape(1, -1))
    at_stages, others = np.split(values.reshape(samples.shape), [len(u)])
    above = np.clip((between[:, None] >= u).sum(axis=1), 1, len(u) - 1)
    ends = np.array([np.take_along_axis(at_stages, i, axis=0) for i in (above - 1, above)])
    with np.errstate(invalid="ignore"):
        excess = np.maximum(others - ends.max(axis=0), ends.min(axis=0) - others)
    unseen = excess > _UNSEEN * np.abs(at_stages).max(axis=0)
    return unseen.any(axis=0) & (u[-1] - u[0] > negligible)
