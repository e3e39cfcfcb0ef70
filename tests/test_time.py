"""The time layer by itself, on the scalar equation D^alpha u + lambda u = f."""

import mpmath
import numpy as np
import pytest
from support import inverse

from fracfem._errors import InputError
from fracfem._time import contour
from fracfem._time.inversion import Inversion
from fracfem._time.memory import Powers, Tempered, is_classical, is_diffusive
from fracfem._time.piecewise import approximate
from fracfem._time.transforms import IMPULSE, STEADY, Transform, is_singular


def solve(times, history, alpha, decay, *, initial=False, **options):
    """u for one datum: the initial value 1, or else a source with that history."""
    memory = Powers((1,), (alpha,))

    def factor(z, m):
        return m / z if initial else 1

    options = {"accuracy": 1e-11} | options
    inversion = Inversion(np.array(times), [history], [factor], [memory], **options)
    z = inversion.nodes
    transform = factor(z, memory(z)) / (memory(z) + decay)
    return inversion.sum(transform[:, None, None])[0][:, 0], len(z)


def test_the_contour_for_one_time_is_the_papers():
    M, t = 8, 3.0
    delta, mu, step = 1.17210423, 4.49207528 * M / t, 1.08179214 / M
    nodes = mu * (1 - np.sin(delta - 1j * step * np.arange(M + 1)))
    assert contour.shortest(t, t, M).nodes == pytest.approx(nodes, rel=2e-3)
    assert np.exp(contour.rate(1)) == pytest.approx(10.1315, rel=1e-5)


@pytest.mark.parametrize(("ratio", "rate"), [(10, 1.019), (100, 0.638), (1000, 0.474)])
def test_a_window_converges_at_its_predicted_rate(ratio, rate):
    times = np.geomspace(1, ratio, 30)
    counts = np.rint(np.array([8, 20]) / rate).astype(int)
    errors = []
    for M in counts:
        path = contour.shortest(1, ratio, M)
        errors.append(np.abs((path.at(times) @ (1 / (path.nodes + 1))).real - np.exp(-times)).max())
    assert contour.rate(ratio) == pytest.approx(rate, abs=1e-3)
    assert np.log(errors[0] / errors[1]) / np.diff(counts) == pytest.approx(rate, rel=0.1)
    assert errors[1] < 10 * np.exp(-20)


@pytest.mark.parametrize("cheap", [False, True])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("alpha", [0.2, 0.7, 1])
def test_relaxation_in_any_unit_of_time(alpha, unit, cheap):
    times = np.geomspace(1e-4, 10, 6)
    exact = inverse(lambda z: z ** (alpha - 1) / (z**alpha + 1), times)
    found, _ = solve(unit * times, IMPULSE, alpha, unit**-alpha, initial=True, cheap_nodes=cheap)
    assert found == pytest.approx(exact, abs=1e-11)


def test_costly_nodes_are_few_and_a_given_count_is_kept():
    exact = inverse(lambda z: 1 / z / (z**0.5 + 2), [1])
    found, count = solve([1.0], STEADY, 0.5, 2, cheap_nodes=False, accuracy=1e-9)
    assert found == pytest.approx(exact, abs=1e-9) and count <= 12
    assert solve([1.0], STEADY, 0.5, 2, M=8)[1] == 9


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_a_source_that_is_switched_off(alpha):
    times = np.array([0.5, 1.001, 4])
    fit = approximate(lambda t: 1.0 * (t < 1)[:, None], np.ones(1), times, 1e-12, 1000)
    step = [inverse(lambda z: 1 / z / (z**alpha + 3), times - start) for start in (0, 1)]
    assert solve(times, fit, alpha, 3)[0] == pytest.approx(step[0] - step[1], abs=1e-10)


def test_an_oscillating_source_needs_no_transform():
    times, w = np.array([0.3, 7, 40]), 5
    fit = approximate(lambda t: np.sin(w * t)[:, None], np.empty(0), times, 1e-12, 1000)
    exact = (np.sin(w * times) - w * np.cos(w * times) + w * np.exp(-times)) / (1 + w**2)
    assert solve(times, fit, 1, 1)[0] == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize(
    "transform", [lambda z: 1 / (z**2 + 1), lambda z: 1 / (z - 1), lambda z: np.exp(-z) / z]
)
def test_a_transform_that_the_contour_would_get_wrong_is_refused(transform):
    assert not is_singular(lambda z: z**-0.5 / (z + 1), 0.1, 10)
    with np.errstate(all="ignore"), pytest.raises(InputError, match="source"):
        solve([0.1, 10], Transform(transform, "source"), 0.5, 1)


def test_memories():
    z = np.array([1e-14, 1, 1e9]) * np.exp(2j)
    with mpmath.workdps(40):
        exact = [complex((mpmath.mpc(point) + 2) ** 0.3 - mpmath.mpf(2) ** 0.3) for point in z]
    assert Tempered(0.3, 2)(z) == pytest.approx(exact, rel=1e-13, abs=0)
    assert is_diffusive(z, z**0.3) and not is_diffusive(z, z**1.2)
    assert is_classical(Powers((1,), (1,))) and not is_classical(Powers((1,), (0.999,)))
