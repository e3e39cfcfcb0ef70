"""Finds where Dirichlet values jump. There grad u ~ 1/r, and the energy is infinite.

Where two entries meet at a jump, so is the flux through each. Within one entry the two cancel.
"""

from dataclasses import dataclass

import numpy as np

from fracfem._data.datum import Laplace, Term, call
from fracfem._driver.system import System
from fracfem._parallel import summed, together
from fracfem._space.boundary import Side
from fracfem._space.points import Points
from fracfem._space.sampler import Sampler
from fracfem._time import contour
from fracfem._types import Array

# A jump is what keeps its size over the last half of the halvings of an edge.
_FEW_HALVINGS, _HALVINGS = 20, 40
_NODES = 14  # that invert a user's transform to about 1e-12


@dataclass(frozen=True)
class Jumps:
    sides: Array  # [time, side]: whether the flux is infinite
    unknowns: Array  # the own ones at the jumps


def find_jumps(system: System, times: Array, least: float) -> Jumps:
    """The jumps above `least`, between two sides or within one, at positive times."""
    space, later = system.space, times > 0
    dirichlet = [i for i, condition in enumerate(system.conditions) if condition.dirichlet]
    infinite = np.zeros((len(times), len(system.sides)), bool)
    unknowns = np.zeros(space.size, bool)
    if not (later.any() and dirichlet and space.grid.dimension > 1):
        return Jumps(infinite, unknowns)
    shared = np.sum([system.sides[i].touched for i in dirichlet], axis=0) > 1
    values = np.full((len(dirichlet), later.sum(), shared.sum()), np.nan)
    for own, index in zip(values, dirichlet):
        side = system.sides[index]
        own[:] = np.where(side.touched[shared], 0, np.nan)
        for term in system.conditions[index].data:
            factors = _factors(system, term, times[later])
            data = Sampler(space.grid, term.space, space.degree)
            if term.space.in_time:
                own += [side.interpolate(data, t)[shared] for t in times[later]]
            else:
                there = side.interpolate(data)[shared]
                own += np.outer(factors, there)
            if term.space.constant is None:
                sizes = _within(side, data, times.max())
                found = sizes * np.abs(factors).max() > least
                unknowns |= (
                    space.added([(side.closure[found], np.ones_like(side.closure[found]))]) > 0
                )
    gaps = np.fmax.reduce(values) - np.fmin.reduce(values) > least  # [time, shared unknown]
    unknowns[shared] |= gaps.any(axis=0)
    for index in dirichlet:
        at_gaps = gaps[:, system.sides[index].touched[shared]].sum(axis=1)
        infinite[later, index] |= summed(space.comm, at_gaps) > 0
    return Jumps(infinite, unknowns)


def _factors(system: System, term: Term, times: Array) -> Array:
    factor = term.time
    with together(system.space.comm):
        if not isinstance(factor, Laplace):
            return np.ones(len(times)) if factor is None else factor(times)
        values = []
        for t in times:
            path = contour.shortest(t, t, _NODES)
            transform = [call(term.space.key, factor.transform, z).item() for z in path.nodes]
            values.append((path.at(np.array([t])) @ transform).real.item())
        return np.array(values)


def _within(side: Side, data: Sampler, t: float) -> Array:
    """The size of the jump along each facet's edges from its first vertex, by bisection."""
    grid, nodes = side.space.grid, side.nodes
    sizes = np.zeros(len(nodes.cells))

    def at(local: Array) -> Array:
        return data(Points(grid, nodes.cells, local), t, facets=True)

    with together(grid.comm):
        if len(sizes):
            b = nodes.local[:, 1 : grid.dimension]
            a = np.broadcast_to(nodes.local[:, :1], b.shape)
            at_a, at_b, changes = at(a), at(b), []
            for _ in range(_HALVINGS):
                middle = (a + b) / 2
                at_middle = at(middle)
                first = np.abs(at_middle - at_a) > np.abs(at_b - at_middle)
                a, b = np.where(first[..., None], a, middle), np.where(first[..., None], middle, b)
                at_a, at_b = np.where(first, at_a, at_middle), np.where(first, at_middle, at_b)
                changes.append(np.abs(at_b - at_a))
            sizes = np.where(changes[-1] > changes[_FEW_HALVINGS] / 2, changes[-1], 0).max(axis=1)
    return sizes
