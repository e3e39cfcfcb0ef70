"""What a fit gives back, and its statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from fracfem._files.charts import plot_fit
from fracfem._results import plain
from fracfem._solution import Solution
from fracfem._types import Array, Json, PathLike, RealArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The parameters that `fit` found, and how well the data determine them.

    Attributes:
        parameters: The fitted values, by name.
        standard_errors: Infinite where the data do not determine a parameter.
        intervals: The 95% confidence intervals.
        correlations: The correlation matrix, in the order of `parameters`.
        rms: The root mean square of the residuals.
        residuals: For each column, measured minus fitted values at `solution.times`; NaN where
            nothing was measured.
        converged: Whether the search ended at a minimum.
        warnings: The text of each `AccuracyWarning`.
        solution: The solution with the fitted values.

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
    solution: Solution = field(repr=False)
    _fitted: Mapping[str, RealArray] = field(repr=False)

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
        keys = ("parameters", "standard_errors", "intervals", "rms", "residuals")
        return {key: plain(getattr(self, key)) for key in keys} | {
            "correlations": plain(
                {a: dict(zip(names, row)) for a, row in zip(names, self.correlations)}
            ),
            "times": self.solution.times.tolist(),
            "converged": self.converged,
            "warnings": list(self.warnings),
        }

    def plot(self, path: PathLike) -> None:
        """Draw the data, the fit and the residuals. Under MPI every rank must call this.

        Args:
            path: A file of a kind that Matplotlib writes, such as .png or .pdf.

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

    The residuals must be scaled so that the data have a size of about 1.
    """
    freedom = len(residuals) - jacobian.shape[1]
    _, values, directions = np.linalg.svd(jacobian, full_matrices=False)
    # Below this the Jacobian holds only the noise of its finite differences.
    blind = values < 1e-7 * max(values.max(), np.sqrt(len(residuals)) * 1e-1)
    inverse = directions.T / np.maximum(values, 1e-12 * values.max() + 1e-100)
    covariance = inverse @ inverse.T
    spread = np.sqrt(np.diag(covariance))
    seen = np.linalg.norm(inverse[:, ~blind], axis=1)
    errors = (
        seen * np.sqrt(residuals @ residuals / freedom) if freedom else np.full(len(seen), np.inf)
    )
    errors[np.linalg.norm(directions[blind], axis=0) > 1e-2] = np.inf
    return (
        errors,
        covariance / np.outer(spread, spread),
        float(special.stdtrit(max(freedom, 1), 0.975)),
    )
