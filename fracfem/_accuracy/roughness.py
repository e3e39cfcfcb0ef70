"""A measure of how coarse a mesh is for a solution, from a few products with the matrix S.

The roughness is about h over the solution's length scale, and its square a few times the relative
error of the outputs. It is the largest of three signs:

- Oscillation: the sum of (S u)_i^2 / S_ii over u^T S u. S u is of the order h^2 where a transient
  is resolved, and as large as S_ii u where it oscillates. For a steady state it is 0 on any mesh.
- Concentration: the share of the energy u^T S u that lies around one unknown, as at a singularity.
- A layer under a Neumann or Robin side, of which cells that are too high show only a small part.

Only the unknowns that no side drives count. The largest energy at any time serves for all times,
so that faint layers do not count either.
"""

import numpy as np

from fracfem._accuracy import scales
from fracfem._accuracy.boundary_layers import BoundaryLayers
from fracfem._accuracy.jumps import find_jumps
from fracfem._driver import wells
from fracfem._driver.operators import STIFFNESS
from fracfem._driver.outputs import point_rows
from fracfem._driver.run import Run
from fracfem._parallel import largest, summed

TOO_ROUGH = 0.5  # in 1D, linear cells of that roughness miss a layer's flux by 5%

_FIELDS = 6  # the times that are looked at
_CONSTANT = 1e-7  # of the largest value; a field that varies less shows only its errors
_FEW_INSIDE = 0.4  # of the unknowns; with fewer, the mesh is one or two linear cells thick
_STAR = 4  # the cells around an unknown hold about this many times its own share of the energy
_JUMP = 0.01  # of the field's variation; a smaller one gathers no energy to speak of
_LAYER_ERROR = 0.05  # of the field's variation: a layer that is missed by this much is too rough


def roughness(run: Run) -> tuple[float, float]:
    """The time at which the solution is roughest, and its roughness there."""
    system, rows = run.evolution.system, scales.later_rows(run.times, _FIELDS)
    space, whole, comm = system.space, system.whole, system.space.comm
    inside = np.ones(space.size, bool)
    for index in system.driven_sides():
        inside &= system.sides[index].sharing == 0
    if not len(rows):
        return 0.0, 0.0
    if summed(comm, inside.sum()) < _FEW_INSIDE * whole.layout.total:
        return run.times[rows[0]], 1.0

    fields = [run.result.fields(row) - run.result.background for row in rows]
    start = run.evolution.start
    ends = [largest(comm, sign * u) * sign for u in fields for sign in (1, -1)]
    ends += [level - run.result.background for level in (start.low, start.high)]
    size = max(map(abs, ends)) or 1
    stiffness = system.select(STIFFNESS)
    diagonal = stiffness @ whole.diagonals
    layers = BoundaryLayers(system, run.result.factors, run.times[rows])
    # Where Dirichlet values jump, and at a point source, the energy gathers on any mesh.
    jumps = find_jumps(system, run.times[rows], _JUMP * np.ptp(ends)).unknowns
    around = space.dofs[space.cells_touching(jumps) | scales.near_sources(run)]
    regular = inside & (space.added([(around, np.ones(around.shape))]) == 0)
    sources = wells.places(run.evolution.equation, space.grid.dimension)
    at_sources = np.zeros(space.size, bool)
    if len(sources):
        at_sources = abs(point_rows(space, sources, "point_sources")).sum(axis=0) > 0
    energies, signs, missed = [], [], []
    for index, u in enumerate(field / size for field in fields):
        image, of_square = whole.apply(stiffness, np.array([u, u**2]))
        own = u * image - of_square / 2  # the sum over j of -S_ij (u_i - u_j)^2 / 2
        energies.append(summed(comm, u @ image))
        oscillation = summed(comm, (image**2 / diagonal) @ (inside & ~at_sources))
        signs.append(max(oscillation, _STAR * largest(comm, own[regular])))
        excess = layers.hidden(index) / space.degree**2
        bumps = space.extended(np.abs(image) / diagonal * inside)[space.dofs[layers.cells]]
        missed.append(max(0, largest(comm, (excess[:, None] * bumps)[excess > 1])))
    noise = _CONSTANT**2 * summed(comm, diagonal.sum())
    variation = max(np.ptp(ends) / size, _CONSTANT)
    squares = np.maximum(
        np.array(signs) / max(*energies, noise),
        TOO_ROUGH**2 * np.array(missed) / variation / _LAYER_ERROR,
    )
    return run.times[rows[squares.argmax()]], float(np.sqrt(squares.max()))
