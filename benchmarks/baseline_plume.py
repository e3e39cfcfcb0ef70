"""The plume's baselines. Each assembles its matrices once, and gives the total and the probes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import plume_job as job
import plume_tuning as tuning
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse, special
from scipy.sparse import linalg

COMM = MPI.COMM_WORLD
SLOT, OUTLET = 1, 2  # tags of facets
MUMPS_ORDERINGS = {"AMF": 2, "Scotch": 3, "PORD": 4, "METIS": 5}
SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
BLOCK = 16  # steps between updates of the older history, which balances the two parts of the sum
# A history's weights are fitted to about 1e-8, by so many exponentials for each factor of e.
RATES_PER_E = 2.7
# Added to the inflow, so that the clean water ahead of the front holds no slow subnormal numbers.
TRACE = 1e-100


@dataclass
class Setting:
    """A finished mesh with its forms compiled."""

    space: Any
    mass: Any
    transport: Any
    inflow: Any

    @classmethod
    def on(cls, domain: Any) -> "Setting":
        def in_slot(x: np.ndarray) -> np.ndarray:
            return np.isclose(x[0], 0) & (np.abs(x[1] - job.WIDTH / 2) < job.SLOT / 2 + 1e-9)

        slot = mesh.locate_entities_boundary(domain, 1, in_slot)
        outlet = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], job.LENGTH))
        facets, tags = np.r_[slot, outlet], np.repeat([SLOT, OUTLET], [len(slot), len(outlet)])
        order = np.argsort(facets)
        marked = mesh.meshtags(domain, 1, facets[order], tags[order].astype(np.int32))
        V, ds = fem.functionspace(domain, ("Lagrange", 1)), ufl.ds(domain, subdomain_data=marked)
        u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        flux = job.K * ufl.grad(u) - ufl.as_vector([job.SPEED, 0]) * u
        transport = ufl.inner(flux, ufl.grad(w)) * ufl.dx + job.SPEED * ufl.inner(u, w) * ds(OUTLET)
        forms = ufl.inner(u, w) * ufl.dx, transport, ufl.inner(job.SPEED, w) * ds(SLOT)
        return cls(V, *map(fem.form, forms))

    def assembled(self) -> tuple[Any, Any, Any]:
        """M and S, which have one pattern, and the inflow."""
        M = petsc.assemble_matrix(self.mass)
        M.assemble()
        S = petsc.assemble_matrix(M.duplicate(), self.transport)
        S.assemble()
        b = petsc.assemble_vector(self.inflow)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return M, S, b

    def observer(self, M: Any) -> Callable[[np.ndarray], np.ndarray]:
        """From a vector's owned entries to this rank's share of the outputs."""
        areas, geometry = M.getRowSum().array.real.copy(), self.space.mesh.geometry
        cells, x = geometry.dofmaps[0], geometry.x[:, :2]
        origins = x[cells[:, 0]]
        reach = 10 * np.sqrt(areas.max())  # more than the width of any cell
        comm, probes = self.space.mesh.comm, np.zeros((len(job.PROBES), len(x)))
        numbers = self.space.dofmap.index_map.local_to_global(np.arange(len(x), dtype=np.int32))
        first, last = M.getOwnershipRange()
        for point, row in zip(job.PROBES, probes):
            found = []
            for cell in np.flatnonzero((np.abs(origins - point) < reach).all(axis=1)):
                weights = np.linalg.solve(np.c_[x[cells[cell]], np.ones(3)].T, [*point, 1])
                found.append((weights.min(), numbers[self.space.dofmap.list[cell]], weights))
            best = [max(found, key=lambda entry: entry[0])] if found else []
            _, dofs, weights = max(comm.allreduce(best), key=lambda entry: entry[0])
            owned = (first <= dofs) & (dofs < last)
            row[dofs[owned] - first] = weights[owned]
        rows = sparse.csr_array(probes[:, : last - first])
        return lambda u: np.r_[areas @ u, rows @ u]


def mumps(A: Any, ordering: str) -> Any:
    """LU that keeps its analysis when the entries of A change."""
    options = {
        "ksp_type": "preonly",
        "ksp_error_if_not_converged": True,
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": MUMPS_ORDERINGS[ordering],
        # No pivots, matching or scaling, which these matrices do not need.
        "mat_mumps_cntl_1": 0.0,
        "mat_mumps_icntl_6": 0,
        "mat_mumps_icntl_8": 0,
    }
    for name, value in options.items():
        PETSc.Options("plume_")[name] = value
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix("plume_")
    ksp.setFromOptions()
    ksp.setOperators(A)
    return ksp


def each_node(setting: Setting, asked: dict[str, Any], tick: Callable[[], None]) -> np.ndarray:
    """An LU solve at each node. If each rank has the whole mesh, the nodes are dealt out."""
    M, S, b = setting.assembled()
    observe, A, u = setting.observer(M), S.duplicate(), M.createVecRight()
    ksp, windows = mumps(A, asked["ordering"]), [tuning.Window(*w) for w in asked["windows"]]
    contours = [tuning.contour(window.shape, window.count) for window in windows]
    z = np.concatenate([nodes for nodes, _ in contours])
    mine = range(len(z))[COMM.rank :: COMM.size] if M.comm.size == 1 else range(len(z))
    responses = np.zeros((len(z), 1 + len(job.PROBES)), complex)
    for i in mine[: asked.get("stop")]:
        S.copy(A, SAME)
        A.axpy(z[i] ** asked["alpha"], M, SAME)
        ksp.solve(b, u)
        responses[i] = observe(u.array_r)
        tick()
    ksp.destroy()
    parts = np.split(COMM.allreduce(responses), np.cumsum([window.count for window in windows]))
    results = np.empty((len(job.TIMES), responses.shape[1]))
    for (first, last, *_), contour, part in zip(windows, contours, parts):
        results[first:last] = tuning.inverse(job.TIMES[first:last], *contour, part)
    return results


@cache  # it does not depend on the mesh, and takes a fraction of a second
def exponentials(alpha: float, count: int) -> tuple[float, np.ndarray, np.ndarray]:
    """BDF2's weights g on the increments of u: g[0], and g[j] = sum of sizes * ratios^(j - 1)."""
    j = np.arange(count + 1)
    short = special.binom(alpha, j[:40]) * (-1 / 3) ** j[:40]  # the rest are below rounding
    long = np.cumprod(np.r_[1, (j[1:] - alpha) / j[1:]])
    g = 1.5**alpha * np.convolve(long, short)[: count + 1]
    slowest, fastest = 0.1 / count, 4.0
    rates = np.geomspace(slowest, fastest, int(RATES_PER_E * np.log(fastest / slowest)))
    ratios = np.r_[1, np.exp(-rates), 0]
    basis = ratios ** j[:-1, None] / g[1:, None]
    norms = np.linalg.norm(basis, axis=0)
    return g[0], np.linalg.lstsq(basis / norms, np.ones(count))[0] / norms, ratios


class History:
    """The sum of g[j] times the increment j steps ago, for j > 0.

    The latest increments are summed directly. Once in a block, one matrix product moves them into
    the exponentials' states and gives what those add at each step of the next block.
    """

    def __init__(self, alpha: float, count: int, size: int) -> None:
        self.first, sizes, ratios = exponentials(alpha, count)
        powers = ratios ** np.arange(BLOCK)[:, None]
        self.ahead = powers * sizes
        self.recent = self.ahead.sum(axis=1)[::-1].copy()
        self.advance = np.c_[np.diag(ratios**BLOCK), powers[::-1].T]
        self.kept, self.spare = np.zeros((2, len(ratios) + BLOCK, size))
        self.older, self.states, self.filled = np.zeros((BLOCK, size)), len(ratios), 0

    def after(self, increment: np.ndarray) -> np.ndarray:
        self.kept[self.states + self.filled] = increment
        self.filled = (self.filled + 1) % BLOCK
        if not self.filled:
            np.matmul(self.advance, self.kept, out=self.spare[: self.states])
            self.kept, self.spare = self.spare, self.kept
            return np.matmul(self.ahead, self.kept[: self.states], out=self.older)[0]
        latest = self.kept[self.states : self.states + self.filled]
        return self.older[self.filled] + self.recent[-self.filled :] @ latest


class NoHistory:
    """At alpha = 1 only the last increment counts."""

    first = 1.5

    def after(self, increment: np.ndarray) -> np.ndarray:
        return -0.5 * increment


type Step = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from w and f to A^-1 (M w + f)


def real_part(A: Any) -> Any:
    starts, columns, values = A.getValuesCSR()
    return sparse.csr_array((values.real.copy(), columns, starts))


def superlu_step(A: Any, M: Any, ordering: str) -> Step:
    """SciPy's LU, which is real but serial. It solves faster with the transposed factors."""
    matrix, mass = real_part(A), real_part(M)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True, "Equil": False}}
    if ordering == "minimum degree":
        factors = linalg.splu(matrix.T, "MMD_AT_PLUS_A", **options)
        return lambda w, f: factors.solve(mass @ w + f, "T")
    order = A.getOrdering("metisnd")[0].array
    factors, back = linalg.splu(matrix[order][:, order].T, "NATURAL", **options), np.argsort(order)
    return lambda w, f: factors.solve((mass @ w + f)[order], "T")[back]


def mumps_step(A: Any, M: Any, ordering: str) -> Step:
    """MUMPS, which is complex in this PETSc but can use both ranks."""
    ksp, (u, b) = mumps(A, ordering), A.createVecs()

    def step(w: np.ndarray, f: np.ndarray) -> np.ndarray:
        u.array[:] = w
        M.mult(u, b)
        b.array[:] += f
        ksp.solve(b, u)
        return u.array_r.real.copy()

    return step


def stepping(setting: Setting, asked: dict[str, Any], tick: Callable[[], None]) -> np.ndarray:
    """BDF2 convolution quadrature on one factorisation.

    Half as much inflow again in the first step is the correction that keeps the second order.
    """
    (M, A, b), alpha, count = setting.assembled(), asked["alpha"], asked["steps"]
    observe, inflow = setting.observer(M), b.array_r.real + TRACE
    history = NoHistory() if alpha == 1 else History(alpha, count, len(inflow))
    M.scale((count / job.TIMES[-1]) ** alpha)
    A.axpy(history.first, M, SAME)
    step = {"SuperLU": superlu_step, "MUMPS": mumps_step}[asked["package"]](A, M, asked["ordering"])
    u, past = np.zeros((2, len(inflow)))
    results, stride = np.zeros((len(job.TIMES), 1 + len(job.PROBES))), count // len(job.TIMES)
    for n in range(count)[: asked.get("stop")]:
        new = step(history.first * u - past, inflow if n else 1.5 * inflow)
        past, u = history.after(new - u), new
        if (n + 1) % stride == 0:
            results[n // stride] = observe(u)
        tick()
    return COMM.allreduce(results)
