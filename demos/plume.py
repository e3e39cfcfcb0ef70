"""A plume passes a square obstacle, in a Darcy flow computed with DOLFINx, and leaves a tail.

The tail comes from immobile water, which takes up the tracer and gives it back slowly.
"""

from mpi4py import MPI  # before dolfinx

import dolfinx
import numpy as np
import ufl
from common import arguments, report, track
from dolfinx.fem.petsc import LinearProblem
from rich.table import Table
from scipy.integrate import cumulative_simpson

import fracfem as ff

LENGTH, WIDTH = 4, 2
OBSTACLE = [[1.2, 1], [1.6, 0.6], [2, 1], [1.6, 1.4]]
INLET, OUTLET = 1, 2
PULSE = 1.5  # how long the tracer is let in
RATIO, RATE = 0.5, 0.6  # of immobile to mobile water, and of their exchange


def graded_mesh(h: float) -> dolfinx.mesh.Mesh:
    """Any DOLFINx mesh will do. This one is fracfem's, graded at the obstacle's corners."""
    channel = ff.rectangle([0, 0], [LENGTH, WIDTH], holes=[OBSTACLE])
    empty = ff.Problem(channel, alpha=1, boundary={"default": ff.Neumann(0)})
    return ff.solve(empty, [0], h=h, grading=1.5, comm=MPI.COMM_WORLD).mesh


def tag_ends(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.MeshTags:
    ends = dolfinx.mesh.locate_entities_boundary(
        mesh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], LENGTH)
    )
    x = dolfinx.mesh.compute_midpoints(mesh, 1, ends)[:, 0]
    return dolfinx.mesh.meshtags(mesh, 1, ends, np.where(x < 1, INLET, OUTLET).astype(np.int32))


def darcy_velocity(mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags) -> ufl.core.expr.Expr:
    """Water enters at the speed 1, and leaves where the head is 0."""
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 3))
    head, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    outlet = dolfinx.fem.locate_dofs_topological(space, 1, tags.find(OUTLET))
    flow = LinearProblem(
        ufl.inner(ufl.grad(head), ufl.grad(test)) * ufl.dx,
        ufl.conj(test) * ufl.ds(INLET, subdomain_data=tags),
        bcs=[dolfinx.fem.dirichletbc(dolfinx.default_scalar_type(0), outlet, space)],
        petsc_options_prefix="darcy_",
        petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10},
    )
    return -ufl.grad(flow.solve())


def mass_balance(solution: ff.Solution) -> dict[str, np.ndarray]:
    """Each amount comes from its own output, so the rest shows the errors of sums over time."""
    t, mobile = solution.times, solution.total
    # The immobile amount b follows b' = RATE (RATIO mobile - b).
    taken_up = cumulative_simpson(np.exp(RATE * t) * mobile, x=t, initial=0)
    amounts = {
        "mobile": mobile,
        "immobile": RATIO * RATE * np.exp(-RATE * t) * taken_up,
        "gone out": -cumulative_simpson(solution.flux["outlet"], x=t, initial=0),
    }
    entered = solution.flux["inlet"][1] * np.minimum(t, PULSE)  # the rate is constant
    return {"t": t, "come in": entered, **amounts, "rest": entered - sum(amounts.values())}


args = arguments(__doc__, levels=[3])
mesh = graded_mesh(2.0 ** -args.levels[-1])
tags = tag_ends(mesh)
problem = ff.Problem(
    ff.tagged_mesh(mesh, tags, sides={"inlet": INLET, "outlet": OUTLET}),
    memory=f"s * (1 + {RATIO} * {RATE} / (s + {RATE}))",
    velocity=darcy_velocity(mesh, tags),
    diffusivity=0.025,
    boundary={
        "inlet": ff.TotalFlux(f"exp(-((y - 1.1) / 0.3)^4) * step({PULSE} - t)"),
        "outlet": ff.Neumann(0),
        "default": ff.TotalFlux(0),  # a computed flow leaks a little, so its walls are sealed
    },
)
times = np.linspace(0, 9, 181)
solution = ff.solve(problem, times, degree=3, accuracy=1e-6, solver=args.solver)

out = args.out / "plume"
steps = [
    lambda: solution.plot(2.5, out / "solution.png"),
    lambda: solution.animate(out / "solution.gif", frames=25),
]
for step in track(steps, "Drawing"):
    step()

balance = mass_balance(solution)
rows = [dict(zip(balance, row)) for row in np.transpose(list(balance.values()))[30::30].tolist()]
table = Table(*balance, title="Where the tracer is")
for row in rows:
    t, *amounts, rest = row.values()
    table.add_row(f"{t:g}", *(f"{amount:z.5f}" for amount in amounts), f"{rest:.0e}")
report(args, rows, table, f"{solution.dofs} unknowns; the pictures are in {out}")
