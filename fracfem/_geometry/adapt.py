"""Meshes for a requested accuracy: a first guess, and refinement by error indicators.

Where the solution is smooth, cells are chosen by Dörfler marking and halved by longest-edge
bisection. That would need one solve for each halving at a singular vertex, so such vertices are
found separately and get many geometric layers at once.

The constants here are empirical unless a reason is given. They steer the cost of reaching a
tolerance; the caller estimates the error of each mesh for itself.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from fracfem._geometry import coats, corners, generate, reference
from fracfem._geometry.cells import Cells
from fracfem._geometry.shapes import Box, Outline
from fracfem._types import Array

_TINY = 1e-300  # keeps a denominator from being 0

# The first mesh.
_CELLS_ACROSS_BOX = 3
_CELLS_ACROSS_OUTLINE = 2.5
_MOST_CELLS_ALONG_PLAN = 10  # in its scale; a thin plan gets long thin cells instead of more
_GMSH_GAMMA_PER_DEGREE = 1.2  # Gmsh makes better cells; beyond this grading, layers are cheaper

# Dörfler marking.
_GALERKIN_EXCESS = 2  # the assumed ratio of the Galerkin error to that of the best local fit
# One call stops once the mesh has grown this much, since the predicted indicators grow stale.
_MAX_GROWTH, _MAX_EXTRA_CELLS = 4, 200
_MAX_HALVINGS = 4  # of a cell's width in one call; each takes one bisection for each dimension

# Finding singular vertices.
ENERGY_DIVISOR = 20  # calibrates the inverse estimate |e|_1^2 ~ p^4 |e|_0^2 / h^2
_CONCENTRATION = 10  # their cells hold this many times the energy of the next ring of cells
_MAX_CELL_SHARE = 0.9  # if one cell holds more of a vertex's energy, the fault is that cell's
_NEGLIGIBLE_DIVISOR = 5  # a vertex that causes less than target / this needs no layers
_DOMINANT_DIVISOR = 10  # vertices that cause more than error / this are taken to explain it

# Geometric layers.
_CORNER_SAFETY = 30  # each vertex aims at target / this, as one more layer costs only a few cells
_POLLUTION_RATE, _LOCAL_RATE = 1.0, 2.5  # a layer divides that kind of error by 2^rate
_CELLS_PER_LAYER = 12  # about what each layer adds around an inner vertex
_MIN_LAYERS, _MAX_LAYERS = 2, 16
_LAYER_MARGIN = 0.9  # `refine.toward` stops at twice the size; just under 1 avoids a tie there
_SMALLEST_CELL = 1e-24  # of the domain; only a corner at the origin can be graded this far


@dataclass(frozen=True)
class Errors:
    """What refinement should lower: the L2 `error` to `target`, and the sum of `outputs` to 1."""

    l2: Array  # each cell's local error, in the relative measure of the next two
    error: float
    target: float
    outputs: Array  # each cell's squared share


def first_box_mesh(box: Box) -> Cells:
    """A coarse mesh whose bricks are at most twice as long as the box is thick."""
    thickness = (box.high - box.low).min()
    return generate.whole(generate.box_mesh(box, min(box.width / _CELLS_ACROSS_BOX, 2 * thickness)))


def first_outline_mesh(outline: Outline, exponents: Array, degree: int, tolerance: float) -> Cells:
    """A coarse mesh, graded geometrically until no corner should cost more than its share.

    Where u ~ r^exponent, a corner's cells of size h cause an L2 error of about h^(exponent + 1)
    in themselves, and pollute the whole solution by about h^(2 exponent).
    """
    area, perimeter = outline.area_and_perimeter()
    hydraulic_diameter = 4 * area / perimeter  # twice the width of a thin domain
    h = min(outline.scale / _CELLS_ACROSS_OUTLINE, hydraulic_diameter)
    if outline.plan:
        h = max(h, outline.scale / _MOST_CELLS_ALONG_PLAN)
    graded = [
        replace(corner, gamma=min(corner.gamma, _GMSH_GAMMA_PER_DEGREE * degree))
        for corner in corners.graded_corners(outline, exponents, degree, None)
        if corner.vertex < len(outline.vertices)  # for regions, layers alone are cheaper
    ]
    mesh = generate.outline_mesh(outline, h, graded)
    # Whole exponents above 1 count too, since data can add a factor log r.
    layered = np.abs(exponents - 1) > corners.SLIGHT_BEND
    rates = np.minimum(2 * exponents, exponents + 1)[layered]
    relative_sizes = degree * (tolerance / _CORNER_SAFETY) ** (1 / rates)
    sizes = np.maximum(relative_sizes, _SMALLEST_CELL) * outline.scale
    return coats.toward(mesh, np.flatnonzero(layered), sizes, outline)


def graded_at(
    mesh: Cells,
    places: Array,
    exponents: Array,
    degree: int,
    tolerance: float,
    most: float,
    domain: object = None,
) -> Cells:
    """Geometric layers at the vertices nearest to the places, within half of `most` cells."""
    extent = np.ptp(mesh.points, axis=0).max()
    vertices = np.array([np.abs(mesh.points - place).sum(axis=1).argmin() for place in places])
    sizes = degree * (tolerance / _CORNER_SAFETY) ** (1 / (2 * exponents))
    layers = max(_MIN_LAYERS, (most - len(mesh.vertices)) / 2 / len(places) / _CELLS_PER_LAYER)
    affordable = _vertex_maxima(mesh, _widths(mesh))[vertices] * 0.5**layers
    sizes = np.maximum(extent * np.maximum(sizes, _SMALLEST_CELL), affordable)
    return coats.toward(mesh, vertices, sizes, domain)


def refined(mesh: Cells, domain: object, errors: Errors, degree: int, most: float) -> Cells:
    """A mesh of up to about `most` cells on which the errors should fall to their target.

    Between rounds of bisection they are predicted from the order h^(degree + 1), without a solve.
    """
    vertices, sizes, explained = _singular_vertices(mesh, errors, degree)
    smooth = ~np.isin(mesh.vertices, vertices).any(axis=1)
    target = errors.target
    squares = np.where(smooth, errors.l2**2, 0)
    if explained:
        squares *= _GALERKIN_EXCESS**2
    else:  # the smooth cells must account for the whole error
        squares *= max(1, errors.error**2 / (squares.sum() + _TINY))
    squares = np.maximum(squares, np.where(smooth, errors.outputs, 0) * target**2)
    reduction = 2 ** (-2 * (degree + 1) / mesh.dimension)  # of a squared error by one bisection
    max_cells = min(most, _MAX_GROWTH * len(squares) + _MAX_EXTRA_CELLS)
    for _ in range(_MAX_HALVINGS * mesh.dimension):
        if squares.sum() <= target**2 or len(squares) > max_cells:
            break
        # Unmarked cells may keep half of what this round can reach.
        reachable = max(target**2, squares.sum() * reduction)
        mesh, parents = coats.bisect(mesh, _doerfler_marking(squares, reachable / 2), domain)
        children = np.bincount(parents)[parents]
        # To be safe, each bisection is credited with only the square root of its reduction.
        squares = squares[parents] * np.sqrt(reduction) ** np.log2(children) / children
    return coats.toward(mesh, vertices, sizes, domain)


def _doerfler_marking(squares: Array, remainder: float) -> Array:
    """The fewest cells, but at least one, that leave a sum of `squares` below `remainder`."""
    order = np.argsort(squares)
    unmarked = np.searchsorted(np.cumsum(squares[order]), remainder)
    return order[min(unmarked, len(order) - 1) :]


def _junctions(mesh: Cells) -> Array:
    """Which vertices of a plane mesh are where sides bend or meet."""
    cells, facets = np.nonzero(mesh.labels)
    ends = mesh.vertices[cells[:, None], reference.facets("triangle")[facets]]
    along = np.diff(mesh.points[ends], axis=1)[:, 0] @ [1, 1j]
    # Add up the unit vectors from each vertex to its neighbours, each times its side's label.
    # Along one straight side they cancel. A change of label leaves 1 or more, and a bend of
    # 30 degrees about label / 2.
    directions = np.outer(along / np.abs(along) * mesh.labels[cells, facets], [1, -1])
    total = np.zeros(len(mesh.points), complex)
    np.add.at(total, ends, directions)
    return np.abs(total) > 1 / 2


def _energies(indicators: Array, widths: Array, extent: float, degree: int) -> Array:
    """Each cell's squared H1 error, relative to the solution's.

    It comes from the inverse estimate |e|_1 ~ degree^2 |e|_0 / width, with |u|_1 ~ |u|_0 / extent.
    By duality it is also about what a singular vertex adds to the L2 error far away.
    """
    return (indicators * degree**2 * extent / widths) ** 2 / ENERGY_DIVISOR


def _vertex_maxima(mesh: Cells, values: Array) -> Array:
    """At each vertex, the largest of its cells' non-negative `values`."""
    maxima = np.zeros(len(mesh.points))
    np.maximum.at(maxima, mesh.vertices, values[:, None])
    return maxima


def _widths(mesh: Cells) -> Array:
    """The longest edge of each triangle."""
    triangles = mesh.points[mesh.vertices]
    return np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2).max(axis=1)


def _singular_vertices(mesh: Cells, errors: Errors, degree: int) -> tuple[Array, Array, bool]:
    """Vertices whose own cells hold far more error than the next ones, and sizes for those cells.

    Also whether they can account for the error. In 3D singularities run along edges, and
    bisection alone follows them.
    """
    if mesh.dimension != 2:
        return np.empty(0, int), np.empty(0), False
    indicators, error, target = errors.l2, errors.error, errors.target
    count = len(indicators)
    incidence = csr_array(  # [vertex, cell]
        (np.ones(3 * count), (mesh.vertices.ravel(), np.repeat(np.arange(count), 3)))
    )
    widths, extent = _widths(mesh), np.ptp(mesh.points, axis=0).max()
    energies = _energies(indicators, widths, extent, degree)

    # A vertex's star is the cells that touch it, and its ring the cells that touch those.
    star_energy = incidence @ energies
    ring_energy = ((incidence @ incidence.T) @ incidence > 0) @ energies - star_energy
    pollution = np.maximum(np.minimum(star_energy, error), target * (incidence @ errors.outputs))
    local_error = np.sqrt(incidence @ indicators**2)
    caused_error = np.maximum(pollution, local_error)

    concentrated = star_energy > _CONCENTRATION * ring_energy
    significant = caused_error > target / _NEGLIGIBLE_DIVISOR
    shared = _vertex_maxima(mesh, energies) < _MAX_CELL_SHARE * star_energy
    local_maximum = star_energy >= _vertex_maxima(mesh, star_energy[mesh.vertices].max(axis=1))
    plausible = _junctions(mesh) | (shared & local_maximum)
    found = np.flatnonzero(concentrated & significant & plausible)

    caused_error = caused_error[found]
    rate = np.where(
        np.maximum(star_energy, pollution)[found] >= caused_error, _POLLUTION_RATE, _LOCAL_RATE
    )
    needed = np.ceil(np.log2(_CORNER_SAFETY * caused_error / target) / rate)
    layers = np.clip(needed, _MIN_LAYERS, _MAX_LAYERS)
    sizes = _vertex_maxima(mesh, widths)[found] / 2 ** (layers + _LAYER_MARGIN)
    explained = bool(caused_error.sum() > error / _DOMINANT_DIVISOR)
    return found, np.maximum(sizes, _SMALLEST_CELL * extent), explained
