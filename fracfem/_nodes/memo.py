"""Lets a direct solver skip the nodes that it solved for in the request before.

On a path that adapts, the nodes are refined in rounds, and most of them stay
from one round to the next.
"""

import numpy as np

from fracfem._nodes.interface import Request
from fracfem._types import Array


class Memo:
    def __init__(self) -> None:
        self._vectors: Array | None = None
        self._rows: dict[bytes, int] = {}
        self._coordinates = np.empty((0, 0, 0), complex)

    def recall(self, request: Request) -> tuple[Array, Array]:
        """A mask of the nodes that are known, and their coordinates [node, load, vector]."""
        rows = self._rows if request.loads.vectors is self._vectors else {}
        found = np.array([rows.get(key, -1) for key in _keys(request)])
        return found >= 0, self._coordinates[found[found >= 0]]

    def keep(self, request: Request, coordinates: Array) -> None:
        self._vectors, self._coordinates = request.loads.vectors, coordinates
        self._rows = {key: row for row, key in enumerate(_keys(request))}


def _keys(request: Request) -> list[bytes]:
    needed = request.importance.any(axis=0)
    accuracy = np.full(len(needed), request.accuracy)
    return [row.tobytes() for row in np.c_[request.theta, request.loads.phi, needed, accuracy]]
