"""Meshes of which each rank makes its own part."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from support import SEALED, ZERO, slow

import fracfem as ff
from fracfem._driver import meshing
from fracfem._geometry import generate, refine
from fracfem._geometry.cells import Cells
from fracfem._geometry.coarse import CoarseMesh
from fracfem._space.numbering import number

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
COATED = ff.disc(1, regions={"core": {"center": [0.1, 0], "radius": 0.5}})
CASES = {
    "corner": (ff.Problem(ff.sector(), alpha=0.5, initial="x", boundary=ZERO), 0.1, 1),
    "layers": (ff.Problem(ff.sector(), alpha=0.5, initial="x", boundary=ZERO), 0.1, 3),
    "regions": (ff.Problem(COATED, alpha=0.5, initial="x + 1", boundary=ZERO), 0.05, 2),
    "well": (
        ff.Problem(
            ff.rectangle([0, 0], [1, 1], symmetry="cylindrical"),
            alpha=0.5,
            form="caputo",
            point_sources=[{"at": [0, 0.4], "rate": 1}],
            boundary=ZERO,
        ),
        0.025,
        1,
    ),
    "box": (
        ff.Problem(ff.box([0, 0, 0], [1, 0.9, 0.55]), alpha=0.5, initial="x", boundary=ZERO),
        0.05,
        1,
    ),
}


@pytest.fixture(autouse=True)
def small_meshes_count_as_large(monkeypatch):
    monkeypatch.setattr(generate, "_MAX_GMSH_CELLS", 10)


@pytest.mark.one_rank
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("ranks", [3, slow(7), slow(40)])
def test_the_parts_make_up_the_whole_mesh(name, ranks):
    draft = meshing._make_draft(*CASES[name], "auto")
    assert not isinstance(draft, Cells)
    whole, parts = draft.whole(), [draft.part(rank, ranks) for rank in range(ranks)]
    cells = np.concatenate([part.original for part in parts])
    assert np.array_equal(np.sort(cells), np.arange(len(whole.vertices)))
    for part in parts:
        own = part.mesh
        assert np.array_equal(own.points[own.vertices], whole.points[whole.vertices[part.original]])
        assert np.array_equal(own.labels, whole.labels[part.original])
        assert np.array_equal(own.zones, whole.zones[part.original])
        if whole.curved is not None:
            assert own.curved == pytest.approx(whole.curved[part.original], abs=1e-15)
    names = np.concatenate([part.names[part.mesh.vertices] for part in parts])
    pairs = np.unique(np.c_[names.ravel(), whole.vertices[cells].ravel()], axis=0)
    assert len(pairs) == len(whole.points) == len(np.unique(names))


@pytest.mark.parametrize("name", ["box", "well", "regions", slow("layers"), "corner"])
def test_results_do_not_depend_on_the_ranks(name, monkeypatch):
    problem, h, degree = CASES[name]
    options = {"h": h, "degree": degree, "probes": [[0.3, 0.2, 0.1][: 3 if name == "box" else 2]]}
    spread = ff.solve(problem, [0.1], **options)
    draft = meshing._make_draft
    monkeypatch.setattr(meshing, "_make_draft", lambda *given: draft(*given).whole())
    alone = ff.solve(problem, [0.1], comm=MPI.COMM_SELF, **options)
    assert spread.dofs == alone.dofs
    for key in ("total", "probes"):
        assert getattr(spread, key) == pytest.approx(getattr(alone, key), rel=1e-8)
    assert spread.flux["default"] == pytest.approx(alone.flux["default"], rel=1e-7)


def test_no_rank_refines_much_more_than_its_share(monkeypatch):
    sizes, quarter = [], refine.quarter
    monkeypatch.setattr(refine, "quarter", lambda m: sizes.append(len(m.zones)) or quarter(m))
    grid = meshing.make_grid(ff.Problem(ff.lshape(), alpha=1, boundary=ZERO), COMM, 0.01, 1, 1)
    assert grid.count <= 4 * max(sizes) < 1.5 * grid.total_count / COMM.size


def test_after_a_flipped_edge_the_mesh_is_made_whole(monkeypatch):
    straight = CoarseMesh.straight

    def flipped_on_the_last_rank(coarse):
        mesh = straight(coarse)
        return replace(mesh, family=1) if COMM.rank == COMM.size - 1 else mesh

    monkeypatch.setattr(CoarseMesh, "straight", flipped_on_the_last_rank)
    problem = ff.Problem(ff.lshape(), alpha=1, initial=2, boundary=SEALED)
    assert ff.solve(problem, [1], h=0.03, grading=1).total == pytest.approx(6, rel=1e-9)


def test_shared_names_get_one_number_and_the_first_rank_as_owner():
    names = np.random.default_rng(COMM.rank).permutation(5000)[: 3000 * (COMM.rank != 2)] * 7
    found = number(COMM, names)
    everyones = np.concatenate(COMM.allgather(np.c_[names, found.numbers, found.owners]))
    distinct = np.unique(everyones, axis=0)
    assert np.array_equal(np.sort(distinct[:, 1]), np.arange(len(np.unique(everyones[:, 0]))))
    earlier = np.concatenate([[], *COMM.allgather(names)[: COMM.rank]])
    assert np.array_equal(found.owned, ~np.isin(names, earlier))
