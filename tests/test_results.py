"""Saved results, exports and pictures."""

import csv
import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from matplotlib import colormaps
from PIL import Image
from support import ROOT, SEALED, ZERO

import fracfem as ff
from fracfem._files import results

pytestmark = pytest.mark.parallel
U = "t * (x^2 - y^2 + x)"


def harmonic(domain, times=(2, 0, 1), **options):
    problem = ff.Problem(
        domain, alpha=1, source="x^2 - y^2 + x", boundary={"default": ff.Dirichlet(U)}
    )
    return ff.solve(problem, times, **{"h": 0.5, "degree": 3} | options)


@pytest.mark.parametrize("domain", [ff.sector(360), ff.box([0, 0, 0], [1, 1, 1])])
def test_a_saved_result_opens_whole_on_other_ranks(folder, domain):
    solution = harmonic(domain, np.linspace(0, 1, 300), exact="t * x", h=0.7)
    solution.save(folder, frames=2)
    for comm in (None, MPI.COMM_SELF):
        again = ff.load(folder, comm=comm)
        assert again.as_dict() == solution.as_dict()
        assert again.error("t * x")[::50] == pytest.approx(solution.error_l2[::50], rel=1e-6)


@pytest.mark.parametrize(("domain", "size"), [(ff.lshape(), 3), (ff.box([0, 0, 0], [1, 2, 1]), 2)])
def test_paraview_files_hold_the_whole_domain_at_each_time(folder, domain, size):
    harmonic(domain).save(folder)
    reader = pyvista.get_reader(folder / "solution.pvd")
    assert reader.time_values == [0, 1, 2]
    for t in reader.time_values:
        reader.set_active_time_value(t)
        grid = reader.read()[0]
        x, y, _ = grid.points.T
        assert np.asarray(grid["u"]) == pytest.approx(t * (x**2 - y**2 + x), abs=1e-8)
    assert grid.area + grid.volume == pytest.approx(size)


def test_names_stay_text_in_csv_json_and_charts(folder):
    name = '=1+1;"<é>",$\\frac$'
    domain = ff.polygon([[0, 0], [1, 0], [0, 1]], [name, "b", "b"])
    solution = ff.solve(
        ff.Problem(domain, alpha=1, boundary={name: ff.Neumann(2), **SEALED}), [1, 3], h=1
    )
    solution.save(folder)
    solution.plot_history(folder / "history.png")
    header, *rows = csv.reader((folder / "results.csv").read_text(encoding="utf-8").splitlines())
    assert header == ["t", "total", f"flux:{name}", "flux:default"]
    assert np.array(rows, float) == pytest.approx(np.array([[1, 2, 2, 0], [3, 6, 2, 0]]))
    assert json.loads((folder / "results.json").read_text())["flux"][name] == pytest.approx([2, 2])


def test_saving_again_replaces_only_fracfems_files(folder):
    solution = harmonic(ff.lshape())
    (folder / "notes.txt").write_text("mine")
    solution.save(folder)
    replace(solution, dofs=1).save(folder, frames=1)
    assert ff.load(folder).dofs == 1
    assert len(list(folder.rglob("*.vtu"))) == 1
    assert (folder / "notes.txt").read_text() == "mine"


def test_pictures_show_the_whole_domain(folder):
    solution = ff.solve(
        ff.Problem(ff.lshape(), alpha=0.5, initial=1, boundary=ZERO), [1e-4, 0.01, 1], h=0.2
    )
    solution.plot(0.01, folder / "u.png")
    solution.animate(folder / "u.gif")
    pixels = np.asarray(Image.open(folder / "u.png").convert("RGB"), int)[:, :740]
    rows, columns = np.nonzero(np.ptp(pixels, axis=2) > 30)
    assert len(rows) / (np.ptp(rows) * np.ptp(columns)) == pytest.approx(0.75, abs=0.02)
    scale = 255 * colormaps["viridis"](np.arange(256))[:, :3]
    off_scale = np.abs(pixels[rows, columns][::50, None] - scale).max(axis=2).min(axis=1)
    assert np.median(off_scale) < 3
    assert Image.open(folder / "u.gif").n_frames == 3
    with pytest.raises(ff.InputError, match="nearest time is 1"):
        solution.function(0.9)


def test_a_result_of_format_1_still_opens():
    solution = ff.load(ROOT / "tests/format1")
    assert solution.times.tolist() == [1, 0, 0.01]
    assert solution.total[0] == pytest.approx(0.2596, abs=1e-3)
    assert list(solution.flux) == ["end", "default"]
    exact = ff.read_problem(ROOT / "tests/format1/problem.toml")[1]["exact"]
    assert solution.error(exact) == pytest.approx(solution.error_l2, rel=1e-2)


def test_damaged_missing_and_newer_results_are_refused(folder, monkeypatch):
    with pytest.raises(ff.InputError, match="no saved result"):
        ff.load(folder)
    with monkeypatch.context() as patch:
        patch.setattr(results, "FORMAT_VERSION", 3)
        harmonic(ff.lshape()).save(folder, frames=0)
    with pytest.raises(ff.InputError, match="newer"):
        ff.load(folder)
    if MPI.COMM_WORLD.rank == 0:
        (folder / "result.npz").write_bytes((folder / "result.npz").read_bytes()[:-99])
    with pytest.raises(ff.InputError, match="damaged"):
        ff.load(folder)
