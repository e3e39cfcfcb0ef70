"""Fits the Dawsonville slug test, beside the published fit. The well is a reservoir.

The data are real; see data/README.md.
"""

from dataclasses import replace
from pathlib import Path

import field_data
import numpy as np
from common import arguments, fit_cells, report, save
from matplotlib.figure import Figure
from rich.table import Table

import fracfem as ff

SECONDS_IN_A_DAY = 86400

args = arguments(__doc__)
problem, options = ff.read_problem(Path(__file__).with_suffix(".toml"))
options["solver"] = args.solver
data, published = field_data.slug_test(), field_data.PUBLISHED["slug_test"]

fit = ff.fit(problem, data, "k,Ss", **options)
table = Table("fit", "k (m/d)", "Ss (1/m)", "rms (m)", "AIC", title="Dawsonville slug test")
table.add_row("TTim", f"{published['k']}", f"{published['Ss']}")
table.add_row("fracfem", *fit_cells(fit).values())
report(args, [{**fit.parameters, "rms": fit.rms, "aic": fit.aic}], table, published=published)

figure = Figure(figsize=(6.5, 4.2), layout="constrained")
axes, seconds = figure.subplots(), np.geomspace(0.08, 80, 80)
axes.semilogx(
    data["t"] * SECONDS_IN_A_DAY, data["probe1"], "ko", markersize=4, label="measured", zorder=3
)
curves = {"published": (published, "0.8", 5), "fracfem": (fit.parameters, "C0", 1.5)}
for name, (values, colour, width) in curves.items():
    times = {"times": seconds / SECONDS_IN_A_DAY}
    curve = ff.solve(replace(problem, parameters=values), **options | times)
    axes.semilogx(seconds, curve.probes, color=colour, linewidth=width, label=name)
axes.set(xlabel="seconds", ylabel="rise in the well (m)", title="Dawsonville slug test")
axes.legend()
save(figure, args.out / "slug_test.png")
