"""Chooses between a higher degree and a finer mesh, within the limit on unknowns."""

import math

import numpy as np

from fracfem import _limits
from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.extruded import ExtrudedMesh
from fracfem._accuracy.indicators import indicators
from fracfem._accuracy.meshes import AdaptiveMesh
from fracfem._geometry.generate import check_size, unknowns

GAP = 2  # the reference solution's degree is higher by this; see `tolerance`
# A user who asked for no tolerance should not wait long.
_CHEAP_GAP = 1  # in 3D
_MODEST_UNKNOWNS = {1: 1 / 4, 2: 1 / 4, 3: 1 / 2}  # of the limit, by dimension

_DEGREE_PER_DIGIT, _BASE_DEGREE = 0.7, 1.35  # fitted to the fastest runs on corner problems
_HIGHEST_DEGREE = {1: 8, 2: 7, 3: 4}  # beyond it, assembly costs more than the degree gains
_COST_IN_3D = 4  # factorisations grow much faster there, so the limit on unknowns is lower
_ROOM_TO_REFINE = 6  # a large first mesh starts at a degree that leaves this factor of the limit
_FULL = 0.8  # of the limit: a refinement that must stay below it would gain little

# Below this error a higher degree gains much more than as many unknowns in smaller cells, unless
# they are needed at a few singular places, or a coefficient jumps within the cells.
_RESOLVED = 0.3
_DEGREE_PREMIUM = 1.2  # so the degree rises where refinement would cost this many times as much
_SMOOTH_COEFFICIENTS = 0.01  # of the aim: what the cells may miss of coefficients that are smooth
# An extruded mesh has few cells, which are already graded where they need to be. So it goes to a
# higher degree, and sooner, and its factors have less fill.
_HIGHEST_EXTRUDED, _EXTRUDED_PREMIUM, _EXTRUDED_ROOM = 6, 0.8, 4 / 3


def best_degree(tolerance: float, dimension: int) -> int:
    """With geometric grading the error falls exponentially in the degree."""
    degree = round(_BASE_DEGREE - _DEGREE_PER_DIGIT * math.log10(tolerance))
    return min(max(degree, 2), _allowed(_HIGHEST_DEGREE[dimension]))


def _allowed(degree: int) -> int:
    """The degree, or less if its reference solution would pass the limit on degrees."""
    return int(max(1, min(degree, _limits.limit("degree") - GAP)))


class Refiner:
    """Holds the present `mesh` and `degree`. The reference has the degree `degree + gap`."""

    def __init__(
        self,
        mesh: AdaptiveMesh | ExtrudedMesh,
        aim: float,
        fixed_degree: int | None,
        strict: bool,
        waves: bool,
    ) -> None:
        self.mesh, self._aim, self._waves = mesh, aim, waves
        self._just_layered = False
        dimension = mesh.grid.dimension

        self._most_unknowns = _limits.limit("tolerance_unknowns") / (
            _COST_IN_3D if dimension == 3 else 1
        )
        if not strict:
            self._most_unknowns *= _MODEST_UNKNOWNS[dimension]
        self.gap = GAP if strict or dimension < 3 else _CHEAP_GAP
        self._highest = fixed_degree or _allowed(_HIGHEST_DEGREE[dimension])
        self._stride = GAP  # by which the degree rises
        self._premium = _DEGREE_PREMIUM
        if isinstance(mesh, ExtrudedMesh):
            if strict:
                self._most_unknowns *= _EXTRUDED_ROOM
            self.gap = self._stride = _CHEAP_GAP if mesh.mild else self.gap
            self._highest = fixed_degree or _allowed(_HIGHEST_EXTRUDED)
            self._premium = _EXTRUDED_PREMIUM

        self.degree = self._usual = fixed_degree or best_degree(aim, dimension)
        if waves and dimension == 1:  # a high degree carries a front with the least dispersion
            self.degree = self._usual = self._highest
        if not mesh.refinable:
            self._usual = int(_limits.limit("degree")) - GAP
        while (
            self.degree > (fixed_degree or 1)
            and self._size() > self._most_unknowns / _ROOM_TO_REFINE
        ):
            self.degree -= 1
        check_size(mesh.grid.total_count, mesh.grid.kind, self.degree + self.gap)

    def _size(self, degree: int | None = None) -> float:
        """The unknowns of the reference solution for that degree, by default the present one."""
        grid = self.mesh.grid
        return unknowns(grid.total_count, grid.kind, (degree or self.degree) + self.gap)

    @property
    def share_of_limit(self) -> float:
        return self._size() / self._most_unknowns

    def improve(self, latest: Assessment, slow: bool) -> str | None:
        """Take one step, or say what stands in the way. `slow` says the last one gained little."""
        mesh, target = self.mesh, self._aim / 2
        if self.degree < self._usual and self._size(self.degree + 1) <= self._most_unknowns:
            self.degree += 1
            return None
        if not mesh.refinable:
            return "this mesh cannot be refined, and the degree is at its limit"
        room = _FULL * self._most_unknowns / self._size() * mesh.grid.total_count
        if mesh.grid.total_count > room:
            return f"more unknowns would pass the limit {_limits.variable('tolerance_unknowns')}"
        # A wave is reflected by coarse cells on its way, where no error shows at an output time.
        reflected = self._waves and slow and latest.errors.max() < _RESOLVED
        if reflected and isinstance(mesh, AdaptiveMesh) and mesh.bisect_all(room):
            return None
        marks = indicators(latest, target)
        if mesh.anticipate(latest, marks, target, room):
            self._just_layered = True
            return None
        prefer_degree = slow or self._just_layered  # in geometric layers it decides the error
        self._just_layered = False
        higher = min(self.degree + self._stride, self._highest)
        growth = np.inf  # of the cells, beyond which the degree rises instead
        smooth = latest.errors.max() < _RESOLVED
        smooth &= latest.system.missed < _SMOOTH_COEFFICIENTS * self._aim
        if higher > self.degree and self._size(higher) <= self._most_unknowns and smooth:
            growth = 0 if prefer_degree else self._premium * self._size(higher) / self._size()
        if not mesh.refine(latest, marks, target, room, growth):
            self.degree = higher
        return None
