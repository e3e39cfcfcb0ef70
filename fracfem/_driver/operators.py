"""The matrices A_i of a problem, each with the term of the equation that it comes from."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from fracfem._equation import Equation
from fracfem._errors import InputError
from fracfem._parallel import summed
from fracfem._space import forms
from fracfem._space.assembly import Assembler
from fracfem._space.boundary import Side
from fracfem._space.coefficients import Coefficient
from fracfem._space.regions import zone_owners
from fracfem._space.space import Space
from fracfem._types import Array

MASS, STIFFNESS, REACTION, ROBIN, RESERVOIR = "mass", "stiffness", "reaction", "robin", "reservoir"
ADVECTION = "advection"


@dataclass(frozen=True, eq=False)
class Part:
    """What one operator stands for. Its theta is `factor`, times its memory if it has one."""

    term: str
    entries: tuple[str, ...] = ()  # of the coefficient's table or of the boundary, that it holds
    zones: Array = field(default_factory=lambda: np.empty(0, bool))  # a mask, for a term in cells
    memory: str | None = None  # a key of `Equation.memories`
    factor: float = 1.0


def _groups(
    coefficient: Coefficient, table: Mapping[str, object], split: bool
) -> list[tuple[tuple[str, ...], Array]]:
    """Entries of the table with their zones: one by one if `split`, and else all together."""
    if not split:
        return [(tuple(table), np.ones(len(coefficient.owners), bool))]
    groups = [((name,), coefficient.owners == i) for i, name in enumerate(table)]
    return [group for group in groups if group[1].any()]


def in_cells(
    space: Space,
    equation: Equation,
    coefficients: Mapping[str, Coefficient],
    split: Collection[str],
) -> tuple[Assembler, list[tuple[Part, csr_array]]]:
    """The mass, stiffness and reaction matrices.

    Each memory has a mass matrix, and each region a matrix of the coefficients named in `split`.
    """
    groups = {
        key: _groups(coefficient, getattr(equation, key), key in split)
        for key, coefficient in coefficients.items()
    }
    K, c = coefficients["diffusivity"], coefficients["reaction"]
    first, *others = groups["diffusivity"]
    assembler = Assembler(space, K, first[1])
    found = _masses(space, assembler, equation, coefficients["capacity"], groups["capacity"])
    found.append((Part(STIFFNESS, *first), assembler.stiffness))
    found += [(Part(STIFFNESS, *g), assembler.more_stiffness(K, g[1])) for g in others]
    if c.constant is None or c.constant.any():
        for group in groups["reaction"]:
            found.append((Part(REACTION, *group), assembler.in_cells(forms.reaction, c, group[1])))
    return assembler, found


def _masses(
    space: Space,
    assembler: Assembler,
    equation: Equation,
    capacity: Coefficient,
    groups: list[tuple[tuple[str, ...], Array]],
) -> list[tuple[Part, csr_array]]:
    """They are divided by the largest capacity, so that a constant one needs no new matrix."""
    owners = zone_owners("alpha or memory", equation.memory, space.grid)
    shares = [
        (entries, both, memory)
        for i, memory in enumerate(equation.memory)
        for entries, zones in groups
        if (both := zones & (owners == i)).any()
    ]
    if capacity.constant is not None and len(shares) == 1:
        return [(Part(MASS, *shares[0], capacity.greatest), assembler.mass)]
    matrices = [assembler.in_cells(forms.storage, capacity, share[1]) for share in shares]
    factor = capacity.greatest
    return [(Part(MASS, *share, factor), M / factor) for share, M in zip(shares, matrices)]


def of_reservoirs(
    equation: Equation,
    sides: list[Side],
    leaders: Array,
    masses: list[Part],
    shape: tuple[int, int],
) -> Iterator[tuple[Part, csr_array]]:
    """Each volume as a mass matrix of one entry, at the unknown that leads the reservoir's side."""
    reservoirs = [(c, side) for c, side in zip(equation.conditions, sides) if c.storage]
    for (condition, side), leader in zip(reservoirs, leaders):
        assert condition.storage is not None
        key = f"boundary.{condition.name}"
        factor = masses[0].factor
        at = np.flatnonzero(leader)
        memory = key if condition.storage.memory else _bordering_memory(key, side, masses)
        matrix = csr_array((leader[at] * condition.storage.volume / factor, (at, at)), shape)
        yield Part(RESERVOIR, (condition.name,), memory=memory, factor=factor), matrix


def _bordering_memory(key: str, side: Side, masses: list[Part]) -> str | None:
    zones = side.space.grid.zones[side.cells]
    counts = summed(side.space.comm, [np.sum(part.zones[zones]) for part in masses])
    memories = {part.memory for part, count in zip(masses, counts) if count}
    if len(memories) > 1:
        raise InputError(f"{key}: borders regions of different memory; give it its own alpha")
    return memories.pop()
