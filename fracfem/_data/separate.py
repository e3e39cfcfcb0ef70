"""Separates what depends on space from what depends on time in an expression."""

from collections.abc import Set
from dataclasses import replace

from fracfem._data.tree import SPACE, Node, constant

ONE = constant(1)
_ZERO = constant(0)
# Each product costs a load vector and its solves, and multiplying out can double their number
# with every bracket. Past this many, the expression is left whole.
_MAX_TERMS = 32
_MAX_STEADY_PARTS = 64  # each is held as an array over a block of points, so this bounds memory

type Products = list[tuple[Node, Node]]


def separate(node: Node) -> tuple[Products, Node | None]:
    """Write `node` as sum of g_i(x) q_i(t) + rest(x, t), as far as algebra allows.

    Gives the pairs (g_i, q_i), whose q_i are distinct, and the rest if there is any.
    """
    by_time: dict[Node, list[Node]] = {}
    rest = []
    for term in node.args if node.op == "+" else (node,):
        products = _products(term)
        if products is None:
            rest.append(term)
        for space, time in products or ():
            by_time.setdefault(time, []).append(space)
    if len(by_time) > _MAX_TERMS:
        return [], node
    merged = [(Node("+", tuple(spaces)), time) for time, spaces in by_time.items()]
    return merged, Node("+", tuple(rest)) if rest else None


def steady_parts(node: Node, moving: Set[str] = frozenset("t")) -> tuple[Node, dict[str, Node]]:
    """Write `node` as F(g_1(x), g_2(x), ..., x, t), to evaluate each g_i once for many times.

    Gives F, in which each g_i is a new variable, and the g_i by those variables' names. They are
    the largest subtrees without the `moving` variables. Nothing is rearranged, so the values stay
    the same to the bit.
    """
    names: dict[Node, str] = {}

    def substituted(part: Node) -> Node:
        if moving & part.variables:
            return replace(part, args=tuple(map(substituted, part.args)))
        if part.variables and len(names) < _MAX_STEADY_PARTS:
            names.setdefault(part, f"g{len(names)}")
        return Node("variable", value=names[part]) if part in names else part

    outer = substituted(node)
    return outer, {name: part for part, name in names.items()}


def _multiplied(a: Node, b: Node) -> Node:
    if a == ONE:
        return b
    return a if b == ONE else Node("*", (a, b))


def _products(node: Node) -> Products | None:
    if "t" not in node.variables:
        return [(node, ONE)]
    if not node.variables & SPACE:
        return [(ONE, node)]
    if node.op not in ("+", "neg", "*", "/", "where"):
        return None
    parts = [part for arg in node.args if (part := _products(arg)) is not None]
    if len(parts) < len(node.args):
        return None
    products = _combine(node, parts)
    return products if products and len(products) <= _MAX_TERMS else None


def _combine(node: Node, parts: list[Products]) -> Products | None:
    if node.op == "+":
        return [product for part in parts for product in part]
    if node.op == "neg":
        return [(Node("neg", (g,)), q) for g, q in parts[0]]
    if node.op == "*":
        return [(_multiplied(g, h), _multiplied(q, p)) for g, q in parts[0] for h, p in parts[1]]
    if node.op == "/":
        (h, p), *others = parts[1]
        quotients = [(Node("/", (g, h)), q if p == ONE else Node("/", (q, p))) for g, q in parts[0]]
        return None if others else quotients
    # The condition goes inside one factor, since a branch may be undefined where it is not taken.
    test = node.args[0]
    masks = (lambda f: Node("where", (test, f, _ZERO)), lambda f: Node("where", (test, _ZERO, f)))
    if not test.variables & SPACE:
        return [(g, mask(q)) for mask, part in zip(masks, parts[1:]) for g, q in part]
    if "t" not in test.variables:
        return [(mask(g), q) for mask, part in zip(masks, parts[1:]) for g, q in part]
    return None
