"""The Allen-Cahn problem that fracfem and its baselines are timed on, and fracfem's run of it.

    D^alpha u = K laplace(u) + u - u^3        on the L-shape, with sealed sides,

where D^alpha is Caputo's derivative. Small smooth ripples grow into patches of the phases u = 1 and
u = -1, whose borders then move slowly.
"""

from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np

import fracfem as ff
from fracfem._driver import meshing

ALPHA = 0.7
K = 1e-3  # a border is tanh(x / sqrt(2 K)), about ten cells across at 50,000 unknowns
FINAL_TIME = 10.0  # the phases have separated by then
# Each term has no slope across any side.
INITIAL = "0.1 * cos(2*pi*x) * cos(3*pi*y) + 0.06 * cos(4*pi*x) * cos(pi*y) + 0.04 * cos(pi*x + pi)"
PROBLEM = ff.Problem(
    ff.lshape(),
    alpha=ALPHA,
    form="caputo",
    diffusivity=K,
    source="u - u^3",
    initial=INITIAL,
    boundary={"default": ff.Neumann(0)},
)

AREA = 3.0
VERTICES_PER_SQUARE = 2 / np.sqrt(3)  # of side h, in a mesh of equilateral triangles


def initial(x: Any, y: Any, cos: Any) -> Any:
    """INITIAL, for the baselines' forms."""
    waves = (0.1, 2, 3), (0.06, 4, 1), (-0.04, 1, 0)
    return sum(size * cos(m * np.pi * x) * cos(n * np.pi * y) for size, m, n in waves)


def grid_of(unknowns: int) -> Any:
    """A mesh for degree 1. It is not graded, since the borders need small cells everywhere."""
    h = float(np.sqrt(VERTICES_PER_SQUARE * AREA / unknowns))
    return meshing.make_grid(PROBLEM, MPI.COMM_SELF, h, 1, 1)


def solved(grid: Any, accuracy: float, final_time: float = FINAL_TIME) -> np.ndarray:
    """fracfem's u at the final time, from a finished mesh."""
    with mock.patch.object(meshing, "make_grid", return_value=grid):
        model = ff.Model(PROBLEM, h=1, accuracy=accuracy, comm=MPI.COMM_SELF)  # h is not used
    return model.solve([final_time]).function().x.array.copy()
