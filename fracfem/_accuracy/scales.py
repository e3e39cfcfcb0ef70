"""The scale against which each kind of output's error is measured.

No scale grows with a constant background. Each has a floor, from what the field's own variation
would give, so that an output that vanishes or stays constant raises no alarm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fracfem._data.regional import RegionalDatum
from fracfem._driver import wells
from fracfem._driver.operators import STIFFNESS
from fracfem._driver.run import Run
from fracfem._errors import InputError
from fracfem._parallel import largest, summed
from fracfem._types import Array

FLOOR = 1e-3
_FIELDS = 12  # the floors need only be about right, so they look at no more times
# At a point source u is infinite. Its range then ends at this many times the typical size of a
# peak, which is the integral of u^2 over that of |u|.
_PEAK = 10
_NEAR_SOURCE = 2  # diameters of a cell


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
    mean = result.background + np.take(result.initial_totals, 0) / volume
    low, high, sums = start.low, start.high, []
    singular = len(wells.singular_places(run.evolution.equation, system.space.grid)) > 0
    for index in representative(run.times, _FIELDS):
        u = result.fields(index)
        if singular:
            first, second = summed(comm, [np.abs(u - mean) ** k @ shares for k in (1, 2)])
            reach = _PEAK * second / (first or 1)
            u = np.clip(u, mean - reach, mean + reach)
        low, high = min(low, -largest(comm, -u)), max(high, largest(comm, u))
        # By Dirichlet's principle, the energy over the variation is a flux.
        energy = (u - mean) @ whole.apply(system.select(STIFFNESS), (u - mean)[None])[0]
        sums.append([np.abs(u - mean) @ shares, energy if run.times[index] else 0])
    amount, energy = summed(comm, sums).max(axis=0)
    slowest = system.diffusivity.least * volume / system.space.grid.diameter**2
    conductance = max(slowest, energy / (high - low) ** 2 if high > low else 0)
    amount = max(amount, FLOOR * (start.high - start.low) * volume)
    return Field(low, high, amount, volume, conductance)


def near_sources(run: Run) -> Array:
    """A mask of the own cells at a point where u is infinite."""
    grid = run.evolution.system.space.grid
    places = wells.singular_places(run.evolution.equation, grid)
    if not len(places):
        return np.zeros(grid.count, bool)
    nodes = grid.nodes(slice(None))
    distances = KDTree(places).query(nodes.mean(axis=2).T)[0]
    return distances < _NEAR_SOURCE * np.ptp(nodes, axis=2).max(axis=0)


def output_scales(run: Run, field: Field, finite: Array, volumes: Array) -> tuple[Array, Array]:
    """Scales [time, output] in the order of `Run.names`, and their floors [output].

    `finite` marks the fluxes that count, and `volumes` are those of the regions.
    """
    result, probes, sides = run.result, len(run.points), run.result.flux.shape[1]
    values = result.changes[:, run.probes][:, ~run.infinite_probes].ravel()
    values = np.r_[values, _initial_probes(run) - result.background]
    fluxes = np.abs(np.where(finite, np.nan_to_num(result.flux), 0)).max(axis=1, initial=0)
    totals = np.c_[result.changes[:, 0], result.changes[:, run.regions]]
    changes = np.abs(totals - result.initial_totals).max(axis=0)

    def ordered(totals: Array, of_probes: float, of_fluxes: float) -> Array:
        return np.r_[totals[0], np.full(probes, of_probes), totals[1:], np.full(sides, of_fluxes)]

    # A stiff Robin side's flux is huge at t = 0.
    own = ordered(
        changes, float(np.ptp(values)) if len(values) else 0, fluxes[run.times > 0].max(initial=0)
    )
    amounts = np.r_[field.amount, np.minimum(field.amount, field.variation * volumes)]
    floors = FLOOR * ordered(amounts, field.variation, field.conductance * field.variation)
    scales = np.tile(np.maximum(own, floors), (len(run.times), 1))
    scales[:, run.regions.stop :] = np.maximum(scales[:, run.regions.stop :], fluxes[:, None])
    return scales, floors


def _initial_probes(run: Run) -> Array:
    initial, grid = run.evolution.equation.initial, run.evolution.system.space.grid
    x = np.full((3, len(run.points)), grid.height)
    x[: run.points.shape[1]] = run.points.T
    unknown = initial.on_mesh or isinstance(initial, RegionalDatum)
    try:
        return np.empty(0) if unknown or not len(run.points) else initial(x)
    except InputError:  # singular at a probe; a smaller range errs on the safe side
        return np.empty(0)
