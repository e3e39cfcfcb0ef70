"""The baselines in FEniCSx. Each gives the total and the probes at the times of its job.

All get the L2 projection of the initial data ready made, which fracfem has to integrate itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import gmsh
import lanczos
import numpy as np
import ufl
import work
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import interpolate, special

from fracfem._linear import options

_CG = {"ksp_type": "cg", "ksp_norm_type": "natural"}
GAMG = _CG | {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
V_CYCLE = options.V_CYCLE | _CG  # fracfem's own, which beat PETSc's default smoothers


@dataclass
class Setting:
    mesh: Any
    facets: Any  # where u = 0
    initial: Any
    observe: Callable[[Any], Any]  # from the owned entries of a real vector
    cholesky: dict[str, Any]  # the options that fracfem tunes MUMPS with
    prolongations: list[Any]  # of fracfem's levels, from the finest down, as PETSc's matrices

    def __post_init__(self) -> None:
        """Compile the forms."""
        V = self.initial.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        dofs = fem.locate_dofs_topological(V, self.mesh.topology.dim - 1, self.facets)
        self.bcs = [fem.dirichletbc(PETSc.ScalarType(0), dofs, V)]
        self.mass = fem.form(ufl.inner(u, v) * ufl.dx)
        self.stiffness = fem.form(work.K * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.load = fem.form(ufl.inner(self.initial, v) * ufl.dx)

    def matrix(self, form: Any, like: Any = None) -> Any:
        """With the Dirichlet rows replaced. A matrix `like` it saves making the pattern again."""
        if like is None:
            A = petsc.assemble_matrix(form, self.bcs)
        else:
            A = petsc.assemble_matrix(like.duplicate(), form, self.bcs)
        A.assemble()
        return A

    def vector(self) -> Any:
        """The load of the initial data."""
        b = petsc.assemble_vector(self.load)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, self.bcs)
        return b

    def solver(self, name: str, A: Any) -> Any:
        """By "mumps", "gamg" or "multigrid"."""
        ksp, prefix = PETSc.KSP().create(self.mesh.comm), f"{name}_"
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(A)
        if name == "multigrid":
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(self.prolongations) + 1)
            for level, P in enumerate(reversed(self.prolongations), 1):
                ksp.pc.setMGInterpolation(level, P)
        coarse = {f"mg_coarse_{key}": value for key, value in self.cholesky.items()}
        chosen = {"mumps": self.cholesky, "gamg": GAMG, "multigrid": V_CYCLE | coarse}[name]
        for key, value in chosen.items():
            PETSc.Options(prefix)[key] = value
        ksp.setFromOptions()
        ksp.setErrorIfNotConverged(True)
        return ksp


def poisson(setting: Setting, asked: dict[str, Any]) -> Any:
    """One assembly and solve of the Poisson problem."""
    A, b = setting.matrix(setting.stiffness), setting.vector()
    ksp, x = setting.solver(asked["solver"], A), A.createVecRight()
    ksp.setTolerances(rtol=asked["accuracy"])
    ksp.solve(b, x)
    return setting.observe(x.array_r.real)


def each_node(setting: Setting, asked: dict[str, Any]) -> Any:
    """The matrices are assembled once, and MUMPS's LDL^T reuses its analysis at each node."""
    job, solve = work.JOBS[asked["job"]], _Shifted(setting, "mumps")
    z, weights = work.contour(job.times, asked["nodes"])
    b, outputs = setting.vector().array.copy(), []
    for node in z:
        x = solve(node**job.alpha, b)
        outputs.append(setting.observe(x.real) + 1j * setting.observe(x.imag))
    return ((weights * z ** (job.alpha - 1)) @ outputs).real


def with_lanczos(setting: Setting, asked: dict[str, Any]) -> Any:
    """The outputs for each of the `poles`."""
    solve, b = _Shifted(setting, asked["solver"]), setting.vector().array.copy()

    def outputs(pole: float) -> Any:
        operations = lanczos.Operations(
            partial(solve, pole), solve.mass, setting.observe, setting.mesh.comm.allreduce
        )
        return lanczos.solve(operations, b, asked | {"pole": pole})

    return [outputs(pole) for pole in asked["poles"]]


class _Shifted:
    """Solves (shift M + S) x = b, and sets its solver up only when the shift changes."""

    def __init__(self, setting: Setting, solver: str) -> None:
        self.S = setting.matrix(setting.stiffness)
        self.M, self.A = setting.matrix(setting.mass, self.S), self.S.duplicate()
        self.ksp, self.shift = setting.solver(solver, self.A), None
        self.x, self.b = self.A.createVecs()

    def mass(self, x: Any) -> Any:
        self.x.array[:] = x
        self.M.mult(self.x, self.b)
        return self.b.array_r.copy()

    def __call__(self, shift: complex, b: Any, tolerance: float | None = None) -> Any:
        if shift != self.shift:
            self.S.copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.A.axpy(shift, self.M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.shift = shift
        self.b.array[:] = b
        self.ksp.setTolerances(rtol=tolerance)
        self.ksp.solve(self.b, self.x)
        return self.x.array_r.copy()


class _Stepper:
    """Solves (shift M + S) u = M w + weight M u_0, in real arithmetic."""

    def __init__(self, setting: Setting) -> None:
        self._solve, self.load = _Shifted(setting, "mumps"), setting.vector().array.copy()

    def __call__(self, shift: float, w: Any, weight: float) -> Any:
        return self._solve(shift, self._solve.mass(w) + weight * self.load)


def l1(setting: Setting, asked: dict[str, Any]) -> Any:
    """The L1 scheme on graded steps, with a spline between them."""
    job, solve, count = work.JOBS[asked["job"]], _Stepper(setting), asked["steps"]
    alpha = job.alpha
    t = job.times[-1] * (np.arange(count + 1) / count) ** (2 * (2 - alpha) / alpha)
    u, increments, outputs = 0 * solve.load, np.empty((count, len(solve.load))), []
    for n in range(1, count + 1):
        # Differences of powers, without the cancellation that tiny first steps would cause.
        ages, steps = t[n] - t[:n], np.diff(t[: n + 1])
        with np.errstate(divide="ignore"):
            drops = -np.expm1((1 - alpha) * np.log1p(-steps / ages))
        w = ages ** (1 - alpha) * drops / steps / special.gamma(2 - alpha)
        # The first increment is kept without its part -u_0, which enters as a load.
        new = solve(w[-1], w[-1] * u - w[:-1] @ increments[: n - 1], w[0])
        increments[n - 1], u = new - u, new
        outputs.append(setting.observe(u))
    return interpolate.CubicSpline(np.log(t[1:]), outputs)(np.log(job.times))


def quadrature(setting: Setting, asked: dict[str, Any]) -> Any:
    """Convolution quadrature by BDF2 with a corrected first step, and a spline between steps.

    Uniform steps cannot span three decades, so it starts afresh for each factor of `span`.
    """
    job, solve, count = work.JOBS[asked["job"]], _Stepper(setting), asked["steps"]
    alpha = job.alpha
    binomial = special.binom(alpha, np.arange(count + 1)) * (-1.0) ** np.arange(count + 1)
    weights = (
        1.5**alpha * np.convolve(binomial, binomial * 3.0 ** -np.arange(count + 1))[: count + 1]
    )
    results, end = np.empty((len(job.times), 1 + len(work.PROBES))), job.times[-1]
    while end > job.times[0] * 1.001:
        w = weights * (end / count) ** -alpha
        # The step (3/2, 1, 1, ...) in place of ones is the correction that gives second order.
        drive = np.convolve(w, np.r_[0, 1.5, np.ones(count - 1)])
        history, outputs = np.zeros((count + 1, len(solve.load))), []
        for n in range(1, count + 1):
            history[n] = solve(w[0], -w[n:0:-1].copy() @ history[:n], drive[n])
            outputs.append(setting.observe(history[n]))
        spline = interpolate.CubicSpline(np.log(end * np.arange(1, count + 1) / count), outputs)
        chosen = job.times <= end * 1.001
        results[chosen], end = spline(np.log(job.times[chosen])), end / asked["span"]
    return results


def refined_mesh(h: float, halvings: int = 3) -> Any:
    """Example 2's mesh from a coarse one by Gmsh, which DOLFINx refines. The arc stays coarse."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ, field = gmsh.model.occ, gmsh.model.mesh.field
    occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, -2, 0, 2, 2))])
    occ.synchronize()
    for dimension, tag in gmsh.model.getEntities(1) + gmsh.model.getEntities(2):
        gmsh.model.addPhysicalGroup(dimension, [tag])
    size = field.add("MathEval")
    field.setString(size, "F", f"{2**halvings} * max({h**3:.15f}, {h} * (x*x + y*y)^(1/3))")
    field.setAsBackgroundMesh(size)
    for name in ("ExtendFromBoundary", "FromPoints", "FromCurvature"):
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", 0)
    gmsh.model.mesh.generate(2)
    made = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
    gmsh.finalize()
    for _ in range(halvings):
        made.topology.create_entities(1)
        made = mesh.uniform_refine(made)
    return made
