"""Data that depend on the solution u, which make a problem nonlinear."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from fracfem import _checks
from fracfem._data.datum import (
    Datum,
    Switched,
    Values,
    call,
    coordinates,
    real_values,
    required_arguments,
)
from fracfem._data.derivative import derivative
from fracfem._data.landmarks import landmarks
from fracfem._data.parse import Scope, parse
from fracfem._data.separate import steady_parts
from fracfem._data.tree import SPACE, Node, constant
from fracfem._errors import AccuracyWarning, InputError
from fracfem._types import Array, RealArray

type NonlinearFunction = Callable[[RealArray, float, RealArray], Values]  # f(x, t, u)
type AtPoints = Callable[[Array, Array], Array]  # [time, point], from the times and u there

_DIFFERENCE_STEP = 1e-7  # of the largest |u|, for the slope of a callable
_SMALL_POWERS = (1, 2, 3, 4, 5)  # multiplying is ten times as fast as NumPy's power
_NEAR_ROWS = 1e-3  # of a table's range; so far beyond it, u is only an overshoot


@dataclass(frozen=True, eq=False)
class Law:
    """f(x, t, u). Its values may be infinite or NaN, as Newton's method can overshoot.

    A table in u keeps its end values beyond its rows, since a layer overshoots while it is thinner
    than the cells.
    """

    key: str
    source: Any  # a Node, or a NonlinearFunction
    switches: tuple[float, ...] = ()  # the times that were declared for the latter
    _levels: dict[tuple[float, float], Array] = field(default_factory=dict)  # by range of u

    def values_at(self, x: Array) -> AtPoints:
        """At the points `x`, of shape (3, n)."""
        if isinstance(self.source, Node):
            return _bound(_held_at_ends(self.source, np.inf), x)

        def values(times: Array, u: Array) -> Array:
            with np.errstate(all="ignore"):
                rows = [call(self.key, self.source, x, float(t), own) for t, own in zip(times, u)]
            return np.array([real_values(self.key, row, x.shape[1]) for row in rows])

        return values

    def slopes_at(self, x: Array) -> AtPoints:
        """The derivative in u, with 0 where there is none."""
        if isinstance(self.source, Node):
            slopes = _bound(self._slope, x)
        else:
            slopes = partial(_forward_difference, self.values_at(x))
        return lambda times, u: np.nan_to_num(slopes(times, u), posinf=0, neginf=0)

    def parts_in_space(self) -> list[Datum]:
        """The parts of an expression that depend on x alone."""
        parts = steady_parts(self.source, {"t", "u"})[1] if isinstance(self.source, Node) else {}
        return [Datum(self.key, part) for part in parts.values()]

    def landmarks(self, end: float, places: Array) -> Array:
        """The times at which it switches or peaks, as for any datum."""
        datum = Datum(self.key, self.source, in_time=True, switches=self.switches)
        return datum.landmarks(end, places)

    def levels(self, low: float, high: float) -> Array:
        """The values of u in that range at which an expression switches, peaks or has a pole."""
        if not isinstance(self.source, Node) or low == high:
            return np.empty(0)
        covering = [ends for ends in self._levels if ends[0] <= low and high <= ends[1]]
        first, last = covering[0] if covering else (2 * low - high, 2 * high - low)
        if not covering:
            found = landmarks(self.key, _shifted(self.source, first), "u", last - first)
            self._levels[first, last] = first + found
        known = self._levels[first, last]
        return known[(known >= low) & (known <= high)]

    @cached_property
    def tables(self) -> list[str]:
        """The names of those that are looked up by u."""
        nodes = self.source.walk() if isinstance(self.source, Node) else ()
        return sorted({n.value.name for n in nodes if n.op == "table" and "u" in n.variables})

    def beyond_tables(self, x: Array, t: float, u: Array) -> Array:
        """Those of the values `u` at the points `x` that are past the rows of the `tables`."""
        values = _bound(_held_at_ends(self.source, _NEAR_ROWS), x)(np.array([t]), u[None])
        return u[np.isnan(values[0])]

    @cached_property
    def _slope(self) -> Node:
        return derivative(_held_at_ends(self.source, np.inf), "u")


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


def _forward_difference(values: AtPoints, times: Array, u: Array) -> Array:
    step = _DIFFERENCE_STEP * (np.abs(u).max(initial=0) or _DIFFERENCE_STEP)
    return (values(times, u + step) - values(times, u)) / step


def _shifted(node: Node, by: float) -> Node:
    """With u + `by` in place of u."""
    if node.op == "variable" and node.value == "u":
        return Node("+", (node, constant(by)))
    return replace(node, args=tuple(_shifted(arg, by) for arg in node.args))


def _held_at_ends(node: Node, share: float) -> Node:
    """Each table in u keeps its end values, for that share of its range beyond its rows."""
    node = replace(node, args=tuple(_held_at_ends(arg, share) for arg in node.args))
    if node.op != "table" or "u" not in node.variables:
        return node
    (argument,), (low, high) = node.args, node.value.times[[0, -1]]
    held = replace(
        node, args=(Node("min", (Node("max", (argument, constant(low))), constant(high))),)
    )
    if np.isinf(share):
        return held
    distance = Node("abs", (Node("+", (argument, constant(-(low + high) / 2))),))
    near = Node("<=", (distance, constant((high - low) * (1 / 2 + share))))
    return Node("where", (near, held, constant(np.nan)))


def _multiplied_out(node: Node) -> Node:
    if node.op == "^" and node.args[0].op == "variable" and node.args[1].value in _SMALL_POWERS:
        return reduce(lambda a, b: Node("*", (a, b)), node.args[:1] * int(node.args[1].value))
    return replace(node, args=tuple(map(_multiplied_out, node.args)))


def find_law(key: str, value: object, scope: Scope, in_time: bool = True) -> Law | None:
    """If the value depends on u. A callable then takes (x, t, u), or else (x, u) if it has no t."""
    if isinstance(value, str) and "u" not in (*scope.parameters, *scope.tables):
        tree = parse(key, value, SPACE | ({"t", "u"} if in_time else {"u"}), scope)
        return Law(key, tree) if "u" in tree.variables else None
    if isinstance(value, Switched) and required_arguments(value.function) == 3:
        return Law(key, value.function, tuple(_checks.numbers(f"{key}.times", value.times)))
    if not callable(value) or hasattr(value, "ufl_shape"):
        return None
    count = required_arguments(value)
    if count == 3:
        return Law(key, value)
    names = [*inspect.signature(value).parameters][:count] if inspect.isfunction(value) else [""]
    if count == 2 and not in_time:
        if names[1:] == ["t"]:
            raise InputError(f"{key}: cannot depend on t alone; write K(x), K(x, u) or K(x, t, u)")
        return Law(key, lambda x, t, u: value(x, u))
    if "u" in names:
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
