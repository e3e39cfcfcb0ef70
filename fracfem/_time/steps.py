"""Chooses the steps of a march, and judges their errors.

A step is measured by its `change`, the largest increment of u at a stage, and its `misfit`: how far
the polynomial through the stages alone is from u at the step's start. The misfit is of the order
h^s. The step's end is far more accurate, by a power of misfit / change.

At t = 0 and at a switch the solution is singular, and the first steps are poor however short they
are. But the equation forgets an error in proportion to how briefly it lasted. So errors count by
their step's age over that of the next output, and the steps start tiny and grow geometrically.
"""

import math
from collections import deque

import numpy as np

from fracfem._types import Array

# The error at a step's end is about factor * misfit * (misfit / change)^power, and between the
# stages a factor times the misfit. The three numbers are fitted to known answers.
_END_FACTOR, _END_POWER, _DENSE_FACTOR = 0.3, 0.5, 0.1
_LEAST_WEIGHT = 1e-2  # once a reaction has had time to act, as its transient may leave a mark
_SAFETY = 0.8
_LEAST_FACTOR, _MOST_FACTOR, _LEAST_FIRST_FACTOR = 0.2, 4, 1e-4  # from one length to the next
_AFTER_FAILURE = 0.3
_WORTH_CHANGING = 1.4  # a new length costs new factorisations
_RESOLUTION = 1e-11  # of t: the stages of a shorter step are lost in rounding
_BRIEF = 100  # times that; so soon after a switch, a step that cannot be shorter is let pass
_MANY_FAILURES, _RECENT = 150, 0.997  # and the share of t since which they count
_SAME = 1e-9  # relative, for lengths
# The accuracies at which the measured costs cross.
_SIX_STAGES_PAY, _EIGHT_STAGES_PAY = 3e-7, 3e-12


def stages_for(accuracy: float) -> int:
    if accuracy > _SIX_STAGES_PAY:
        return 4
    return 6 if accuracy > _EIGHT_STAGES_PAY else 8


class Steps:
    """From 0 to the last of the sorted `outputs`. No step passes one of the `landmarks`."""

    def __init__(
        self, outputs: Array, landmarks: Array, first: float, reaction_time: float, stages: int
    ) -> None:
        self._outputs, self._reaction_time, self._stages = outputs, reaction_time, stages
        self._ends = np.union1d(landmarks[(landmarks > 0) & (landmarks < outputs[-1])], outputs[-1])
        self.t = self._singular_at = 0.0
        self._wanted, self._dense = first, 0.0  # lengths without and with outputs inside
        self._before: tuple[float, float] | None = None  # the latest step's length and error
        self._error = 0.0  # of the step that was judged last, over what is allowed
        self._rejected = False
        self._failures: deque[float] = deque(maxlen=_MANY_FAILURES)  # their times
        self._plan()

    @property
    def done(self) -> bool:
        return self.t >= self._outputs[-1]

    @property
    def is_first(self) -> bool:
        """Whether the step starts at a singularity."""
        return self.t == self._singular_at

    @property
    def maturity(self) -> float:
        """The age of the step's end over that of the next output."""
        ages = np.array([self.end, self._after(self._outputs, self.t)]) - self._singular_at
        return min(1.0, ages[0] / ages[1])

    @property
    def weight(self) -> float:
        """By how much the step's errors count."""
        reacted = (self.end - self._singular_at) / self._reaction_time
        return max(self.maturity, min(reacted, _LEAST_WEIGHT))

    @property
    def is_shortest(self) -> bool:
        return self.h <= 2 * _RESOLUTION * self.t

    @property
    def is_forced(self) -> bool:
        """Whether the step follows a switch so closely that it must stand, whatever its error."""
        return self.is_shortest and self.t - self._singular_at < _BRIEF * _RESOLUTION * self.t

    @property
    def at_landmark(self) -> bool:
        return self.t in self._ends

    @property
    def chatters(self) -> bool:
        """Whether steps keep failing with hardly any progress, as where u slides along a jump."""
        return len(self._failures) == _MANY_FAILURES and self._failures[0] > _RECENT * self.t

    @property
    def outputs(self) -> Array:
        """Those that the step reaches."""
        return self._outputs[slice(*np.searchsorted(self._outputs, [self.t, self.end], "right"))]

    @staticmethod
    def _after(times: Array, t: float) -> float:
        return float(times[np.searchsorted(times, t, "right")])

    def _plan(self) -> None:
        """Set `h` and `end`: equal steps to the next output, or one step over several."""
        limit = self._after(self._ends, self.t)
        reach = min(self.t + min(self._dense, self._wanted), limit)
        goal = min(self._after(self._outputs, self.t), limit)
        if reach > goal:
            goal = max(goal, self._outputs[np.searchsorted(self._outputs, reach, "right") - 1])
        wanted = max(self._wanted, _RESOLUTION * self.t)
        count = max(1, math.ceil((goal - self.t) / wanted * (1 - _SAME)))
        self.h = (goal - self.t) / count
        self.end = goal if count == 1 else self.t + self.h

    def accepts(self, misfit: float, change: float, allowed: float) -> bool:
        """Judge the step. If it fails, a shorter one is planned; else `advance` must follow."""
        at_end = _END_FACTOR * misfit * min(1.0, misfit / change) ** _END_POWER if misfit else 0.0
        self._error = max(at_end * self.weight / allowed, np.finfo(float).eps)
        between = max(_DENSE_FACTOR * misfit / allowed, np.finfo(float).eps)
        self._dense = _SAFETY * self.h * between ** (-1 / self._stages)
        passes_outputs = np.any(self.outputs < self.end)
        if (self._error <= 1 or self.is_forced) and not (passes_outputs and between > 1):
            self._error = min(self._error, 1)
            return True
        if self.is_first:  # the weight alone falls like h
            self.shorten(np.clip(_SAFETY / self._error, _LEAST_FIRST_FACTOR, _SAFETY))
        else:
            self.shorten(np.clip(self._factor(self._error), _LEAST_FACTOR, _SAFETY))
        return False

    def _factor(self, error: float) -> float:
        order = self._stages + _END_POWER * (self._stages - 1)
        return _SAFETY * error ** (-1 / order)

    def shorten(self, factor: float = _AFTER_FAILURE) -> None:
        """Try again. A step that fails at a landmark shows that the data switch there."""
        if self.at_landmark:
            self._singular_at, self._before = self.t, None
            self._failures.clear()
        self._failures.append(self.t)
        self._wanted, self._rejected = factor * self.h, True
        self._plan()

    def restart(self, first: float, reaction_time: float) -> None:
        """At a landmark that has brought a faster reaction."""
        self._reaction_time = reaction_time
        if first < self.h:
            self.shorten(first / self.h)

    def advance(self, may_grow: bool) -> None:
        """Gustafsson's controller follows the trend of the lengths, so they grow geometrically."""
        factor = self._factor(self._error)
        if self._before:
            length, error = self._before
            factor *= self.h / length * self._factor(self._error / error) / _SAFETY
        if self.is_first:
            factor = _MOST_FACTOR / 2
        factor = np.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)
        if factor > 1 and (factor < _WORTH_CHANGING or self._rejected or not may_grow):
            factor = 1
        cut_short = self.h < self._wanted / 2  # by an output, which says nothing of the solution
        if not cut_short:
            self._wanted = factor * self.h
        self._before = None if cut_short or self.is_first else (self.h, self._error)
        self.t, self._rejected = self.end, False
        if not self.done:
            self._plan()
