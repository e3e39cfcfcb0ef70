"""Compiles forms into a cache that an interrupted compilation cannot spoil."""

import fcntl
import os
import shutil
import sysconfig
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fracfem._errors import SetupError
from fracfem._parallel import Comm, from_root

# Nothing tuned to this processor, as the nodes of a cluster may share the cache.
_FLAGS = ["-O3", "-g0"]
# FFCx rounds basis values that are this near to 0 or 1, and merges tables that are this alike.
# Its own 1e-6 would cost 3e-9 on curved tetrahedra.
_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-12}
_TIMEOUT = 600  # seconds to wait for another process's compilation; high degrees can take minutes


def _prepare(stack: ExitStack) -> Path:
    """The cache folder, cleared of unfinished files and locked until `stack` closes."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fracfem"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context((folder / "lock").open("w"))
    except OSError as error:
        raise SetupError(
            f"cannot keep compiled forms in {folder} ({error.strerror}); set XDG_CACHE_HOME to a "
            "folder that you can write to"
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
    except OSError:  # some cluster file systems have no locks; FFCx then waits by itself
        return folder
    # Nobody else is compiling, so a source file without its marker was left by a killed run.
    # FFCx would wait for that run until it timed out.
    names = set(os.listdir(folder))
    for name in names:
        if name.endswith(".c") and f"{name}.cached" not in names:
            for leftover in folder.glob(f"{name[:-2]}.*"):
                leftover.unlink()
    return folder


def compiled(comm: Comm, build: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Call `dolfinx.fem.form` or the like with our cache."""
    with ExitStack() as stack:
        folder = from_root(comm, lambda: _prepare(stack))
        options = {"cache_dir": folder, "timeout": _TIMEOUT, "cffi_extra_compile_args": _FLAGS}
        try:
            return build(
                *args, jit_options=options, form_compiler_options=dict(_TABLES), **keywords
            )
        except Exception as error:
            compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
            headers = Path(sysconfig.get_path("include"), "Python.h")
            if shutil.which(compiler) and headers.exists():
                raise
            raise SetupError(
                f"FEniCSx needs the C compiler {compiler} and Python's headers. On Debian or "
                "Ubuntu, run `sudo apt-get install gcc libc6-dev python3-dev`."
            ) from error
