"""The field of a 1D problem as curves, in Matplotlib."""

from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from fracfem._files.snapshot import Snapshot
from fracfem._geometry import reference
from fracfem._types import Array

if TYPE_CHECKING:
    from PIL import Image

_POINTS_IN_ALL, _MOST_PER_CELL = 2000, 24  # enough for smooth curves at any degree
# The radius gets a logarithmic axis if half of the variation of u lies within this share of it, as
# around a well. The axis then starts at the second share, if the domain reaches that far in.
_CROWDED, _NEAREST = 1e-2, 1e-6
_MARGIN = 0.05  # of the range of u, above and below


class Curves:
    """One range of u for all the frames. It is used as a pyvista scene is."""

    def __init__(self, snapshot: Snapshot, times: Array, window: bool, edges: bool) -> None:
        from matplotlib.figure import Figure

        # pyplot keeps its figures and may start a GUI, so only a window goes through it.
        make = import_module("matplotlib.pyplot").figure if window else Figure
        self._figure = make(figsize=(8, 5), dpi=110, layout="constrained")
        self._snapshot, self._times, self._window = snapshot, times, window
        mesh, self._axes = snapshot.mesh, self._figure.subplots()
        count = int(np.clip(_POINTS_IN_ALL / len(mesh.vertices), 2, _MOST_PER_CELL))
        local = np.linspace(0, 1, count)[:, None]
        shapes = reference.shape_functions("interval", snapshot.degree, local)
        at_nodes = reference.shape_functions("interval", snapshot.degree, snapshot.points)
        self._table = np.linalg.solve(at_nodes.T, shapes.T)
        x = (mesh.points[mesh.vertices, 0] @ np.c_[1 - local, local].T).ravel()
        self._order = np.argsort(x, kind="stable")
        self._x = x[self._order]
        self._set_axes(np.flatnonzero(times > 0) if times.any() else np.zeros(1, int))
        (self._line,) = self._axes.plot(self._x, self._values(0))
        if edges:
            self._axes.plot(
                mesh.points, 0 * mesh.points, "k|", transform=self._axes.get_xaxis_transform()
            )

    def _values(self, frame: int) -> Array:
        return (self._snapshot.field(frame)[self._snapshot.dofs] @ self._table).ravel()[self._order]

    def _set_axes(self, frames: Array) -> None:
        """The projection of rough initial data overshoots, so only the `frames` set the range."""
        axes, x, radial = self._axes, self._x, self._snapshot.mesh.symmetry is not None
        variation = np.cumsum(np.abs(np.diff(self._values(frames[-1]))))
        shown = x >= x[0]
        if (
            radial
            and variation[-1] > 0
            and x[1:][variation > variation[-1] / 2][0] < _CROWDED * x[-1]
        ):
            shown = x >= (x[0] or _NEAREST * x[-1])
            axes.set_xscale("log", nonpositive="mask")
        ends = np.array([(u.min(), u.max()) for u in (self._values(i)[shown] for i in frames)])
        margin = _MARGIN * np.ptp(ends) + np.finfo(np.float32).eps * (np.abs(ends).max() or 1)
        axes.set(xlabel="r" if radial else "x", ylabel="u", xlim=x[shown][[0, -1]])
        axes.set_ylim(ends.min() - margin, ends.max() + margin)
        axes.grid(alpha=0.3)

    def show(self, frame: int) -> None:
        self._line.set_ydata(self._values(frame))
        self._axes.set_title(f"t = {self._times[frame]:.4g}")

    def image(self, frame: int) -> "Image.Image":
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        self.show(frame)
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")

    def interact(self) -> None:
        """Open the window at the last frame, with a slider if there are others."""
        from matplotlib import pyplot, widgets

        last = len(self._times) - 1
        self.show(last)
        if last:
            self._figure.set_layout_engine("constrained", rect=(0, 0.07, 1, 0.93))
            track = self._figure.add_axes((0.1, 0.02, 0.8, 0.04))
            slider = widgets.Slider(track, "frame", 0, last, valinit=last, valstep=1)
            slider.on_changed(lambda value: self.show(round(value)))
        pyplot.show()

    def close(self) -> None:
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self._figure)
