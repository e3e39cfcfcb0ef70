"""A Fisher-KPP front passes the corner of the L-shape, with and without memory."""

import numpy as np
from common import arguments, report, track
from rich.table import Table

import fracfem as ff

ENDS = {1: 3.6, 0.7: 1.8}  # the last time, by order
PROBES = {"at the corner": [0, 0], "at the far end": [-0.5, -0.9]}


def spreading(alpha: float) -> ff.Problem:
    """A colony starts at the end of one arm."""
    return ff.Problem(
        ff.lshape(),
        form="caputo",
        alpha=alpha,
        diffusivity=0.03,
        initial="exp(-((x - 1)^2 + (y - 0.5)^2) / 0.05)",
        source="5 * u * (1 - u)",
        boundary={"default": ff.Neumann(0)},
    )


def arrival(times: np.ndarray, values: np.ndarray) -> float:
    """When u first reaches 1/2."""
    return float(np.interp(0.5, np.maximum.accumulate(values), times, right=np.nan))


args = arguments(__doc__, levels=[3])
out, rows = args.out / "front", []
for alpha, end in track(list(ENDS.items()), "Marching"):
    solution = ff.solve(
        spreading(alpha),
        np.linspace(0, end, 31),
        probes=list(PROBES.values()),
        h=2.0 ** -args.levels[-1],
        degree=3,
        accuracy=1e-6,
        solver=args.solver,
    )
    solution.animate(out / f"front_{alpha:g}.gif", frames=16)
    arrivals = [arrival(solution.times, values) for values in solution.probes.T]
    rows.append({"alpha": alpha, **dict(zip(PROBES, arrivals))})

table = Table(*rows[0], title="When the front arrives")
for row in rows:
    table.add_row(*(f"{value:.3g}" for value in row.values()))
report(args, rows, table, f"{solution.dofs} unknowns; the animations are in {out}")
