"""Lets one thread at a time into Gmsh, DOLFINx, PETSc and VTK, none of which is thread-safe."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fracfem._errors import InputError

if TYPE_CHECKING:
    from fracfem._parallel import Comm

_lock = threading.RLock()


def _unlock_in_child() -> None:
    """A forked process has none of the other threads, so nobody would release their lock."""
    global _lock
    _lock = threading.RLock()


os.register_at_fork(after_in_child=_unlock_in_child)


@contextmanager
def alone(comm: "Comm") -> Iterator[None]:
    """Wait until no other thread is at work.

    Several ranks cannot wait, as each might let another thread go first, and their messages
    would then be mixed up.
    """
    lock = _lock
    if not lock.acquire(blocking=comm.size == 1):
        raise InputError(
            "comm: two threads cannot work at once on several ranks; use one thread, or give "
            "each rank its own solves with comm=MPI.COMM_SELF"
        )
    try:
        yield
    finally:
        lock.release()
