"""The parts of a march that need no mesh."""

import numpy as np
import pytest

from fracfem._data.derivative import derivative
from fracfem._data.parse import Scope, parse
from fracfem._data.table import make_table
from fracfem._time.exponentials import fit_exponentials
from fracfem._time.memory import Powers, Tempered
from fracfem._time.radau import Radau


@pytest.mark.parametrize(
    "text",
    [
        "u^3 - 2^u + u^u - 1 / u",
        "sin(u) * cos(2*u) / tan(u) + sinh(u) - cosh(u) * tanh(u)",
        "exp(-u) * log(u) + sqrt(u) + abs(u - 1) + erf(u) - 2 * erfc(u)",
        "min(u, 1) + max(u^2, 1) + where(u > 1, u, -u) + step(u - 1)",
        "gamma(u) + besselj(1, u) + mittag_leffler(0.5, -u) + measured(u)",
    ],
)
def test_a_derivative_agrees_with_a_difference(text):
    scope = Scope(tables={"measured": make_table("measured", ([0, 1, 2], [1, 3, 2]))})
    tree, u, step = parse("source", text, {"u"}, scope), np.array([0.3, 1.4]), 1e-5
    ahead, behind = (tree.evaluate(lambda _, v=v: v) for v in (u + step, u - step))
    slopes = derivative(tree, "u").evaluate(lambda _: u)
    assert slopes == pytest.approx((ahead - behind) / (2 * step), abs=1e-6)


@pytest.mark.parametrize("stages", [4, 6, 8])
def test_radaus_weights_are_exact_to_their_degree(stages):
    method, degree = Radau(stages), 2 * stages - 2
    assert method.A[-1] @ method.c**degree == pytest.approx(1 / (degree + 1), rel=1e-13)
    rows = np.eye(stages)
    assert method.coupled(method.shifts[:, None] * method.decoupled(rows)) == pytest.approx(
        method.inverse, abs=1e-9
    )


@pytest.mark.parametrize(
    "memory",
    [
        Powers((1,), (0.02,)),
        Powers((1, 1e-3), (0.5, 0.999)),
        Tempered(0.5, 1e4),
        lambda z: z * (1 + 700 / (z + 7)),
    ],
)
@pytest.mark.parametrize("accuracy", [1e-5, 1e-10])
def test_exponentials_follow_a_memory_between_their_samples(memory, accuracy):
    fit = fit_exponentials(memory, 1e-12, 100, accuracy)
    z = 0.01 + np.outer(np.geomspace(1e-4, 1e11, 999), np.exp([0, 1.57j])).ravel()
    assert np.abs(fit(z) / memory(z) - 1).max() < 3 * accuracy
    assert len(fit.rates) < 170
