"""Finds out whether there is a screen, and what VTK can draw with if there is none."""

import ctypes
import os
import sys

from fracfem._errors import SetupError
from fracfem._stack import GRAPHICS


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


def require_renderer() -> None:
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
