"""The scale against which each kind of output's error is measured.

No scale grows with a constant background. Each has a floor, from what the field's own variation
would give, so that an output that vanishes or stays constant raises no alarm.
"""

from dataclasses import dataclass

import numpy as np

from fracfem._driver.run import Run
from fracfem._driver.system import STIFFNESS
from fracfem._errors import InputError
from fracfem._parallel import largest, summed
from fracfem._types import Array

FLOOR = 1e-3
_FIELDS = 12  # the floors need only be about right, so they look at no more times


def representative(times: Array, count: int) -> Array:
    """The indices of about `count` times, spread evenly both in their order and in log t."""
    distinct, first = np.unique(times, return_index=True)
    if len(distinct) <= count:
        return first
    decades = np.geomspace(distinct[distinct > 0][0], distinct[-1], count // 2)
    by_size = np.minimum(np.searchsorted(distinct, decades), len(distinct) - 1)
    by_order = np.linspace(0, len(distinct) - 1, count // 2).astype(int)
    return first[np.union1d(by_size, by_order)]


def later_rows(times: Array, count: int) -> Array:
    """The same without t = 0, where the field is a projection that no mesh need resolve."""
    rows = representative(times, count)
    return rows[times[rows] > 0]


@dataclass(frozen=True)
class Field:
    """The size of the field over the output times and t = 0, and of the outputs it would give."""

    low: float
    high: float
    amount: float  # the largest integral of |u - its first mean|
    volume: float
    conductance: float  # the flux for a unit of variation

    @property
    def variation(self) -> float:
        return self.high - self.low

    @property
    def magnitude(self) -> float:
        return max(-self.low, self.high)

    @property
    def has_background(self) -> bool:
        return self.magnitude > 2 * self.variation


def measure_field(run: Run) -> Field:
    system, result, start = run.evolution.system, run.result, run.evolution.start
    comm, whole = system.space.comm, system.whole
    volume = float(summed(comm, system.volumes.sum()))
    shares = whole.gram_diagonal * volume / summed(comm, whole.gram_diagonal.sum())
    mean = result.background + result.initial_total / volume
    low, high, sums = start.low, start.high, []
    for index in representative(run.times, _FIELDS):
        u = result.fields(index)
        low, high = min(low, -largest(comm, -u)), max(high, largest(comm, u))
        # By Dirichlet's principle, the energy over the variation is a flux.
        energy = (u - mean) @ whole.products((u - mean)[None])[system.place(STIFFNESS), 0]
        sums.append([np.abs(u - mean) @ shares, energy if run.times[index] else 0])
    amount, energy = summed(comm, sums).max(axis=0)
    slowest = system.diffusivity.least * volume / system.space.grid.diameter**2
    conductance = max(slowest, energy / (high - low) ** 2 if high > low else 0)
    amount = max(amount, FLOOR * (start.high - start.low) * volume)
    return Field(low, high, amount, volume, conductance)


def output_scales(run: Run, field: Field, finite: Array) -> tuple[Array, Array]:
    """Scales [time, output] for the total, the probes and the fluxes, and their floors [output].

    `finite` marks the fluxes that count.
    """
    result, counts = run.result, [1, len(run.points), run.result.flux.shape[1]]
    values = np.r_[result.changes[:, 1:].ravel(), _initial_probes(run) - result.background]
    fluxes = np.abs(np.where(finite, np.nan_to_num(result.flux), 0)).max(axis=1)
    own = [
        np.abs(result.changes[:, 0] - result.initial_total).max(),
        np.ptp(values) if len(values) else 0,
        fluxes[run.times > 0].max(initial=0),  # a stiff Robin side's is huge at t = 0
    ]
    floors = FLOOR * np.array([field.amount, field.variation, field.conductance * field.variation])
    scales = np.tile(np.maximum(np.array(own), floors), (len(run.times), 1))
    scales[:, -1] = np.maximum(scales[:, -1], fluxes)
    return np.repeat(scales, counts, axis=1), np.repeat(floors, counts)


def _initial_probes(run: Run) -> Array:
    initial, grid = run.evolution.equation.initial, run.evolution.system.space.grid
    x = np.full((3, len(run.points)), grid.height)
    x[: run.points.shape[1]] = run.points.T
    try:
        return np.empty(0) if initial.on_mesh or not len(run.points) else initial(x)
    except InputError:  # singular at a probe; a smaller range errs on the safe side
        return np.empty(0)
