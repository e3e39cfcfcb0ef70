"""What a solve needs that depends on the times but not on the memory."""

from dataclasses import dataclass

import numpy as np

from fracfem._driver.drives import Drive, Part, make_drive
from fracfem._driver.request import Settings
from fracfem._driver.system import System
from fracfem._parallel import together
from fracfem._shifted.methods import EachNode
from fracfem._shifted.pencil import Loads
from fracfem._time import contour
from fracfem._time.inversion import Inversion as Plan
from fracfem._time.memory import Memory
from fracfem._time.piecewise import Piecewise
from fracfem._types import Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """Arrays run over the loads k."""

    drives: list[Drive]
    plan: Plan
    vectors: Array
    lifts: Array  # whether vector k holds boundary values, rather than being a load
    remembered: Array  # whether it goes with m(z)/z
    loads: Loads
    importance: Array
    warnings: list[str]

    @property
    def data_error(self) -> float:
        return max(drive.error for drive in self.drives)


def make_schedule(
    system: System,
    parts: list[Part],
    times: Array,
    memory: Memory,
    riemann_liouville: bool,
    settings: Settings,
) -> Schedule:
    """For sorted positive times. The memory only serves to test the contours."""
    drives = [make_drive(system, part, times, settings.accuracy) for part in parts]
    kinds = ("initial", "source") if riemann_liouville else ("initial",)
    remembered = [part.kind in kinds for part in parts]
    with together(system.space.comm):
        plan = Plan(
            times,
            [drive.history for drive in drives],
            [(lambda z: memory(z) / z) if r else np.ones_like for r in remembered],
            memory,
            accuracy=settings.accuracy,
            M=settings.nodes,
            cheap_nodes=not isinstance(settings.solver, EachNode),
        )
    counts = [len(drive.vectors) for drive in drives]
    vectors = np.concatenate([drive.vectors for drive in drives])
    lifts = np.repeat([part.kind == "value" for part in parts], counts)
    return Schedule(
        drives,
        plan,
        vectors,
        lifts,
        np.repeat(remembered, counts),
        _loads(system, vectors, lifts),
        plan.importance(),
        _warnings(drives, plan, settings),
    )


def _loads(system: System, vectors: Array, lifts: Array) -> Loads:
    """Boundary values g load the free unknowns with -(sM + D + wR) g."""
    parts = np.zeros((1 + 2 * lifts.any(), len(vectors), system.pencil.size))
    parts[0, ~lifts] = vectors[~lifts][:, system.free]
    if lifts.any():
        mass, diffusion, *rest = system.whole.products(vectors[lifts])[:, :, system.free]
        parts[0, lifts], parts[1, lifts], parts[2, lifts] = -sum(rest), -mass, -diffusion
    return Loads(parts)


def _warnings(drives: list[Drive], plan: Plan, settings: Settings) -> list[str]:
    allowed = 10 * max(settings.accuracy, 1e-11)
    warnings = [
        f"{drive.part.term.space.key}: could be followed in time only to about "
        f"{drive.error:.0e} of its size, worst near t = {drive.history.worst:.6g}; smooth it "
        "there, or declare a callable's jumps with Switched"
        for drive in drives
        if drive.error > allowed and isinstance(drive.history, Piecewise)
    ]
    warnings += [
        f"{drive.part.term.space.key}: moves, and is too narrow or sharp for the cells, so its "
        f"integrals may be off by {drive.unresolved:.0e}; make h smaller"
        for drive in drives
        if drive.unresolved
    ]
    mend = "give the data in time"
    if settings.nodes is not None:  # whoever gives M expects its usual error, and no more
        allowed = max(3e3 * np.exp(-contour.rate(1) * settings.nodes), 1e-10)
        mend = "change nodes, or leave it out"
    if (error := max((window.error for window in plan.windows), default=0)) > allowed:
        warnings.append(f"the contour sum is accurate only to about {error:.0e}; {mend}")
    return warnings
