"""Charts against time, in Matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fracfem._files.exports import columns
from fracfem._files.notebook import picture_file
from fracfem._parallel import Comm, on_root
from fracfem._results import ERRORS, Results
from fracfem._threads import alone
from fracfem._types import Array, PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Panels = Sequence[Axes]

# The time axis is logarithmic if the times span this ratio, and their median lies in this first
# part of the range: a linear axis would crowd them at the left.
_LOG_SPAN, _LOG_MEDIAN = 30, 0.25
_MOST_LABELS = 12  # a longer legend would cover its panel
_MOST_PANELS = 12  # a taller figure cannot be read
_CROWDED = 40  # from this many times on, markers would hide the line


def _chart(
    comm: Comm,
    path: PathLike | None,
    default: str,
    times: Array,
    panels: int,
    fill: Callable[[Panels], None],
) -> None:
    def draw() -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 0.6 + 2.3 * panels), layout="constrained")
        axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
        fill(axes)
        later = np.unique(times[times > 0])
        if (
            len(later)
            and later[-1] > _LOG_SPAN * later[0]
            and np.median(later) < _LOG_MEDIAN * later[-1]
        ):
            axes[0].set_xscale("log", nonpositive="mask")
        axes[-1].set_xlabel("t")
        for panel in axes:
            panel.grid(alpha=0.3)
            if 0 < len(panel.get_legend_handles_labels()[1]) <= _MOST_LABELS:
                for text in panel.legend(fontsize="small").get_texts():
                    text.set(parse_math=False, usetex=False)  # users' names stay text
        with picture_file(path, default) as file:
            figure.savefig(file, dpi=110)

    with alone(comm):
        on_root(comm, draw)


def _panel(name: str, results: Results) -> str:
    """The label of the panel that a column goes into. Each quantity has its own."""
    if name in results.quantities:
        return name
    labels = {"total": "total", "probe": "u", "flux": "inflow", "error": "error"}
    return next(label for start, label in labels.items() if name.startswith(start))


def plot_history(results: Results, path: PathLike | None) -> None:
    order = np.argsort(results.times)
    named = columns(results)
    panels: dict[str, list[str]] = {}
    for name in list(named)[1:]:
        panels.setdefault(_panel(name, results), []).append(name)
    kinds = list(panels)[:_MOST_PANELS]

    def fill(axes: Panels) -> None:
        for panel, kind in zip(axes, kinds):
            for name in panels[kind]:
                style = ".-" if len(order) < _CROWDED else "-"
                label = None if panels[kind] == [kind] else name
                panel.plot(results.times[order], named[name][order], style, label=label)
                if name in ERRORS and named[name].max() > 0:
                    panel.set_yscale("log")
            panel.set_ylabel(kind)

    _chart(results._fields.space.comm, path, "history.png", results.times, len(kinds), fill)


def plot_fit(
    comm: Comm,
    path: PathLike | None,
    times: Array,
    data: Mapping[str, Array],
    fitted: Mapping[str, Array],
) -> None:
    order = np.argsort(times)

    def fill(axes: Panels) -> None:
        for panel, name in zip(axes[:-1], data):
            panel.plot(times, data[name], "o", markersize=4, label=f"{name}, measured")
            panel.plot(times[order], fitted[name][order], label="fitted")
            axes[-1].plot(times, data[name] - fitted[name], ".", label=name)
        axes[-1].axhline(0, color="grey", linewidth=0.8)
        axes[-1].set_ylabel("measured - fitted")

    _chart(comm, path, "fit.png", times, min(len(data), _MOST_PANELS) + 1, fill)
