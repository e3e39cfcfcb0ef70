"""The plume that fracfem and its baselines are timed on. Only NumPy is needed here.

Water flows along a channel that is clean at t = 0. It enters with concentration 1 through a slot
in the middle of the inlet, and clean through the rest. The walls are sealed and the outlet is free.
"""

import numpy as np

LENGTH, WIDTH, SLOT = 2.0, 1.0, 0.2
SPEED, K = 1.0, 0.01  # a Peclet number of 200 over the length
PROBES = np.array([[0.5, 0.5], [1.0, 0.65], [1.8, 0.5]])
TIMES = np.arange(1, 101) / 100 * LENGTH / SPEED  # to one crossing time
ERROR = 1e-6

_MODES = 12  # across the channel; the next has decayed by 1e-8 at the nearest probe


def error(values: np.ndarray, truth: np.ndarray) -> float:
    """The largest difference in the total or a probe, over the largest value of that output."""
    a, b = (np.reshape(v, (len(TIMES), -1)) for v in (values, truth))
    return float((np.abs(a - b).max(axis=0) / np.abs(b).max(axis=0)).max())


def response(s: np.ndarray) -> np.ndarray:
    """The total and the probes, along a new last axis, of (s + A) u = inflow without any mesh.

    It is a series of cosines across the channel, and stands in for the mesh in tuning.
    """
    order = np.arange(_MODES)
    k = 2 * np.pi * order / WIDTH
    inflow = SPEED * SLOT / WIDTH * np.sinc(order * SLOT / WIDTH) * np.where(order, 2, 1)
    root = np.sqrt(SPEED**2 + 4 * K * (s[..., None] + K * k**2))
    up, down = (SPEED + root) / (2 * K), (SPEED - root) / (2 * K)
    amplitude = inflow / (K * (up - down**2 / up * np.exp(-root * LENGTH / K)))

    def modes(x: float) -> np.ndarray:
        echo = down / up * np.exp(-root * (LENGTH - x) / K)
        return amplitude * np.exp(down * x) * (1 - echo)

    total = SPEED * (SLOT - WIDTH * modes(LENGTH)[..., 0]) / s
    return np.stack([total, *(modes(x) @ np.cos(k * (y - WIDTH / 2)) for x, y in PROBES)], -1)
