"""Chooses where to factorise, from the convergence rates of rational Krylov spaces.

For a spectrum in [lowest, infinity), each solve at the pole p multiplies the error at the shift
s by about |(a - b) / (a + b)|, with a = sqrt(s + lowest) and b = sqrt(p + lowest). The shifts are
sorted by size and cut into runs, one for each pole, by dynamic programming on the total cost.

With several memories there is no such rate. A pole is then a whole row of theta_i, and serves the
nodes at which it is a good preconditioner.
"""

import numpy as np

from fracfem._types import Array

_ANGLES = np.radians([25, 50, 75, 100])  # of complex poles; the shifts lie at 0 to 135 degrees
_SIZES_PER_E = 3  # candidate poles for each factor of e in size
_MOST_RUNS = 48  # a finer cutting does not change the plan
_BEST_GAIN = 1e-8  # of one step: rounding allows no more, even with the pole on the shift
# A pole's steps count double at this many: they get dearer as the basis grows, and a further pole
# would also help its neighbours. With several loads the basis grows faster.
_LONG_RUN = 15
_GROWTH_WITH_LOADS = 0.75  # empirical: the run is shorter by this power of their number
_WIDEST_ANGLE = _ANGLES[-1]


def steps(shifts: Array, gains: Array, poles: Array, lowest: float) -> Array:
    """[pole, shift]: the solves that divide the errors by exp(`gains`).

    One solve at a complex pole serves its conjugate too.
    """
    s, p = np.sqrt(shifts + lowest), np.sqrt(poles[:, None] + lowest)
    factor = np.abs((s - p) / (s + p))
    factor = np.where(p.imag == 0, factor, factor * np.abs((s - p.conj()) / (s + p.conj())))
    # The error estimate overstates for shifts far from the pole, which costs further steps.
    gains = gains + np.abs(np.log(np.abs(s / p)))
    return np.maximum(gains, 0) / -np.log(np.clip(factor, _BEST_GAIN, np.nextafter(1, 0)))


def choose(
    shifts: Array, gains: Array, lowest: float, pole_cost: float, real: bool, loads: int = 1
) -> tuple[complex, Array]:
    """The first pole of the cheapest plan, and the shifts it serves. `pole_cost` is in steps."""
    top = max(np.abs(shifts).max(), lowest)
    sizes = np.geomspace(lowest, 2 * top, _SIZES_PER_E + int(_SIZES_PER_E * np.log(top / lowest)))
    poles = np.outer(sizes, np.ones(1, complex) if real else np.exp(1j * _ANGLES)).ravel()
    order = np.argsort(np.abs(shifts))
    needed = steps(shifts[order], gains[order], poles, lowest)
    runs = np.array_split(order, min(len(order), _MOST_RUNS))
    each = np.maximum.reduceat(needed, np.cumsum([0, *map(len, runs[:-1])]), axis=1)
    cost = np.zeros(len(runs) + 1)  # cost[i] is that of the best plan for runs[i:]
    for start in reversed(range(len(runs))):
        counts = np.maximum.accumulate(each[:, start:], axis=1)
        plans = (
            pole_cost
            + counts * (1 + counts * loads**_GROWTH_WITH_LOADS / _LONG_RUN)
            + cost[start + 1 :]
        )
        pole, last = np.unravel_index(plans.argmin(), plans.shape)
        cost[start] = plans[pole, last]
    served = np.zeros(len(shifts), bool)
    served[order] = needed[pole] <= each[pole, : last + 1].max()
    return complex(poles[pole]), served


def distances(sizes: Array, pole: Array) -> Array:
    """[node]: the logarithm of a bound on the condition number of |pole|^-1 |A|.

    `sizes` [node, operator] and `pole` are the |theta_i|, each with its floor added.
    """
    counted = (pole > 0) | (sizes > 0).any(axis=0)
    tiny = np.finfo(float).tiny
    ratios = np.log(sizes[:, counted] + tiny) - np.log(pole[counted] + tiny)
    return np.ptp(ratios, axis=1)


def choose_among(theta: Array, floors: Array, reach: float, real: bool) -> tuple[Array, Array]:
    """The theta of a pole for the lowest node and as many others as are in `reach`, and those."""
    sizes = np.abs(theta) + floors
    lowest = np.log(sizes + np.finfo(float).tiny).sum(axis=1).argmin()
    candidates = np.flatnonzero(distances(sizes, sizes[lowest]) <= reach)
    served = max((distances(sizes, sizes[i]) <= reach for i in candidates), key=np.count_nonzero)
    # The middle of those, but not below the floors: a sealed body's matrix would be singular.
    middle = np.sqrt(sizes[served].min(axis=0)) * np.sqrt(sizes[served].max(axis=0))
    angles = np.minimum(np.abs(np.angle(theta[served] + floors)).mean(axis=0), _WIDEST_ANGLE)
    return middle * np.exp(0j if real else 1j * angles), served
