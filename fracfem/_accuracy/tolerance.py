"""Solves to a requested accuracy, by raising the degree and refining the mesh.

The solution of degree p is compared with that of degree p + 2 on the same mesh. Even at the worst
corner of a shape the higher degree removes a quarter of the error, so four times the difference
estimates it. The higher degree also gets the tighter Krylov and time accuracy, so the difference
shows those errors too. An extruded shape whose corners are all mild needs only degree p + 1.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fracfem import _checks
from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.extruded import ExtrudedMesh
from fracfem._accuracy.meshes import AdaptiveMesh
from fracfem._accuracy.refiner import GAP, Refiner, best_degree
from fracfem._accuracy.scales import FLOOR
from fracfem._driver import request, stretched
from fracfem._driver.request import Options, Settings
from fracfem._driver.run import Run, run_on
from fracfem._errors import InputError, Stopped
from fracfem._geometry.extrusion import Extruded
from fracfem._parallel import Comm
from fracfem._problem import Problem
from fracfem._space.loads import Effort
from fracfem._space.space import Space
from fracfem._types import Array, ProbePoints

_log = logging.getLogger("fracfem")
SAFETY = 4  # see above
ACCEPTABLE = 0.01  # the error that a user who asked for no tolerance is not warned of
_ENOUGH = 0.4  # of the unknowns that such a user gets: beyond it, an acceptable error stands

_ROUNDING = 1e-12  # the least relative error that can be aimed at
# The solves, those of the higher degree, and the data's integrals are this much more accurate.
_SOLVE_MARGIN, _REFERENCE_MARGIN, _DATA_MARGIN = 100, 10, 1000
_TIGHTENING = 100  # of the solves, when refining has not helped: an output's scale may be tiny
_PATCHES = 8e3, 6e4  # for the data; a curved jump needs 4 / sqrt(tolerance) of them

_ATTEMPTS = 4  # without progress, after which refining has stagnated
_PROGRESS = 0.7  # of the best estimate before them
_ALIKE = 2  # of two solutions whose estimates are within this factor, the finer is the safer
_ASYMPTOTIC = 0.03  # above this error a layer may be unresolved, and the estimate cannot fall yet
_MOST_ATTEMPTS = 30
_SHORTLY_BEFORE, _RESOLVES_STOP = 0.9, 1e-3  # a share of the time, and an error there


@dataclass(frozen=True)
class Adapted:
    assessment: Assessment
    shortfall: str | None  # why the tolerance was not reached

    @property
    def run(self) -> Run:
        return self.assessment.run

    @property
    def error(self) -> float:
        return float(self.assessment.errors.max())

    def summary(self) -> str:
        name, t, error = self.assessment.worst_output()
        where = f"for {name} at t = {t:.6g}" if error > self.assessment.l2.max() else "in L2"
        return f"the estimated error is {self.error:.1e}, {where}"


def settings_for(options: Options) -> Settings:
    """From the options that a user gave beside `tolerance`."""
    _checks.table("options", options, Options.__annotations__)
    for key in ("h", "degree", "grading", "accuracy", "nodes"):
        if options.get(key) is not None and (key, options.get(key)) != ("grading", "auto"):
            raise InputError(f"tolerance: takes the place of {key}; remove one of them")
    return request.make_settings(options.get("solver"), None, None, options.get("projection", "l2"))


def _tightened(settings: Settings, tolerance: float) -> Settings:
    if settings.accuracy_given:
        return settings
    effort = Effort(tolerance / _DATA_MARGIN, int(np.clip(4 / tolerance**0.5, *_PATCHES)))
    return replace(settings, accuracy=max(tolerance / _SOLVE_MARGIN, _ROUNDING), effort=effort)


def adapt(
    problem: Problem,
    times: Array,
    probes: ProbePoints,
    tolerance: float,
    settings: Settings,
    comm: Comm,
    fixed_degree: int | None = None,
    strict: bool = True,
) -> Adapted:
    """The first solution that meets the tolerance, or else the best one.

    Unless it is `strict`, the errors are judged more kindly (see `Assessment`), with less effort.
    """
    aim = max(tolerance, _ROUNDING)
    settings = _tightened(settings, aim)
    kind = ExtrudedMesh if isinstance(problem.domain, Extruded) else AdaptiveMesh
    mesh = kind(problem, comm, aim, fixed_degree or best_degree(aim, 2), GAP, times, probes)
    refiner = Refiner(mesh, aim, fixed_degree, strict, problem._equation.has_waves)
    best: Assessment | None = None
    reference: Run | None = None
    history: list[float] = []
    missed: list[float] = []
    tightened = settings.accuracy_given
    while True:
        solve = partial(_solve_twice, problem, refiner, settings, probes=probes)
        try:
            runs = solve(times=times, earlier=reference)
        except Stopped as stop:
            _refine_before(stop, solve, times, refiner, aim, strict)
            reference = None
            continue
        latest = Assessment(*runs, SAFETY, aim, strict)
        error = float(latest.errors.max())
        reference = latest.fine
        _log.info("error estimate %.1e with %d unknowns", error, latest.run.evolution.system.dofs)
        if error <= aim:
            return Adapted(latest, None if error <= tolerance else _shortfall_of_data(latest, aim))
        if latest.fine.result.unstable:
            return Adapted(latest, "the errors of the steps have grown")
        if best is None or error < _ALIKE * min(history, default=math.inf):
            best = latest
        if not tightened and latest.fails_only_where_vanishing(aim):  # try the solves first
            settings = replace(settings, accuracy=max(settings.accuracy * FLOOR, _ROUNDING))
            tightened = True
            reference = None
            best = latest
            continue
        slow = bool(history) and error > _PROGRESS * history[-1]
        if slow:
            settings = replace(settings, accuracy=max(settings.accuracy / _TIGHTENING, _ROUNDING))
        history.append(error)
        if error <= 2 * latest.fine.result.data_error:
            return Adapted(best, _shortfall_of_data(latest, aim))
        if _stagnated(history, latest):
            return Adapted(best, "refining no longer helps")
        if not strict and error <= ACCEPTABLE and refiner.share_of_limit > _ENOUGH:
            return Adapted(best, "more would take long")
        missed.append(latest.system.missed)
        if len(missed) >= _ATTEMPTS and missed[-1] > max(aim, _PROGRESS * missed[0]):
            return Adapted(best, "a coefficient varies within far less than the cells")
        if obstacle := refiner.improve(latest, slow):
            return Adapted(best, obstacle)


def _refine_before(
    stop: Stopped,
    solve: Callable[..., tuple[Run, Run]],
    times: Array,
    refiner: Refiner,
    aim: float,
    strict: bool,
) -> None:
    """On a coarse mesh, a wiggle can blow up. The stop stands if all is well shortly before it."""
    for _ in range(_ATTEMPTS if stop.time else 0):
        before = _SHORTLY_BEFORE * stop.time
        try:
            runs = solve(times=np.r_[times[times < before], before], earlier=None)
        except Stopped as earlier:
            stop = earlier
            if stop.time:
                continue
            break
        if runs[1].result.unstable:
            break
        latest = Assessment(*runs, SAFETY, aim, strict)
        if latest.errors.max() > max(aim, _RESOLVES_STOP):
            obstacle = refiner.improve(latest, slow=False)
            if not obstacle:
                return
        break
    raise stop


def _shortfall_of_data(assessment: Assessment, aim: float) -> str:
    rough = assessment.fine.result.data_error > aim / 2
    return "the roughness of the data allows no more" if rough else "rounding allows no more"


def _stagnated(history: list[float], latest: Assessment) -> bool:
    earlier, recent = history[:-_ATTEMPTS], history[-_ATTEMPTS:]
    stuck = bool(earlier) and min(recent) > _PROGRESS * min(earlier)
    hopeless = latest.safety > SAFETY  # floating point cannot grade the worst material corners
    return len(history) == _MOST_ATTEMPTS or (stuck and (min(recent) < _ASYMPTOTIC or hopeless))


def _solve_twice(
    problem: Problem,
    refiner: Refiner,
    settings: Settings,
    times: Array,
    probes: ProbePoints,
    earlier: Run | None,
) -> tuple[Run, Run]:
    """The solution and its reference. The `earlier` reference serves if it has the degree."""
    mesh = refiner.mesh
    settings = stretched.suited(settings, problem.domain, mesh.grid)
    space = earlier.evolution.system.space if earlier else None
    if earlier and space and space.grid is mesh.grid and space.degree == refiner.degree:
        coarse = earlier
    else:
        coarse = run_on(Space(mesh.grid, refiner.degree), problem, settings, times, probes)
        coarse.evolution.release()  # to make room
    tighter = replace(settings, accuracy=max(settings.accuracy / _REFERENCE_MARGIN, _ROUNDING))
    fine = run_on(Space(mesh.grid, refiner.degree + refiner.gap), problem, tighter, times, probes)
    fine.evolution.release()
    return coarse, fine
