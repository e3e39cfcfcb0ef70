"""Turns text into an expression tree. Python's parser finds the structure; nothing is run."""

import ast
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce

from fracfem import _checks, _limits
from fracfem._data.operations import FUNCTIONS
from fracfem._data.table import Table
from fracfem._data.tree import SPACE, Node, constant
from fracfem._errors import InputError

_CONSTANTS = {"pi": math.pi, "e": math.e}
_RESERVED = frozenset({*SPACE, "t", *_CONSTANTS, *FUNCTIONS})
_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"({_NUMBER})|({_NAME})|(\*\*|[<>=!]=|[-+*/^<>(),])|(\S)")
_BINARY = {ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_COMPARE = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_MAX_DEPTH = 100  # trees are walked by recursion, which must stay within Python's limit
_MAX_ARGUMENTS = 8  # of min and max, where each one deepens the tree


def check_name(key: str, name: str) -> None:
    """Refuse a name that expressions could not use."""
    if not isinstance(name, str) or not re.fullmatch(_NAME, name):
        raise InputError(f"{key}: rename {_checks.shown(name)} with letters, digits and _ alone")
    if name in _RESERVED:
        raise InputError(f"{key}: {name!r} already has a meaning in expressions; rename it")


@dataclass(frozen=True)
class Scope:
    """The user's own names, and which keys have used each parameter."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)
    uses: set[tuple[str, str]] = field(default_factory=set)


def parse(key: str, text: str, variables: Collection[str], scope: Scope) -> Node:
    _limits.enforce("expression_length", len(text), key, "shorten the expression")
    return _Parser(key, text, variables, scope).tree()


@dataclass
class _Parser:
    key: str
    text: str
    variables: Collection[str]
    scope: Scope

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.key}: cannot read {_checks.shown(self.text)}: {cause}")

    def tree(self) -> Node:
        words = []
        for figure, name, symbol, other in _TOKEN.findall(self.text.replace("\u2212", "-")):
            if other:
                raise self.error(f"{other!r} has no meaning in an expression; remove it")
            if figure and not math.isfinite(float(figure)):
                raise self.error("a number is too large")
            # The prefix keeps names such as `lambda` from being keywords.
            word = repr(float(figure)) if figure else f"_{name}" if name else symbol
            words.append("**" if word == "^" else word)
        try:
            return self.build(ast.parse(" ".join(words), mode="eval").body, 0)
        except SyntaxError:
            raise self.error("check the brackets, and write products with *") from None
        except (RecursionError, MemoryError):
            raise self.error("it is past the parser's limit on nesting; shorten it") from None

    def build(self, node: ast.expr, depth: int) -> Node:
        if depth > _MAX_DEPTH:
            raise self.error(f"it is nested deeper than the limit of {_MAX_DEPTH}; simplify it")

        def child(part: ast.expr) -> Node:
            return self.build(part, depth + 1)

        match node:
            case ast.Constant(value=float() as value):
                return constant(value)
            case ast.Name(id=name):
                return self.name(name[1:])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return Node("neg", (child(operand),)) if type(op) is ast.USub else child(operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = []  # flat, so that a long series is not a deep tree
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    term = child(node.right)
                    terms.append(term if isinstance(node.op, ast.Add) else Node("neg", (term,)))
                    node = node.left
                return Node("+", (child(node), *reversed(terms)))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
                return Node(_BINARY[type(op)], (child(left), child(right)))
            case ast.Compare(left=left, ops=ops, comparators=others) if len(ops) <= 2:
                sides = [child(side) for side in (left, *others)]
                tests = [Node(_COMPARE[type(op)], ab) for op, ab in zip(ops, zip(sides, sides[1:]))]
                return reduce(lambda a, b: Node("*", (a, b)), tests)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self.call(name[1:], tuple(map(child, args)))
        raise self.error("write products with *, and decimals with a point")

    def name(self, name: str) -> Node:
        if name in self.variables:
            return Node("variable", value=name)
        if name in self.scope.parameters:
            self.scope.uses.add((self.key, name))
            return constant(self.scope.parameters[name])
        if name in _CONSTANTS:
            return constant(_CONSTANTS[name])
        if name in SPACE or name == "t":
            raise self.error(f"{self.key} may not depend on {name}")
        if name == "u" and name not in self.scope.tables:
            raise self.error(
                "only a source, a scalar diffusivity and a boundary's flux may depend on u; if "
                "you meant a number of your own, add it to parameters"
            )
        if name in FUNCTIONS or name in self.scope.tables:
            raise self.error(f"{name} is a function; write {name}(...)")
        known = [*self.variables, *self.scope.parameters, *_CONSTANTS]
        hint = _checks.suggestion(name, known)
        raise self.error(f"unknown name {name!r}; add it to parameters, or {hint}")

    def call(self, name: str, args: tuple[Node, ...]) -> Node:
        if name not in FUNCTIONS and name not in self.scope.tables:
            hint = _checks.suggestion(name, [*FUNCTIONS, *self.scope.tables])
            raise self.error(f"unknown function {name!r}; {hint}")
        count = FUNCTIONS[name][1] if name in FUNCTIONS else 1
        if count is None and 2 <= len(args) <= _MAX_ARGUMENTS:
            return reduce(lambda a, b: Node(name, (a, b)), args)
        if len(args) != count:
            expected = count or f"2 to {_MAX_ARGUMENTS}"
            raise self.error(f"{name} takes {expected} argument(s), not {len(args)}")
        if name in FUNCTIONS:
            return Node(name, args)
        return Node("table", args, self.scope.tables[name])
