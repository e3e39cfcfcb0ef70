"""Finds the cells of a whole mesh that hold given points."""

import numpy as np

from fracfem._geometry import nearest, reference
from fracfem._geometry.cells import Cells
from fracfem._types import Array

_BULGE = 0.15  # of its bounding box, by which a curved cell may reach past its nodes
_NEWTON_STEPS = 8  # on a cell that is not affine; they start from its centre
_NEWTON_STEPS_AFFINE = 2  # the first is exact, and the second shows that it has converged
_CONVERGED = 1e-8  # the last step, in reference coordinates
_CELLS_AT_ONCE = 20_000  # bounds the memory of the pairs


def mapped(mesh: Cells, cells: Array, local: Array) -> Array:
    """The image of one reference point in each of the cells."""
    weights = reference.shape_functions(mesh.kind, mesh.order, local)
    nodes = mesh.cell_nodes(cells)
    return nodes[:, 0] + np.einsum("cn,cna->ca", weights, nodes - nodes[:, :1])


def holders(mesh: Cells, x: Array) -> tuple[Array, Array]:
    """All pairs of a point [point, axis] and a cell that holds it."""
    from scipy.spatial import KDTree  # slow to import

    tree, pairs = KDTree(x), [np.empty((2, 0), int)]
    affine = mesh.cell_nodes(slice(1)).shape[1] == mesh.dimension + 1
    for start in range(0, len(mesh.vertices), _CELLS_AT_ONCE):
        nodes = mesh.cell_nodes(slice(start, start + _CELLS_AT_ONCE))
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        centres, reach = (low + high) / 2, (high - low) * (0.5 if affine else 0.5 + _BULGE)
        radii = reach.max(axis=1)
        near = np.flatnonzero(
            tree.query(centres, p=np.inf, distance_upper_bound=2 * radii.max())[0] <= radii
        )
        found = tree.query_ball_point(centres[near], radii[near], p=np.inf)
        cells = np.repeat(near, list(map(len, found)))
        points = np.concatenate([[], *found]).astype(int)
        boxed = np.all(np.abs(x[points] - centres[cells]) <= reach[cells], axis=1)
        points, cells = points[boxed], cells[boxed]
        inside = _holds(
            mesh, nodes[cells], x[points], _NEWTON_STEPS_AFFINE if affine else _NEWTON_STEPS
        )
        pairs.append(np.array([points[inside], start + cells[inside]]))
    points, cells = np.hstack(pairs)
    return points, cells


def _holds(mesh: Cells, nodes: Array, x: Array, steps: int) -> Array:
    """Whether Newton's method, kept within each cell, reaches that cell's point."""
    element = reference.element(mesh.kind, mesh.order)
    local = np.tile(reference.vertices(mesh.kind).mean(axis=0), (len(x), 1))
    offsets, x = nodes - nodes[:, :1], x - nodes[:, 0]
    for _ in range(steps):
        values, *slopes = np.einsum("dcn,cna->dca", element.tabulate(1, local)[..., 0], offsets)
        jacobian = np.stack(slopes, axis=2)
        step = np.linalg.solve(jacobian, (x - values)[..., None])[..., 0]
        local = nearest.nearest(mesh.kind, local + step, jacobian)
    return np.abs(step).max(axis=1, initial=0) < _CONVERGED
