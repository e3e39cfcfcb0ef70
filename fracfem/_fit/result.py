"""What a fit gives back, and its statistics."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import special

from fracfem._files import notebook
from fracfem._files.charts import plot_fit
from fracfem._fit.roles import ColumnUse
from fracfem._results import plain
from fracfem._solution import Solution
from fracfem._types import Array, Json, PathLike, RealArray

# Singular values of the Jacobian below this share of the largest are finite-difference noise.
_NOISE = 1e-7
# If all of them are tiny, compare with a Jacobian whose entries are this share of the data.
_LEAST_SENSITIVITY = 0.1
# Relative and absolute floors on the singular values, which keep the correlations finite.
_RELATIVE_FLOOR, _ABSOLUTE_FLOOR = 1e-12, 1e-100
# A parameter with a larger component in the undetermined directions is itself undetermined.
_UNDETERMINED_SHARE = 1e-2
_QUANTILE = 0.975  # leaves 2.5% on each side of the 95% interval


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit:
    """The parameters that `fit` found, and how well the data determine them.

    Attributes:
        parameters: The fitted values, by name.
        standard_errors: Infinite where the data do not determine a parameter.
        intervals: The 95% confidence intervals.
        correlations: The correlation matrix, in the order of `parameters`.
        rms: The root mean square of the residuals.
        residuals: For each output, measured minus fitted values at `solution.times`; NaN where
            nothing was measured. Replicates follow each other, so their times repeat.
        converged: Whether the search ended at a minimum.
        warnings: The text of each `AccuracyWarning`.
        solution: The solution with the fitted values.
        columns: For each column of the data, its "name", its "unit" and what it was "used_as",
            which is None if it was ignored.
        aic: Akaike's information criterion. Of two fits to the same data, the one with the lower
            value is the better; a difference under 2 means little.

    Example:
        >>> inflow = {"default": ff.Neumann("q")}
        >>> problem = ff.Problem(ff.lshape(), alpha=1, parameters={"q": 1}, boundary=inflow)
        >>> result = ff.fit(problem, {"t": [1, 2, 3], "total": [4.1, 7.9, 12]}, "q", h=0.5)
        >>> round(result.parameters["q"], 2), result.converged
        (0.5, True)
    """

    parameters: Mapping[str, float]
    standard_errors: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    correlations: RealArray
    rms: float
    residuals: Mapping[str, RealArray]
    converged: bool
    warnings: tuple[str, ...]
    solution: Solution
    columns: tuple[ColumnUse, ...] = ()
    aic: float = math.nan
    _fitted: Mapping[str, RealArray]

    def _summary(self) -> tuple[str, dict[str, list[str]], list[str]]:
        table = {
            "parameter": list(self.parameters),
            "value": [f"{value:.6g}" for value in self.parameters.values()],
            "standard error": [f"{error:.2g}" for error in self.standard_errors.values()],
            "95% interval": ["{:.5g} to {:.5g}".format(*ends) for ends in self.intervals.values()],
        }
        title = f"Fit to {', '.join(self.residuals)}, with an rms residual of {self.rms:.3g}"
        title += f" and an AIC of {self.aic:.2f}"
        notes = [f"warning: {message}" for message in self.warnings]
        if ignored := [column["name"] for column in self.columns if column["used_as"] is None]:
            notes.insert(0, "columns ignored: " + ", ".join(ignored))
        return title, table, notes

    def __repr__(self) -> str:
        return notebook.text_summary(*self._summary())

    def _repr_html_(self) -> str:
        return notebook.html_summary(*self._summary())

    def as_dict(self) -> dict[str, Json]:
        """The numbers as `fracfem fit --json` prints them.

        Returns:
            Plain lists and numbers by attribute name. None stands for what is not finite.

        Example:
            >>> inflow = {"default": ff.Neumann("q")}
            >>> problem = ff.Problem(ff.lshape(), alpha=1, parameters={"q": 1}, boundary=inflow)
            >>> result = ff.fit(problem, {"t": [1, 2, 3], "total": [4.1, 7.9, 12]}, "q", h=0.5)
            >>> result.as_dict()["times"]
            [1.0, 2.0, 3.0]
        """
        names = list(self.parameters)
        keys = ("parameters", "standard_errors", "intervals", "rms", "aic", "residuals")
        return {key: plain(getattr(self, key)) for key in keys} | {
            "correlations": plain(
                {a: dict(zip(names, row)) for a, row in zip(names, self.correlations)}
            ),
            "times": self.solution.times.tolist(),
            "converged": self.converged,
            "warnings": list(self.warnings),
            "columns": [cast(Json, dict(column)) for column in self.columns],
        }

    def plot(self, path: PathLike | None = None) -> None:
        """Draw the data, the fit and the residuals. Under MPI every rank must call this.

        Args:
            path: A file of a kind that Matplotlib writes, such as .png or .pdf. Without it, a
                notebook shows the chart; elsewhere it is fit.png.

        Example:
            >>> inflow = {"default": ff.Neumann("q")}
            >>> problem = ff.Problem(ff.lshape(), alpha=1, parameters={"q": 1}, boundary=inflow)
            >>> result = ff.fit(problem, {"t": [1, 2, 3], "total": [4.1, 7.9, 12]}, "q", h=0.5)
            >>> result.plot("fit.png")
        """
        data = {name: values + self.residuals[name] for name, values in self._fitted.items()}
        plot_fit(self.solution._fields.space.comm, path, self.solution.times, data, self._fitted)


def statistics(jacobian: Array, residuals: Array) -> tuple[Array, Array, float]:
    """Standard errors and correlations of the coordinates, and Student's factor for 95%.

    The covariance is s^2 (J^T J)^-1, with s^2 = |residuals|^2 / degrees of freedom, and comes from
    the SVD of J. The residuals must be scaled so that the data have a size of about 1.
    """
    freedom = len(residuals) - jacobian.shape[1]
    _, values, directions = np.linalg.svd(jacobian, full_matrices=False)
    undetermined = values < _NOISE * max(values.max(), np.sqrt(len(residuals)) * _LEAST_SENSITIVITY)
    inverse = directions.T / np.maximum(values, _RELATIVE_FLOOR * values.max() + _ABSOLUTE_FLOOR)
    covariance = inverse @ inverse.T
    spread = np.sqrt(np.diag(covariance))
    if freedom > 0:
        deviation = np.sqrt(residuals @ residuals / freedom)
        errors = deviation * np.linalg.norm(inverse[:, ~undetermined], axis=1)
        if undetermined.any():
            errors = np.maximum(errors, deviation * _with_equal_columns(jacobian))
    else:
        errors = np.full(len(inverse), np.inf)
    errors[np.linalg.norm(directions[undetermined], axis=0) > _UNDETERMINED_SHARE] = np.inf
    student = float(special.stdtrit(max(freedom, 1), _QUANTILE))
    return errors, covariance / np.outer(spread, spread), student


def _with_equal_columns(jacobian: Array) -> Array:
    """The errors for residuals of the size 1, from columns that are scaled to one length.

    A logarithmic unknown that has fallen to nearly 0 has a tiny column. Its direction still takes
    part of the others' certainty, as it would if the unknown were varied plainly.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1
    _, values, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    kept = values > _NOISE * values.max()
    return np.linalg.norm(directions[kept].T / values[kept], axis=1) / lengths
