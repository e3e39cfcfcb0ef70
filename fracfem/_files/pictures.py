"""Pictures and animations of fields, in pyvista or as 1D curves. Rank 0 draws the whole domain."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from fracfem import _checks
from fracfem._errors import InputError
from fracfem._files.curves import Curves
from fracfem._files.display import has_screen as has_screen  # noqa: PLC0414
from fracfem._files.notebook import in_notebook, picture_file
from fracfem._files.scene import Scene
from fracfem._files.snapshot import gather, spread_over
from fracfem._parallel import on_root
from fracfem._results import Results
from fracfem._threads import alone
from fracfem._types import Array, PathLike

_SLIDER_FRAMES = 200  # about as many positions as a mouse can pick on the slider
_FRAME_MILLISECONDS = 120  # slow enough to read the time on each frame


def _draw(
    results: Results,
    rows: Array,
    window: bool,
    edges: bool,
    work: Callable[[Scene | Curves], None],
) -> None:
    def draw() -> None:
        assert snapshot is not None
        make = Curves if snapshot.mesh.dimension == 1 else Scene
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

    def work(scene: Scene | Curves) -> None:
        if window:
            scene.interact()
        else:
            with picture_file(path, "solution.png") as file:
                scene.image(0).save(file)

    _draw(results, np.array([index]), window, edges, work)


def animate(results: Results, path: PathLike | None, frames: int) -> None:
    _check_suffix(path, ".gif")
    rows = spread_over(results.times, _checks.whole("frames", frames))

    def work(scene: Scene | Curves) -> None:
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
