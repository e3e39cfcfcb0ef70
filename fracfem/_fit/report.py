"""From an optimum to a Fit, with its uncertainties and warnings."""

import numpy as np

from fracfem._fit.likelihood import aic
from fracfem._fit.measurements import Measurements
from fracfem._fit.result import Fit, statistics
from fracfem._fit.search import Optimum
from fracfem._solution import Solution
from fracfem._types import Array

_AT_BOUND = 1e-5  # in the coordinates
_TIED = 0.9999  # a correlation at which fixing one parameter would shrink the other's error 70-fold
# Data without noise have no standard error to speak of, so a move must also pass this, in the
# coordinates, which are relative.
_NOTICEABLE = 1e-4


def moved_by_mesh(best: Optimum, data: Measurements, finer: Array) -> list[str]:
    """Warnings for the parameters that `finer` predictions would move by over their standard error.

    The move is one Gauss-Newton step on the difference of the predictions.
    """
    change = (finer - best.predicted) * best.weights
    moves = np.abs(np.linalg.lstsq(best.jacobian, change[data.weights > 0])[0])
    errors = statistics(best.jacobian, best.residuals)[0]
    return [
        f"the mesh moves {u.name} by about {move * u.slope(x):.2g}, which is more than its "
        f"standard error of {error * u.slope(x):.2g}; refine the mesh"
        for u, x, move, error in zip(best.unknowns, best.coordinates, moves, errors)
        if move > max(error, _NOTICEABLE)
    ]


def fit_of(best: Optimum, data: Measurements, solution: Solution, about_mesh: list[str]) -> Fit:
    errors, correlations, student = statistics(best.jacobian, best.residuals)
    values, spreads, intervals, messages = best.values, {}, {}, []
    if not best.converged:
        messages.append("the fit did not converge; start nearer or vary fewer parameters")
    for u, x, error, column in zip(best.unknowns, best.coordinates, errors, best.jacobian.T):
        low, high = u.coordinate(u.low), u.coordinate(u.high)
        spreads[u.name] = float(error * u.slope(x))
        reach = max(low, x - student * error), min(high, x + student * error)
        intervals[u.name] = u.value(reach[0]), u.value(reach[1])
        if not column.any():
            messages.append(
                f"{u.name} has no effect on the predictions near {values[u.name]:.6g}; start it "
                "elsewhere, or leave it out"
            )
        elif u.name in best.at_edge:
            messages.append(
                f"{u.name} ended at {values[u.name]:.6g}, beyond which the model is not valid, so "
                "its standard error is only a guide; give it bounds, or try another start"
            )
        elif error < 1 and min(x - low, high - x) < _AT_BOUND:
            messages.append(
                f"{u.name} ended at its bound {u.low if x - low < high - x else u.high:.6g}, so "
                "its standard error is only a guide"
            )
        elif not spreads[u.name] < abs(values[u.name]):
            messages.append(
                f"the data do not determine {u.name}: its standard error is "
                f"{spreads[u.name]:.2g}; fix it or another parameter, or measure more"
            )
    for i, j in zip(*np.nonzero(np.triu(np.abs(correlations) > _TIED, 1))):
        a, b = best.unknowns[i].name, best.unknowns[j].name
        messages.append(
            f"the data hardly tell {a} from {b}: their correlation is {correlations[i, j]:.5f}"
        )
    fitted = best.predicted
    return Fit(
        parameters=values,
        standard_errors=spreads,
        intervals=intervals,
        correlations=correlations,
        rms=float(np.sqrt(np.mean((data.values - fitted)[data.weights > 0] ** 2))),
        residuals=dict(zip(data.names, (data.values - fitted).T)),
        converged=best.converged,
        warnings=(*messages, *about_mesh, *solution.warnings),
        solution=solution,
        columns=data.columns,
        aic=aic(data, fitted, len(values)),
        _fitted=dict(zip(data.names, fitted.T)),
    )
