"""The exceptions and the warning that fracfem raises."""


class InputError(ValueError):
    """The problem, a file or an argument is wrong. The message names the key and the fix."""


class SolverError(RuntimeError):
    """A linear solver failed, so there is no result."""


class SetupError(ImportError):
    """The installation lacks something. The message gives the fix."""


class AccuracyWarning(UserWarning):
    """There is a result, but it may be less accurate than was asked."""
