"""Fits a release curve on the scored tablet, and compares with classical diffusion.

The data are SYNTHETIC: fracfem makes them on a finer mesh, and seeded noise is added.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from common import arguments, report, save, track
from matplotlib.figure import Figure
from rich.table import Table

import fracfem as ff

args = arguments(__doc__, levels=[3])
truth, _ = ff.read_problem(Path(__file__).with_name("scored.toml"))
options = {"h": 5e-3 * 2.0 ** -args.levels[-1], "degree": 2, "solver": args.solver}

times = np.geomspace(60, 86400, 30)
made = ff.solve(truth, [0, *times], **options | {"degree": 3})
dose = made.total[0]
data = {
    "t": times,
    "total": made.total[1:] + 0.004 * dose * np.random.default_rng(1).normal(size=30),
}

guess = replace(truth, alpha=1, diffusivity=100 * truth.diffusivity)
models = {"fractional": ["alpha", "diffusivity"], "classical": ["diffusivity"]}
figure = Figure(figsize=(6.5, 4.2), layout="constrained")
axes = figure.subplots()
axes.semilogx(times / 3600, 1 - data["total"] / dose, "ko", markersize=4, label="synthetic data")
table = Table("model", "alpha", "diffusivity", "rms / dose", title="Fits to synthetic data")
table.add_row("truth", f"{truth.alpha}", f"{truth.diffusivity:.3g}", "0.0040")

rows = []
for name, vary in track(list(models.items()), "Fitting"):
    fit = ff.fit(guess, data, vary, **options)
    rows.append({"model": name, **fit.parameters, "rms": fit.rms / dose})
    found = {
        key: f"{value:.3g} ± {fit.standard_errors[key]:.1g}"
        for key, value in fit.parameters.items()
    }
    table.add_row(name, found.get("alpha", "1"), found["diffusivity"], f"{fit.rms / dose:.4f}")
    alpha = fit.parameters.get("alpha", 1)
    axes.semilogx(
        times / 3600, 1 - fit.solution.total / dose, label=f"{name}, $\\alpha = {alpha:.3g}$"
    )
report(args, rows, table)

axes.set(xlabel="hours", ylabel="fraction released")
axes.legend()
save(figure, args.out / "release_fit.png")
