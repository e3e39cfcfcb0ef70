"""The baselines in FEniCSx. Each gives the total and the probes at the times of its job.

All get the L2 projection of the initial data ready made, which fracfem has to integrate itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
import work
from dolfinx import fem, io
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import interpolate, special


@dataclass
class Setting:
    mesh: Any
    facets: Any  # where u = 0
    initial: Any
    observe: Callable[[Any], Any]  # from the owned entries of a real vector
    cholesky: dict[str, Any]  # the options that fracfem tunes MUMPS with

    def forms(self) -> tuple[Any, Any, Any, Any]:
        V = fem.functionspace(self.mesh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        dofs = fem.locate_dofs_topological(V, self.mesh.topology.dim - 1, self.facets)
        stiffness = work.K * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return u, v, stiffness, [fem.dirichletbc(PETSc.ScalarType(0), dofs, V)]

    def outputs(self, vector: Any) -> Any:
        return self.observe(vector.real) + 1j * self.observe(vector.imag)


def floor(setting: Setting, asked: dict[str, Any]) -> Any:
    """One assembly, factorisation and solve of the Poisson problem."""
    _, v, stiffness, bcs = setting.forms()
    load = ufl.inner(1.0, v) * ufl.dx
    problem = petsc.LinearProblem(
        stiffness, load, bcs=bcs, petsc_options_prefix="floor_", petsc_options=setting.cholesky
    )
    return setting.observe(problem.solve().x.petsc_vec.array_r.real)


def by_hand(setting: Setting, asked: dict[str, Any]) -> Any:
    """One LinearProblem with MUMPS LU, solved at each node."""
    job = work.JOBS[asked["job"]]
    u, v, stiffness, bcs = setting.forms()
    shift = fem.Constant(setting.mesh, PETSc.ScalarType(1))
    problem = petsc.LinearProblem(
        shift * ufl.inner(u, v) * ufl.dx + stiffness,
        ufl.inner(setting.initial, v) * ufl.dx,
        bcs=bcs,
        petsc_options_prefix="by_hand_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "ksp_error_if_not_converged": True,
        },
    )
    z, weights = work.contour(job.times, asked["nodes"])
    results = []
    for alpha in job.alphas:
        outputs = []
        for node in z[: asked.get("only")]:
            shift.value = node**alpha
            outputs.append(
                node ** (alpha - 1) * setting.outputs(problem.solve().x.petsc_vec.array_r)
            )
        results.append((weights[:, : len(outputs)] @ outputs).real)
    return results


class _Stepper:
    """Solves (cM + S) u = M w, and factorises only when c changes."""

    def __init__(self, setting: Setting) -> None:
        u, v, stiffness, bcs = setting.forms()
        mass = fem.form(ufl.inner(u, v) * ufl.dx)
        self.whole, self.M = petsc.assemble_matrix(mass), petsc.assemble_matrix(mass, bcs)
        self.S = petsc.assemble_matrix(fem.form(stiffness), bcs)
        for matrix in (self.whole, self.M, self.S):
            matrix.assemble()
        dofs, owned = bcs[0].dof_indices()
        self.A, self.fixed, self.shift = self.S.copy(), dofs[:owned], None
        self.x, self.b = self.A.createVecs()
        self.ksp = PETSc.KSP().create(setting.mesh.comm)
        self.ksp.setOptionsPrefix("step_")
        for name, value in setting.cholesky.items():
            PETSc.Options("step_")[name] = value
        self.ksp.setFromOptions()
        self.start = setting.initial.x.array[: self.x.local_size].real.copy()

    def __call__(self, shift: float, w: Any) -> Any:
        if shift != self.shift:
            self.S.copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.A.axpy(shift, self.M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.ksp.setOperators(self.A)
            self.shift = shift
        self.x.array[:] = w
        self.whole.mult(self.x, self.b)
        self.b.array[self.fixed] = 0
        self.ksp.solve(self.b, self.x)
        return self.x.array_r.real.copy()


def l1(setting: Setting, asked: dict[str, Any]) -> Any:
    """The L1 scheme on graded steps, with a spline between them."""
    job, solve, count = work.JOBS[asked["job"]], _Stepper(setting), asked["steps"]
    (alpha,) = job.alphas
    t = job.times[-1] * (np.arange(count + 1) / count) ** (2 * (2 - alpha) / alpha)
    u, increments, outputs = solve.start, np.empty((count, len(solve.start))), []
    for n in range(1, count + 1):
        # Differences of powers, without the cancellation that tiny first steps would cause.
        ages, steps = t[n] - t[:n], np.diff(t[: n + 1])
        with np.errstate(divide="ignore"):
            drops = -np.expm1((1 - alpha) * np.log1p(-steps / ages))
        w = ages ** (1 - alpha) * drops / steps / special.gamma(2 - alpha)
        new = solve(w[-1], w[-1] * u - w[:-1] @ increments[: n - 1])
        increments[n - 1], u = new - u, new
        outputs.append(setting.observe(u))
    return interpolate.CubicSpline(np.log(t[1:]), outputs)(np.log(job.times))


def quadrature(setting: Setting, asked: dict[str, Any]) -> Any:
    """Convolution quadrature by BDF2 with a corrected first step, and a spline between steps.

    Uniform steps cannot span three decades, so it starts afresh for each factor of `span`.
    """
    job, solve, count = work.JOBS[asked["job"]], _Stepper(setting), asked["steps"]
    (alpha,) = job.alphas
    binomial = special.binom(alpha, np.arange(count + 1)) * (-1.0) ** np.arange(count + 1)
    weights = (
        1.5**alpha * np.convolve(binomial, binomial * 3.0 ** -np.arange(count + 1))[: count + 1]
    )
    results, end = np.empty((len(job.times), 1 + len(work.PROBES))), job.times[-1]
    while end > job.times[0] * 1.001:
        w = weights * (end / count) ** -alpha
        # The step (3/2, 1, 1, ...) in place of ones is the correction that gives second order.
        drive = np.convolve(w, np.r_[0, 1.5, np.ones(count - 1)])
        history, outputs = np.zeros((count + 1, len(solve.start))), []
        for n in range(1, count + 1):
            history[n] = solve(w[0], drive[n] * solve.start - w[n:0:-1].copy() @ history[:n])
            outputs.append(setting.observe(history[n]))
        spline = interpolate.CubicSpline(np.log(end * np.arange(1, count + 1) / count), outputs)
        chosen = job.times <= end * 1.001
        results[chosen], end = spline(np.log(job.times[chosen])), end / asked["span"]
    return results


def plain_mesh(h: float) -> Any:
    """Example 2's mesh from a Gmsh size field alone, through `model_to_mesh`."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ, field = gmsh.model.occ, gmsh.model.mesh.field
    occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, -2, 0, 2, 2))])
    occ.synchronize()
    for dimension, tag in gmsh.model.getEntities(1) + gmsh.model.getEntities(2):
        gmsh.model.addPhysicalGroup(dimension, [tag])
    size = field.add("MathEval")
    field.setString(size, "F", f"max({h**3:.12f}, {h} * (x*x + y*y)^(1/3))")
    field.setAsBackgroundMesh(size)
    for name in ("ExtendFromBoundary", "FromPoints", "FromCurvature"):
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", 0)
    gmsh.model.mesh.generate(2)
    mesh = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
    gmsh.finalize()
    return mesh
