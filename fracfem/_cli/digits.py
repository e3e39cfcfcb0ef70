"""Numbers with no more digits than their errors support."""

import math
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np

from fracfem._types import Array

_MOST_DIGITS = 10  # more would not be read here; --json has them all
_USUAL_DIGITS = 4  # where nothing is known of the error
_CONSTANT = 1e-9  # a column that varies by a smaller share of its size does so by rounding
_UPWARD = Context(prec=1, rounding=ROUND_CEILING)


def rounded(value: float, error: float) -> str:
    """To the place of the error's first digit."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.{_USUAL_DIGITS}g}"
    exact = Decimal(float(value))
    place = exact.adjusted() + 1 - _MOST_DIGITS
    if error:
        place = max(place, Decimal(repr(float(error))).adjusted())
    result = exact.quantize(Decimal(1).scaleb(place))
    if not result:
        return "0"
    digits = len(result.as_tuple().digits)
    return f"{float(result):#.{digits}g}".replace(".e", "e").removesuffix(".")


def with_error(value: float, error: float) -> str:
    """The error is rounded up to one digit."""
    if math.isnan(value):
        return "nan"
    if math.isinf(error):
        return "infinite"
    if math.isinf(value) or value == error == 0:
        return f"{value:zg}"
    error = max(error, abs(value) * 10.0 ** (1 - _MOST_DIGITS))
    shown = float(_UPWARD.create_decimal(repr(float(error))))
    return f"{rounded(value, shown)} ± {shown:.0e}"


def without_errors(values: Array) -> list[str]:
    """Four digits of the column's range, so that neither a background nor noise takes them."""
    finite = values[np.isfinite(values)]
    size, spread = (np.abs(finite).max(), np.ptp(finite)) if len(finite) else (0.0, 0.0)
    scale = spread if spread > _CONSTANT * size else size
    return [rounded(value, scale * 10.0 ** (1 - _USUAL_DIGITS)) for value in values]
