"""demos/paper_method.py shares no code with the package, so each checks the other."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, document, python

import fracfem as ff
from fracfem import paper
from fracfem._linear.options import COMPLEX

SCRIPT = ROOT / "demos" / "paper_method.py"
pytestmark = pytest.mark.skipif(not COMPLEX, reason="the script states complex forms for PETSc")


@pytest.mark.parallel
@pytest.mark.parametrize(("t", "M", "allowed"), [(1, 8, 3e-8), (0.01, 8, 3e-8), (1, 3, 1e-6)])
def test_it_gives_the_field_of_solve_on_the_same_mesh(t, M, allowed):
    """With M = 3 the quadrature error is large, so the two must also use the same nodes."""
    demo = runpy.run_path(str(SCRIPT))
    mesh = demo["graded_sector"](h=2.0**-3, gamma=1.5)
    U = demo["solve"](mesh, t, M)
    problem, exact = paper.example1()
    solution = ff.solve(replace(problem, domain=mesh), [t], nodes=M, solver=ff.EachNode())
    u = solution.function(t)
    assert np.array_equal(U.function_space.dofmap.list, u.function_space.dofmap.list)
    # The two integrate the singular source by different rules, and round delta differently.
    assert U.x.array == pytest.approx(u.x.array, abs=allowed)
    assert demo["l2_error"](U, t) == pytest.approx(solution.error(exact)[0], rel=1e-3)


@pytest.mark.parametrize("ranks", [1, 2])
def test_its_error_is_of_second_order_but_for_a_logarithm(ranks):
    """Without grading, the rate falls toward 4/3."""
    rows = document(python(SCRIPT, "--json", "--levels", 4, 5, ranks=ranks))["rows"]
    coarse, fine = (row["error_l2"] for row in rows)
    assert 1.85 < np.log2(coarse / fine) < 2
    assert fine == pytest.approx(3.5e-4, rel=0.05)
