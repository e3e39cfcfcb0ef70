"""The shortest length over which a solution varies, as far as it can be told before solving."""

from collections.abc import Iterable

import numpy as np

from fracfem._conditions import assign
from fracfem._equation import Equation
from fracfem._geometry.cells import Cells
from fracfem._types import Array


def shortest_length(equation: Equation, mesh: Cells, times: Array) -> float:
    """The least sqrt(K / (C m(1/t) + c)) at the cells' centres and the first time, or the width."""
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
    return min(width, float(np.sqrt(np.min(squares[squares > 0], initial=np.inf))))
