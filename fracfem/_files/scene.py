"""The field of a 2D or 3D problem, in pyvista."""

from typing import TYPE_CHECKING

import numpy as np

from fracfem._files.display import require_renderer
from fracfem._files.snapshot import Snapshot
from fracfem._types import Array

if TYPE_CHECKING:
    from PIL import Image

# Cells below this share of the width cannot be seen. They do not set the colours if that would
# widen their range by more than the second factor.
_SPECK, _PEAK = 1e-3, 10


def _colour_range(snapshot: Snapshot, times: Array) -> tuple[float, float]:
    """Neither the overshoots at t = 0 nor the peak at a point source should set it."""
    corners = snapshot.mesh.points[snapshot.mesh.vertices]
    sizes = np.ptp(corners, axis=1).max(axis=1)
    visible = snapshot.dofs[sizes >= min(sizes.max(), _SPECK * np.ptp(corners, axis=(0, 1)).max())]
    fields = map(snapshot.field, np.flatnonzero((times > 0) | ~times.any()).tolist())
    ends = np.array([[(v.min(), v.max()) for v in (u, u[visible])] for u in fields])
    whole, seen = np.c_[ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)]
    return tuple(seen if np.ptp(whole) > _PEAK * np.ptp(seen) > 0 else whole)


class Scene:
    """One colour scale for all the frames."""

    def __init__(self, snapshot: Snapshot, times: Array, window: bool, edges: bool) -> None:
        import pyvista

        require_renderer()
        self._snapshot, self._times = snapshot, times
        self._grid = grid = snapshot.drawable()
        # OpenGL has single precision, so any units and offsets are taken out.
        grid.points = (grid.points - grid.center) / grid.length
        grid["u"] = snapshot.field(0)
        self.plotter = plotter = pyvista.Plotter(
            off_screen=not window, notebook=False, window_size=[900, 720]
        )
        flat = snapshot.mesh.dimension == 2
        bar = {
            "title": "u\n",
            "vertical": True,
            "position_x": 0.86,
            "position_y": 0.2,
            "height": 0.6,
            "fmt": "%.3g",
        }
        plotter.add_mesh(
            grid, scalars="u", cmap="viridis", clim=_colour_range(snapshot, times),
            lighting=not flat, ambient=0.45, diffuse=0.55, show_edges=edges, scalar_bar_args=bar,
        )  # fmt: skip
        if flat:
            plotter.view_xy()
            plotter.enable_parallel_projection()
            width, height = np.ptp(grid.points, axis=0)[:2]
            plotter.camera.parallel_scale = max(0.58 * height, 0.52 * width)
        else:
            plotter.camera.zoom(0.88)
        plotter.camera.SetWindowCenter(0.14, 0.03)

    def show(self, frame: int) -> None:
        self._grid["u"][:] = self._snapshot.field(frame)
        self.plotter.add_text(f"t = {self._times[frame]:.4g}", font_size=14, name="time")

    def image(self, frame: int) -> "Image.Image":
        from PIL import Image

        self.show(frame)
        self.plotter.render()
        return Image.fromarray(self.plotter.screenshot(return_img=True))

    def interact(self) -> None:
        """Open the window at the last frame, with a slider if there are others."""
        last = len(self._times) - 1
        self.show(last)
        if last:
            self.plotter.add_slider_widget(
                lambda value: self.show(round(value)), (0, last), value=last,
                title="frame", fmt="%.0f", interaction_event="always",
            )  # fmt: skip
        self.plotter.show()

    def close(self) -> None:
        self.plotter.close()
