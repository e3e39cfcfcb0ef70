"""The node solvers by themselves, on finite elements in 1D, against dense solves."""

from mpi4py import MPI

import numpy as np
import pytest
from regional_families import Body, fields, interval, nodes, thetas
from scipy.sparse import csr_array

import fracfem as ff
from fracfem._algebra.family import Operator, OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._algebra.right_hand_side import RightHandSides
from fracfem._nodes.choice import make_node_solver
from fracfem._nodes.interface import Request, Reuse
from fracfem._parallel import one_thread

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


def make_family(*matrices, **traits):
    """Of MASS, STIFFNESS and further matrices, which have the traits."""
    ghosts = np.setdiff1d(np.flatnonzero(MASS[OWN].any(axis=0)), OWN)

    def rows(matrix):
        return csr_array(matrix[OWN][:, np.r_[OWN, ghosts]])

    operators = (
        Operator("mass", rows(MASS), shifted=True),
        Operator("stiffness", rows(STIFFNESS), annihilates=True),
        *(Operator("other", rows(matrix), **traits) for matrix in matrices),
    )
    layout = Layout(COMM, len(OWN), ghosts, dimension=2)
    return OperatorFamily(layout, operators, operators[0].matrix, np.zeros(len(OWN), int), 10.0)


def make_solver(method, reaction):
    return make_node_solver(make_family(reaction * REACTION), method)


def expand(solver, theta, accuracy):
    """[node, load, unknown], and the warnings."""
    size, count = len(theta), len(LOADS)
    phi, no_lifts = np.ones((size, count), complex), np.full(count, -1)
    loads = RightHandSides(LOADS[:, OWN], np.arange(count), phi, count, no_lifts)
    importance = np.eye(size * count).reshape(-1, size, count)
    found = solver.solve(Request(theta, loads, importance, accuracy))
    return np.concatenate(COMM.allgather(found.coordinates @ found.basis), axis=2), found.warnings


def solve(solver, shifts, accuracy, scale=1.0):
    """With the stiffness matrix multiplied by `scale`."""
    found, warnings = expand(solver, np.array([[s, scale, 1] for s in shifts]), accuracy)
    assert not warnings
    return found


def error(found, shifts, reaction, scale=1.0):
    matrices = shifts[:, None, None] * MASS + scale * STIFFNESS + reaction * REACTION
    return relative_error(found, np.linalg.solve(matrices, LOADS.T).swapaxes(1, 2))


def relative_error(found, exact):
    """The largest, in L2."""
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


def test_too_few_vectors_fall_back_or_are_an_error():
    theta = np.array([[s, 1, 1] for s in SHIFTS])
    found, (warning,) = expand(make_solver(ff.Krylov(max_vectors=4), True), theta, 1e-8)
    assert "each contour node" in warning and error(found, SHIFTS, True) < 1e-8
    with pytest.raises(ff.SolverError, match="max_vectors"):
        expand(make_solver(ff.Krylov(max_vectors=4, multigrid=True), True), theta, 1e-8)


ADVECTION = assembled([[-1, 1], [-1, 1]], np.full(len(X) - 1, 2.0))


@pytest.mark.parametrize("method", [ff.Krylov(), ff.EachNode(), ff.EachNode(groups=1)])
@pytest.mark.parametrize(
    ("matrix", "traits", "coefficient"),
    [
        (REACTION, {"shifted": True}, 1e3 * SHIFTS),
        (REACTION, {"shifted": True}, SHIFTS**0.4),
        (ADVECTION, {"symmetric": False}, SHIFTS**0),
    ],
    ids=["capacity", "two memories", "advection"],
)
def test_other_families(method, matrix, traits, coefficient):
    theta = np.c_[SHIFTS, SHIFTS**0, coefficient]
    found, warnings = expand(make_node_solver(make_family(matrix, **traits), method), theta, 1e-8)
    exact = np.linalg.solve(np.tensordot(theta, [MASS, STIFFNESS, matrix], 1), LOADS.T)
    assert relative_error(found, exact.swapaxes(1, 2)) < 1e-8
    assert not warnings


SCALES = {
    "like": ((1, 1, 1), (1, 1)),
    "heavy outside": ((1e-12, 1e8, 1), (1, 1)),
    "heavy inside": ((1e8, 1e-12, 1e-6), (1e-3, 1e3)),
    "all tiny": ((1e-12, 1e-12, 1e-12), (1e-9, 1e-11)),
}
GEOMETRIC = np.r_[0, np.geomspace(1e-10, 1, 24)]


def check(body, solver, z, theta, accuracy, reuse=Reuse.IF_CHEAPER):
    """The accuracy, and a sealed body's mass."""
    found = solver.solve(body.request(z, theta, accuracy, reuse))
    x = fields(found)
    assert not found.warnings and body.error(x, body.exact(z, theta)) < accuracy
    if x.shape[1] == 1:
        masses = x[:, 0] @ np.transpose([A.sum(axis=0) for A in body.matrices[:3]])
        given = body.loads(z, theta).phi @ body.parts.sum(axis=1)
        assert (theta[:, :3] * masses).sum(axis=1) == pytest.approx(given, rel=1e-12, abs=0)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("scales", SCALES)
@pytest.mark.parametrize(("memories", "sealed"), [("one", 0), ("orders", 1), ("binding", 0)])
def test_regions_with_their_own_memories_and_scales(method, scales, memories, sealed):
    body, z = Body(interval(np.linspace(0, 1, 41), 2), sealed, dimension=2), nodes(1e-3, 1e4, 4)
    theta = thetas(z, memories, *SCALES[scales])
    check(body, make_node_solver(body.family, method), z, theta, 1e-8)


@pytest.mark.parametrize("memories", ["one", "orders"])
def test_a_fit_by_region_keeps_its_factorisations(memories):
    body, z = Body(interval(np.linspace(0, 1, 41), 2), False, dimension=2), nodes(0.1, 1e5, 10)
    solver = make_node_solver(body.family, ff.Krylov())
    check(body, solver, z, thetas(z, memories), 1e-8, Reuse.PREFER)
    count = solver.factorisations
    check(body, solver, z, thetas(z, memories, (3, 0.3, 1), (0.1, 10)), 1e-8, Reuse.PREFER)
    check(body, solver, z, thetas(z, memories, (3, 0.3, 1), (0.101, 10)), 1e-6, Reuse.ONLY)
    assert solver.factorisations == count <= len(z) / 2
    check(body, solver, z, thetas(z, memories, (1e4, 1, 1), (1e4, 1e-3)), 1e-8, Reuse.PREFER)


@pytest.mark.parametrize("scales", SCALES)
@pytest.mark.parametrize(("degree", "power", "sealed"), [(1, 0, 1), (2, 1, 0), (10, 2, 1)])
def test_a_geometric_1d_mesh_is_solved_to_rounding(scales, degree, power, sealed):
    body, z = Body(interval(GEOMETRIC, degree, power), sealed, dimension=1), nodes(1e-4, 1e6, 6)
    theta = thetas(z, "orders", *SCALES[scales])
    check(body, make_node_solver(body.family, ff.Krylov()), z, theta, 1e-12, Reuse.ONLY)


@pytest.mark.parametrize(
    "method", [ff.Krylov(), ff.Krylov(petsc_options={"pc_type": "lu"}), *METHODS[2:]]
)
def test_1d_with_all_unknowns_on_one_rank(method):
    body, z = Body(interval(GEOMETRIC, 4), True, 1, on_one_rank=True), nodes(1e-4, 1e6, 6)
    check(body, make_node_solver(body.family, method), z, thetas(z, "binding"), 1e-8)


def test_1d_cells_whose_matrices_have_no_common_modes():
    x, z = np.linspace(0, 1, 8), nodes(0.1, 1e4, 4)
    plain, radial = interval(x, 5), interval(x, 5, power=2)
    body = Body([plain[0] + plain[1], radial[0] + radial[1], *plain[2:]], False, dimension=1)
    check(body, make_node_solver(body.family, ff.Krylov()), z, thetas(z, "orders"), 1e-12)
