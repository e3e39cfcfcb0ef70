"""The paper's method from start to end, in Gmsh, UFL and PETSc alone: Example 1 of Section 8.

Solves d_t u - d_t^(1 - alpha) K Laplace(u) = f on the sector 0 < r < 1, 0 < theta < pi / beta,
with u = 0 on the boundary. Run it as `mpirun -n 2 python demos/paper_method.py`. Unlike fracfem
itself, it needs a PETSc with complex scalars.
"""

import argparse
import json

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from dolfinx.mesh import Mesh, exterior_facet_indices
from scipy import special
from ufl import grad, inner

alpha, beta = 1 / 2, 2 / 3
K = 1 / 3.37561065269362**2  # the first zero of J_beta, so that the smallest eigenvalue is 1
comm = MPI.COMM_WORLD
if default_scalar_type is not np.complex128:
    raise SystemExit(
        "this script states complex forms, and so needs a DOLFINx with complex scalars"
    )
dx_fine = ufl.dx(degree=16)  # for the data, since f is singular at the corner
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def graded_sector(h: float, gamma: float) -> Mesh:
    """Triangles of diameter about h r^(1 - 1/gamma), or h^gamma where r <= h^gamma (Section 3)."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        geo = gmsh.model.geo
        corner = geo.addPoint(0, 0, 0)
        rim = [geo.addPoint(np.cos(a), np.sin(a), 0) for a in np.linspace(0, np.pi / beta, 4)]
        arcs = [geo.addCircleArc(p, corner, q) for p, q in zip(rim, rim[1:])]
        sides = [geo.addLine(corner, rim[0]), *arcs, geo.addLine(rim[-1], corner)]
        geo.addPhysicalGroup(2, [geo.addPlaneSurface([geo.addCurveLoop(sides)])])
        geo.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)  # only our sizes count
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, size: max(h * np.hypot(x, y) ** (1 - 1 / gamma), h**gamma)
        )
        gmsh.model.mesh.generate(2)
    mesh = model_to_mesh(gmsh.model, comm, rank=0, gdim=2).mesh
    gmsh.finalize()
    return mesh


def initial_data(mesh: Mesh) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """u0 = r^beta (1 - r) sin(beta theta), and A u0 = -K Laplace(u0)."""
    x, y = ufl.SpatialCoordinate(mesh)
    r, theta = ufl.sqrt(x**2 + y**2), ufl.pi + ufl.atan2(-y, -x)  # 0 < theta < 2 pi
    u0 = r**beta * (1 - r) * ufl.sin(beta * theta)
    return u0, K * (2 * beta + 1) * r ** (beta - 1) * ufl.sin(beta * theta)


def solve(mesh: Mesh, t: float, M: int = 8) -> fem.Function:
    """U_{M,h}(t) = dxi / (2 pi i) sum_{j=-M}^{M} exp(z_j t) u_hat(z_j) z'_j."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    mesh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, exterior_facet_indices(mesh.topology))
    dirichlet = fem.dirichletbc(0j, boundary, V)

    # The Laplace transform of the f for which u = (1 + omega_{alpha+1}(t)) u0.
    z = fem.Constant(mesh, 1j)
    u0, Au0 = initial_data(mesh)
    f_hat = z**-alpha * u0 + (z**-alpha + z ** (-2 * alpha)) * Au0

    # The complex finite element equations. Testing u0 against chi makes u0h = P_h u0.
    u_hat, chi = ufl.TrialFunction(V), ufl.TestFunction(V)
    lhs = z**alpha * inner(u_hat, chi) * ufl.dx + K * inner(grad(u_hat), grad(chi)) * ufl.dx
    rhs = z ** (alpha - 1) * inner(u0 + f_hat, chi) * dx_fine
    problem = LinearProblem(lhs, rhs, bcs=[dirichlet], petsc_options=LU, petsc_options_prefix="z_")

    # The contour z(xi) = mu (1 - sin(delta - i xi)), with nodes at xi_j = j dxi.
    delta, mu, dxi = 1.17210423, 4.49207528 * M / t, 1.08179214 / M
    U = fem.Function(V)
    for j in range(M + 1):
        z_j = mu * (1 - np.sin(delta - 1j * j * dxi))
        dz_j = 1j * mu * np.cos(delta - 1j * j * dxi)
        z.value = z_j
        term = dxi / (2j * np.pi) * np.exp(z_j * t) * problem.solve().x.array * dz_j
        U.x.array[:] += term if j == 0 else term + term.conj()  # node -j gives the conjugate
    return U


def l2_error(U: fem.Function, t: float) -> float:
    """||U - u(t)||, where u(t) = (1 + t^alpha / Gamma(1 + alpha)) u0."""
    u0, _ = initial_data(U.function_space.mesh)
    error = U - (1 + t**alpha / special.gamma(1 + alpha)) * u0
    square = fem.assemble_scalar(fem.form(inner(error, error) * dx_fine))
    return np.sqrt(comm.allreduce(square).real)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, nargs="+", default=[3, 4, 5], help="h = 2^-level")
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    args = parser.parse_args()
    rows = []
    for level in args.levels:
        U = solve(graded_sector(h=2.0**-level, gamma=1 / beta), t=1)
        rows.append({"level": level, "error_l2": l2_error(U, t=1)})
    if comm.rank == 0:
        lines = [f"h = 2^-{row['level']}: L2 error {row['error_l2']:.3e} at t = 1" for row in rows]
        print(json.dumps({"rows": rows}) if args.json else "\n".join(lines))
