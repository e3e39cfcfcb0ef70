"""Everything that an expression can do, as NumPy functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from fracfem._types import Array

_MITTAG_LEFFLER_ALPHAS = 1e-3, 2  # the supported range; outside it the value is NaN


def _comparison(compare: Callable[..., Array]) -> Callable[..., Array]:
    # NaN must survive a comparison, or step(sqrt(-1)) would quietly be 0.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _where(condition: Array, a: Array, b: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _mittag_leffler(alpha: Any, x: Any) -> Array:
    """E_alpha(x) = sum over k of x^k / Gamma(alpha k + 1)."""
    from pymittagleffler import mittag_leffler

    alpha, x = np.broadcast_arrays(alpha, x)
    values = np.full(x.shape, np.nan)
    lowest, highest = _MITTAG_LEFFLER_ALPHAS
    for order in np.unique(alpha[(alpha >= lowest) & (alpha <= highest)]):
        chosen = (alpha == order) & np.isfinite(x)
        values[chosen] = mittag_leffler(x[chosen].astype(float), float(order), 1.0).real
    return values


OPERATORS: dict[str, Callable[..., Any]] = {
    "neg": np.negative,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}
# Functions that are flat or negligible unless their argument is near 0.
FLATTENING = ("exp", "tanh", "cosh", "erf", "erfc")
# Operations that take a complex argument.
ANALYTIC = frozenset(
    {"+", "neg", "*", "/", "^", "sin", "cos", "tan", "sinh", "exp", "log", "sqrt", *FLATTENING}
)
COMPARISONS = frozenset({"<", "<=", ">", ">=", "==", "!="})

# Name: (function, number of arguments); None means two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{
        name: (getattr(np, name), 1)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs")
    },
    **{name: (getattr(special, name), 1) for name in ("erf", "erfc", "gamma")},
    "min": (np.minimum, None),
    "max": (np.maximum, None),
    "besselj": (special.jv, 2),
    "mittag_leffler": (_mittag_leffler, 2),
    "step": (lambda x: np.heaviside(x, 1.0), 1),
    "where": (_where, 3),
}
