"""Requests close to that of a fit, whose solutions span its derivatives by the theta_i.

A fit differentiates in the frozen space. With one region, a change of a coefficient only moves the
shifts, which the space serves already. With several it does not, so the space must be told.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fracfem._nodes.interface import Request

_FACTOR = 1.5  # far enough for a loose accuracy to resolve the change
_ACCURACY = 1e-4  # about that of the derivatives
_STRIDE = 2  # neighbouring nodes have like derivatives, so they take turns


def nearby_requests(request: Request) -> Iterator[Request]:
    """One for each operator. The parts of the loads move too, as they may follow any theta_i."""
    loads, random = request.loads, np.random.default_rng(0)
    count, operators = request.theta.shape
    for i in range(operators):
        factors = np.where(np.arange(operators) == i, _FACTOR, 1)
        of_parts = _FACTOR ** random.random(len(loads.operators))
        phi = loads.phi * np.where(loads.operators >= 0, factors[loads.operators], of_parts)
        turn = (np.arange(count) + i) % _STRIDE == 0
        yield replace(
            request,
            theta=request.theta * factors,
            loads=replace(loads, phi=phi),
            importance=request.importance * turn[:, None],
            accuracy=max(request.accuracy, _ACCURACY),
        )
