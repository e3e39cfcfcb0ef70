"""Where each boundary condition holds: its facets and its degrees of freedom."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fracfem import _checks
from fracfem._conditions import Condition, assign
from fracfem._errors import InputError
from fracfem._geometry.cells import EXTERIOR, Cells
from fracfem._geometry.symmetry import AXIS
from fracfem._parallel import together
from fracfem._space.grid import Grid
from fracfem._space.measure import Weighted
from fracfem._space.patches import Patches, over_facets
from fracfem._space.points import Points
from fracfem._space.sampler import Sampler
from fracfem._space.space import Space
from fracfem._types import Array


@dataclass(frozen=True, eq=False)
class Side:
    """The part of the boundary that one entry covers."""

    space: Space
    cells: Array  # a cell of each facet
    numbers: Array  # the facet's number in that cell
    facets: Patches
    closure: Array  # [facet, i]: local indices of the degrees of freedom on the facets
    nodes: Points  # their places
    touched: Array  # which own degrees of freedom lie on the side, if its condition is essential
    held: Array  # those of them that no earlier entry has fixed
    sharing: Array  # how many facets have each of them

    def ds(self, degree: int) -> Weighted:
        grid = self.space.grid
        return grid.measure.ds(grid.mesh, degree, self.cells, self.numbers)

    def interpolate(self, data: Sampler, t: float = 0.0) -> Array:
        """The vector that has the data's values on this side, and is 0 elsewhere."""
        with together(self.space.comm):
            values = data(self.nodes, t, facets=True) if len(self.closure) else np.empty(0)
        return self.space.added([(self.closure, values)]) / np.maximum(self.sharing, 1)

    def values(self, data: Sampler, t: float = 0.0) -> Array:
        """The same, only where this side holds."""
        return np.where(self.held, self.interpolate(data, t), 0)


@dataclass(frozen=True, eq=False)
class RobinSide:
    """The coefficient k of a Robin side, with points that suit it."""

    side: Side
    k: Sampler
    blocks: list[Points]


def label_owners(mesh: Cells | Grid, conditions: Sequence[Condition]) -> Array:
    """For each label of facets, the index of the condition that holds there, or -1."""
    entries = [condition.name for condition in conditions]
    _check_usable(entries, mesh)
    exterior = [EXTERIOR in names for names in mesh.sides]
    owners = np.array(assign("boundary", entries, mesh.sides, exterior))
    on_axis = np.array([AXIS in names for names in mesh.sides])
    for index in set(owners[on_axis]) - {-1, *owners[~on_axis]}:
        if not conditions[index].sealed:
            raise InputError(
                f"boundary.{entries[index]}: lies on the axis, which is no boundary and takes no "
                "condition; remove it. For a well there, use point_sources or a positive radius"
            )
    return np.where(on_axis, -1, owners)


def _check_usable(entries: Sequence[str], mesh: Cells | Grid) -> None:
    unusable = mesh.flaws.unusable
    known = {"default", *unusable, *(name for names in mesh.sides for name in names)}
    for entry in entries:
        with suppress(InputError):  # `assign` has the message for an unknown name
            entry = _checks.choice("boundary", entry, known)
        if entry in unusable:
            raise InputError(f"boundary.{entry}: {unusable[entry]}")


def find_sides(space: Space, conditions: Sequence[Condition]) -> list[Side]:
    grid = space.grid
    owners = label_owners(grid, conditions)
    cells, facets = np.nonzero(grid.labels)
    owners = owners[grid.labels[cells, facets]]
    closures = np.array(space.element.entity_closure_dofs[grid.dimension - 1])
    fixed = np.zeros(space.size, bool)
    sides = []
    for index, condition in enumerate(conditions):
        own_cells, own_facets = cells[owners == index], facets[owners == index]
        closure = space.dofs[own_cells[:, None], closures[own_facets]]
        nodes = Points(grid, own_cells, space.element.points[closures[own_facets]])
        sharing = space.added([(closure, np.ones(closure.shape))]).astype(np.int16)
        touched = (sharing > 0) & condition.essential
        patches = over_facets(grid, own_cells, own_facets)
        held = touched & ~fixed
        sides.append(
            Side(space, own_cells, own_facets, patches, closure, nodes, touched, held, sharing)
        )
        fixed = fixed | touched
    return sides
