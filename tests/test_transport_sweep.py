"""A few of the seeded columns of benchmarks/sweep.py --columns, and their reference."""

import numpy as np
import pytest
import sweep
from columns import Column, Layer
from scipy.special import erfc, erfcx

# Seeds for which the answer is right, and what each one holds.
RIGHT = {
    1: "Peclet 1000, mobile-immobile, two layers, Robin inlet, outflow layer, background",
    7: "a pulse against a sealed wall",
    40: "a fractional order with a source, and a sealed wall",
    42: "Peclet 0.01, Danckwerts pulse",
    44: "own mesh",
    45: "default mesh, Peclet 900, order 0.8",
    140: "a pulse between output times that lie decades apart",
}


@pytest.mark.parametrize("seed", RIGHT)
def test_a_seeded_column_is_right_and_has_no_warning(seed):
    grade, warned, details = sweep.judge(sweep.column_trial(seed))
    assert (grade, warned) == ("right", False), f"{RIGHT[seed]}: {details}"


@pytest.mark.parametrize("seed", [9, 47])
def test_a_column_whose_mesh_is_too_coarse_has_a_warning(seed):
    grade, warned, details = sweep.judge(sweep.column_trial(seed))
    assert warned or grade != "wrong", details


@pytest.mark.parametrize("peclet", [20, 2000])
def test_the_reference_agrees_with_the_front_of_ogata_and_banks(peclet):
    t = np.array([0.5, 0.97, 1, 1.05, 2])
    layers = (Layer(0, 10, 1 / peclet, 1, 0),)
    column = Column(layers, 1, {"value": 1}, {"flux": 0}, tuple(t), (1,))
    ahead, mirrored = np.array([1 - t, 1 + t]) / np.sqrt(4 * t / peclet)
    front = (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(mirrored)) / 2
    assert np.abs(column.exact[:, 0] - front).max() < 1e-10
