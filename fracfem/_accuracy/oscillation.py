"""Finds the oscillations of Galerkin's method in cells that are too coarse for the velocity.

They need a cell Peclet number |v| h / (2 p K) above 1, and a front or a layer that the cells do not
resolve. A smooth solution is right at any cell Peclet number, and gets no warning.
"""

import numpy as np

from fracfem._accuracy import scales
from fracfem._accuracy.estimate import Assessment
from fracfem._driver.operators import STIFFNESS
from fracfem._driver.run import Run
from fracfem._parallel import largest
from fracfem._types import Array

_VISIBLE = 1e-3  # of the field's range: negative concentrations of this size show in a plot
_NOISE = 1e-9  # of its magnitude: a field that varies less is constant
_FIELDS = 24  # the times that are looked at


def oscillation(run: Run, compared: Assessment | None = None) -> str | None:
    """What is wrong, if anything. Without a solution of higher degree, the test is cautious."""
    system = run.evolution.system
    if not system.flow or largest(system.space.comm, system.flow.peclet) <= 1:
        return None
    comm = system.space.comm
    peclet = system.flow.peclet
    field = scales.measure_field(run)
    allowed = max(_VISIBLE * field.variation, _NOISE * field.magnitude)
    times = compared.fine.times if compared else run.times
    for row in scales.later_rows(times, _FIELDS):
        if compared:
            heights = compared.compare(row).differences / np.sqrt(compared.cells.volumes)
        else:
            heights = _zigzags(run, row)
        if (worst := largest(comm, peclet[heights > allowed])) > 1:
            return (
                f"the mesh is too coarse for the velocity: at t = {times[row]:.6g} the solution "
                f"may oscillate, in cells whose Peclet number |v| h / (2 p K) is up to {worst:.3g}"
            )
    return None


def _zigzags(run: Run, row: int) -> Array:
    """For each own cell, half of how far u is from the mean of its neighbours."""
    system, result = run.evolution.system, run.result
    stiffness, u = system.select(STIFFNESS), result.fields(row) - result.background
    gaps = np.abs(system.whole.apply(stiffness, u[None])[0]) / (stiffness @ system.whole.diagonals)
    for side in system.sides:
        gaps[side.sharing > 0] = 0
    return system.space.extended(gaps / 2)[system.space.dofs].max(axis=1)
