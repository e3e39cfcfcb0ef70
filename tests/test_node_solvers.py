"""The node solvers by themselves, on finite elements in 1D, against dense solves."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.sparse import csr_array

import fracfem as ff
from fracfem._parallel import one_thread
from fracfem._shifted.each_node import EachNodeSolver
from fracfem._shifted.krylov import KrylovSolver, NotConverged
from fracfem._shifted.pencil import Loads, Pencil

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
X = np.linspace(0, 1, 151) ** 2
OWN = np.array_split(np.arange(len(X)), COMM.size)[COMM.rank]
SHIFTS = np.outer(np.geomspace(0.1, 1e4, 6), np.exp([0j, 1j, 2j])).ravel()
METHODS = [ff.Krylov(), ff.Krylov(multigrid=True), ff.EachNode(), ff.EachNode(groups=1)]


def assembled(cell_matrix, weights):
    matrix = np.zeros((len(X), len(X)))
    for cell, weight in enumerate(weights):
        matrix[cell : cell + 2, cell : cell + 2] += weight * np.array(cell_matrix)
    return matrix


MASS = assembled([[2, 1], [1, 2]], np.diff(X) / 6)
STIFFNESS = assembled([[1, -1], [-1, 1]], 1 / np.diff(X))
REACTION = assembled([[2, 1], [1, 2]], np.diff(X) * (X[1:] > 0.5))
LOADS = np.array([MASS @ (X > 0.3), MASS @ np.cos(7 * X)])


@pytest.fixture(autouse=True)
def serial_blas():
    with one_thread():
        yield


def make_solver(method, reaction):
    ghosts = np.setdiff1d(np.flatnonzero(MASS[OWN].any(axis=0)), OWN)
    columns = np.r_[OWN, ghosts]
    pattern = csr_array(MASS[OWN][:, columns])

    def rows(matrix):
        values = matrix[OWN][:, columns][pattern.nonzero()]
        return csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    rest = rows(REACTION) if reaction else None
    pencil = Pencil(COMM, rows(MASS), rows(STIFFNESS), rest, ghosts, True, 10.0, 2)
    return (KrylovSolver if isinstance(method, ff.Krylov) else EachNodeSolver)(pencil, method)


def solve(solver, shifts, accuracy, scale=1.0):
    """[shift, load, unknown], with the stiffness matrix multiplied by `scale`."""
    importance = np.eye(len(shifts) * len(LOADS)).reshape(-1, len(shifts), len(LOADS))
    found = solver.solve(
        shifts / scale, Loads(LOADS[None][..., OWN]), importance, accuracy, 1 / scale
    )
    return np.concatenate(COMM.allgather(found.coordinates @ found.basis), axis=2)


def error(found, shifts, reaction, scale=1.0):
    """The largest relative L2 error."""
    matrices = shifts[:, None, None] * MASS + scale * STIFFNESS + reaction * REACTION
    exact = np.linalg.solve(matrices, LOADS.T).swapaxes(1, 2)
    squares = [np.einsum("nki,ij,nkj->nk", x.conj(), MASS, x).real for x in (found - exact, exact)]
    return np.sqrt(squares[0] / squares[1]).max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("reaction", [False, True])
@pytest.mark.parametrize("accuracy", [1e-3, 1e-8])
def test_each_solution_is_as_accurate_as_asked(method, reaction, accuracy):
    found = solve(make_solver(method, reaction), SHIFTS, accuracy)
    assert error(found, SHIFTS, reaction) < accuracy


@pytest.mark.parametrize("method", METHODS)
def test_one_solver_serves_other_shifts_and_coefficients(method):
    solver = make_solver(method, reaction=True)
    for shifts, scale in ((SHIFTS, 1.0), (3 * SHIFTS.conj(), 1.0), (SHIFTS, 0.05)):
        assert error(solve(solver, shifts, 1e-8, scale), shifts, True, scale) < 1e-8


def test_nearby_shifts_share_one_factorisation():
    shifts = 30 * np.exp(1j * np.linspace(0, 2, 9))
    shared, each = (make_solver(method, True) for method in (ff.Krylov(), ff.EachNode()))
    for solver in (shared, each):
        assert error(solve(solver, shifts, 1e-8), shifts, True) < 1e-8
    assert (shared.factorisations, each.factorisations) == (1, 9)


@pytest.mark.parametrize("method", METHODS)
def test_the_null_space_is_exact_at_tiny_shifts(method):
    shifts = np.array([1e-7j, 1e-3, 10j])
    found = solve(make_solver(method, reaction=False), shifts, 1e-6)
    totals = shifts[:, None] * (found @ MASS.sum(axis=0))
    assert totals == pytest.approx(np.tile(LOADS.sum(axis=1), (3, 1)), rel=1e-11)


def test_too_few_vectors_are_an_error():
    with pytest.raises(NotConverged):
        solve(make_solver(ff.Krylov(max_vectors=4), True), SHIFTS, 1e-8)
