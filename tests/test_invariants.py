"""Properties that every solution must have, on seeded random problems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SEALED, ZERO

import fracfem as ff

quick = settings(max_examples=8)
alphas = st.floats(0.05, 1)
numbers = st.integers(-20, 20).filter(bool).map(lambda n: n / 10)
shapes = st.tuples(numbers, numbers, numbers).map(
    lambda c: "{} + sin({}*x*y) + step(x + {}*y)".format(*c)
)
TIMES = np.array([1e-4, 1e-3, 0.02, 0.3])


def solve(times=TIMES, **data):
    problem = ff.Problem(ff.lshape(), **{"boundary": ZERO, "form": "caputo"} | data)
    return ff.solve(problem, times, h=0.3, probes=[[-0.3, 0.4], [0.5, 0.1]])


@quick
@given(alphas, shapes, st.sampled_from([ZERO, SEALED, {"default": ff.Robin(2, 0)}]))
def test_the_norm_decays_without_a_source(alpha, initial, boundary):
    norms = solve([0, *TIMES], alpha=alpha, initial=initial, boundary=boundary).error(0)
    assert np.all(np.diff(norms) < 0)


@pytest.mark.parallel
@quick
@given(alphas, shapes, st.floats(-6, 6))
def test_sealed_walls_conserve_the_total(alpha, initial, power):
    solution = solve([0, 10**power], alpha=alpha, initial=initial, boundary=SEALED)
    assert solution.total[1] == pytest.approx(solution.total[0], abs=1e-10)


@quick
@given(alphas, shapes, shapes, numbers)
@pytest.mark.slow
def test_solutions_are_linear_in_the_data(alpha, f, g, c):
    a = solve(alpha=alpha, initial=f)
    b = solve(alpha=alpha, source=f"({g}) * cos(t)", boundary={"default": ff.Dirichlet("t*x")})
    boundary = {"default": ff.Dirichlet(f"{c} * t*x")}
    both = solve(alpha=alpha, initial=f, source=f"{c} * ({g}) * cos(t)", boundary=boundary)
    assert both.probes == pytest.approx(a.probes + c * b.probes, abs=1e-8)


@quick
@given(st.floats(0.3, 1), shapes, st.floats(-5, 5))
@pytest.mark.slow
def test_the_diffusivity_scales_against_t_to_the_alpha(alpha, initial, power):
    scaled = solve(
        TIMES * 10 ** (-power / alpha), alpha=alpha, initial=initial, diffusivity=10**power
    )
    assert scaled.probes == pytest.approx(solve(alpha=alpha, initial=initial).probes, abs=1e-9)


@quick
@given(shapes, st.floats(-7, -2))
@pytest.mark.slow
def test_solutions_are_continuous_as_alpha_tends_to_one(initial, power):
    near, classical = (solve(alpha=alpha, initial=initial).probes for alpha in (1 - 10**power, 1))
    assert 0.01 < np.abs(near - classical).max() / 10**power < 20
