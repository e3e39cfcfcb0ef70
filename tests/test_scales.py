"""Large Robin numbers, contrasts, backgrounds and sealed pieces, against closed forms."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import sweep
import ufl
from slabs import Slab
from support import SEALED, SOLVERS, ZERO, strip

import fracfem as ff
from fracfem._space.jit import compiled

pytestmark = pytest.mark.parallel
EACH_SOLVER = pytest.mark.parametrize("solver", SOLVERS, ids=["krylov", "each node"])


def solve(slab, cells=12, **options):
    return ff.solve(slab.problem(cells), slab.times, probes=slab.points, degree=4, **options)


def error(slab, **options):
    solution = solve(slab, **options)
    assert not solution.warnings
    return max(slab.errors(solution).values())


@pytest.mark.parametrize(
    ("biot", "solver"),
    [*((b, ff.Krylov()) for b in (1e-9, 1e3, 1e6, 1e12, 1e20, 1e60)), (1e12, ff.EachNode())],
)
def test_any_biot_number(biot, solver):
    wall = {"transfer": biot * 1e-13, "ambient": 1}
    slab = Slab((0, 0.01), (1e-15,), wall, {"flux": 0}, (4e9, 1e11), (0, 0.005, 0.01))
    assert error(slab, solver=solver) < 2e-7


def test_a_loose_accuracy_holds_at_a_large_biot_number():
    slab = Slab((0, 1), (1,), {"transfer": 1e6, "ambient": 1}, {"flux": 0}, (0.01, 1), (0, 0.5, 1))
    assert error(slab, accuracy=1e-4) < 1e-4


def test_stiff_robin_sides_meet_each_other_and_dirichlet_sides():
    u = "1 + x^2 - y^2"  # which linear elements do not have, so k (g - u) is huge
    boundary = {"left": ff.Dirichlet(u), "top": ff.Robin(1e12, u), "default": ff.Robin(1e15, u)}
    square = ff.rectangle([0, 0], [1, 1])
    flux = ff.solve(ff.Problem(square, alpha=1, boundary=boundary), [20], h=0.04).flux
    assert np.ravel(list(flux.values())) == pytest.approx([0, -2, 2], abs=5e-3)
    assert abs(sum(flux.values())) < 1e-8


@EACH_SOLVER
@pytest.mark.parametrize("contrast", [1e5, 1e10, 1e13])
@pytest.mark.real_scalars
def test_a_fast_core_and_a_slow_liner(contrast, solver):
    edges, times, probes = (0, 0.4, 0.6, 1), (0.01 * contrast, 0.1 * contrast), (0, 0.2, 0.5, 1)
    slow = 1 / contrast
    core = Slab(edges, (slow, 1, slow), {"value": 0}, {"value": 0}, times, probes, initial=1)
    liner = Slab(edges, (1, slow, 1), {"value": 1}, {"transfer": 1, "ambient": 0}, times, probes)
    assert error(core, solver=solver) < 3e-8 and error(liner, solver=solver) < 3e-8


def test_a_contrast_beyond_floating_point_warns():
    slab = Slab((0, 0.4, 0.6, 1), (1, 1e-24, 1), {"value": 1}, {"value": 0}, (1e23,), (0.5,))
    with pytest.warns(ff.AccuracyWarning, match="rounding"):
        solve(slab)


@EACH_SOLVER
def test_each_sealed_piece_keeps_its_own_mass(solver):
    square = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]])
    x = np.concatenate([square + [2 * i, 0] for i in range(3)])
    cells = np.concatenate(
        [np.array([[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]]) + 5 * i for i in range(3)]
    )
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells[own], element, x[own])
    end = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > 4.9)
    domain = ff.tagged_mesh(mesh, dolfinx.mesh.meshtags(mesh, 1, end, 1))
    problem = ff.Problem(domain, alpha=1, initial="x", boundary={"1": ff.Dirichlet(7), **SEALED})
    options = {"degree": 3, "solver": solver, "probes": [[0.2, 0.5], [2.2, 0.5], [4.2, 0.5]]}
    solution = ff.solve(problem, [1e3, 1e15], **options)
    assert solution.probes == pytest.approx(np.tile([0.5, 2.5, 7], (2, 1)), abs=1e-8)
    start = ff.solve(problem, [0], projection="ritz", **options)
    assert start.probes[0, :2] == pytest.approx([0.2, 2.2], abs=1e-10)


@pytest.mark.parametrize(
    "data",
    [
        lambda c: {"initial": c, "boundary": {"left": ff.Dirichlet(c - 0.01), **SEALED}},
        lambda c: {"initial": f"{c} + x/100", "boundary": {"left": ff.Robin(3, c), **SEALED}},
        lambda c: {"initial": c, "boundary": {"left": ff.Neumann(0.01), **SEALED}},
        lambda c: {"initial": c, "boundary": {"default": ff.Dirichlet(f"{c} + sin(t + y)/100")}},
        lambda c: {
            "initial": c,
            "tables": {"head": ([0, 0.5, 2], [c, c + 0.01, c])},
            "boundary": {"left": ff.Dirichlet("head(t)"), **SEALED},
        },
        lambda c: {"initial": c, "reaction": 2, "source": 2 * c + 0.01, "boundary": SEALED},
    ],
    ids=["step", "robin", "flux", "moving", "table", "leaky"],
)
def test_a_background_does_not_change_the_accuracy(data):
    """Relative to a background of 1e5, an accuracy of 1e-4 would leave nothing of 0.01."""

    def run(c, accuracy):
        problem = strip(alpha=0.7, form="caputo", **data(c))
        u = ff.solve(problem, [0, 0.01, 1], h=0.1, degree=2, accuracy=accuracy, probes=[[0.1, 0]])
        return np.c_[u.probes - c, u.total * 10 - c, np.transpose(list(u.flux.values()))]

    assert run(1e5, 1e-4) == pytest.approx(run(0, 1e-9), abs=2e-6)


def test_a_background_decays_in_the_riemann_liouville_form():
    slab = Slab(
        (0, 1), (1,), {"value": 300}, {"flux": 0}, (0.1, 1), (0, 1), 0.6, 300, reaction=1e-4
    )
    problem = replace(slab.problem(12), form="riemann-liouville")
    solution = ff.solve(problem, slab.times, probes=slab.points, degree=4)
    assert max(slab.errors(solution).values()) < 1e-7


def test_a_decay_to_zero_keeps_its_relative_accuracy():
    slab = Slab((0, 1), (1,), {"value": 0}, {"value": 0}, (1e16,), (0.5,), alpha=0.5, initial=1)
    assert solve(slab).probes.item() == pytest.approx(
        1 / 8 / np.sqrt(np.pi * 1e16), rel=1e-7, abs=0
    )


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_data_whose_squares_are_out_of_range_are_refused(size):
    with pytest.raises(ff.InputError, match="initial.*units"):
        ff.solve(strip(alpha=1, initial=size), [1], h=0.1)


def test_an_accuracy_that_is_missed_warns_only_whoever_asked_for_it():
    problem = ff.Problem(ff.lshape(), alpha=0.5, initial="r < 0.7", boundary=ZERO)
    assert not ff.solve(problem, [1], h=0.2, degree=2).warnings
    with pytest.warns(ff.AccuracyWarning, match="accuracy: was not reached.*initial"):
        ff.solve(problem, [1], h=0.2, degree=2, accuracy=1e-10)
    slab = Slab(
        (0, 0.4, 0.6, 1), (1e-12, 1, 1e-12), {"value": 0}, {"value": 0}, (1e10,), (), initial=1
    )
    with pytest.warns(ff.AccuracyWarning, match="accuracy: was not reached, as rounding"):
        solve(slab, accuracy=1e-13)


def test_small_basis_values_are_not_rounded_away():
    """FFCx's own tolerances leave 1e-9 or more here."""
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1)
    x = ufl.SpatialCoordinate(mesh)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)), dtype=float)
    u.interpolate(lambda x: x[0] ** 2 + 1)
    near_vertex = np.array([[1e-7, 0, 0]])
    difference = compiled(
        mesh.comm,
        dolfinx.fem.Expression,
        u - x[0] ** 2 - 1,
        near_vertex,
        comm=mesh.comm,
        dtype=float,
    )
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    assert np.abs(difference.eval(mesh, cells)).max(initial=0) < 1e-13


@pytest.mark.parametrize("seed", range(2, 22))
@pytest.mark.one_rank
def test_the_sweep(seed):
    """benchmarks/sweep.py runs over a thousand."""
    grade, warned, details = sweep.judge(sweep.trial(seed))
    assert grade == "fair" or warned == (grade == "wrong"), details


@pytest.mark.parametrize("seed", [11, 13, 15, 16, 17, 288])
@pytest.mark.one_rank
def test_the_sweep_of_bodies_in_1d(seed):
    grade, warned, details = sweep.judge(sweep.body_trial(seed))
    assert (grade, warned) == ("right", False), details
