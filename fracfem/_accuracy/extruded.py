"""The meshes of an extruded shape on the way to a tolerance. Rank 0 holds and refines them.

Each is the product of a section and levels in z. The two are refined apart, each by its share of
the errors, so that cells stay long along an edge and flat along a side.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from fracfem._accuracy import foci, thin_layers
from fracfem._accuracy.directions import upright_shares
from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.indicators import Indicators
from fracfem._driver import meshing
from fracfem._geometry import adapt, arcs, layers, levels, prisms, sections
from fracfem._geometry.cells import Cells
from fracfem._geometry.extrusion import ENDS, Extruded
from fracfem._geometry.generate import check_size
from fracfem._parallel import Comm, on_root
from fracfem._problem import Problem
from fracfem._space.boundary import label_owners
from fracfem._space.distribute import distribute
from fracfem._types import Array, ProbePoints

# The constants are empirical. They steer the cost; each mesh's error is estimated for itself.
_RATIO = 3  # each thin layer is so many times as thick as the next
_OVERSHOOT = 1.5  # layers may pass the room by this factor, rather than be lost by a refinement
_MILD = 0.49  # the exponent of a slit, less rounding; (6 / 7)^(4 x 0.49) is just below 3 / 4
_LEAST_ORDER = 4  # of curved cells; it follows a sixth of a circle to 1e-6 of the radius


@dataclass(frozen=True)
class _Product:
    """A straight section and its levels, both without thin layers."""

    section: Cells
    levels: Array


@dataclass(frozen=True)
class _Finished:
    """The mesh that is solved on, and the place of each of its cells in the product."""

    cells: Cells
    triangles: Array
    slabs: Array


class ExtrudedMesh:
    """Stands in for an `AdaptiveMesh`, whose methods say what these do."""

    refinable = True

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
        self._problem = problem
        self._comm = comm
        self._aims = (tolerance, times, probes)
        self._domain = cast(Extruded, problem.domain)
        self._order = max(degree, _LEAST_ORDER)
        self._exponents = meshing.corner_exponents(problem, self._domain.section)
        #: whether one degree more removes a quarter of the error at all the corners
        uniform = not (self._domain.section.regions or problem.point_sources)
        self.mild = uniform and self._exponents.min(initial=np.inf) > _MILD
        self._layers = np.full(len(problem._equation.conditions), np.inf)  # their widths, by side
        self._replace(on_root(comm, lambda: self._first(tolerance)), np.inf, np.inf)

    def _first(self, tolerance: float) -> _Product:
        outline = self._domain.section
        z = levels.first(self._domain.height, sections.cell_size(outline))
        return _Product(sections.first(outline, self._exponents, tolerance), z)

    def anticipate(
        self, assessment: Assessment, marks: Indicators, target: float, most: float
    ) -> bool:
        widths, at_edges = thin_layers.wanted(assessment, self._domain, target)
        places, exponents = assessment.cells.pinch_points
        self._layers, count = np.minimum(self._layers, widths), self.grid.total_count

        def graded() -> _Product:
            product, outline = cast(_Product, self._product), self._domain.section
            section = sections.at_right_angles(product.section, outline, self._exponents, at_edges)
            section = sections.at_places(section, outline, places[:, :2], exponents, 2 * target)
            return _Product(section, product.levels)

        product, room = on_root(self._comm, graded), max(most, count)
        return self._replace(product, room, room * _OVERSHOOT, least=count + 1)

    def refine(
        self, assessment: Assessment, marks: Indicators, target: float, most: float, growth: float
    ) -> bool:
        facts = self.grid.gathered(np.c_[marks.l2**2, marks.outputs, upright_shares(assessment)])
        safety, count = assessment.safety, self.grid.total_count
        error = max(0, assessment.l2.max() - assessment.unseen) / safety

        def finer() -> _Product:
            assert facts is not None
            return self._finer(facts, error, target / safety, assessment.degree, most / count)

        return self._replace(
            on_root(self._comm, finer), max(most, count) * _OVERSHOOT, growth * count
        )

    def _finer(
        self,
        facts: Array,
        error: float,
        target: float,
        degree: int,
        growth: float,
    ) -> _Product:
        """From each cell's squared L2 error, its share of the outputs' errors, and z's part.

        The section and the levels may each keep half of the squared target.
        """
        product, made = cast(_Product, self._product), cast(_Finished, self._finished)
        squares, outputs, upright = facts.T
        whole = squares.sum() + np.finfo(float).tiny
        excess = 2 * np.maximum(squares / whole * (error / target) ** 2, outputs)
        by_slab = np.bincount(made.slabs, excess * upright)
        rest = excess @ (1 - upright)
        # The room is shared as are the digits that the two have to gain.
        needs = np.log(np.maximum([by_slab.sum(), rest], 1))
        room = len(by_slab) * growth ** (needs[0] / (needs.sum() or 1))
        finer = levels.refined(product.levels, by_slab, degree, room)

        across = np.bincount(made.triangles, squares * (1 - upright))
        shares = 2 * np.bincount(made.triangles, outputs * (1 - upright))
        errors = adapt.Errors(
            np.sqrt(across), error * np.sqrt(across.sum() / whole), target / np.sqrt(2), shares
        )
        room = len(across) * growth * len(by_slab) / (len(finer) - 1)
        section = adapt.refined(product.section, self._domain.section, errors, degree, room)
        return _Product(section, finer)

    def _replace(
        self, product: _Product | None, room_for_layers: float, most: float, least: int = 0
    ) -> bool:
        """Take this product, if it gives from `least` to `most` cells."""
        made = on_root(self._comm, lambda: self._finish(cast(_Product, product), room_for_layers))
        if not least <= self._comm.bcast(made and len(made.slabs)) <= most:
            return False
        self._product, self._finished = product, made
        self.grid = distribute(self._comm, lambda: cast(_Finished, made).cells)
        return True

    def _finish(self, product: _Product, room: float) -> _Finished:
        """Curve the section, add the thin layers, and extrude."""
        widths = np.full(len(product.section.sides) + len(ENDS), np.inf)  # by label
        if np.isfinite(self._layers).any():
            owners = label_owners(self.grid, self._problem._equation.conditions)
            widths = np.r_[self._layers, np.inf][owners]
        z = levels.layered(product.levels, widths[-len(ENDS) :], _RATIO)
        section = arcs.curve(product.section, self._domain.section, self._order)
        room /= prisms.PER_PRISM * (len(z) - 1)
        section, triangles = layers.along_sides(section, widths[: -len(ENDS)], _RATIO, room)
        slabs = np.searchsorted(product.levels, z[:-1], side="right") - 1
        check_size(prisms.PER_PRISM * len(triangles) * len(slabs), "tetrahedron", 1)
        cells = prisms.extrude(section, z)
        slab, triangle, _ = np.indices((len(slabs), len(triangles), prisms.PER_PRISM))
        cells, parents = foci.at_sources(self._problem, cells, *self._aims)
        return _Finished(cells, triangles[triangle.ravel()[parents]], slabs[slab.ravel()[parents]])
