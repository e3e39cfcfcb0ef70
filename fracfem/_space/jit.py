"""Compiles forms into a cache that neither killed runs nor simultaneous ones can spoil.

FFCx's own cache relies on three files that appear one after another, and never checks them. Locks
cannot protect these, since on a cluster they may not reach other nodes. So each form is compiled
in a private folder, which gets a checksum and is then renamed into place. Such an entry is never
changed again: if it is damaged, the form gets another.
"""

import errno
import hashlib
import itertools
import os
import shutil
import sysconfig
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx.naming
import ffcx.options

from fracfem._errors import SetupError
from fracfem._parallel import Comm, on_root, together

# Nothing tuned to this processor, as the nodes of a cluster may share the cache.
_FLAGS = ["-O3", "-g0"]
# FFCx rounds basis values that are this near to 0 or 1, and merges tables that are this alike.
# Its own 1e-6 would cost 3e-9 on curved tetrahedra.
_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-12}
_CHECKSUM, _UNFINISHED = "checksum", "unfinished-"
_TAKEN = (errno.EEXIST, errno.ENOTEMPTY)  # from a rename, if another run was quicker
_ABANDONED = 24 * 3600  # seconds; far beyond any compilation, and any gap between nodes' clocks


def compiled(
    comm: Comm,
    build: Callable[..., Any],
    source: Any,
    points: Any = None,
    /,
    *,
    dtype: Any = dolfinx.default_scalar_type,
    **keywords: Any,
) -> Any:
    """Call `dolfinx.fem.form`, or with points `dolfinx.fem.Expression`, with our cache."""
    arguments = (source,) if points is None else (source, points)
    code = source if points is None else arguments
    options = _TABLES | {"scalar_type": dtype}
    # Rank 0 goes first, so that the others compile only if they do not see its files.
    entry = on_root(comm, lambda: _entry(code, options))
    with together(comm):
        entry = entry or _entry(code, options)
    return build(
        *arguments,
        dtype=dtype,
        jit_options=_jit_options(entry),
        form_compiler_options=options,
        **keywords,
    )


def _jit_options(folder: Path) -> dict[str, Any]:
    return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}


def _key(code: Any, options: dict[str, Any]) -> str:
    """A digest of all that goes into the name that FFCx gives its library."""
    settings = (
        sorted(ffcx.options.get_options(options).items()),
        sorted(dolfinx.jit.get_options(_jit_options(Path())).items()),
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
    )
    return ffcx.naming.compute_signature([code], str(settings))


def _entry(code: Any, options: dict[str, Any]) -> Path:
    """A folder in which FFCx will find the form or expression compiled."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fracfem"
    key, private = _key(code, options), cache / f"{_UNFINISHED}{uuid.uuid4().hex}"
    try:
        for attempt in itertools.count():
            entry = cache / f"{key}-{attempt}"
            if not entry.exists():
                if not private.exists():
                    _remove_abandoned(cache)
                    _compile(code, options, private)
                try:
                    return private.rename(entry)
                except OSError as error:
                    if error.errno not in _TAKEN:
                        raise
            if _intact(entry):
                break
    except OSError as error:
        raise SetupError(
            f"cannot keep compiled forms in {cache} ({error.strerror}); set XDG_CACHE_HOME to a "
            "folder that you can write to"
        ) from None
    finally:
        shutil.rmtree(private, ignore_errors=True)
    return entry


def _compile(code: Any, options: dict[str, Any], folder: Path) -> None:
    folder.mkdir(parents=True)
    try:
        _, module, _ = dolfinx.jit.ffcx_jit(MPI.COMM_SELF, code, options, _jit_options(folder))
    except Exception as error:
        compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
        headers = Path(sysconfig.get_path("include"), "Python.h")
        if shutil.which(compiler) and headers.exists():
            raise
        raise SetupError(
            f"FEniCSx needs the C compiler {compiler} and Python's headers. On Debian or "
            "Ubuntu, run `sudo apt-get install gcc libc6-dev python3-dev`."
        ) from error
    library = Path(module.__file__)
    (folder / _CHECKSUM).write_text(f"{_digest(library)}  {library.name}\n")


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _intact(entry: Path) -> bool:
    """Whether FFCx can load it. A truncated library would crash the process."""
    try:
        digest, library = (entry / _CHECKSUM).read_text().split()
        module = library.partition(".")[0]
        marked = all((entry / f"{module}{suffix}").is_file() for suffix in (".c", ".c.cached"))
        return marked and _digest(entry / library) == digest
    except (OSError, ValueError):
        return False


def _remove_abandoned(cache: Path) -> None:
    """Remove the private folders of runs that were killed."""
    for folder in cache.glob(f"{_UNFINISHED}*"):
        with suppress(OSError):  # another run may be removing it too
            if time.time() - folder.stat().st_mtime > _ABANDONED:
                shutil.rmtree(folder)
