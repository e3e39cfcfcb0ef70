"""The derivative of an expression's tree, as another tree."""

import math
from collections.abc import Callable
from dataclasses import replace

from fracfem._data.operations import COMPARISONS
from fracfem._data.tree import Node, constant

_ZERO, _ONE = constant(0), constant(1)
# Tables and the rarer functions get a central difference, which is ample for Newton's method.
_RELATIVE_STEP, _LEAST_STEP = 1e-6, 1e-150


def _of(op: str, *args: Node) -> Node:
    return Node(op, args)


def _product(a: Node, b: Node) -> Node:
    if _ZERO in (a, b):
        return _ZERO
    return b if a == _ONE else a if b == _ONE else _of("*", a, b)


def _square(a: Node) -> Node:
    return _of("^", a, constant(2))


def _gaussian(a: Node, sign: int) -> Node:
    return _product(constant(sign * 2 / math.sqrt(math.pi)), _of("exp", _of("neg", _square(a))))


_OF_ONE_ARGUMENT: dict[str, Callable[[Node], Node]] = {
    "neg": lambda a: constant(-1),
    "sin": lambda a: _of("cos", a),
    "cos": lambda a: _of("neg", _of("sin", a)),
    "tan": lambda a: _of("/", _ONE, _square(_of("cos", a))),
    "sinh": lambda a: _of("cosh", a),
    "cosh": lambda a: _of("sinh", a),
    "tanh": lambda a: _of("/", _ONE, _square(_of("cosh", a))),
    "exp": lambda a: _of("exp", a),
    "log": lambda a: _of("/", _ONE, a),
    "sqrt": lambda a: _of("/", constant(0.5), _of("sqrt", a)),
    "abs": lambda a: _of("where", _of("step", a), _ONE, constant(-1)),
    "erf": lambda a: _gaussian(a, 1),
    "erfc": lambda a: _gaussian(a, -1),
}


def derivative(node: Node, variable: str) -> Node:
    """Jumps count as flat, and at a kink it is that of one side."""
    if variable not in node.variables or node.op in (*COMPARISONS, "step"):
        return _ZERO
    if node.op == "variable":
        return _ONE
    inner = [derivative(arg, variable) for arg in node.args]
    if node.op == "where":
        return _of("where", node.args[0], *inner[1:])
    if node.op in ("min", "max"):
        return _of("where", _of("<=" if node.op == "min" else ">=", *node.args), *inner)
    terms = [_product(_partial(node, i), own) for i, own in enumerate(inner) if own != _ZERO]
    return _of("+", *terms) if len(terms) > 1 else terms[0] if terms else _ZERO


def _partial(node: Node, index: int) -> Node:
    """Of the operation, by its argument at that index."""
    a, b = node.args[0], node.args[-1]
    if node.op in _OF_ONE_ARGUMENT:
        return _OF_ONE_ARGUMENT[node.op](a)
    if node.op == "+":
        return _ONE
    if node.op == "*":
        return node.args[1 - index]
    if node.op == "/":
        return _of("neg", _of("/", node, b)) if index else _of("/", _ONE, b)
    if node.op == "^" and index:
        return _product(node, _of("log", a))
    if node.op == "^":
        lower = constant(b.value - 1) if b.op == "number" else _of("+", b, constant(-1))
        return _product(b, _of("^", a, lower))
    return _difference(node, index)


def _difference(node: Node, index: int) -> Node:
    at = node.args[index]
    step = _of("+", _product(constant(_RELATIVE_STEP), _of("abs", at)), constant(_LEAST_STEP))
    ahead, behind = (
        replace(node, args=(*node.args[:index], _of("+", at, move), *node.args[index + 1 :]))
        for move in (step, _of("neg", step))
    )
    return _of("/", _of("+", ahead, _of("neg", behind)), _product(constant(2), step))
