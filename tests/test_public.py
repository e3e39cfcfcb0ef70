"""The public names as editors, type checkers and `help` show them."""

import ast
import doctest
import inspect
import re
import typing
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (it must load before DOLFINx)

import dolfinx
import numpy as np
import pytest
from numpy.typing import NDArray

import fracfem as ff
from fracfem import _types, paper


def public_objects():
    """Each public function and class, and each public method and property, by name."""
    found = {name: getattr(ff, name) for name in ff.__all__}
    for name, thing in list(found.items()):
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            for key, member in inspect.getmembers(thing):
                member = member.fget if isinstance(member, property) else member
                if inspect.isfunction(member) and not key.startswith("_"):
                    found[f"{name}.{key}"] = member
    return found | {"paper.example1": paper.example1, "paper.example2": paper.example2}


OBJECTS = public_objects()
CALLABLES = [name for name in OBJECTS if not name.endswith(("Error", "Warning"))]


def test_type_checkers_see_the_names_that_load_lazily():
    tree = ast.parse(Path(ff.__file__).read_text())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {alias.name: line.module for line in block.body for alias in line.names}
    assert seen == {name: getattr(ff, name).__module__ for name in ff.__all__}
    assert sorted(ff._MODULES) == sorted(ff.__all__)


def mentions_any(hint, seen=()):
    """Whether Any stands in a type, or in the aliases and typed dicts that it names."""
    if hint in seen:  # an alias may refer to itself
        return False
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (np.ndarray, NDArray):
        parts = parts[-1:]  # NumPy leaves the shape open
    elif isinstance(hint, list):  # the arguments of a Callable
        parts = hint
    elif isinstance(hint, typing.TypeAliasType):
        parts = [hint.__value__]
    elif typing.is_typeddict(hint):
        parts = typing.get_type_hints(hint).values()
    return hint is typing.Any or any(mentions_any(part, (*seen, hint)) for part in parts)


def test_any_is_found_behind_aliases():
    assert mentions_any(list[_types.Array] | None)
    assert not mentions_any(list[_types.RealArray] | _types.Json)


@pytest.mark.parametrize("name", CALLABLES)
def test_public_signatures_have_real_types(name, monkeypatch):
    monkeypatch.setattr(_types, "dolfinx", dolfinx, raising=False)  # as for a type checker
    thing = OBJECTS[name]
    hints = typing.get_type_hints(thing.__init__ if inspect.isclass(thing) else thing)
    assert set(inspect.signature(thing).parameters) - {"self"} <= set(hints)
    assert [key for key, hint in hints.items() if mentions_any(hint)] == []


@pytest.mark.parametrize("name", CALLABLES)
def test_docstrings_give_arguments_results_and_an_example(name):
    thing = OBJECTS[name]
    text, signature = inspect.getdoc(thing), inspect.signature(thing)
    arguments = {key for key in signature.parameters if key != "self" and key[0] != "_"}
    assert arguments <= set(re.findall(r"(?m)^    \**(\w+): ", text))
    if name != "Solution.mesh":  # a property needs only its one line
        assert "Example:" in text and ">>>" in text
        if inspect.isfunction(thing) and signature.return_annotation is not None:
            assert "Returns:" in text


@pytest.mark.parametrize("name", CALLABLES)
def test_docstring_examples_run(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    text = inspect.getdoc(OBJECTS[name])
    examples = doctest.DocTestParser().get_doctest(text, {"ff": ff, "np": np}, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert outcome.failed == 0, "".join(report)
