"""Plans the lines that resolve early layers along straight sides and straight jumps, in 2D.

At the distance eta w from a jump, where w is the layer's width, u follows a Wright function. That
falls like exp(-c eta^q), with q = 2 / (2 - alpha) and c = (alpha / 2)^(alpha q / 2) / q, and so
varies at the rate k = c q eta^(q - 1) / w. However long it is, a cell of the thickness s and the
degree p then leaves an error of about 2 (k s / 4)^(p + 1) exp(-c eta^q) / (p + 1)!.

This steers the cost; each mesh's error is estimated for itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, cast

import numpy as np

from fracfem._accuracy.estimate import Assessment
from fracfem._geometry.cells import EXTERIOR, Cells
from fracfem._geometry.slices import Line, along_lines
from fracfem._parallel import from_root, largest
from fracfem._space.boundary import label_owners
from fracfem._types import Array

_SIGNIFICANT = 0.01  # of the largest error at a time; cells with less need no layers
_WORTH_CUTTING = 6  # times the thickness that is needed; lower cells are bisected as cheaply
_MOST_FRONTS = 16  # the lines of different directions cross, so the cells grow as their square
_LEAST_RATE = 1.2  # k w near the jump, from the eighth derivative of erf(eta / 2)
_LEAST_ORDER = 0.01  # a tempered or bounded memory can be nearly constant
_MARGIN = 2  # when lines were too far apart, the next ones aim at the target over this
_WIDENING = 1.3  # of the gaps, each time that the cells would be too many
_BENDING = 0.1  # a parallel bends through a vertex that is within this share of the gap
# Places count as one within 100 times Gmsh's error, as a share of the mesh's extent, or within
# about 50 times the rounding of their coordinates.
_OF_EXTENT, _OF_COORDINATES = 1e-10, 1e-14
_THINNEST = 10  # times the `_resolution`
_PARALLEL = 1e-6  # the most by which the unit normals of parallel lines differ
_OBLIQUE = 0.01  # the cosine from which a side is not at right angles to a front
_AFFINE = 1e-7  # of a function's range: the most that an affine fit may miss


class _Candidate(NamedTuple):
    """A line that may be a `Front`."""

    normal: Array
    offset: float
    inward: int = 0
    condition: int = -1  # the index of the one that holds on a side


@dataclass(frozen=True, eq=False)
class Front:
    """The line normal . x = offset, from which a layer spreads."""

    normal: Array
    offset: float
    widths: Array  # at the output times
    orders: Array  # alpha at those times
    inward: int = 0  # the sign of normal . x - offset within a side; 0 for a jump

    def thickness(self, place: float, degree: int, error: float) -> float:
        """Of the cell that starts at normal . x = `place` and leads away, for that `error`."""
        distance = place - self.offset
        if self.inward * distance < 0:
            return math.inf
        q = 2 / (2 - self.orders)
        c = (self.orders / 2) ** (self.orders * q / 2) / q
        eta = abs(distance) / self.widths
        rates = np.maximum(_LEAST_RATE, c * q * eta ** (q - 1)) / self.widths
        logarithms = math.log(error * math.factorial(degree + 1) / 2) + c * eta**q
        within = c * eta**q < -math.log(error)
        thicknesses = 4 * np.exp(logarithms[within] / (degree + 1)) / rates[within]
        return thicknesses.min(initial=math.inf)


def find_fronts(assessment: Assessment, base: Cells | None, error: float) -> list[Front]:
    """Those whose cells hold much of the error, and are far too thick. Rank 0 has the `base`."""
    system, mesh = assessment.system, cast(Cells, base)
    comm, times = system.space.comm, np.flatnonzero(assessment.fine.times > 0)
    if not len(times):
        return []
    significant = _significant(assessment, times[assessment.errors[times] > error])
    used = np.unique(np.concatenate(comm.allgather(np.unique(system.memory_of_cell))))
    orders = assessment.layers.orders[times][:, used].min(axis=1).clip(_LEAST_ORDER, 1)
    fronts = []
    for line in from_root(comm, lambda: _candidates(assessment, mesh)):
        near, heights = _cells_at(assessment, line)
        if (height := largest(comm, heights[near & significant])) > 0:
            widths = _least_widths(assessment, near)[times]
            front = Front(line.normal, line.offset, widths, orders, line.inward)
            thickness = front.thickness(line.offset, assessment.degree, error)
            # A jump is always cut: it costs little, and for alpha < 1 u never gets smooth there.
            if not line.inward or height > _WORTH_CUTTING * thickness:
                fronts.append(front)
    isotropic = all(len(K) == 1 for K in assessment.fine.evolution.equation.diffusivity.values())
    return from_root(comm, lambda: fronts + _reflecting_sides(mesh, fronts, isotropic))


def _significant(assessment: Assessment, times: Array) -> Array:
    comm, volumes = assessment.system.space.comm, assessment.cells.volumes
    significant = np.zeros(len(volumes), bool)
    for index in times:
        sizes = assessment.compare(index).unresolved / np.sqrt(volumes)
        significant |= sizes > _SIGNIFICANT * largest(comm, sizes)
    return significant


def _candidates(assessment: Assessment, mesh: Cells) -> list[_Candidate]:
    """The sides that can have a layer and the jumps of the initial data, unless they are many."""
    system, found = assessment.system, list[_Candidate]()
    conditions = label_owners(mesh, system.conditions)[mesh.labels]
    for index in system.driven_sides():
        stretches = islice(_stretches(mesh, conditions == index), _MOST_FRONTS + 1)
        found += [line._replace(condition=index) for line in stretches]
    jumps: list[_Candidate] = []
    for level in assessment.fine.evolution.equation.initial.interfaces()[:_MOST_FRONTS]:
        jumps += _zeros(mesh, level(np.pad(mesh.points.T, ((0, 1), (0, 0)))), jumps)
    return found + jumps if len(found + jumps) <= _MOST_FRONTS else []


def _cells_at(assessment: Assessment, line: _Candidate) -> tuple[Array, Array]:
    """Which of the rank's cells are at the line, and how high all of them are across it."""
    corners = assessment.system.space.grid.nodes(slice(None))[:2]
    sides = assessment.layers
    distances = np.tensordot(line.normal, corners, 1) - line.offset
    heights, gaps = np.ptp(distances, axis=1), np.abs(distances).min(axis=1)
    near = gaps <= heights
    if line.inward:
        near &= np.isin(np.arange(len(near)), sides.cells[sides.sides == line.condition])
    return near, heights


def _reflecting_sides(mesh: Cells, fronts: list[Front], isotropic: bool) -> list[Front]:
    """Where a layer meets a side at a slant, u varies along the front too."""
    exterior = mesh.in_group(EXTERIOR)
    ends = mesh.points[mesh.facet_vertices()]
    found, slack = list[Front](), _THINNEST * _resolution(mesh)
    for front in fronts:
        distances = ends @ front.normal - front.offset
        met = exterior & (distances.min(axis=2) <= slack) & (distances.max(axis=2) >= -slack)
        for line in _stretches(mesh, met):
            slanting = not isotropic or abs(line.normal @ front.normal) > _OBLIQUE
            if slanting and not any(_same(line, other, slack) for other in fronts + found):
                own = Front(line.normal, line.offset, front.widths, front.orders, line.inward)
                found.append(own)
    return found


def _least_widths(assessment: Assessment, chosen: Array) -> Array:
    """[time]: sqrt(K / (C m(1/t))) in the chosen cells of all ranks."""
    cells, system, rates = assessment.cells, assessment.system, assessment.layers.rates
    slowness = np.zeros(rates.shape[1])
    np.maximum.at(
        slowness, system.memory_of_cell[chosen], (cells.capacity / cells.diffusivity)[chosen]
    )
    slowness = np.max(system.space.comm.allgather(slowness), axis=0)
    with np.errstate(divide="ignore"):  # at t = 0
        return (rates * slowness).max(axis=1) ** -0.5


def _stretches(mesh: Cells, chosen: Array) -> Iterator[_Candidate]:
    """The lines of the `chosen` facets [cell, facet]."""
    cells, facets = np.nonzero(chosen)
    ends = mesh.points[mesh.facet_vertices()[cells, facets]]
    along = ends[:, 1] - ends[:, 0]
    opposite = mesh.points[mesh.vertices[cells, facets]]
    lengths, left = np.linalg.norm(along, axis=1), np.ones(len(cells), bool)
    while left.any():
        longest = np.argmax(lengths * left)  # it has the most exact direction
        normal = _upright(along[longest, ::-1] * [1, -1])
        offset = float(ends[longest, 0] @ normal)
        inward = np.sign(opposite @ normal - offset)
        on_line = np.abs(ends @ normal - offset).max(axis=1) <= _THINNEST * _resolution(mesh)
        left &= ~(on_line & (inward == inward[longest]))
        left[longest] = False
        yield _Candidate(normal, offset, int(inward[longest]))


def _zeros(mesh: Cells, values: Array, kinks: list[_Candidate]) -> list[_Candidate]:
    """Of a function with these values at the vertices, where it is affine.

    That may be everywhere, or on each side of one of the `kinks`, as in abs(x - a) - b.
    """
    if lines := _zeros_if_affine(mesh, mesh.points, values):
        return lines
    for kink in kinks:
        distances = mesh.points @ kink.normal - kink.offset
        for half in (distances > 0, distances < 0):
            lines += _zeros_if_affine(mesh, mesh.points[half], values[half])
        if lines:
            break
    return lines


def _zeros_if_affine(mesh: Cells, points: Array, values: Array) -> list[_Candidate]:
    """A line that crosses the mesh, or none."""
    centre, extent = mesh.points.mean(axis=0), np.ptp(mesh.points, axis=0).max()
    terms = np.c_[(points - centre) / extent, np.ones(len(values))]
    if len(values) <= terms.shape[1] or not (np.isfinite(values).all() and np.ptp(values)):
        return []
    fit = np.linalg.lstsq(terms, values)[0]
    if np.abs(terms @ fit - values).max() > _AFFINE * np.ptp(values):
        return []
    normal = _upright(fit[:2])
    offset = centre @ normal - extent * fit[2] / (fit[:2] @ normal)
    places = mesh.points @ normal
    slack = _resolution(mesh)
    crossing = places.min() + slack < offset < places.max() - slack
    return [_Candidate(normal, float(offset))] if crossing else []


def _upright(vector: Array) -> Array:
    """The unit vector, with a sign that parallel ones share."""
    unit = vector / np.linalg.norm(vector)
    return unit * np.sign(unit[0] if abs(unit[0]) > _PARALLEL else unit[1])


def _parallel(a: Front | _Candidate, b: Front) -> bool:
    return bool(np.abs(a.normal - b.normal).max() < _PARALLEL)


def _same(a: _Candidate, b: Front, slack: float) -> bool:
    return _parallel(a, b) and abs(a.offset - b.offset) <= slack


def _resolution(mesh: Cells) -> float:
    """Closer places count as one."""
    extent, size = np.ptp(mesh.points, axis=0).max(), np.abs(mesh.points).max()
    return max(_OF_EXTENT * extent, _OF_COORDINATES * size)


@dataclass(frozen=True)
class Slicing:
    """The fronts, and the error that the cells of that degree along them should leave."""

    fronts: list[Front]
    degree: int
    error: float

    def closer(self, excess: float) -> "Slicing":
        """For an error that was so many times too large."""
        return replace(self, error=self.error / excess / _MARGIN)

    def cut(self, mesh: Cells, most: float) -> tuple[Cells, Array]:
        """The cut mesh and each cell's parent, with wider gaps if it would pass `most` cells."""
        if self.error >= 1:
            return mesh, np.arange(len(mesh.vertices))
        wider = replace(self, error=self.error * _WIDENING ** (self.degree + 1))
        return along_lines(mesh, self._lines(mesh), most) or wider.cut(mesh, most)

    def _lines(self, mesh: Cells) -> Iterator[Line]:
        """The jumps come first, as they must stay straight."""
        slack = _resolution(mesh)
        yield from (Line(f.normal, f.offset, slack) for f in self.fronts if not f.inward)
        for front in self.fronts:
            for sign in (front.inward,) if front.inward else (-1, 1):
                yield from self._parallels(front, sign, mesh)

    def _parallels(self, front: Front, sign: int, mesh: Cells) -> Iterator[Line]:
        """They end with the layer or the mesh, or where a parallel front needs thinner cells."""
        others = [f for f in self.fronts if _parallel(f, front)]
        others.remove(front)
        place, extent = front.offset, mesh.points @ front.normal
        while (step := front.thickness(place, self.degree, self.error)) < math.inf:
            own = place == front.offset or all(
                step <= other.thickness(place, self.degree, self.error) for other in others
            )
            step = max(step, _THINNEST * _resolution(mesh))
            place += sign * step
            if not (own and extent.min() < place < extent.max()):
                return
            yield Line(front.normal, place, _BENDING * step)
