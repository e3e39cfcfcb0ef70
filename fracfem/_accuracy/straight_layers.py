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
from fracfem._geometry import reference
from fracfem._geometry.cells import Cells
from fracfem._geometry.slices import Line, along_lines
from fracfem._parallel import from_root, largest
from fracfem._space.boundary import label_owners
from fracfem._types import Array

_SIGNIFICANT = 0.01  # of the largest error at a time; cells with less need no layers
_WORTH_CUTTING = 6  # times the thickness that is needed; lower cells are bisected as cheaply
_MOST_FRONTS = 16  # the lines of different directions cross, so the cells grow as their square
_LEAST_RATE = 1.2  # k w near the jump, from the eighth derivative of erf(eta / 2)
_LEAST_ORDER = 0.01  # a tempered or bounded memory can be nearly constant
_MARGIN = 2  # closer lines aim at so much less than is needed
_WIDENING = 1.3  # of the gaps, each time that the cells would be too many
_SLACK = 0.1  # of the thickness; see `Line`
_ROUNDING = 1e-10  # of the coordinates; Gmsh misses round numbers by a hundredth of this
_THINNEST = 1e-9  # of the coordinates; the thickness then still has seven digits
_SAME = 1e-9  # of two unit normals, or of two offsets over the mesh's extent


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
        if self.inward * distance < -_SAME * self.widths.min():
            return math.inf
        q = 2 / (2 - self.orders)
        c, eta = (self.orders / 2) ** (self.orders * q / 2) / q, abs(distance) / self.widths
        rates = np.maximum(_LEAST_RATE, c * q * eta ** (q - 1)) / self.widths
        logarithms = math.log(error * math.factorial(degree + 1) / 2) + c * eta**q
        within = c * eta**q < -math.log(error)
        thicknesses = 4 * np.exp(logarithms[within] / (degree + 1)) / rates[within]
        return thicknesses.min(initial=math.inf)


def find_fronts(assessment: Assessment, base: Cells | None, error: float) -> list[Front]:
    """Those whose cells hold much of the error, and are far too thick. Rank 0 has the `base`."""
    system, cells, layers = assessment.system, assessment.cells, assessment.layers
    comm, times = system.space.comm, np.flatnonzero(assessment.fine.times > 0)
    significant = np.zeros(len(cells.volumes), bool)
    for index in times[assessment.errors[times] > error]:
        sizes = assessment.compare(index).unresolved / np.sqrt(cells.volumes)
        significant |= sizes > _SIGNIFICANT * largest(comm, sizes)
    if not len(times):
        return []

    def candidates() -> list[_Candidate]:
        mesh, initial = cast(Cells, base), assessment.fine.evolution.equation.initial
        sides = _sides(mesh, label_owners(mesh, system.conditions), system.driven_sides())
        found = list(islice(sides, _MOST_FRONTS + 1))
        for level in initial.interfaces():
            found += _zeros(mesh, level(np.pad(mesh.points.T, ((0, 1), (0, 0)))))
        return found if len(found) <= _MOST_FRONTS else []

    used = np.unique(np.concatenate(comm.allgather(np.unique(system.memory_of_cell))))
    orders = layers.orders[times][:, used].min(axis=1).clip(_LEAST_ORDER, 1)
    fronts, corners = [], system.space.grid.nodes(slice(None))
    for normal, offset, inward, side in from_root(comm, candidates):
        distances = np.tensordot(normal, corners[:2], 1) - offset
        heights = np.ptp(distances, axis=1)
        near = np.abs(distances).min(axis=1) <= np.where(inward, _SAME, 1) * heights
        if inward:
            near &= np.isin(np.arange(len(near)), layers.cells[layers.sides == side])
        if (height := largest(comm, heights[near & significant])) > 0:
            widths = _least_widths(assessment, near)[times]
            front = Front(normal, offset, widths, orders, inward)
            thickness = front.thickness(offset, assessment.degree, error)
            # For alpha < 1, u keeps a kink in its gradient at a jump, however wide the layer is.
            if not inward or height > _WORTH_CUTTING * thickness:
                fronts.append(front)
    return fronts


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


def _sides(mesh: Cells, owners: Array, driven: list[int]) -> Iterator[_Candidate]:
    """Each straight stretch of the sides whose conditions are `driven`."""
    cells, facets = np.nonzero(np.isin(owners[mesh.labels], driven))
    ends = mesh.points[mesh.vertices[cells[:, None], reference.facets("triangle")[facets]]]
    along, extent = ends[:, 1] - ends[:, 0], np.ptp(mesh.points, axis=0).max()
    lengths, left = np.linalg.norm(along, axis=1), np.ones(len(cells), bool)
    while left.any():
        longest = np.argmax(lengths * left)  # it has the most exact direction
        normal = _upright(along[longest, ::-1] * [1, -1])
        offset, side = float(ends[longest, 0] @ normal), owners[mesh.labels[cells, facets]][longest]
        opposite = mesh.points[mesh.vertices[cells, facets]]
        inward = np.sign(opposite @ normal - offset)
        same = np.abs(ends @ normal - offset).max(axis=1) <= _SAME * extent
        same &= (inward == inward[longest]) & (owners[mesh.labels[cells, facets]] == side)
        left &= ~same
        left[longest] = False
        yield _Candidate(normal, offset, int(inward[longest]), int(side))


def _zeros(mesh: Cells, values: Array) -> list[_Candidate]:
    """The zeros of a function with these values at the vertices, if it is affine."""
    if not (np.isfinite(values).all() and values.min() < 0 < values.max()):
        return []
    centre, extent = mesh.points.mean(axis=0), np.ptp(mesh.points, axis=0).max()
    terms = np.c_[(mesh.points - centre) / extent, np.ones(len(values))]
    fit = np.linalg.lstsq(terms, values)[0]
    if np.abs(terms @ fit - values).max() > _SAME * np.ptp(values):
        return []
    normal = _upright(fit[:2])
    return [_Candidate(normal, float(centre @ normal - extent * fit[2] / (fit[:2] @ normal)))]


def _upright(vector: Array) -> Array:
    """The unit vector, with a sign that parallel ones share."""
    unit = vector / np.linalg.norm(vector)
    return unit * np.sign(unit[0] if abs(unit[0]) > _SAME else unit[1])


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
        slack = _ROUNDING * np.abs(mesh.points).max()
        yield from (Line(f.normal, f.offset, slack) for f in self.fronts if not f.inward)
        for front in self.fronts:
            for sign in (front.inward,) if front.inward else (-1, 1):
                yield from self._parallels(front, sign, mesh)

    def _parallels(self, front: Front, sign: int, mesh: Cells) -> Iterator[Line]:
        """They end with the layer or the mesh, or where a parallel front needs thinner cells."""
        others = [f for f in self.fronts if np.abs(f.normal - front.normal).max() < _SAME]
        others.remove(front)
        place, extent = front.offset, mesh.points @ front.normal
        while (step := front.thickness(place, self.degree, self.error)) < math.inf:
            own = place == front.offset or all(
                step <= other.thickness(place, self.degree, self.error) for other in others
            )
            step = max(step, _THINNEST * np.abs(mesh.points).max())
            place += sign * step
            if not (own and extent.min() < place < extent.max()):
                return
            yield Line(front.normal, place, _SLACK * step)
