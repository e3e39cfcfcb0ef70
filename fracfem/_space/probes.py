"""Point values as linear functionals."""

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry import nearest, reference
from fracfem._space.grid import Grid
from fracfem._space.points import Points
from fracfem._space.space import Space
from fracfem._types import Array

# Of the distance from a cell's first node to its farthest, as a curved cell bulges past its nodes.
_SEARCH_RADIUS = 1.3
_FEW_PROBES = 8  # for so few, a scan of the cells' x is cheaper than a tree search for each cell
_CELLS_AT_ONCE = 8192  # their arrays stay in the processor's cache
# Newton's method is exact at once on an affine cell, and a second step removes the rounding.
_NEWTON_STEPS_AFFINE, _NEWTON_STEPS_CURVED = 2, 15
_FAR_OUTSIDE = 9.0  # the step, in cells, that stands for a singular Jacobian's

# Digits typed in a file and the rounding of far coordinates both put points just outside.
_TYPING_TOLERANCE = 1e-8  # of the domain's diameter
_ROUNDING = 1e-14  # of a coordinate
# In cells. A curved boundary only approximates the true one; the figures are empirical.
_MISS_STRAIGHT, _MISS_CURVED = 1e-6, 5e-3
_MISS_TIE = 1e-10  # smaller misses count as equal, so that rounding does not choose the cell


def _candidates(grid: Grid, probes: Array) -> tuple[Array, Array]:
    """Pairs of a cell and a probe that may lie in it."""
    from scipy.spatial import KDTree  # slow to import, and many solves have no probes

    tree, pairs = KDTree(probes), [np.empty((2, 0), int)]
    for start in range(0, grid.count, _CELLS_AT_ONCE):
        nodes = grid.nodes(slice(start, start + _CELLS_AT_ONCE))
        # Consecutive cells are mostly close together, so many such blocks are far from all probes.
        low, high = nodes.min(axis=(1, 2)), nodes.max(axis=(1, 2))
        reach = (1 / 2 + _SEARCH_RADIUS) * np.linalg.norm(high - low)
        if tree.query((low + high) / 2)[0] > reach:
            continue
        first = nodes[:, :, 0].T
        spread = sum((axis - axis[:, :1]) ** 2 for axis in nodes)
        radius = _SEARCH_RADIUS * np.sqrt(np.max(np.transpose(spread).copy(), axis=0))
        if len(probes) <= _FEW_PROBES:
            near = np.flatnonzero((np.abs(first[:, 0] - probes[:, :1]) <= radius).any(axis=0))
        else:
            near = np.arange(len(first))
        near = near[tree.query(first[near])[0] <= radius[near]]
        found = tree.query_ball_point(first[near], radius[near])
        cells = np.repeat(start + near, list(map(len, found)))
        pairs.append(np.array([cells, np.concatenate([[], *found])], int))
    cells, which = np.hstack(pairs)
    return cells, which


def _pull_back(grid: Grid, cells: Array, x: Array) -> tuple[Array, Array]:
    """The nearest point of each reference cell, and by how much, in cells, it misses x.

    Newton's method solves F(X) = x for the cell's map F, with each iterate put back in the cell.
    The test is made in reference coordinates, so it holds at every scale.
    """
    local = np.tile(reference.vertices(grid.kind).mean(axis=0), (len(cells), 1, 1))
    for _ in range(_NEWTON_STEPS_AFFINE if grid.affine else _NEWTON_STEPS_CURVED):
        points = Points(grid, cells, local)
        step = np.einsum("rac,ac->cr", points.inverse[..., 0], x.T - points.x[: grid.dimension])
        target = local + np.nan_to_num(step[:, None], nan=_FAR_OUTSIDE)
        jacobian = np.moveaxis(points.jacobian[..., 0], -1, 0)
        local = nearest.nearest(grid.kind, target[:, 0], jacobian)[:, None]
    return local, np.abs(target - local).max(axis=(1, 2), initial=0)


def locate(space: Space, probes: Array, inside: Array | None, key: str) -> tuple[Array, Points]:
    """The indices of the probes that this rank has, and their points; one rank has each.

    `inside` says which probes are in the domain, where the mesh only approximates that.
    """
    grid = space.grid
    cells, which = _candidates(grid, probes[:, : grid.dimension])
    local, miss = _pull_back(grid, cells, probes[which, : grid.dimension])
    nodes = grid.nodes(cells)
    typing_slack = _TYPING_TOLERANCE * grid.diameter
    miss = np.maximum(miss, _MISS_TIE)
    if inside is None:
        slack = typing_slack + _ROUNDING * np.abs(nodes).max(axis=(0, 2), initial=0)
        allowed = _MISS_STRAIGHT if grid.element.degree == 1 else _MISS_CURVED
        miss = np.where(miss <= allowed + slack / np.ptp(nodes, axis=2).max(0), miss, np.inf)
    else:  # by the true distance: just outside a thin coat, a thick cell is fewer cells away
        gaps = probes[which, : grid.dimension].T - Points(grid, cells, local).x[: grid.dimension]
        miss = np.where(miss > _MISS_TIE, np.linalg.norm(gaps, axis=0), 0)
    # A point on a slit belongs to the upper face, where theta = 0.
    ranking = np.c_[miss, -nodes[min(1, grid.dimension - 1)].mean(axis=1)]
    order = np.lexsort((*ranking.T[::-1], which))
    found, first = np.unique(which[order], return_index=True)
    best, own = np.zeros(len(probes), int), np.full((len(probes), 2), np.inf)
    best[found], own[found] = order[first], ranking[order[first]]
    by_rank = np.array(space.comm.allgather(own))
    owners = np.lexsort((by_rank[..., 1], by_rank[..., 0]), axis=0)[0]
    outside = np.isinf(by_rank[..., 0].min(axis=0))
    if probes.shape[1] > grid.dimension:
        outside |= np.abs(probes[:, grid.dimension :] - grid.height).max(axis=1) > typing_slack
    if inside is not None:
        outside |= ~inside
    if outside.any():
        probe = probes[outside.argmax()].tolist()
        raise InputError(f"{key}: {probe} is outside the domain; move it")
    mine = np.flatnonzero(owners == space.comm.rank)
    return mine, Points(grid, cells[best[mine]], local[best[mine]])
