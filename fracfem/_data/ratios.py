"""The constant by which a datum has been multiplied, read off its old and its new expression.

Both come from one text with other values of the parameters, so the trees have the same shape.
A ratio is None if no constant will do, and NaN if any will, as both data are 0.
"""

import math
from collections.abc import Iterable

from fracfem._data.datum import Datum, Signal, Term
from fracfem._data.regional import RegionalDatum
from fracfem._data.tree import Node

type Ratio = float | None

_SAME = 1e-14  # relative; ratios that differ by less are the same but for rounding


def common(ratios: Iterable[Ratio]) -> Ratio:
    """The ratio of a whole whose parts have these."""
    found = math.nan
    for ratio in ratios:
        if ratio is None or abs(ratio - found) > _SAME * abs(found):
            return None
        if math.isnan(found):
            found = ratio
    return found


def is_unchanged(ratio: Ratio) -> bool:
    return common([1.0, ratio]) is not None


def of_numbers(old: float, new: float) -> Ratio:
    if old == 0:
        return math.nan if new == 0 else None
    return new / old if math.isfinite(new / old) else None


def of_data(old: Datum, new: Datum) -> Ratio:
    if isinstance(old, RegionalDatum):
        return common(map(of_data, old.source.values(), new.source.values()))
    return _of_sources(old.source, new.source)


def of_terms(old: Term, new: Term) -> Ratio:
    if type(old.time) is not type(new.time):
        return None
    in_time: Ratio = 1.0
    if isinstance(old.time, Signal) and isinstance(new.time, Signal):
        in_time = _of_sources(old.time.source, new.time.source)
    return _product(of_data(old.space, new.space), in_time)


def _of_sources(old: object, new: object) -> Ratio:
    if isinstance(old, Node) and isinstance(new, Node):
        return _of_trees(old, new)
    # No parameter reaches into a callable or a UFL expression.
    return 1.0 if type(old) is type(new) else None


def _product(a: Ratio, b: Ratio) -> Ratio:
    return None if a is None or b is None else a * b


def _power(ratio: Ratio, exponent: float) -> Ratio:
    if ratio is None:
        return None
    if is_unchanged(ratio):
        return 1.0
    try:
        return math.pow(ratio, exponent)
    except (ValueError, OverflowError):
        return None


def _of_trees(old: Node, new: Node) -> Ratio:
    if not (old.variables or new.variables):
        return of_numbers(old.evaluate(float).item(), new.evaluate(float).item())
    # Each problem has its own copy of a table, under the same name.
    labels = [(n.op, len(n.args), n.value.name if n.op == "table" else n.value) for n in (old, new)]
    if labels[0] != labels[1]:
        return None
    parts = list(map(_of_trees, old.args, new.args))
    match old.op:
        case "+" | "neg":
            return common(parts)
        case "*":
            return _product(*parts)
        case "/":
            return _product(parts[0], _power(parts[1], -1))
        case "sqrt":
            return _power(parts[0], 1 / 2)
        case "^" if not old.args[1].variables and is_unchanged(parts[1]):
            return _power(parts[0], old.args[1].evaluate(float).item())
        case "where" if is_unchanged(parts[0]):
            return common(parts[1:])
    return 1.0 if all(map(is_unchanged, parts)) else None
