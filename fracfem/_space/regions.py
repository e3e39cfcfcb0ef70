"""The regions of a mesh, and which entry of a table by region holds in each."""

from collections.abc import Iterable, Iterator

import numpy as np

from fracfem._conditions import assign
from fracfem._space.grid import Grid
from fracfem._space.points import Points
from fracfem._types import Array


def zone_owners(key: str, names: Iterable[str], grid: Grid) -> Array:
    """For each zone, the index of the entry that holds there."""
    return np.array(assign(key, list(names), grid.regions, [True] * len(grid.regions)))


def by_owner(owners: Array, points: Points) -> Iterator[tuple[int, Array, Points]]:
    """Each entry with its cells and their points, as an expression need not be valid elsewhere."""
    own = owners[points.grid.zones[points.cells]]
    for owner in np.unique(own):
        yield owner, own == owner, points[own == owner]


def named_regions(grid: Grid) -> dict[str, Array]:
    """The zones of each region. A number is left out if a name stands for the same cells."""
    zones: dict[str, list[int]] = {}
    for zone, names in enumerate(grid.regions):
        for name in sorted(name for name in names if name.isprintable()) or ["default"]:
            zones.setdefault(name, []).append(zone)
    if list(zones) == ["default"]:
        return {}
    named = {tuple(own) for name, own in zones.items() if not name.isdigit()}
    kept = [name for name, own in zones.items() if not (name.isdigit() and tuple(own) in named)]
    return {name: np.array(zones[name]) for name in sorted(kept, key="default".__eq__)}
