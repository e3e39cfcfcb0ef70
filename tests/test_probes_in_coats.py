"""Probes in the long thin curved cells of a ring."""

import numpy as np
import pytest
from support import ZERO

import fracfem as ff


@pytest.mark.parametrize(("thin", "degree", "error"), [(1e-4, 1, 5e-3), (1e-6, 5, 1e-4)])
def test_probes_are_found_across_a_thin_ring_and_refused_beyond_it(thin, degree, error):
    core = 1 - thin
    domain = ff.disc(regions={"core": {"center": [0, 0], "radius": core}})
    diffusivity = {"core": 1, "default": thin}
    problem = ff.Problem(domain, alpha=1, source=1, diffusivity=diffusivity, boundary=ZERO)
    radii, angles = np.tile([core, 1 - thin / 2, 1], 20), np.arange(60)
    probes = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    solution = ff.solve(problem, [1e12], probes=probes, h=0.2, degree=degree)
    assert solution.probes[0] == pytest.approx((1 - radii**2) / (4 * thin), abs=error)
    with pytest.raises(ff.InputError, match="outside the domain"):
        ff.solve(problem, [1], probes=[[0.6001, 0.8]], h=0.2, degree=degree)
