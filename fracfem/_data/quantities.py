"""Quantities: the user's own expressions in the outputs, such as the fraction released."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fracfem import _checks
from fracfem._data.parse import Scope, check_name, parse
from fracfem._data.tree import Node
from fracfem._errors import InputError
from fracfem._types import Array

# As in flux("outlet"). Each such call becomes a variable, since expressions hold no text.
_NAMED = re.compile(r"""\b(flux|total0?)\s*\(\s*(?:"([^"]*)"|'([^']*)')\s*\)""")
_COLUMNS = re.compile(r"(?i)time|weight|flux|total0?|probe\d+|error_(l2|h1|estimate)")


@dataclass(frozen=True)
class Quantity:
    key: str
    tree: Node
    named: Mapping[str, tuple[str, str]]  # for each such variable, the function and its argument

    def check(self, sides: Sequence[str], regions: Sequence[str] | None) -> None:
        """Refuse a name that the problem lacks. A mesh's regions may not be known yet."""
        for function, name in self.named.values():
            if function == "flux":
                _checks.choice(self.key, name, sides, "entry of boundary")
            elif regions is not None:
                _checks.choice(self.key, name, regions, "region")

    def __call__(self, outputs: Mapping[str, Array]) -> Array:
        """From the outputs by name: "t", "total", "total0", "probe1", "flux:NAME", "total:NAME"."""
        values = self.tree.evaluate(lambda variable: outputs[self._output(variable, outputs)])
        return values + np.zeros(len(outputs["t"]))

    def _output(self, variable: str, outputs: Mapping[str, Array]) -> str:
        """The name of the output that the variable stands for."""
        if variable not in self.named:
            return variable
        function, name = self.named[variable]
        known = [key.partition(":")[2] for key in outputs if key.startswith(f"{function}:")]
        return f"{function}:{_checks.choice(self.key, name, known, 'region')}"

    def error(self, outputs: Mapping[str, Array], errors: Mapping[str, Array]) -> Array:
        """The sum of the changes that each output's error makes; infinite if one has no value."""
        used = {self._output(variable, outputs) for variable in self.tree.variables}
        value = self(outputs)
        total = np.where(np.isfinite(value), 0.0, np.inf)
        with np.errstate(invalid="ignore"):
            for name in filter(used.__contains__, errors):
                ends = outputs[name] + errors[name], outputs[name] - errors[name]
                moved = [self({**outputs, name: end}) for end in ends]
                total += np.fmax(*np.abs(np.array(moved) - value))
        return np.where(np.isnan(total), np.inf, total)


def make_quantities(given: object, scope: Scope, probes: int) -> dict[str, Quantity]:
    """The parameters that they use are added to `scope.uses`."""
    plain = {"total", "total0", *(f"probe{i + 1}" for i in range(probes))}
    variables = {"t"} | (plain - {*scope.parameters, *scope.tables})
    quantities = {}
    for name, text in _checks.mapping("quantities", {} if given is None else given).items():
        check_name("quantities", name)
        if _COLUMNS.fullmatch(name):
            raise InputError(f"quantities: {name!r} is the name of another column; rename it")
        if not isinstance(text, str):
            raise InputError(
                f'quantities.{name}: must be an expression in quotes, such as "1 - total / total0"'
            )
        quantities[name] = _quantity(f"quantities.{name}", text, variables, scope)
    return quantities


def _quantity(key: str, text: str, variables: set[str], scope: Scope) -> Quantity:
    named: dict[str, tuple[str, str]] = {}

    def variable(call: re.Match[str]) -> str:
        name = f"{call[1]}__{len(named) + 1}"
        named[name] = call[1], call[2] or call[3] or ""
        return name

    text = _NAMED.sub(variable, text)
    if (call := re.search(r"\b(flux|total0?)\s*\(", text)) and call[1] not in scope.tables:
        raise InputError(f"""{key}: put the name in quotes, as in '{call[1]}("NAME")'""")
    return Quantity(key, parse(key, text, variables | set(named), scope), named)
