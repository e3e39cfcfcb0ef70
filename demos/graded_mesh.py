"""The paper's Example 1: grading the mesh restores second order at a re-entrant corner."""

import time
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from common import SOLVERS, arguments, report, save, track
from matplotlib.figure import Figure
from rich.table import Table

import fracfem as ff
from fracfem import paper
from fracfem._experiments import table1

COMPARED_LEVEL = 5  # on finer meshes, a factorisation at each node would slow the demo down


def draw_mesh(axes: Any, level: int) -> None:
    no_data = replace(problem, initial=0, source=0)  # only the mesh is wanted
    mesh = ff.solve(no_data, [0], h=2.0**-level, grading=1.5, comm=MPI.COMM_SELF).mesh
    axes.triplot(*mesh.geometry.x.T[:2], mesh.geometry.dofmaps[0], color="black", linewidth=0.4)
    axes.set(title=f"$h = 2^{{-{level}}}$, $\\gamma = 3/2$", aspect="equal")
    axes.axis("off")


def compare_solvers(mesh: Any) -> list[dict[str, Any]]:
    """Each solver's seconds to set up and to solve, and its error, on this one mesh."""
    rows = []
    for name, solver in SOLVERS.items():
        mesh.comm.barrier()
        start = time.perf_counter()
        model = ff.Model(replace(problem, domain=mesh), nodes=8, solver=solver)
        ready = time.perf_counter()
        solution = model.solve([1])
        seconds = {"setup_seconds": ready - start, "solve_seconds": time.perf_counter() - ready}
        error = solution.error(exact)[0]
        rows.append({"solver": name, "dofs": solution.dofs, **seconds, "error_l2": error})
    return rows


def solver_table(rows: list[dict[str, Any]]) -> Table:
    methods = {
        "krylov": "Krylov (the default): one factorisation",
        "each-node": "EachNode (the paper's): one at each node",
    }
    title = f"Example 1 by both solvers, on one mesh with {rows[0]['dofs']} unknowns"
    table = Table("solver", "set-up", "solve", "L2 error", title=title)
    for row in rows:
        times = f"{row['setup_seconds']:.2f} s", f"{row['solve_seconds']:.2f} s"
        table.add_row(methods[row["solver"]], *times, f"{row['error_l2']:.6e}")
    return table


args = arguments(__doc__, levels=[3, 4, 5, 6])
problem, exact = paper.example1()
compared_level = min(args.levels, key=lambda level: abs(level - COMPARED_LEVEL))

rows = []
for gamma, level in track([(g, level) for g in paper.SLOPES for level in args.levels], "Example 1"):
    solution = ff.solve(problem, [1], h=2.0**-level, grading=gamma, nodes=8, solver=args.solver)
    row = {"level": level, "gamma": gamma, "alpha": problem.alpha, "dofs": solution.dofs}
    rows.append(row | {"error_l2": solution.error(exact)[0]})
    if (gamma, level) == (1.5, compared_level):
        solvers = compare_solvers(solution.mesh)
report(args, rows, table1(rows), solver_table(solvers), solvers=solvers)

figure = Figure(figsize=(12, 4), layout="constrained")
coarse, fine, errors = figure.subplots(1, 3)
draw_mesh(coarse, 3)
draw_mesh(fine, 4)
for gamma, slope in paper.SLOPES.items():
    dofs, error = zip(*((row["dofs"], row["error_l2"]) for row in rows if row["gamma"] == gamma))
    errors.loglog(dofs, error, "o-", label=f"$\\gamma = {gamma:g}$")
    theirs = [error[0] * (n / dofs[0]) ** slope for n in dofs]
    errors.loglog(dofs, theirs, ":", color="grey", label=f"the paper's slope, {slope:.2f}")
errors.set(xlabel="unknowns", ylabel="$L_2$ error at $t = 1$")
errors.legend()
save(figure, args.out / "graded_mesh.png")
