"""How an equation differs from one with other parameters, as constant factors on its terms."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

from fracfem._data import ratios
from fracfem._data.datum import Term
from fracfem._data.ratios import Ratio, common, is_unchanged
from fracfem._driver.operators import ADVECTION, MASS, REACTION, RESERVOIR, ROBIN, STIFFNESS, Part
from fracfem._equation import Equation

type Origin = tuple[str, int]  # the key of the data, and the entry's index
type Place = tuple[Origin, int]  # of a term of the data

_TABLES = {STIFFNESS: "diffusivity", MASS: "capacity", REACTION: "reaction", ADVECTION: "velocity"}


def data_of(equation: Equation) -> dict[Origin, tuple[Term, ...]]:
    """All but the initial values."""
    return {
        ("source", 0): equation.source,
        ("initial_rate", 0): equation.initial_rate,
        **{("point_sources", i): point.rate for i, point in enumerate(equation.point_sources)},
        **{("boundary", i): condition.data for i, condition in enumerate(equation.conditions)},
    }


@dataclass(frozen=True)
class Change:
    """The ratios of the new data to the old; see `ratios`. The memory is not compared.

    A ratio is None if no constant will do, and NaN if any will, as when both data are 0.
    """

    coefficients: Mapping[str, Mapping[str, Ratio]]  # by the operators' term, and then by entry
    data: Mapping[Place, Ratio]
    initial: Ratio  # of the body and the reservoirs together

    @staticmethod
    def between(old: Equation, new: Equation) -> "Change":
        coefficients: dict[str, dict[str, Ratio]] = {ROBIN: {}, RESERVOIR: {}}
        for term, key in _TABLES.items():
            coefficients[term] = {
                name: common(map(ratios.of_data, chain(*tensor), chain(*getattr(new, key)[name])))
                for name, tensor in getattr(old, key).items()
            }
        initial = [ratios.of_data(old.initial, new.initial)]
        for a, b in zip(old.conditions, new.conditions):
            if a.transfer and b.transfer:
                coefficients[ROBIN][a.name] = ratios.of_data(a.transfer, b.transfer)
            if a.storage and b.storage:
                volumes = a.storage.volume, b.storage.volume
                coefficients[RESERVOIR][a.name] = ratios.of_numbers(*volumes)
                initial.append(ratios.of_numbers(a.storage.initial, b.storage.initial))
        data = {
            (origin, i): ratio
            for (origin, before), after in zip(data_of(old).items(), data_of(new).values())
            for i, ratio in enumerate(_of_sums(before, after))
        }
        return Change(coefficients, data, common(initial))

    @property
    def is_scaling(self) -> bool:
        """Whether each term has merely been multiplied by a constant."""
        entries = chain(*(table.values() for table in self.coefficients.values()))
        return None not in (*entries, *self.data.values(), self.initial)

    @property
    def uneven(self) -> set[str]:
        """The coefficients whose regions have factors, but not the same one."""
        tables = {key: self.coefficients[term].values() for term, key in _TABLES.items()}
        return {key for key, own in tables.items() if None not in own and common(own) is None}

    def scales(self, parts: Iterable[Part]) -> dict[Part, float] | None:
        """Of the old equation's operators. None if they must be assembled, or checked, again."""
        if any(None in table.values() for table in self.coefficients.values()):
            return None
        scales = {}
        for part in parts:
            ratio = common(self.coefficients[part.term][entry] for entry in part.entries)
            if ratio is None or ratio < 0 or (ratio == 0 and part.term in (STIFFNESS, MASS)):
                return None
            scales[part] = 1.0 if math.isnan(ratio) else ratio
        return scales


def _of_sums(old: Sequence[Term], new: Sequence[Term]) -> list[Ratio]:
    """Term by term. One that is 0 is not listed."""
    if not new:
        return [0.0] * len(old)
    if len(old) != len(new):
        return [None] * max(len(old), 1)
    return list(map(ratios.of_terms, old, new))


@dataclass(frozen=True)
class Varied:
    """The data whose loads are kept apart, so that each can be multiplied by its own factor."""

    groups: tuple[frozenset[Place], ...] = ()  # the terms of a group change together
    initial: bool = False
    on_level: bool = False  # the reaction or the velocity, of which a background makes a load

    @staticmethod
    def of(trials: Sequence[Change], on_level: bool) -> "Varied":
        """From the changes that the parameters make, one at a time."""
        groups: list[list[Place]] = []
        for place in dict.fromkeys(chain(*(trial.data for trial in trials))):
            own = [trial.data.get(place) for trial in trials]
            if None in own or all(map(is_unchanged, own)):
                continue
            for group in groups:
                if all(common([t.data[place], t.data[group[0]]]) is not None for t in trials):
                    group.append(place)
                    break
            else:
                groups.append([place])
        return Varied(
            tuple(map(frozenset, groups)),
            initial=not all(is_unchanged(trial.initial) for trial in trials),
            on_level=on_level,
        )

    def __bool__(self) -> bool:
        return bool(self.groups or self.initial or self.on_level)
