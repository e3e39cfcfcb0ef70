"""The weak forms and the measure, in UFL and in NumPy, against integrals known by hand."""

from mpi4py import MPI

import numpy as np
import pytest
from support import SEALED

import fracfem as ff
from fracfem._driver.loads import make_loads
from fracfem._driver.meshing import make_grid
from fracfem._driver.system import System
from fracfem._space.loads import Effort
from fracfem._space.space import Space

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "spell", [lambda c: c, lambda c: f"{c} + 0*x"], ids=["constant", "varying"]
)
@pytest.mark.parametrize(
    ("domain", "factor", "power"),
    [
        (ff.interval(0, 2, symmetry="spherical"), 4 * np.pi, 2),
        (ff.rectangle([0, 0], [2, 1]), 1, 0),
        (ff.rectangle([0, 0], [2, 1], symmetry="cylindrical"), 2 * np.pi, 1),
        (ff.box([0, 0, 0], [2, 1, 1]), 1, 0),
    ],
    ids=["sphere", "rectangle", "cylinder", "box"],
)
def test_each_form_gives_its_integral_in_the_measure(domain, factor, power, spell):
    """With u = v = x on a domain of length 2, where the density is factor * x^power."""
    boundary = {"right": ff.Robin(spell(7), 0), **SEALED}
    data = {"diffusivity": spell(3), "reaction": spell(5), "source": spell(11)}
    problem = ff.Problem(domain, alpha=1, boundary=boundary, **data)
    grid = make_grid(problem, MPI.COMM_WORLD, 0.5, 1, "auto")
    space = Space(grid, 1)
    system = System(space, problem._equation, Effort())
    x, dot = space.V.tabulate_dof_coordinates()[None, : space.size, 0], system.whole.layout.dot

    def moment(n):
        return factor * 2 ** (n + power + 1) / (n + power + 1)

    expected = [moment(2), 3 * moment(0), 5 * moment(2), 7 * factor * 2 ** (2 + power)]
    assert dot(system.whole.products(x)[:, 0], x)[:, 0] == pytest.approx(expected, rel=1e-12)
    (load,) = make_loads(system, problem._equation, Effort())
    assert dot(load.vectors, x).item() == pytest.approx(11 * moment(1), rel=1e-12)
