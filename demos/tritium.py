"""Fits a tritium column with and without immobile water, beside CXTFIT's published fit.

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

args = arguments(__doc__)
problem, options = ff.read_problem(Path(__file__).with_suffix(".toml"))
options["solver"] = args.solver
data, published = field_data.tritium(), field_data.PUBLISHED["tritium"]


def effluent(model: ff.Problem, times: np.ndarray) -> np.ndarray:
    return ff.solve(model, **options | {"times": times}).probes[:, 0]


# CXTFIT's values are put into the same model, and judged as `fit` judges its own.
fitted = {"CXTFIT": replace(problem, parameters=published)}
rms = float(np.sqrt(np.mean((effluent(fitted["CXTFIT"], data["t"]) - data["probe1"]) ** 2)))
aic = float(len(data["t"]) * (np.log(2 * np.pi * rms**2) + 1) + 2 * (len(published) + 1))
rows = [{"model": "CXTFIT", **published, "rms": rms, "aic": aic}]
table = Table("fit", "D (cm²/d)", "beta", "omega", "rms", "AIC", title="Tritium column")
table.add_row("CXTFIT", *map(str, published.values()), f"{rms:.4g}", f"{aic:.1f}")

models = {
    "mobile-immobile": problem,
    "advection-dispersion": replace(problem, memory=None, alpha=1, parameters={"D": 30}),
}
for name, model in track(list(models.items()), "Fitting"):
    fit = ff.fit(model, data, list(model.parameters), **options)
    rows.append({"model": name, **fit.parameters, "rms": fit.rms, "aic": fit.aic})
    cells = fit_cells(fit)
    table.add_row(name, *(cells.get(key, "") for key in (*published, "rms", "aic")))
    fitted[name] = replace(model, parameters=fit.parameters)
note = "CXTFIT's rms and AIC are computed here, from its published values."
report(args, rows, table, note, published=published)

figure = Figure(figsize=(6.5, 5.2), layout="constrained")
above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
above.plot(data["t"], data["probe1"], "ko", markersize=4, label="measured", zorder=3)
volumes = np.linspace(0.2, 7.5, 220)
for (name, model), (colour, width) in zip(fitted.items(), [("0.8", 5), ("C0", 1.5), ("C1", 1.5)]):
    curve, predicted = np.split(effluent(model, np.r_[volumes, data["t"]]), [len(volumes)])
    above.plot(volumes, curve, color=colour, linewidth=width, label=name)
    below.plot(data["t"], predicted - data["probe1"], ".-", color=colour, linewidth=0.7 * width)
above.set(ylabel="relative concentration in the effluent", title="Tritium column")
above.legend()
below.axhline(0, color="k", linewidth=0.5)
below.set(xlabel="pore volumes", ylabel="fit - measured")
save(figure, args.out / "tritium.png")
