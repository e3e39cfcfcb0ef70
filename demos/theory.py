"""What the paper proves but does not show, each measured beside its prediction."""

import warnings
from typing import Any

import numpy as np
from common import arguments, report, save, track
from matplotlib.figure import Figure
from rich.table import Table
from scipy import optimize, special

import fracfem as ff
from fracfem import paper

args = arguments(__doc__, levels=[3, 4, 5, 6])
sizes = 2.0 ** -np.array(args.levels)
rows: list[dict[str, Any]] = []


def record(name: str, predicted: float, measured: float) -> None:
    rows.append({"quantity": name, "predicted": predicted, "measured": float(measured)})


def rates(
    axes: Any, name: str, case: tuple[ff.Problem, str], exponent: float, gammas: list[float]
) -> None:
    """The H1 error is of order h^min(gamma * exponent, 1), and the L2 error of its square."""
    for gamma in gammas:
        runs = [
            ff.solve(case[0], [1], h=h, grading=gamma, exact=case[1], solver=args.solver)
            for h in sizes
        ]
        for norm, power, style in (("l2", 2, "o-"), ("h1", 1, "s--")):
            errors = [getattr(run, f"error_{norm}")[0] for run in runs]
            rate = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
            record(
                f"{name}, gamma = {gamma:g}: {norm.upper()} rate",
                power * min(gamma * exponent, 1),
                rate,
            )
            axes.loglog(
                sizes,
                errors,
                style,
                color=f"C{gammas.index(gamma)}",
                label=f"{norm.upper()}, $\\gamma = {gamma:g}$",
            )
    axes.set(title=name, xlabel="$h$", ylabel="error at $t = 1$")
    axes.set_xscale("log", base=2)


def mode(
    degrees: float, order: float, boundary: dict[str, Any], sealed: bool
) -> tuple[ff.Problem, str]:
    """An eigenfunction of a sector, plus a constant if its walls are sealed."""
    omega = optimize.brentq(lambda x: (special.jvp if sealed else special.jv)(order, x), 0.5, 4)
    shape = f"besselj({order}, {omega} * r) * {'cos' if sealed else 'sin'}({order} * theta)"
    constant = 1 if sealed else 0
    problem = ff.Problem(
        ff.sector(degrees),
        alpha=0.5,
        diffusivity=omega**-2,
        initial=f"{constant} + {shape}",
        boundary=boundary,
    )
    return problem, f"{constant} + mittag_leffler(0.5, -t^0.5) * {shape}"


def regimes(axes: Any) -> None:
    rates(axes, "Dirichlet", paper.example1(), 2 / 3, [1, 1.5, 2])


def neumann(axes: Any) -> None:
    rates(axes, "Neumann", mode(270, 2 / 3, {"default": ff.Neumann(0)}, sealed=True), 2 / 3, [1, 2])


def convex(axes: Any) -> None:
    case = mode(150, 0.6, {"end": ff.Neumann(0), "default": ff.Dirichlet(0)}, sealed=False)
    rates(axes, "Convex and mixed", case, 0.6, [1, 2])


def rough(axes: Any) -> None:
    """For u0 in L2 alone, t^alpha * error / h^2 is bounded. Degree 3 stands for the truth."""
    data = {"alpha": 0.5, "initial": "step(y - 0.3)", "boundary": {"default": ff.Dirichlet(0)}}
    times, peaks = np.geomspace(1e-8, 1, 9), []
    for h in sizes[:3]:
        with warnings.catch_warnings():  # the bound is about times that the mesh cannot resolve
            warnings.filterwarnings("ignore", "the mesh is too coarse")
            problem = ff.Problem(ff.lshape(), **data)
            linear = ff.solve(problem, times, h=h, grading=2, solver=args.solver)
            cubic = ff.solve(ff.Problem(linear.mesh, **data), times, degree=3)
        errors = np.array([linear.error(cubic.function(t))[i] for i, t in enumerate(times)])
        axes.loglog(times, errors / h**2, "o-", label=f"$h = 1/{1 / h:g}$")
        peaks.append(max(np.sqrt(times) * errors / h**2))
    axes.loglog(times, max(peaks) / np.sqrt(times), "k:", label="$C t^{-\\alpha}$")
    axes.set(title="Rough initial data", xlabel="$t$", ylabel="$L_2$ error / $h^2$")
    record("Rough data: growth of the bound's constant from h to h/2", 1, peaks[-1] / peaks[-2])


def quadrature(axes: Any) -> None:
    problem, counts = paper.example2()[0], np.arange(2, 11)
    options = {"h": 0.125, "solver": args.solver, "accuracy": 1e-13}
    limit = ff.solve(problem, [1], nodes=14, **options).total[0]
    errors = [abs(ff.solve(problem, [1], nodes=M, **options).total[0] / limit - 1) for M in counts]
    axes.semilogy(counts, errors, "o", label="measured")
    axes.semilogy(counts, 10.13**-counts, "k:", label="$10.13^{-M}$")
    axes.set(title="Contour quadrature", xlabel="$M$", ylabel="relative error of the total")
    record(
        "Quadrature: gain for each node", 10.13, np.exp(-np.polyfit(counts, np.log(errors), 1)[0])
    )


figure = Figure(figsize=(13, 7.5), layout="constrained")
for index, study in enumerate(track([regimes, neumann, convex, rough, quadrature], "Theory"), 1):
    panel = figure.add_subplot(2, 3, index)
    study(panel)
    panel.legend(fontsize="small")
table = Table("quantity", "predicted", "measured")
for row in rows:
    table.add_row(row["quantity"], f"{row['predicted']:.2f}", f"{row['measured']:.2f}")
report(args, rows, table)
save(figure, args.out / "theory.png")
