"""One march through time, which yields the solution at the output times or says why it stops."""

import logging
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fracfem._driver.newton import Diverged, Newton
from fracfem._driver.stages import JUST_BEFORE, StageEquations, Stages
from fracfem._errors import Stopped
from fracfem._linear.options import Options
from fracfem._parallel import summed
from fracfem._space.nonlinear import NotFinite
from fracfem._time.steps import Steps
from fracfem._types import Array

_log = logging.getLogger("fracfem")

_NEWTON_SHARE = 0.1  # of the error that a step is allowed
_LOOSEST = 1e-2  # the accuracy of Newton's method in the steps that hardly count
_ROUNDING = 1e-15  # of the solution's size, background included
_SLUGGISH = 0.35  # with a slower rate of Newton's method, a longer step would gain nothing
_MOST_FAILURES = 40  # in a row; at t = 0 nothing else bounds the step from below
# The layer at a side is thinner than the cells at first, and oscillates. So a negative diffusivity
# stops the march only from this part of the way to an output.
_SETTLED = 1e-2
_PARTS_OF_A_STEP = 1024  # to which the time of that is found
_FIRST_STEP = 0.6  # its length is that of the first output times the accuracy to this power
_DEEPEST = 1e-6  # of its largest size: errors are relative to a solution that falls this far
_FEW_DIGITS = 100  # times the allowed error; a smaller solution has decayed into it
_LARGEST = 1e100  # squares of it must not overflow
_FASTER = 2  # a reaction that speeds up by this factor at a switch starts the steps afresh
AT_A_SWITCH = 1 - 1e-12  # an output this soon after one counts as at it
_COARSE = "if the true solution does not, the mesh is too coarse"


def first_step(first_output: float, reaction_time: float, accuracy: float) -> float:
    """One that outlasted the reaction would damp a solution that should grow."""
    return min(first_output, reaction_time) * accuracy**_FIRST_STEP


@dataclass(frozen=True)
class State:
    t: float
    w: Array
    derivatives: dict[int, Array]  # as in `Stages`


class March:
    def __init__(
        self,
        equations: StageEquations,
        steps: Steps,
        accuracy: float,
        background: float,
        petsc_options: Options,
        reaction_time: Callable[[float], float],
    ) -> None:
        """`reaction_time` is that of a rate f' / C."""
        self._reaction_time = reaction_time
        self._equations, self._steps, self._accuracy = equations, steps, accuracy
        whole = equations.system.whole
        self._comm, self._background = whole.layout.comm, background
        self._shares = whole.gram_diagonal / summed(self._comm, whole.gram_diagonal.sum())
        self._newton = Newton(equations, petsc_options, self.norm)
        self.scale = self.norm(equations.w[None])  # the largest norm of w so far
        self._start = self.scale
        self._slope = np.zeros(len(equations.w))  # at the latest step's end
        self._growing = False
        self._negative_since: float | None = None
        self._unstable_since: float | None = None  # while it had decayed into the steps' error
        self.warnings: dict[str, str] = {}  # the first of each kind

    def close(self) -> None:
        self._newton.close()

    def norm(self, rows: Array) -> float:
        """The largest root mean square."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sqrt(summed(self._comm, rows**2 @ self._shares).max()))

    def _allowed(self, increments: Array) -> float:
        """Relative to the largest change from the background so far, or to u if that is less."""
        w = self._equations.w + increments
        scale = max(self.scale, self.norm(w))
        size = np.clip(self.norm(w + self._background), _DEEPEST * scale, scale)
        rounding = _ROUNDING * (scale + abs(self._background))
        return self._accuracy * size + rounding + np.finfo(float).tiny

    def _has_decayed(self, w: Array) -> bool:
        noise = (self._accuracy * _DEEPEST + _ROUNDING) * self.scale
        return self.norm(w[None] + self._background) < _FEW_DIGITS * noise

    def _allowed_of_newton(self, increments: Array) -> float:
        weight = max(self._steps.weight, self._accuracy / _LOOSEST)
        return _NEWTON_SHARE * self._allowed(increments) / min(1, weight)

    def __iter__(self) -> Iterator[State]:
        equations, steps, method = self._equations, self._steps, self._equations.method
        while not steps.done:
            _log.info("marching: t = %.6g", steps.t)
            stages = self._step()
            Z = stages.increments
            self._check_diffusivity(Z)
            self._check_data(Z)
            for t in steps.outputs:
                part = min(1.0, (t - steps.t) / steps.h)
                weights = method.through_stages(part)
                derivatives = {i: weights @ D for i, D in stages.derivatives.items()}
                state = State(t, equations.w + method.of_increments(part) @ Z, derivatives)
                self._check_digits(state)
                yield state
            equations.advance(stages)
            self._slope = (Z[-1] - Z[-2]) / (steps.h * (1 - method.c[-2]))
            size = self.norm(equations.w[None])
            self._growing, self.scale = size > self.scale, max(self.scale, size)
            steps.advance(may_grow=self._newton.rate < _SLUGGISH)
            if not steps.done:
                self._look_ahead()

    def _rates(self, t: float) -> tuple[float, float]:
        equations = self._equations
        return equations.terms.reaction_rates(t, equations.w, equations.system.capacity)

    def _look_ahead(self) -> None:
        """Between two steps."""
        steps = self._steps
        if self.scale > _LARGEST * max(1, self._start):
            raise Stopped(steps.t, f"the solution blows up, past {self.scale:.0e}; {_COARSE}")
        if steps.at_landmark:
            before, after = (self._rates(t)[0] for t in (steps.t * JUST_BEFORE, _middle(steps)))
            if after > _FASTER * before:
                time = self._reaction_time(after)
                steps.restart(first_step(np.inf, time, self._accuracy), time)
        if self._unstable_since is None and self._has_decayed(self._equations.w):
            self._unstable_since = steps.t if self._rates(_middle(steps))[0] > 0 else None

    def _step(self) -> Stages:
        """Shorten the step until it succeeds."""
        equations, steps, method = self._equations, self._steps, self._equations.method
        for _ in range(_MOST_FAILURES):
            slope = np.zeros_like(self._slope) if steps.is_first else self._slope
            guess = np.outer(steps.h * method.c, slope)
            guess = equations.begin(steps.t, steps.h, guess)
            shortest = steps.is_shortest
            try:
                stages = self._newton.solve(
                    guess, self._allowed_of_newton, self.scale + abs(self._background)
                )
            except (Diverged, NotFinite) as failure:
                cause: Exception | None = failure
                steps.shorten()
            else:
                Z, cause = stages.increments, None
                misfit = self.norm((method.through_stages(0) @ Z)[None])
                allowed = self._allowed(Z)
                if steps.accepts(misfit, self.norm(Z), allowed):
                    if steps.is_first or shortest:
                        return stages
                    path = equations.w + np.r_[np.zeros_like(Z[:1]), Z]
                    if not equations.terms.skips_feature(_middle(steps), path, allowed):
                        return stages
                    steps.shorten()
            if (shortest and steps.is_shortest and not steps.is_forced) or steps.chatters:
                break
        raise self._stop(cause)

    def _stop(self, cause: Exception | None) -> Stopped:
        t = self._steps.t
        if isinstance(cause, NotFinite):
            return Stopped(t, f"{cause}; guard it, as with max(u, 0), or refine the mesh")
        if (since := self._unstable_since) is not None:
            return Stopped(
                t, f"the solution decayed into the steps' error, which grew from t = {since:.6g}"
            )
        if t and self._growing and not self._steps.chatters:
            return Stopped(t, f"the solution blows up, or its rate of change does; {_COARSE}")
        return Stopped(
            t, f"{cause or 'the steps stay too short'}; smooth any jump that a term has in u"
        )

    def _check_diffusivity(self, increments: Array) -> None:
        equations, steps = self._equations, self._steps

        def negative(part: float) -> tuple[bool, bool]:
            w = equations.w + equations.method.of_increments(part) @ increments
            return equations.terms.negative_diffusivity(steps.t + part * steps.h, w)

        anywhere, throughout = negative(1)
        if not anywhere:
            self._negative_since = None
            return
        if self._negative_since is None:
            parts = np.linspace(0, 1, _PARTS_OF_A_STEP + 1)
            last = max(0, bisect_left(parts, True, key=lambda part: negative(part)[0]) - 1)
            self._negative_since = steps.t + parts[last] * steps.h
        if throughout and steps.maturity > _SETTLED:
            raise Stopped(self._negative_since, f"the diffusivity turns negative; {_COARSE}")
        if len(steps.outputs):
            self.warnings.setdefault(
                "negative",
                f"diffusivity: at t = {steps.end:.6g} it is negative in parts of some cells, and "
                "was taken as 0 there; check it, or refine the mesh",
            )

    def _check_data(self, increments: Array) -> None:
        equations, steps = self._equations, self._steps
        if steps.maturity <= _SETTLED:
            return
        if steps.is_forced and steps.t < AT_A_SWITCH * steps.end:
            self.warnings.setdefault(
                "forced",
                f"an output follows the switch near t = {steps.t:.6g} too closely for the steps, "
                "which cannot be shorter than 1e-11 t; it may have few correct digits",
            )
        if beyond := equations.terms.beyond_tables(steps.end, equations.w + increments[-1]):
            self.warnings.setdefault("table", beyond)

    def _check_digits(self, state: State) -> None:
        if self._unstable_since is not None:
            self.warnings.setdefault(
                "unstable",
                f"the solution has decayed into the error of the steps, and from about t = "
                f"{self._unstable_since:.6g} the source can make it grow, so later results may be "
                "wrong altogether",
            )
        elif self._has_decayed(state.w) and not self._equations.system.flow:
            self.warnings.setdefault(
                "decayed",
                f"at t = {state.t:.6g} the solution has decayed to near the error of the steps, "
                "so it is small but has few correct digits, if any",
            )


def _middle(steps: Steps) -> float:
    return steps.t + steps.h / 2
