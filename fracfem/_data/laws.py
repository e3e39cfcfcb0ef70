"""Data that depend on the solution u, which make a problem nonlinear."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fracfem._data.datum import Datum, Values, call, coordinates, real_values, required_arguments
from fracfem._data.derivative import derivative
from fracfem._data.parse import Scope, parse
from fracfem._data.separate import steady_parts
from fracfem._data.tree import SPACE, Node
from fracfem._errors import AccuracyWarning
from fracfem._types import Array, RealArray

type NonlinearFunction = Callable[[RealArray, float, RealArray], Values]  # f(x, t, u)
type AtPoints = Callable[[Array, Array], Array]  # [time, point], from the times and u there

_DIFFERENCE_STEP = 1e-7  # of the largest |u|, for the slope of a callable
_SMALL_POWERS = (1, 2, 3, 4, 5)  # multiplying is ten times as fast as NumPy's power


@dataclass(frozen=True, eq=False)
class Law:
    """f(x, t, u). Its values may be infinite or NaN, as Newton's method can overshoot."""

    key: str
    source: Any  # a Node, or a NonlinearFunction

    def values_at(self, x: Array) -> AtPoints:
        """At the points `x`, of shape (3, n)."""
        if isinstance(self.source, Node):
            return _bound(self.source, x)

        def values(times: Array, u: Array) -> Array:
            with np.errstate(all="ignore"):
                rows = [call(self.key, self.source, x, float(t), own) for t, own in zip(times, u)]
            return np.array([real_values(self.key, row, x.shape[1]) for row in rows])

        return values

    def slopes_at(self, x: Array) -> AtPoints:
        """The derivative in u, with 0 where there is none."""
        values = _bound(self._slope, x) if isinstance(self.source, Node) else self.values_at(x)

        def difference(times: Array, u: Array) -> Array:
            step = _DIFFERENCE_STEP * (np.abs(u).max(initial=0) or _DIFFERENCE_STEP)
            return (values(times, u + step) - values(times, u)) / step

        slopes = values if isinstance(self.source, Node) else difference
        return lambda times, u: np.nan_to_num(slopes(times, u), posinf=0, neginf=0)

    def parts_in_space(self) -> list[Datum]:
        """The parts of an expression that depend on x alone."""
        parts = steady_parts(self.source, {"t", "u"})[1] if isinstance(self.source, Node) else {}
        return [Datum(self.key, part) for part in parts.values()]

    def landmarks(self, end: float) -> Array:
        """The times at which it switches or peaks, as for any datum."""
        return Datum(self.key, self.source, in_time=True).landmarks(end, np.empty((0, 3)))

    @cached_property
    def _slope(self) -> Node:
        return derivative(self.source, "u")


def _bound(tree: Node, x: Array) -> AtPoints:
    """The parts that depend on x alone are evaluated once."""
    outer, parts = steady_parts(_multiplied_out(tree), {"t", "u"})
    in_space = coordinates(x, 0.0)
    steady = {name: part.evaluate(in_space) for name, part in parts.items()}

    def values(times: Array, u: Array) -> Array:
        known = {**steady, "t": times[:, None], "u": u}
        found = outer.evaluate(lambda name: known[name] if name in known else in_space(name))
        return np.broadcast_to(found, u.shape)

    return values


def _multiplied_out(node: Node) -> Node:
    if node.op == "^" and node.args[0].op == "variable" and node.args[1].value in _SMALL_POWERS:
        return reduce(lambda a, b: Node("*", (a, b)), node.args[:1] * int(node.args[1].value))
    return replace(node, args=tuple(map(_multiplied_out, node.args)))


def find_law(key: str, value: object, scope: Scope, in_time: bool = True) -> Law | None:
    """If the value depends on u. A callable then takes (x, t, u), or else (x, u) if it has no t."""
    if isinstance(value, str) and "u" not in (*scope.parameters, *scope.tables):
        tree = parse(key, value, SPACE | ({"t", "u"} if in_time else {"u"}), scope)
        return Law(key, tree) if "u" in tree.variables else None
    if not callable(value) or hasattr(value, "ufl_shape"):
        return None
    count = required_arguments(value)
    if count == 3:
        return Law(key, value)
    if count == 2 and not in_time:
        return Law(key, lambda x, t, u: value(x, u))
    if inspect.isfunction(value) and "u" in list(inspect.signature(value).parameters)[:count]:
        warnings.warn(
            f"{key}: the callable's argument u is given x or t, and not the solution; for a "
            "nonlinear term, write f(x, t, u)",
            AccuracyWarning,
            stacklevel=2,
        )
    return None


def split_law(key: str, value: object, scope: Scope) -> tuple[object, Law | None]:
    """The terms of a sum that do not depend on u, which get the better quadrature, and the rest."""
    law = find_law(key, value, scope)
    if law is None or not isinstance(law.source, Node) or law.source.op != "+":
        return (0, law) if law else (value, None)
    given = tuple(term for term in law.source.args if "u" not in term.variables)
    rest = tuple(term for term in law.source.args if "u" in term.variables)
    return Node("+", given) if given else 0, Law(key, Node("+", rest))
