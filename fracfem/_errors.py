"""The exceptions and the warning that fracfem raises."""

from typing import Any


class InputError(ValueError):
    """The problem, a file or an argument is wrong. The message names the key and the fix."""


class SolverError(RuntimeError):
    """A solver failed.

    Attributes:
        time: When a nonlinear problem stopped, as by blowing up; else None.
        solution: Its `Solution` at the output times before that, if there are any; else None.
    """

    time: float | None = None
    solution: Any = None


class Stopped(SolverError):
    """A march cannot pass that time."""

    time: float

    def __init__(self, time: float, cause: str) -> None:
        super().__init__(float(time), cause)
        self.time = float(time)

    def __str__(self) -> str:
        return "stopped at t = {:.6g}: {}".format(*self.args)


class SetupError(ImportError):
    """The installation lacks something. The message gives the fix."""


class AccuracyWarning(UserWarning):
    """There is a result, but it may be less accurate than was asked."""
