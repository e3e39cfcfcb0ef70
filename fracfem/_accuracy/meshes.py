"""The sequence of meshes on the way to a tolerance. Rank 0 holds and refines the whole mesh.

Bisection works on a base mesh of well-shaped cells. The mesh that is solved on is that one with
its arcs curved, and with long thin cells where u has a layer. A straight plane mesh is cut along
lines (`straight_layers`). If that cannot be, or is not enough, the cells at the sides are cut
(`layers`).
"""

from typing import cast

import numpy as np

from fracfem._accuracy import foci
from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.indicators import Indicators
from fracfem._accuracy.straight_layers import Slicing, find_fronts
from fracfem._driver import meshing, wells
from fracfem._geometry import adapt, arcs, coats, layers, reference
from fracfem._geometry.cells import INTERFACE, Cells, with_interfaces
from fracfem._geometry.interval import Interval, interval_mesh
from fracfem._geometry.mesh_files import read_mesh
from fracfem._geometry.shapes import Box, MeshFile, Outline
from fracfem._geometry.symmetry import revolved
from fracfem._geometry.tagged import TaggedMesh
from fracfem._parallel import Comm, on_root
from fracfem._problem import Problem
from fracfem._space.boundary import label_owners
from fracfem._space.distribute import distribute
from fracfem._space.grid import adopt
from fracfem._types import Array, ProbePoints

_LAST_LAYER = {1: 1, 2: 1, 3: 2}  # in widths of the boundary layer; in 3D each one more is costly
# Each layer is so many times as thick as the next. At a tight tolerance the highest degree would
# not be enough for the first ratio.
_RATIO, _GENTLE_RATIO, _TIGHT = 2, 1.4, 1e-6
_OVERSHOOT = 1.5  # layers may pass the room by this factor, rather than be lost by a refinement
_FIRST_INTERVALS = 4
_THIN = 4  # the error of a cell that lines cut into so many pieces is put down to their spacing
_PEAK_OVER_NORM = 4  # empirical: the largest error in a layer, over the estimate that it leads to
_TINY = np.finfo(float).tiny


class AdaptiveMesh:
    """Its first mesh suits the `degree`, and its arcs one that is higher by `gap`."""

    def __init__(
        self,
        problem: Problem,
        comm: Comm,
        tolerance: float,
        degree: int,
        gap: int,
        times: Array,
        probes: ProbePoints,
    ) -> None:
        self._problem, self._comm, self._order = problem, comm, degree + gap
        self._graded_at_materials = False
        self._ratio = _RATIO if tolerance > _TIGHT else _GENTLE_RATIO
        # As in `Indicators`.
        self._last_layers = np.full(len(problem._equation.conditions) + 1, np.inf)
        self._slicing: Slicing | None = None
        self._just_closer = False  # after closer lines, it is the base mesh's turn
        self._parents: Array | slice = slice(None)  # in the base mesh, of the grid's cells
        if isinstance(problem.domain, TaggedMesh):
            self.grid = adopt(problem.domain)
            # Data tied to the mesh, and cells that are not simplices, leave only the degree.
            simplices = self.grid.kind in reference.SIMPLEX.values()
            self.refinable = simplices and not problem._equation.on_mesh
            self._base = self.grid.whole() if self.refinable else None
            if not (self.refinable and (problem.point_sources or self.grid.dimension == 1)):
                return
        else:
            self._base = on_root(comm, lambda: _first_mesh(problem, tolerance, degree))
            self.refinable = True
        first = on_root(comm, lambda: self._focused(tolerance, times, probes))
        self._replace(first, np.inf, np.inf)

    def _focused(self, tolerance: float, times: Array, probes: ProbePoints) -> Cells:
        """The base mesh, graded toward point sources and, in 1D, wherever a layer can start."""
        mesh, problem = cast(Cells, self._base), self._problem
        if mesh.dimension == 1:
            mesh = foci.at_layers(
                problem, mesh, foci.shortest_length(problem._equation, mesh, times)
            )
        return foci.at_sources(problem, mesh, tolerance, times, probes)[0]

    def anticipate(
        self, assessment: Assessment, marks: Indicators, target: float, most: float
    ) -> bool:
        """Add what theory asks for, if any: boundary layers, and grading at material corners.

        Until they are there, their errors would mislead the indicators everywhere else.
        """
        if self._add_lines(assessment, target, most):
            return True
        places, exponents = assessment.cells.pinch_points
        grade = len(places) > 0 and self.grid.dimension == 2 and not self._graded_at_materials
        wanted = marks.layers * _LAST_LAYER[self.grid.dimension]
        if not (grade or np.any(wanted < self._last_layers)):
            return False
        self._graded_at_materials |= grade
        self._last_layers = np.minimum(self._last_layers, wanted)

        def graded() -> Cells:
            assert self._base is not None
            if self._base.dimension == 1:
                return foci.at_layers(self._problem, self._base, wanted.min())
            return adapt.graded_at(
                self._base, places, exponents, assessment.degree, target, most, self._problem.domain
            )

        base = on_root(self._comm, graded) if grade or self.grid.dimension == 1 else self._base
        return self._replace(base, most, np.inf)

    def _add_lines(self, assessment: Assessment, target: float, most: float) -> bool:
        """Cut along straight sides and jumps, if they have layers."""
        equation = self._problem._equation
        straight = self.grid.dimension == 2 and self.grid.element.degree == 1
        if self._slicing or not straight or equation.velocity or equation.has_waves:
            return False
        if not (fronts := find_fronts(assessment, self._base, target)):
            return False
        slicing = Slicing(fronts, assessment.degree, _PEAK_OVER_NORM * target)
        return self._replace(self._base, most, np.inf, slicing)

    def refine(
        self, assessment: Assessment, marks: Indicators, target: float, most: float, growth: float
    ) -> bool:
        """Aim at estimates of `target`, with up to about `most` cells.

        Give False, and keep the mesh, if that would multiply the cells by more than `growth`.
        """
        l2, outputs = self.grid.gathered(marks.l2), self.grid.gathered(marks.outputs)
        safety, count = assessment.safety, self.grid.total_count
        error = max(0, assessment.l2.max() - assessment.unseen) / safety
        spacing_first = self._slicing is not None and not self._just_closer

        def finer() -> tuple[Cells, float]:
            """The base mesh, and the error that is left for closer lines to remove."""
            assert self._base is not None and l2 is not None and outputs is not None
            parents = np.arange(len(self._base.vertices))[self._parents]
            squares, shares = np.bincount(parents, l2**2), np.bincount(parents, outputs)
            thin = (np.bincount(parents) >= _THIN) & spacing_first
            part = squares[thin].sum() / (squares.sum() + _TINY)
            left = max(safety * error * np.sqrt(part), target * np.sqrt(shares[thin].sum()))
            squares[thin] = shares[thin] = 0
            rest = error * np.sqrt(max(0, 1 - part))
            errors = adapt.Errors(np.sqrt(squares), rest, target / safety, shares)
            room = most * len(squares) / count
            mesh = adapt.refined(self._base, self._problem.domain, errors, assessment.degree, room)
            return mesh, left

        base, left = on_root(self._comm, finer) or (None, 0.0)
        excess = self._comm.bcast(left) / target
        closer = self._slicing.closer(excess) if self._slicing and excess > 1 else None
        if done := self._replace(base, max(most, count) * _OVERSHOOT, growth * count, closer):
            self._just_closer = closer is not None
        return done

    def bisect_all(self, most: float) -> bool:
        """Give False, and keep the mesh, if that would give over `most` cells."""

        def finer() -> Cells:
            base = cast(Cells, self._base)
            return coats.bisect(base, np.arange(len(base.vertices)), self._problem.domain)[0]

        return self._replace(on_root(self._comm, finer), most * _OVERSHOOT, most)

    def _replace(
        self,
        base: Cells | None,
        room_for_layers: float,
        refused_above: float,
        slicing: Slicing | None = None,
    ) -> bool:
        """Take this base mesh, and any new `slicing`, unless they give too many cells."""
        slicing = slicing or self._slicing

        def finished() -> tuple[Cells, Array]:
            assert base is not None
            mesh = arcs.curve(base, self._problem.domain, self._order)
            *of_sides, between = self._last_layers
            if mesh.dimension == 1:  # `anticipate` has graded the base mesh itself
                return mesh, np.arange(len(mesh.vertices))
            parents = np.arange(len(mesh.vertices))
            if slicing:
                mesh, parents = slicing.cut(mesh, room_for_layers)
            mesh = with_interfaces(mesh) if np.isfinite(between) else mesh
            widths = np.r_[of_sides, np.inf][label_owners(mesh, self._problem._equation.conditions)]
            inner = [between if INTERFACE in names else np.inf for names in mesh.sides]
            mesh, cut = layers.along_sides(
                mesh, np.minimum(widths, inner), self._ratio, room_for_layers
            )
            return mesh, parents[cut]

        made = on_root(self._comm, finished)
        if self._comm.bcast(made and len(made[1])) > refused_above:
            return False
        self._base, self._parents = base, made[1] if made else slice(None)
        self._slicing = slicing
        self.grid = distribute(self._comm, lambda: cast(tuple[Cells, Array], made)[0])
        return True


def _first_mesh(problem: Problem, tolerance: float, degree: int) -> Cells:
    domain = problem.domain
    if isinstance(domain, MeshFile):
        return revolved(read_mesh(domain, simplices=True), domain.symmetry)
    if isinstance(domain, Interval):
        sources = wells.places(problem._equation, 1).ravel()
        return revolved(
            interval_mesh(domain, domain.width / _FIRST_INTERVALS, sources), domain.symmetry
        )
    if isinstance(domain, Box):
        return adapt.first_box_mesh(domain)
    assert isinstance(domain, Outline)
    exponents = meshing.corner_exponents(problem, domain)
    return revolved(adapt.first_outline_mesh(domain, exponents, degree, tolerance), domain.symmetry)
