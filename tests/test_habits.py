"""Pickles, copies, threads and notebooks."""

import base64
import copy
import io
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import dolfinx
import nbclient
import nbformat
import numpy as np
import pytest
from PIL import Image
from support import SEALED, strip

import fracfem as ff


def rich_problem():
    return strip(
        terms=[{"weight": "w", "alpha": 0.5}],
        parameters={"w": 2},
        tables={"q": ([0, 5], np.array([1.0, 2.0]))},
        diffusivity={"default": [[1, 0], [0, 2]]},
        boundary={"left": ff.Robin(1, "q(t)"), "default": {"flux": 0}},
    )


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("twin", [pickled, copy.deepcopy])
def test_problems_solutions_and_fits_have_working_twins(twin, folder):
    options = {"probes": [[0.3, 0.05]], "h": 0.1, "degree": 2}
    solution = ff.solve(rich_problem(), [0, 1, 2], **options)
    assert ff.solve(twin(rich_problem()), [0, 1, 2], **options).as_dict() == solution.as_dict()
    other = twin(twin(solution))
    assert other.as_dict() == solution.as_dict()
    assert other.total is not solution.total
    assert other.error("w * q(t) * x") == pytest.approx(solution.error("w * q(t) * x"), rel=1e-9)
    fit = ff.fit(rich_problem(), {"t": [1, 2], "total": solution.total[1:]}, "w", **options)
    assert twin(fit).as_dict() == fit.as_dict()
    twin(fit).solution.save(folder, frames=0)
    assert ff.load(folder).total == pytest.approx(fit.solution.total)


def test_more_solutions_unpickle_than_mpi_has_communicators():
    data = pickle.dumps(ff.solve(strip(alpha=1, initial=2, boundary=SEALED), [1], h=1))
    solutions = [pickle.loads(data) for _ in range(2500)]
    assert solutions[-1].function().x.array == pytest.approx(2)


@pytest.mark.parallel
def test_what_cannot_be_pickled_says_why_and_still_copies():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    problem = copy.deepcopy(ff.Problem(mesh, alpha=1, initial=2, boundary=SEALED))
    with pytest.raises(pickle.PicklingError, match="DOLFINx mesh"):
        pickle.dumps(problem)
    solution = copy.deepcopy(ff.solve(problem, [1]))
    assert solution.error(1) == pytest.approx(1)
    if mesh.comm.size > 1:
        with pytest.raises(pickle.PicklingError, match="several ranks"):
            pickle.dumps(solution)


def test_threads_get_their_own_answers():
    def decay(alpha):
        solution = ff.solve(strip(alpha=alpha, initial="sin(pi*x)"), [1], h=0.1, degree=3)
        return solution.error(f"mittag_leffler({alpha}, -pi^2) * sin(pi*x)")[0]

    with ThreadPoolExecutor(3) as pool:
        assert max(pool.map(decay, np.linspace(0.3, 0.9, 6))) < 1e-6


@pytest.mark.slow
def test_a_real_kernel_shows_summaries_and_pictures(folder):
    sources = [
        "import fracfem as ff\n"
        "shape = ff.polygon([[0, 0], [1, 0], [0, 1]], ['<b>', 'wall', 'wall'])\n"
        "boundary = {'<b>': ff.Neumann('q'), 'wall': ff.Neumann(0)}\n"
        "problem = ff.Problem(shape, alpha=1, parameters={'q': 1}, boundary=boundary)\n"
        "(solution := ff.solve(problem, range(1, 101), h=0.3, degree=2))",
        "(fit := ff.fit(problem, {'t': [1, 2, 3], 'total': [2.1, 3.9, 6]}, 'q', h=0.3))",
        "solution.plot(); solution.animate(frames=2); solution.plot_history(); fit.plot()",
    ]
    book = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
    client = nbclient.NotebookClient(book, timeout=120, resources={"metadata": {"path": folder}})
    client.create_kernel_manager().kernel_spec.argv[0] = sys.executable
    client.execute()
    solution, fit, pictures = ([o.data for o in cell.outputs if "data" in o] for cell in book.cells)
    assert "flux:&lt;b&gt;" in solution[0]["text/html"]
    assert len(solution[0]["text/plain"].splitlines()) < 15
    assert "<td>q</td><td>1.99286</td>" in fit[0]["text/html"]  # 27.9 / 14, by hand
    assert len(pictures) == 4
    for shown in pictures:
        image = base64.b64decode(shown.get("image/png") or shown["image/gif"])
        assert len(Image.open(io.BytesIO(image)).convert("RGB").getcolors(10**6)) > 50
    assert not list(folder.iterdir())
