"""Grading that can be chosen before solving: toward point sources, and toward layers in 1D."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from fracfem._conditions import assign
from fracfem._driver import meshing, request, wells
from fracfem._equation import Equation
from fracfem._geometry.cells import Cells
from fracfem._geometry.focus import focused
from fracfem._problem import Problem
from fracfem._space.boundary import label_owners
from fracfem._types import Array, ProbePoints

# By dimension: a cell's size over its distance from the point, and the most cells to add, beyond
# which there would be no room for a useful degree.
_SLOPE = {1: 0.7, 2: 0.75, 3: 1.5}
_MOST_CELLS = {1: 1e4, 2: 3e4, 3: 3e3}
_INSIDE_PROBE = 0.03  # of its distance from a source: the cells there, which then hardly disturb it


def at_sources(
    problem: Problem, mesh: Cells, tolerance: float, times: Array, probes: ProbePoints
) -> tuple[Cells, Array]:
    """The graded mesh, and its cells' parents.

    Cells of the relative size h leave an L2 error of about h in log r, and of its root in 1 / r.
    """
    points, dimension = meshing.grading_points(problem, mesh.dimension), mesh.dimension
    if not len(points):
        return mesh, np.arange(len(mesh.vertices))
    on_axis = mesh.symmetry is not None and not points[:, 0].all()
    in_solid = dimension == 3 or (on_axis and (dimension, mesh.symmetry) != (1, "cylindrical"))
    relative = (tolerance / 2) ** (2 if in_solid else 1)
    smallest = relative * shortest_length(problem._equation, mesh, times)
    if len(at := request.make_probes(probes, dimension)):
        distances = KDTree(points).query(at[:, :dimension])[0]
        smallest = min(smallest, _INSIDE_PROBE * distances[distances > 0].min(initial=np.inf))
    most = len(mesh.vertices) + _MOST_CELLS[dimension]
    return focused(mesh, points, _SLOPE[dimension], smallest, problem.domain, most)


def at_layers(problem: Problem, mesh: Cells, width: float) -> Cells:
    """In 1D: at the sides that are not sealed, the ends of regions, and the point sources."""
    conditions, count = problem._equation.conditions, len(mesh.points)
    flows = bool(problem._equation.velocity)
    driven = np.array([*(flows or not c.sealed for c in conditions), False])
    ends = mesh.vertices[driven[label_owners(mesh, conditions)][mesh.labels]]
    zones = np.unique(mesh.vertices + count * mesh.zones[:, None].astype(int))
    between = np.flatnonzero(np.bincount(zones % count) > 1)
    points = np.r_[mesh.points[np.r_[ends, between]], wells.places(problem._equation, 1)]
    return focused(mesh, points, _SLOPE[1], width, problem.domain)[0]


def shortest_length(equation: Equation, mesh: Cells, times: Array) -> float:
    """The least sqrt(K / (C m(1/t) + c)) or K / v at the cells' centres and the first time."""
    width = float(np.ptp(mesh.points, axis=0).max())
    if not times.any():
        return width
    x = np.full((3, len(mesh.vertices)), mesh.height)
    x[: mesh.dimension] = mesh.points[mesh.vertices].mean(axis=1).T
    used, zones = np.unique(mesh.zones, return_inverse=True)

    def owners(key: str, table: Iterable[str]) -> Array:
        labels = [mesh.regions[zone] for zone in used]
        return np.array(assign(key, list(table), labels, [True] * len(used)))[zones]

    def coefficient(key: str) -> Array:
        table, values = getattr(equation, key), np.empty(len(zones))
        own = owners(key, table)
        for i, tensor in enumerate(table.values()):
            if np.any(own == i):
                values[own == i] = tensor[0][0](x[:, own == i])
        return np.abs(values)  # a wrong sign is refused when it is assembled

    z = np.array([1 / times[times > 0].min() + 0j])
    m = np.array([abs(memory(z).item()) for memory in equation.memory.values()])
    decay = coefficient("capacity") * m[owners("alpha or memory", equation.memory)]
    with np.errstate(all="ignore"):
        squares = coefficient("diffusivity") / (decay + coefficient("reaction"))
        if equation.velocity:  # the layer at an outlet
            squares = np.minimum(
                squares, (coefficient("diffusivity") / coefficient("velocity")) ** 2
            )
    return min(width, float(np.sqrt(np.min(squares[squares > 0], initial=np.inf))))
