"""Triangulates a plan: the nodes on its edges are ours, and Gmsh fills the faces between them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fracfem._errors import InputError
from fracfem._geometry import circles, reference
from fracfem._geometry.cells import EXTERIOR, INTERFACE, Cells, keys, label_facets, place
from fracfem._geometry.corners import Corner
from fracfem._geometry.curves import as_complex, as_pairs, cross
from fracfem._geometry.outline import Outline
from fracfem._geometry.plan import OUTSIDE, Plan
from fracfem._geometry.session import gmsh_model
from fracfem._geometry.spacing import Sizes, edge_nodes
from fracfem._types import Array

_GMSH_TRIANGLE = 2
_ATTEMPTS = 16  # each halves the cells at a gap, and the narrowest gap needs about 13
_SHRINKAGE = 3  # the width of a pinched cell over the size that is asked for in its place
_MOST_PINCHED = 3000  # cells; more would take minutes to cure
_ADVICE = "widen or close the narrowest gap between edges, or try another cell size"


def triangulate(
    outline: Outline, plan: Plan, h: float, corners: Sequence[Corner], halvings: int
) -> Cells:
    """As `triangulate.triangulate`. The first points are the plan's, and cells are anticlockwise.

    Where a circle passes so close to another edge that curving would pinch cells, they are made
    smaller.
    """
    sizes = Sizes(outline, plan, h, corners, 2**halvings)
    for _ in range(_ATTEMPTS):
        mesh = circles.snap(_straight_mesh(outline, plan, sizes), plan)
        cells, corner = np.nonzero(circles.pinched(mesh, plan))
        if not len(cells):
            return mesh
        z = as_complex(mesh.points)[mesh.vertices[cells]]
        places = z[np.arange(len(cells)), corner]
        if len(cells) > _MOST_PINCHED:
            break
        widths = np.abs(z - places[:, None]).max(axis=1)
        sizes.limit(places, np.maximum(widths / _SHRINKAGE, outline.smallest_cell))
    raise InputError(f"domain: no curved cells fit near {place(as_pairs(places[0]))}; {_ADVICE}")


def _straight_mesh(outline: Outline, plan: Plan, sizes: Sizes) -> Cells:
    points, chains = list(plan.points), []
    for edge, s in zip(plan.edges, edge_nodes(plan, sizes)):
        chains.append([edge.ends[0], *range(len(points), len(points) + len(s) - 2), edge.ends[1]])
        points += list(edge.curve.at(s[1:-1]))
    z, triangles, zones = _fill_faces(outline, plan, np.array(points), chains, sizes)

    segments: dict[str, list[Array]] = {}
    lower = np.arange(len(z))  # each point's twin on the lower face of a slit
    if slit := sorted({i for e, chain in zip(plan.edges, chains) if e.slit for i in chain}):
        inner = slit[2:]  # the sector's vertex 0 is the tip, and its vertex 2 the twin of 1
        lower[1], lower[inner] = 2, len(z) + np.arange(len(inner))
        below = z[triangles].imag.sum(axis=1) < 0
        z, triangles[below] = np.r_[z, z[inner]], lower[triangles[below]]
    for edge, chain in zip(plan.edges, chains):
        pairs = np.array(list(pairwise(chain)))
        if edge.slit:
            segments.setdefault("end", []).append(lower[pairs])
        else:
            pairs = np.where(z[pairs].imag.sum(axis=1, keepdims=True) < 0, lower[pairs], pairs)
        segments.setdefault(edge.side or INTERFACE, []).append(pairs)
        if edge.curve.circle:
            name = circles.circle_name(plan.circles.index(edge.curve.circle))
            segments.setdefault(name, []).append(pairs)
    groups = {name: keys(np.concatenate(pairs), len(z)) for name, pairs in segments.items()}
    labels, sides = label_facets("triangle", triangles, len(z), groups)
    facets = keys(triangles[:, reference.facets("triangle")], len(z))
    followed = np.isin(np.concatenate(list(groups.values())), facets).all()
    if not followed or any(
        names == {EXTERIOR} or names >= {EXTERIOR, INTERFACE} for names in sides
    ):
        raise InputError(f"domain: Gmsh left gaps in its mesh; {_ADVICE}")
    mesh = Cells("triangle", as_pairs(z), triangles, labels, sides, zones.astype(np.int32))
    return replace(mesh, regions=(frozenset(), *(frozenset({name}) for name in plan.regions)))


class _Face(NamedTuple):
    zone: int
    loops: list[list[int]]  # of points, with the face on their left; the outer one is first
    slit: list[tuple[int, int]]  # segments with the face on both sides


def _faces(plan: Plan, x: Array, chains: list[list[int]]) -> list[_Face]:
    import shapely
    from shapely.geometry.polygon import orient

    on_left = {}
    for edge, chain in zip(plan.edges, chains):
        for a, b in pairwise(chain):
            on_left[a, b], on_left[b, a] = edge.left, edge.right
    number = {tuple(x[i]): i for chain in chains for i in chain}
    lines = [shapely.LineString(x[chain]) for chain in chains]
    slit = [pair for e, chain in zip(plan.edges, chains) if e.slit for pair in pairwise(chain)]
    faces = []
    for polygon in map(orient, shapely.polygonize(lines).geoms):
        loops = [[number[p] for p in r.coords] for r in (polygon.exterior, *polygon.interiors)]
        zones = {on_left[pair] for loop in loops for pair in pairwise(loop)}
        if len(zones) > 1:
            raise InputError(f"domain: the chords of a circle cross another edge; {_ADVICE}")
        if zones != {OUTSIDE}:
            own = [pair for pair in slit if polygon.contains(shapely.LineString(x[list(pair)]))]
            faces.append(_Face(zones.pop(), loops, own))
    return faces


def _fill_faces(
    outline: Outline, plan: Plan, z: Array, chains: list[list[int]], sizes: Sizes
) -> tuple[Array, Array, Array]:
    """The points with those that Gmsh adds, the triangles, and their zones."""
    origin, scale = complex(*outline.box.mean(axis=0)), outline.scale
    x = as_pairs((z - origin) / scale)
    faces = _faces(plan, as_pairs(z), chains)

    def size(_dimension: int, _tag: int, x: float, y: float, *_: Any) -> float:
        return float(sizes(np.array([origin + scale * complex(x, y)]))[0] / scale)

    with gmsh_model({"Mesh.MeshSizeMax": sizes.largest / scale}) as gmsh:
        geo, mesher, lines = gmsh.model.geo, gmsh.model.mesh, {}
        used = sorted({i for chain in chains for i in chain})
        for i in used:
            geo.addPoint(*x[i], 0, tag=i + 1)
        for a, b in (pair for chain in chains for pair in pairwise(chain)):
            lines[a, b] = geo.addLine(a + 1, b + 1)
            lines[b, a] = -lines[a, b]
            geo.mesh.setTransfiniteCurve(lines[a, b], 2)
        surfaces = [
            geo.addPlaneSurface([geo.addCurveLoop([lines[p] for p in pairwise(o)]) for o in loops])
            for _, loops, _ in faces
        ]
        geo.synchronize()
        for surface, face in zip(surfaces, faces):
            mesher.embed(1, [lines[pair] for pair in face.slit], 2, surface)
        mesher.setSizeCallback(size)
        try:
            mesher.generate(2)
        except Exception as error:
            raise InputError(f"domain: Gmsh could not mesh it ({error}); {_ADVICE}") from error
        finally:
            mesher.removeSizeCallback()
        index = np.zeros(int(mesher.getMaxNodeTag()) + 1, np.int64)
        index[[mesher.getNodes(0, i + 1)[0][0] for i in used]] = used
        tags, inner, _ = mesher.getNodes(2, -1)
        index[tags] = len(z) + np.arange(len(tags))
        parts = [index[mesher.getElementsByType(_GMSH_TRIANGLE, s)[1]] for s in surfaces]
    z = np.r_[z, origin + scale * as_complex(inner.reshape(-1, 3))]
    triangles = np.concatenate(parts).reshape(-1, 3)
    a, b, c = z[triangles].T
    triangles = np.where(cross(b - a, c - a)[:, None] < 0, triangles[:, ::-1], triangles)
    return z, triangles, np.repeat([face.zone for face in faces], [len(p) // 3 for p in parts])
