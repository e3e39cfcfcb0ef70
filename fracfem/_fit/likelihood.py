"""Akaike's information criterion, for independent normal noise of unknown size."""

import numpy as np

from fracfem._fit.measurements import Measurements
from fracfem._types import Array

_LEAST_ROWS = 5  # in each column, for each to get a noise level of its own


def aic(data: Measurements, predicted: Array, parameters: int) -> float:
    """2 k - 2 log L, where k counts the parameters and the noise levels.

    A value's standard deviation is a level over its weight. Columns share one level if they have
    sigmas. If they have none but are short, they share one in proportion to their spreads. All
    this depends on the data alone, so that two models of the same data compare rightly.
    """
    used = data.weights > 0
    column = np.nonzero(used)[1]
    values, weights = data.values[used], data.weights[used]
    columns = [column == j for j in np.unique(column)]
    groups = [np.ones(len(values), bool)]
    if not data.scaled and min(map(np.count_nonzero, columns)) >= _LEAST_ROWS:
        groups = columns
    elif not data.scaled:
        for own in columns:
            centred = values[own] - (values[own].mean() if np.ptp(values[own]) else 0)
            weights[own] /= np.sqrt(np.mean((centred * weights[own]) ** 2)) or 1
    squares = ((values - predicted[used]) * weights) ** 2
    with np.errstate(divide="ignore"):  # a perfect fit has an infinite likelihood
        misfit = sum(own.sum() * (np.log(2 * np.pi * squares[own].mean()) + 1) for own in groups)
    return float(misfit - 2 * np.log(weights).sum() + 2 * (parameters + len(groups)))
