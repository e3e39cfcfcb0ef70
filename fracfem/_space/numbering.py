"""Numbers the vertices or nodes that the ranks hold, with no rank seeing all of them."""

from dataclasses import dataclass

import numpy as np

from fracfem._parallel import Comm, unlimited
from fracfem._types import Array

_RUN = 1009  # names in a row go to one rank; a prime, so that no pattern in them upsets the balance
_NONE = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Numbering:
    """Each thing is owned by the first rank that has it."""

    owners: Array
    numbers: Array  # those of a rank's own things are consecutive
    owned: Array  # a mask

    @property
    def order(self) -> Array:
        """The own things first, and then the ghosts, as DOLFINx has them."""
        return np.r_[np.flatnonzero(self.owned), np.flatnonzero(~self.owned)]

    def renumbered(self, indices: Array) -> Array:
        """Indices into the things as they were given, turned into those in `order`."""
        if self.owned.all():
            return indices.astype(np.int32, copy=False)
        places = np.empty(len(self.owned), np.int32)
        places[self.order] = np.arange(len(places))
        return places[indices]


def number(comm: Comm, names: Array) -> Numbering:
    """For this rank's things, whose `names` are distinct whole numbers."""
    count = len(names)
    if comm.size == 1:
        return Numbering(np.zeros(count, np.int32), np.arange(count), np.ones(count, bool))
    registry = _Registry(comm, names)
    owners = registry.least(np.full(count, comm.rank)).astype(np.int32)
    owned = owners == comm.rank
    first = comm.exscan(int(owned.sum())) or 0
    numbers = registry.least(np.where(owned, first + np.cumsum(owned) - 1, _NONE))
    return Numbering(owners, numbers, owned)


class _Registry:
    """Each name has a home rank, where all who hold it meet."""

    def __init__(self, comm: Comm, names: Array) -> None:
        self._comm = unlimited(comm)
        homes = (names // _RUN % comm.size).astype(np.int32)
        self._order = np.argsort(homes, kind="stable")
        self._cuts = np.cumsum(np.bincount(homes, minlength=comm.size))[:-1]
        received = self._sent_home(names)
        self._replies = np.cumsum([len(part) for part in received])[:-1]
        self._entries = np.unique(np.concatenate(received), return_inverse=True)[1]

    def _sent_home(self, values: Array) -> list[Array]:
        return self._comm.alltoall(np.split(values[self._order], self._cuts))

    def least(self, values: Array) -> Array:
        """For each name, the least of the values that the ranks give for it."""
        least = np.full(len(self._entries), _NONE)
        np.minimum.at(least, self._entries, np.concatenate(self._sent_home(values)))
        answers = np.empty(len(values), np.int64)
        answers[self._order] = np.concatenate(
            self._comm.alltoall(np.split(least[self._entries], self._replies))
        )
        return answers
