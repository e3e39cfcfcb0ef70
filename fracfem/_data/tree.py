"""The tree of an expression, and its evaluation."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fracfem._data.operations import COMPARISONS, FUNCTIONS, OPERATORS
from fracfem._types import Array

SPACE = frozenset({"x", "y", "z", "r", "theta"})


@dataclass(frozen=True)
class Node:
    """`op` is an operator, a function, or "number", "variable" or "table" with a `value`."""

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None

    @cached_property
    def variables(self) -> frozenset[str]:
        own = {self.value} if self.op == "variable" else set()
        return frozenset(own.union(*(arg.variables for arg in self.args)))

    def walk(self) -> Iterator["Node"]:
        """Every node, arguments before the operations on them."""
        for arg in self.args:
            yield from arg.walk()
        yield self

    def evaluate(self, lookup: Callable[[str], Any], dtype: type = float) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._evaluate(lookup), dtype)

    def _evaluate(self, lookup: Callable[[str], Any]) -> Any:
        if self.op == "number":
            return np.float64(self.value)
        if self.op == "variable":
            return lookup(self.value)
        if self.op == "+":  # term by term, so that a long series needs no more memory
            return sum(arg._evaluate(lookup) for arg in self.args)
        args = [arg._evaluate(lookup) for arg in self.args]
        if self.op == "table":
            return self.value(*args)
        return (OPERATORS.get(self.op) or FUNCTIONS[self.op][0])(*args)

    def fixed(self, names: Collection[str], lookup: Callable[[str], Any]) -> "Node":
        """With numbers in the place of the named variables."""
        if self.op == "variable" and self.value in names:
            return constant(np.asarray(lookup(self.value)).item())
        return replace(self, args=tuple(arg.fixed(names, lookup) for arg in self.args))

    def switch(self) -> "Node | None":
        """The expression at whose zeros this operation jumps or has a kink."""
        if self.op in COMPARISONS or self.op in ("min", "max"):
            return Node("+", (self.args[0], Node("neg", self.args[1:])))
        return self.args[0] if self.op in ("step", "abs") else None


def constant(value: float) -> Node:
    return Node("number", value=float(value))
