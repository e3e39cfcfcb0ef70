"""Fits the Oude Korendijk pumping test, beside the published fit and then with alpha free.

The data are real; see data/README.md.
"""

from dataclasses import replace
from pathlib import Path

import field_data
import numpy as np
from common import arguments, fit_cells, report, save, track
from matplotlib.figure import Figure
from rich.table import Table

import fracfem as ff

CAVEAT = "A lower AIC with alpha < 1 does not prove memory: leakage may explain it as well."

args = arguments(__doc__)
problem, options = ff.read_problem(Path(__file__).with_suffix(".toml"))
options["solver"] = args.solver
data, published = field_data.oude_korendijk(), field_data.PUBLISHED["oude_korendijk"]

table = Table("fit", "k (m/d)", "Ss (1/m)", "alpha", "rms (m)", "AIC", title="Oude Korendijk")
table.add_row("AQTESOLV", f"{published['k']}", f"{published['Ss']}", "1", "0.05006")
fitted, rows = {"published": replace(problem, parameters=published)}, []
for name, vary in track([("classical", "k,Ss"), ("fractional", "k,Ss,alpha")], "Fitting"):
    fit = ff.fit(problem, data, vary, **options)
    rows.append({"model": name, **fit.parameters, "rms": fit.rms, "aic": fit.aic})
    cells = {"alpha": "1"} | fit_cells(fit)
    table.add_row(name, *(cells[key] for key in ("k", "Ss", "alpha", "rms", "aic")))
    values = {"alpha": 1, **fit.parameters}
    fitted[name] = replace(problem, alpha=values.pop("alpha"), parameters=values)
report(
    args, rows, table, f"With alpha < 1, Ss is in d^(alpha-1) / m.\n{CAVEAT}", published=published
)

figure = Figure(figsize=(6.5, 4.2), layout="constrained")
axes, minutes = figure.subplots(), np.geomspace(0.1, 900, 80)
for probe, marker, label in (("probe1", "ko", "at 30 m"), ("probe2", "k^", "at 90 m")):
    measured = data["t"] * field_data.MINUTES_IN_A_DAY, -data[probe]
    axes.semilogx(*measured, marker, markersize=4, label=f"measured {label}", zorder=3)
styles = {"published": ("0.8", 5), "classical": ("C0", 1.5), "fractional": ("C1", 1.5)}
for name, (colour, width) in styles.items():
    curves = ff.solve(fitted[name], **options | {"times": minutes / field_data.MINUTES_IN_A_DAY})
    lines = axes.semilogx(minutes, -curves.probes, color=colour, linewidth=width)
    lines[0].set_label(f"{name}, $\\alpha = {fitted[name].alpha:.3g}$")
axes.set(xlabel="minutes", ylabel="drawdown (m)", title="Oude Korendijk")
axes.legend()
save(figure, args.out / "oude_korendijk.png")
