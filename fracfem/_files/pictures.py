"""Pictures and animations of fields, in pyvista or as 1D curves. Rank 0 draws the whole domain."""

import ctypes
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fracfem import _checks
from fracfem._errors import InputError, SetupError
from fracfem._files.curves import Curves
from fracfem._files.notebook import in_notebook, picture_file
from fracfem._files.snapshot import Snapshot, gather, spread_over
from fracfem._parallel import on_root
from fracfem._results import Results
from fracfem._stack import GRAPHICS
from fracfem._threads import alone
from fracfem._types import Array, PathLike

if TYPE_CHECKING:
    from PIL import Image

_SLIDER_FRAMES = 200  # about as many positions as a mouse can pick on the slider
_FRAME_MILLISECONDS = 120  # slow enough to read the time on each frame
# Cells below this share of the width cannot be seen. They do not set the colours if that would
# widen their range by more than the second factor.
_SPECK, _PEAK = 1e-3, 10


def _display_answers() -> bool:
    """DISPLAY often outlives the login that it came with."""
    if not os.environ.get("DISPLAY"):
        return False
    try:
        x11 = ctypes.CDLL("libX11.so.6")
    except OSError:
        return False
    x11.XOpenDisplay.restype = ctypes.c_void_p
    if display := x11.XOpenDisplay(None):
        x11.XCloseDisplay(ctypes.c_void_p(display))
    return bool(display)


def has_screen() -> bool:
    if os.environ.get("PYVISTA_OFF_SCREEN", "").lower() == "true":
        return False
    return sys.platform != "linux" or _display_answers()


def _require_renderer() -> None:
    """VTK crashes, rather than raises, if it has nothing to draw with."""
    if sys.platform != "linux" or _display_answers():
        return
    for library, backend in (
        ("libEGL.so.1", "vtkEGLRenderWindow"),
        ("libOSMesa.so.8", "vtkOSOpenGLRenderWindow"),
    ):
        try:
            ctypes.CDLL(library)
        except OSError:
            continue
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", backend)
        return
    raise SetupError(f"drawing without a screen needs the EGL or OSMesa library. {GRAPHICS}")


def _colour_range(snapshot: Snapshot, times: Array) -> tuple[float, float]:
    """Neither the overshoots at t = 0 nor the peak at a point source should set it."""
    corners = snapshot.mesh.points[snapshot.mesh.vertices]
    sizes = np.ptp(corners, axis=1).max(axis=1)
    visible = snapshot.dofs[sizes >= min(sizes.max(), _SPECK * np.ptp(corners, axis=(0, 1)).max())]
    fields = map(snapshot.field, np.flatnonzero((times > 0) | ~times.any()).tolist())
    ends = np.array([[(v.min(), v.max()) for v in (u, u[visible])] for u in fields])
    whole, seen = np.c_[ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)]
    return tuple(seen if np.ptp(whole) > _PEAK * np.ptp(seen) > 0 else whole)


class _Scene:
    """One colour scale for all the frames."""

    def __init__(self, snapshot: Snapshot, times: Array, window: bool, edges: bool) -> None:
        import pyvista

        _require_renderer()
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


def _draw(
    results: Results,
    rows: Array,
    window: bool,
    edges: bool,
    work: Callable[[_Scene | Curves], None],
) -> None:
    def draw() -> None:
        assert snapshot is not None
        make = Curves if snapshot.mesh.dimension == 1 else _Scene
        scene = make(snapshot, results.times[rows], window, edges)
        try:
            work(scene)
        finally:
            scene.close()

    with alone(comm := results._fields.space.comm):
        snapshot = gather(results._fields.select(rows), len(rows))
        on_root(comm, draw)


def _check_suffix(path: PathLike | None, *suffixes: str) -> None:
    if path is not None and Path(path).suffix.lower() not in suffixes:
        raise InputError(f"path: must end in {' or '.join(suffixes)}, unlike {path}")


def plot(results: Results, index: int, path: PathLike | None, edges: bool) -> None:
    window = path is None and results._fields.space.comm.bcast(not in_notebook() and has_screen())
    _check_suffix(path, ".png", ".jpg")

    def work(scene: _Scene | Curves) -> None:
        if window:
            scene.interact()
        else:
            with picture_file(path, "solution.png") as file:
                scene.image(0).save(file)

    _draw(results, np.array([index]), window, edges, work)


def animate(results: Results, path: PathLike | None, frames: int) -> None:
    _check_suffix(path, ".gif")
    rows = spread_over(results.times, _checks.whole("frames", frames))

    def work(scene: _Scene | Curves) -> None:
        first, *others = map(scene.image, range(len(rows)))
        with picture_file(path, "solution.gif") as file:
            first.save(
                file, save_all=True, append_images=others, duration=_FRAME_MILLISECONDS, loop=0
            )

    _draw(results, rows, False, False, work)


def browse(results: Results) -> None:
    """A window with a slider over the times."""
    rows = spread_over(results.times, _SLIDER_FRAMES)
    _draw(results, rows, True, False, lambda scene: scene.interact())
