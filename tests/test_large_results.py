"""Results that all ranks save and load at once."""

import zipfile
import zlib
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import pyvista
from support import ZERO

import fracfem as ff
from fracfem._files import archive, results
from fracfem._parallel import on_root
from fracfem._space.grid import Grid

pytestmark = pytest.mark.parallel
COMM, SHAPE = MPI.COMM_WORLD, "x + 2 * y^2"
DOMAINS = {
    "interval": (lambda: ff.interval(0, 1), {"h": 0.1}),
    "box": (lambda: ff.box([0, 0, 0], [1, 1, 1]), {"h": 0.3, "degree": 3}),
    "curved": (ff.sector, {"h": 0.3, "degree": 3}),
    "own mesh": (lambda: dolfinx.mesh.create_unit_square(COMM, 5, 4), {"degree": 3}),
}


@pytest.fixture(autouse=True)
def any_result_is_large(monkeypatch):
    monkeypatch.setattr(results, "_CELLS_OF_ONE_RANK", 0)
    monkeypatch.setattr(results, "_BYTES_OF_ONE_RANK", 0)


def solve(name="curved"):
    domain, options = DOMAINS[name]
    problem = ff.Problem(domain(), alpha=0.5, initial=SHAPE, boundary=ZERO)
    return ff.solve(problem, [0, 0.1, 1], **options)


def assert_same(loaded, solution):
    assert loaded.as_dict() == solution.as_dict()
    assert loaded.error(SHAPE) == pytest.approx(solution.error(SHAPE), rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("name", DOMAINS)
def test_a_round_trip_gathers_nothing(name, folder, monkeypatch):
    solution = solve(name)
    monkeypatch.delattr(Grid, "gathered")
    monkeypatch.delattr(results, "scatter")
    solution.save(folder)
    assert_same(ff.load(folder), solution)
    assert_same(ff.load(folder, comm=MPI.COMM_SELF), solution)


def test_numpy_and_the_reader_of_small_results_open_it(folder, monkeypatch):
    (solution := solve()).save(folder)
    with zipfile.ZipFile(folder / "result.npz") as saved:
        assert saved.testzip() is None
    monkeypatch.setattr(results, "_BYTES_OF_ONE_RANK", np.inf)
    assert_same(ff.load(folder), solution)


@pytest.mark.parametrize("version", ["format1", "format2"])
def test_earlier_releases_results_open_on_all_ranks(version, monkeypatch):
    together = ff.load(Path(__file__).parent / version)
    monkeypatch.setattr(results, "_BYTES_OF_ONE_RANK", np.inf)
    assert_same(together, ff.load(Path(__file__).parent / version))


def test_the_ranks_frames_make_one_series_which_the_next_replaces(folder):
    solution = solve("own mesh")
    for _ in range(2):
        solution.save(folder)
    assert len(list(folder.glob("frames-*"))) == 1
    series = pyvista.get_reader(folder / "solution.pvd")
    (frame,) = series.read()
    assert series.time_values == [0, 0.1, 1] and frame.area == pytest.approx(1)
    assert frame["u"] == pytest.approx(frame.points[:, 0] + 2 * frame.points[:, 1] ** 2, abs=1e-9)


@pytest.mark.parametrize("place", [0.001, 0.5, 0.8])
def test_damage_is_found_by_whichever_rank_reads_it(place, folder):
    solve().save(folder)

    def damage():
        content = bytearray((folder / "result.npz").read_bytes())
        content[int(place * len(content))] ^= 1
        (folder / "result.npz").write_bytes(content)

    on_root(COMM, damage)
    with pytest.raises(ff.InputError, match="is damaged"):
        ff.load(folder)


def test_a_failure_on_one_rank_keeps_the_earlier_result(folder, monkeypatch):
    (solution := solve()).save(folder)

    def full(*_):
        raise OSError("no space")

    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(archive, "_write_at", full)
    with pytest.raises(ff.InputError, match="no space"):
        solve("interval").save(folder)
    assert_same(ff.load(folder), solution)


def test_a_colon_in_the_path_and_a_compressed_archive_go_through_rank_0(folder):
    (solution := solve()).save(folder / "at 12:30")
    with np.load(folder / "at 12:30/result.npz") as arrays:
        on_root(COMM, lambda: np.savez_compressed(folder / "result.npz", **arrays))
    assert_same(ff.load(folder), solution)


@pytest.mark.one_rank
def test_checksums_join():
    data = np.random.default_rng(0).bytes(100_000)
    parts = [data[:0], data[:1], data[1:777], data[777:777], data[777:]]
    assert archive._joined((zlib.crc32(part), len(part)) for part in parts) == zlib.crc32(data)
