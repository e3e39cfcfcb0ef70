"""A coarse plane mesh that stands for a large one, of which each rank makes its own part."""

from dataclasses import dataclass, replace

import numpy as np

from fracfem._geometry import arcs, refine
from fracfem._geometry.cells import Cells
from fracfem._geometry.outline import Outline
from fracfem._geometry.partition import Part, centres_of, children, share
from fracfem._types import Array


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """Its edges are still to be halved so many times, and its arcs curved for the `degree`."""

    mesh: Cells
    outline: Outline
    halvings: int
    degree: int

    def straight(self) -> Cells:
        """Halved, but not yet curved."""
        mesh = self.mesh
        for _ in range(self.halvings):
            mesh = arcs.snap(refine.quarter(mesh), self.outline)
        return mesh

    def whole(self) -> Cells:
        return arcs.curve(self.straight(), self.outline, self.degree)

    def part(self, rank: int, ranks: int) -> Part | None:
        """The same cells as `whole` has there. None if an edge was flipped, which is rare.

        The cells around the rank's own are refined too, since a vertex may be moved onto an arc
        for their sake.
        """
        coarse, family = self.mesh, 4**self.halvings
        own = share(centres_of(coarse.points, coarse.vertices), rank, ranks)
        if not len(own):
            return Part.of(self._of_cells(np.arange(1)).whole(), own, own)
        cells = np.r_[own, _around(coarse, own)]
        fine = self._of_cells(cells).whole()
        if fine.family != family:
            return None
        original, kept = children(cells, family), slice(len(own) * family)
        names = _names(fine, original) if ranks > 1 else None
        return Part.of(fine, kept, original[kept], names)

    def _of_cells(self, cells: Array) -> "CoarseMesh":
        """All vertices stay, since the outline knows its own by their indices."""
        return replace(self, mesh=refine.take(self.mesh, cells))


def _around(mesh: Cells, cells: Array) -> Array:
    """The other cells that share a vertex with these."""
    used = np.zeros(len(mesh.points), bool)
    used[mesh.vertices[cells]] = True
    touching = used[mesh.vertices].any(axis=1)
    touching[cells] = False
    return np.flatnonzero(touching)


def _names(mesh: Cells, original: Array) -> Array:
    """Each vertex is named for the first corner of the whole mesh's cells that lies at it."""
    names = np.full(len(mesh.points), np.iinfo(np.int64).max)
    for corner, vertices in enumerate(mesh.vertices.T):
        np.minimum.at(names, vertices, 3 * original + corner)
    return names
