"""One march through time, which yields the solution at the output times or says why it stops."""

import logging
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fracfem._driver.newton import Diverged, Newton
from fracfem._driver.stages import StageEquations, Stages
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
_COARSE = "if the true solution does not, the mesh is too coarse"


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
        users: Options,
    ) -> None:
        self._equations, self._steps, self._accuracy = equations, steps, accuracy
        whole = equations.system.whole
        self._comm, self._background = whole.layout.comm, abs(background)
        self._shares = whole.gram_diagonal / summed(self._comm, whole.gram_diagonal.sum())
        self._newton = Newton(equations, users, self.norm)
        self.scale = self.norm(equations.w[None])  # the largest norm of w so far
        self._slope = np.zeros(len(equations.w))  # at the latest step's end
        self._growing = False
        self._negative_since: float | None = None
        self.warnings: list[str] = []

    def close(self) -> None:
        self._newton.close()

    def norm(self, rows: Array) -> float:
        """The largest root mean square."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sqrt(summed(self._comm, rows**2 @ self._shares).max()))

    def _allowed(self, increments: Array) -> float:
        scale = max(self.scale, self.norm(self._equations.w + increments))
        return (
            self._accuracy * scale + _ROUNDING * (scale + self._background) + np.finfo(float).tiny
        )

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
            for t in steps.outputs:
                part = min(1.0, (t - steps.t) / steps.h)
                weights = method.through_stages(part)
                derivatives = {i: weights @ D for i, D in stages.derivatives.items()}
                yield State(t, equations.w + method.of_increments(part) @ Z, derivatives)
            equations.advance(stages)
            self._slope = (Z[-1] - Z[-2]) / (steps.h * (1 - method.c[-2]))
            size = self.norm(equations.w[None])
            self._growing, self.scale = size >= self.scale, max(self.scale, size)
            steps.advance(may_grow=self._newton.rate < _SLUGGISH)

    def _step(self) -> Stages:
        """Shorten the step until it succeeds."""
        equations, steps, method = self._equations, self._steps, self._equations.method
        for _ in range(_MOST_FAILURES):
            guess = np.outer(steps.h * method.c, self._slope * (not steps.is_first))
            guess, shortest = equations.begin(steps.t, steps.h, guess), steps.is_shortest
            try:
                stages = self._newton.solve(
                    guess, self._allowed_of_newton, self.scale + self._background
                )
            except (Diverged, NotFinite) as failure:
                cause: Exception | None = failure
                steps.shorten()
            else:
                Z, cause = stages.increments, None
                misfit = self.norm((method.through_stages(0) @ Z)[None])
                if steps.accepts(misfit, self.norm(Z), self._allowed(Z)):
                    return stages
            if shortest or steps.chatters:
                break
        raise self._stop(cause)

    def _stop(self, cause: Exception | None) -> Stopped:
        t = self._steps.t
        if isinstance(cause, NotFinite):
            return Stopped(t, f"{cause}; guard it, as with max(u, 0), or refine the mesh")
        if t and self._growing and not self._steps.chatters:
            return Stopped(t, f"the solution blows up; {_COARSE}")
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
        if len(steps.outputs) and not self.warnings:
            self.warnings.append(
                f"diffusivity: at t = {steps.end:.6g} it is negative in parts of some cells, and "
                "was taken as 0 there; check it, or refine the mesh"
            )
