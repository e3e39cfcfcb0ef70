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

from fracfem import _checks, _limits
from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.extruded import ExtrudedMesh
from fracfem._accuracy.indicators import indicators
from fracfem._accuracy.meshes import AdaptiveMesh
from fracfem._accuracy.scales import FLOOR
from fracfem._driver import request, stretched
from fracfem._driver.request import Options, Settings
from fracfem._driver.run import Run, run_on
from fracfem._errors import InputError, Stopped
from fracfem._geometry.extrusion import Extruded
from fracfem._geometry.generate import check_size, unknowns
from fracfem._parallel import Comm
from fracfem._problem import Problem
from fracfem._space.loads import Effort
from fracfem._space.space import Space
from fracfem._types import Array, ProbePoints

_log = logging.getLogger("fracfem")
GAP, SAFETY = 2, 4  # see above
ACCEPTABLE = 0.01  # the error that a user who asked for no tolerance is not warned of

# Such a user should not wait long either.
_CHEAP_GAP = 1  # in 3D
_MODEST_UNKNOWNS = {1: 1 / 4, 2: 1 / 4, 3: 1 / 2}  # of the limit, by dimension
_ENOUGH = 0.4  # of those: beyond it, an acceptable error is not improved

_ROUNDING = 1e-12  # the least relative error that can be aimed at
# The solves, those of the higher degree, and the data's integrals are this much more accurate.
_SOLVE_MARGIN, _REFERENCE_MARGIN, _DATA_MARGIN = 100, 10, 1000
_TIGHTENING = 100  # of the solves, when refining has not helped: an output's scale may be tiny
_PATCHES = 8e3, 6e4  # for the data; a curved jump needs 4 / sqrt(tolerance) of them
_DEGREE_PER_DIGIT, _BASE_DEGREE = 0.7, 1.35  # fitted to the fastest runs on corner problems
_HIGHEST_DEGREE = {1: 8, 2: 7, 3: 4}  # beyond it, assembly costs more than the degree gains
_COST_IN_3D = 4  # factorisations grow much faster there, so the limit on unknowns is lower
_ROOM_TO_REFINE = 6  # a large first mesh starts at a degree that leaves this factor of the limit
_FULL = 0.8  # of the limit: a refinement that must stay below it would gain little
_ATTEMPTS = 4  # without progress, after which refining has stagnated
_PROGRESS = 0.7  # of the best estimate before them
_ASYMPTOTIC = 0.03  # above this error a layer may be unresolved, and the estimate cannot fall yet
_MOST_ATTEMPTS = 30
_SHORTLY_BEFORE, _RESOLVES_STOP = 0.9, 1e-3  # a share of the time, and an error there
# Below this error a higher degree gains much more than as many unknowns in smaller cells, unless
# they are needed at a few singular places, or a coefficient jumps within the cells.
_RESOLVED = 0.3
_DEGREE_PREMIUM = 1.2  # so the degree rises where refinement would cost this many times as much
_SMOOTH_COEFFICIENTS = 0.01  # of the aim: what the cells may miss of coefficients that are smooth
# An extruded mesh has few cells, which are already graded where they need to be. So it goes to a
# higher degree, and sooner, and its factors have less fill.
_HIGHEST_EXTRUDED, _EXTRUDED_PREMIUM, _EXTRUDED_ROOM = 6, 0.8, 4 / 3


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


def _best_degree(tolerance: float, dimension: int) -> int:
    """With geometric grading the error falls exponentially in the degree."""
    degree = round(_BASE_DEGREE - _DEGREE_PER_DIGIT * math.log10(tolerance))
    return min(max(degree, 2), _highest_degree(dimension))


def _highest_degree(dimension: int) -> int:
    return int(max(1, min(_HIGHEST_DEGREE[dimension], _limits.limit("degree") - GAP)))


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
    mesh = kind(problem, comm, aim, fixed_degree or _best_degree(aim, 2), GAP, times, probes)
    steps = _Steps(mesh, aim, fixed_degree, strict, problem._equation.has_waves)
    best: Assessment | None = None
    reference: Run | None = None
    history: list[float] = []
    missed: list[float] = []
    tightened = settings.accuracy_given
    while True:
        solve = partial(_solve_twice, problem, mesh, steps, settings, probes=probes)
        try:
            runs = solve(times=times, earlier=reference)
        except Stopped as stop:
            _refine_before(stop, solve, times, steps, aim, strict)
            reference = None
            continue
        latest = Assessment(*runs, SAFETY, aim, strict)
        error, reference = float(latest.errors.max()), latest.fine
        _log.info("error estimate %.1e with %d unknowns", error, latest.run.evolution.system.dofs)
        if error <= aim:
            return Adapted(latest, None if error <= tolerance else _shortfall_of_data(latest, aim))
        if latest.fine.result.lost:
            return Adapted(latest, "the errors of the steps have grown")
        if best is None or error < 2 * min(
            history, default=math.inf
        ):  # of two alike, the finer is the safer
            best = latest
        if not tightened and latest.fails_only_where_vanishing(aim):  # try the solves first
            settings = replace(settings, accuracy=max(settings.accuracy * FLOOR, _ROUNDING))
            tightened, reference, best = True, None, latest
            continue
        slow = bool(history) and error > _PROGRESS * history[-1]
        if slow:
            settings = replace(settings, accuracy=max(settings.accuracy / _TIGHTENING, _ROUNDING))
        history.append(error)
        if error <= 2 * latest.fine.result.data_error:
            return Adapted(best, _shortfall_of_data(latest, aim))
        if _stagnated(history, latest):
            return Adapted(best, "refining no longer helps")
        if not strict and error <= ACCEPTABLE and steps.share_of_limit > _ENOUGH:
            return Adapted(best, "more would take long")
        missed.append(latest.system.missed)
        if len(missed) > _ATTEMPTS - 1 and missed[-1] > max(aim, _PROGRESS * missed[0]):
            return Adapted(best, "a coefficient varies within far less than the cells")
        if obstacle := steps.improve(latest, slow):
            return Adapted(best, obstacle)


def _refine_before(
    stop: Stopped,
    solve: Callable[..., tuple[Run, Run]],
    times: Array,
    steps: "_Steps",
    aim: float,
    strict: bool,
) -> None:
    """On a coarse mesh, a wiggle can blow up. The stop stands if all is well shortly before it."""
    for _ in range(_ATTEMPTS if stop.time else 0):
        before = _SHORTLY_BEFORE * stop.time
        try:
            runs = solve(times=np.r_[times[times < before], before], earlier=None)
        except Stopped as earlier:
            if (stop := earlier).time:
                continue
            break
        if runs[1].result.lost:
            break
        latest = Assessment(*runs, SAFETY, aim, strict)
        if latest.errors.max() > max(aim, _RESOLVES_STOP) and not steps.improve(latest, False):
            return
        break
    raise stop


class _Steps:
    """Chooses between a higher degree and a finer mesh, within the limit on unknowns."""

    def __init__(
        self,
        mesh: AdaptiveMesh | ExtrudedMesh,
        aim: float,
        fixed_degree: int | None,
        strict: bool,
        waves: bool,
    ) -> None:
        self._mesh, self._aim, self._waves, dimension = mesh, aim, waves, mesh.grid.dimension
        self._most = _limits.limit("tolerance_unknowns") / (_COST_IN_3D if dimension == 3 else 1)
        self.gap = GAP if strict or dimension < 3 else _CHEAP_GAP
        self._most *= 1 if strict else _MODEST_UNKNOWNS[dimension]
        self._just_layered = False
        self._highest = fixed_degree or _highest_degree(dimension)
        self._stride, self._premium = GAP, _DEGREE_PREMIUM  # the degree rises by the stride
        if isinstance(mesh, ExtrudedMesh):
            allowed = int(max(1, min(_HIGHEST_EXTRUDED, _limits.limit("degree") - GAP)))
            self._highest, self._premium = fixed_degree or allowed, _EXTRUDED_PREMIUM
            self._most *= _EXTRUDED_ROOM if strict else 1
            self.gap = self._stride = _CHEAP_GAP if mesh.mild else self.gap
        self.degree = self._usual = fixed_degree or _best_degree(aim, dimension)
        if waves and dimension == 1:  # a high degree carries a front with the least dispersion
            self.degree = self._usual = self._highest
        if not mesh.refinable:
            self._usual = int(_limits.limit("degree")) - GAP
        while self.degree > (fixed_degree or 1) and self._size() > self._most / _ROOM_TO_REFINE:
            self.degree -= 1
        check_size(mesh.grid.total_count, mesh.grid.kind, self.degree + self.gap)

    def _size(self, degree: int | None = None) -> float:
        """The unknowns of the reference solution for that degree, by default the present one."""
        grid = self._mesh.grid
        return unknowns(grid.total_count, grid.kind, (degree or self.degree) + self.gap)

    @property
    def share_of_limit(self) -> float:
        return self._size() / self._most

    def improve(self, latest: Assessment, slow: bool) -> str | None:
        """Take one step, or say what stands in the way. `slow` says the last one gained little."""
        mesh, target = self._mesh, self._aim / 2
        if self.degree < self._usual and self._size(self.degree + 1) <= self._most:
            self.degree += 1
            return None
        if not mesh.refinable:
            return "this mesh cannot be refined, and the degree is at its limit"
        room = _FULL * self._most / self._size() * mesh.grid.total_count
        if mesh.grid.total_count > room:
            return f"more unknowns would pass the limit {_limits.variable('tolerance_unknowns')}"
        # A wave is reflected by coarse cells on its way, where no error shows at an output time.
        reflected = self._waves and slow and latest.errors.max() < _RESOLVED
        if reflected and isinstance(mesh, AdaptiveMesh) and mesh.bisect_all(room):
            return None
        marks = indicators(latest, target)
        if mesh.anticipate(latest, marks, target, room):
            self._just_layered = True
            return None
        prefer_degree = slow or self._just_layered  # in geometric layers it decides the error
        self._just_layered = False
        higher, growth = min(self.degree + self._stride, self._highest), np.inf
        smooth = latest.errors.max() < _RESOLVED
        smooth &= latest.system.missed < _SMOOTH_COEFFICIENTS * self._aim
        if higher > self.degree and self._size(higher) <= self._most and smooth:
            growth = 0 if prefer_degree else self._premium * self._size(higher) / self._size()
        if not mesh.refine(latest, marks, target, room, growth):
            self.degree = higher
        return None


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
    mesh: AdaptiveMesh | ExtrudedMesh,
    steps: _Steps,
    settings: Settings,
    times: Array,
    probes: ProbePoints,
    earlier: Run | None,
) -> tuple[Run, Run]:
    """The solution and its reference. The `earlier` reference serves if it has the degree."""
    settings = stretched.suited(settings, problem.domain, mesh.grid)
    space = earlier.evolution.system.space if earlier else None
    if earlier and space and space.grid is mesh.grid and space.degree == steps.degree:
        coarse = earlier
    else:
        coarse = run_on(Space(mesh.grid, steps.degree), problem, settings, times, probes)
        coarse.evolution.release()  # to make room
    tighter = replace(settings, accuracy=max(settings.accuracy / _REFERENCE_MARGIN, _ROUNDING))
    fine = run_on(Space(mesh.grid, steps.degree + steps.gap), problem, tighter, times, probes)
    fine.evolution.release()
    return coarse, fine
