"""The paper's Example 2: mixed conditions at the corner, with its table and the error in time."""

import numpy as np
from common import arguments, report, save, track
from matplotlib.figure import Figure

import fracfem as ff
from fracfem import paper
from fracfem._experiments import table2

args = arguments(__doc__, levels=[4, 5, 6])
problem, exact = paper.example2(alpha=0.5)
figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()

rows = []
for level in track(args.levels, "Example 2"):
    # With the default solver, the three alphas share one factorisation and one Krylov space.
    model = ff.Model(problem, h=2.0**-level, grading=3, nodes=8, solver=args.solver)
    for alpha in (0.25, 0.5, 0.75):
        solution = model.solve([1], alpha=alpha)
        error = solution.error(paper.example2(alpha)[1])[0]
        rows.append(
            {"level": level, "gamma": 3.0, "alpha": alpha, "dofs": solution.dofs, "error_l2": error}
        )

    if level <= 6 or level == args.levels[0]:
        times = np.geomspace(1e-4, 10, 11)
        history = model.solve(times)
        axes.loglog(times, history.error(exact), "o-", label=f"$h = 2^{{-{level}}}$")
report(args, rows, table2(rows))

axes.set(xlabel="$t$", ylabel="$L_2$ error", title="Example 2, $\\alpha = 1/2$, $\\gamma = 3$")
figure.legend(loc="outside right center")
save(figure, args.out / "mixed_boundary.png")
