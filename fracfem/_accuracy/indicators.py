"""Shares the estimated errors out among the cells, so that refinement goes where it helps.

A flux or a total is a smooth functional, whose error goes with the squared energy norm of the
error. A probe, and the division of a flux where two sides meet, also have an error of their own
cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.scales import near_sources
from fracfem._geometry.adapt import ENERGY_DIVISOR
from fracfem._parallel import largest, summed
from fracfem._types import Array

_TINY = np.finfo(float).tiny
_LOCAL_EXCESS = 4  # the assumed ratio of the error at a point to the cell's mean best fit
_SIGNIFICANT = 0.1  # of the largest error at a time; cells with less need no boundary layer


@dataclass(frozen=True)
class Indicators:
    l2: Array  # each own cell's L2 error, relative
    outputs: Array  # its squared share of the outputs' errors; their sum is 1 at the target
    layers: Array  # for each side, and then the regions' edges: a missed layer's width, or inf


def indicators(assessment: Assessment, target: float) -> Indicators:
    cells, system = assessment.cells, assessment.system
    l2, outputs = np.zeros((2, len(cells.volumes)))
    layers = np.full(len(system.sides) + 1, np.inf)
    sharing = np.zeros(system.space.size)
    for side in system.held_sides().values():
        sharing += side.touched
    junctions = system.space.cells_touching(sharing > 1)
    jumps = system.space.cells_touching(assessment.jumps.unknowns) | near_sources(assessment.fine)
    for index, error in enumerate(assessment.errors):
        if error == 0:
            continue
        unresolved = assessment.compare(index).unresolved * assessment.amplification(index)
        if error > 2 * target:
            layers = np.minimum(layers, _missed_layers(assessment, index, unresolved))
        l2 = np.maximum(l2, unresolved / assessment.l2_scale)
        # At a jump or a point source the energy is infinite, and refining would never lower it.
        own = _for_outputs(assessment, index, np.where(jumps, 0, unresolved), junctions, target)
        outputs = np.maximum(outputs, own)
    return Indicators(l2, outputs + system.missed_by_cell / target, layers)


def _for_outputs(
    assessment: Assessment, index: int, unresolved: Array, junctions: Array, target: float
) -> Array:
    cells, space, degree = assessment.cells, assessment.system.space, assessment.degree
    run = assessment.run
    errors = assessment.outputs.relative[index] - assessment.unseen
    scales, points = assessment.outputs.scales[index], run.points
    probes, flux = errors[run.probes], errors[run.regions.stop :].max(initial=0)
    stiffness = cells.diffusivity * degree**4 / cells.widths**2 / ENERGY_DIVISOR
    squares = np.zeros(len(unresolved))

    def attribute(local: Array, error: float) -> float:
        """Attribute up to the error to the cells, and give what they cannot explain."""
        size = float(np.sqrt(summed(space.comm, local @ local)))
        squares[:] += (local * (min(size, error) / (size + _TINY)) / target) ** 2
        return max(0, error - size)

    unexplained = max(errors[0], errors[run.regions].max(initial=0))
    if probes.max(initial=0) > target:
        failing = points[probes > target, : space.grid.dimension]
        distances = KDTree(failing).query(cells.centres)[0]
        diameters = np.ptp(space.grid.nodes(slice(None)), axis=2).max(axis=0)
        nearness = (diameters / np.maximum(distances, diameters)) ** 3
        heights = _LOCAL_EXCESS * assessment.safety * unresolved / np.sqrt(cells.volumes)
        unexplained = max(unexplained, attribute(heights * nearness / scales[1], probes.max()))
    if flux > target:
        areas = cells.volumes / cells.widths
        gradients = unresolved * np.sqrt(stiffness * cells.diffusivity / cells.volumes)
        attribute(np.where(junctions, assessment.safety * gradients * areas, 0) / scales[-1], flux)
        unexplained = max(unexplained, flux)
    if unexplained > target:
        energies = unresolved**2 * (stiffness + _shifts(assessment, index))
        squares += energies / (summed(space.comm, energies.sum()) + _TINY) * unexplained / target
    return squares


def _missed_layers(assessment: Assessment, index: int, unresolved: Array) -> Array:
    """As `Indicators.layers`, at one time.

    A cell of degree p sees a layer down to about 1 / p^2 of its height. A thicker layer reaches
    into the next cells too, and is better served by bisection.
    """
    system, layers = assessment.system, assessment.layers
    sizes = unresolved / np.sqrt(assessment.cells.volumes)
    significant = sizes > _SIGNIFICANT * largest(system.space.comm, sizes)
    missed = significant[layers.cells] & (layers.thinness(index) > assessment.degree**2)
    widths = np.full(len(system.sides), np.inf)
    np.minimum.at(widths, layers.sides[missed], layers.widths(index)[missed])

    cells = assessment.cells
    with np.errstate(divide="ignore"):  # at t = 0
        within = np.sqrt(cells.diffusivity / _shifts(assessment, index))
    missed = significant & cells.at_interfaces & (cells.widths > assessment.degree**2 * within)
    between = within[missed].min(initial=np.inf)
    return np.min(system.space.comm.allgather(np.r_[widths, between]), axis=0)


def _shifts(assessment: Assessment, index: int) -> Array:
    """C m(1/t) in each cell."""
    rates = assessment.layers.rates[index, assessment.system.memory_of_cell]
    return assessment.cells.capacity * rates
