"""Keeps multigrid away from the long thin cells of an extruded mesh.

On a graded L-shape with 25,000 unknowns it took four times as long as a factorisation at degree 2,
and at degree 3 it had not finished after ten times as long.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from fracfem._driver.request import Settings
from fracfem._geometry import reference
from fracfem._geometry.extrusion import Extruded
from fracfem._methods import Krylov
from fracfem._parallel import largest
from fracfem._space.grid import Grid

_STRETCHED = 50  # a cell's longest edge over its shortest; grading for degree 1 stays below it


def suited(settings: Settings, domain: object, grid: Grid) -> Settings:
    """With a factorisation if the cells are stretched, unless the user has chosen."""
    solver = settings.solver
    undecided = isinstance(solver, Krylov) and solver.multigrid is None and not solver.petsc_options
    if not (undecided and isinstance(domain, Extruded)):
        return settings
    ends = grid.nodes(slice(None))[:, :, np.array(reference.edges(4))]
    lengths = np.linalg.norm(ends[..., 0] - ends[..., 1], axis=0)
    if largest(grid.comm, lengths.max(axis=1) / lengths.min(axis=1)) < _STRETCHED:
        return settings
    return replace(settings, solver=replace(cast(Krylov, solver), multigrid=False))
