"""The natural range of a parameter, from the places at which it stands in the problem."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from fracfem._data.parse import Scope, parse
from fracfem._data.tree import SPACE, Node
from fracfem._problem import Problem

_ORDERS = (1e-3, 1.0)  # the default bounds of alpha; below, m(z) is 1 at all times in reach
_HIGHEST_ORDER = 1.99  # the nodes grow like 1 / (2 - alpha)
_ORDER_KEYS = ("alpha",)
_POSITIVE_KEYS = (
    "diffusivity", "capacity", "reaction", "transfer", "reservoir", "tempering", "weight",
)  # fmt: skip


def natural_range(
    problem: Problem, name: str, start: float, highest: float
) -> tuple[float, float, bool]:
    """The lowest and the highest value, and whether to vary the logarithm.

    An order passes 1 only if it starts above it, or if the user's `highest` value is finite.
    Any other limit, as of `a` in "1 + a * x", is found when the search meets it.
    """
    if name in problem.parameters:
        is_order, is_positive = (name in names for names in _classified(problem))
    else:
        is_order = name.rstrip("0123456789") in _ORDER_KEYS
        is_positive = not is_order
    if is_order and 0 < start < 2:
        raised = start > 1 or math.isfinite(highest)
        return min(_ORDERS[0], start), max(_HIGHEST_ORDER, start) if raised else _ORDERS[1], False
    if is_positive and start >= 0:
        return 0, math.inf, start > 0
    return -math.inf, math.inf, False


def _classified(problem: Problem) -> tuple[set[str], set[str]]:
    """The names that are orders, and those that cannot be negative."""
    orders: set[str] = set()
    positive: set[str] = set()
    variables = {*SPACE, "s", "u", *problem.parameters}
    scope = Scope(tables=problem._scope.tables)
    sides = [
        side if isinstance(side, Mapping) else vars(side) for side in problem.boundary.values()
    ]
    for table in (vars(problem), *sides, *(problem.terms or ())):
        for written, value in table.items():
            if (key := written.strip().lower()) not in (*_ORDER_KEYS, *_POSITIVE_KEYS, "memory"):
                continue
            for text in _texts(value):
                tree = parse(key, text, variables, scope)
                if key == "memory":
                    orders |= _powers_of_s(tree)
                    positive |= _rates(tree)
                elif key in _POSITIVE_KEYS:
                    positive |= _factors(tree)
                elif tree.op == "variable":
                    orders.add(tree.value)
    return orders, positive


def _texts(value: Any) -> Iterator[str]:
    """The expressions in a table by region, and on the diagonal of a matrix."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for entry in value.values():
            yield from _texts(entry)
    elif isinstance(value, tuple):
        for i, row in enumerate(value):
            yield from _texts(row[i])


def _factors(tree: Node) -> set[str]:
    """The names that multiply or divide the whole expression, or a whole branch of it."""
    if tree.op == "variable":
        return {tree.value}
    parts = {"*": tree.args, "/": tree.args, "where": tree.args[1:]}
    parts |= dict.fromkeys(("^", "sqrt"), tree.args[:1])
    return set().union(*map(_factors, parts.get(tree.op, ())))


def _rates(tree: Node) -> set[str]:
    """The factors of m(s) and of what is added to a term in s, as in s * (1 + b * k / (s + k)).

    These are its weights, rates and time scales. A negative one would put a pole on the positive
    axis, or stand for a negative capacity.
    """
    sums = [node for node in tree.walk() if node.op == "+" and "s" in node.variables]
    terms = [term for node in sums for term in node.args]
    roots = [node for node in tree.walk() if node.op in ("^", "sqrt") and "s" in node.variables]
    return set().union(*map(_factors, [tree, *terms, *roots]))


def _powers_of_s(tree: Node) -> set[str]:
    powers = [node.args for node in tree.walk() if node.op == "^"]
    return {a.value for base, a in powers if base.value == "s" and a.op == "variable"}
