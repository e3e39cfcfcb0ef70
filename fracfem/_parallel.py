"""MPI helpers. Their common aim: a failure on one rank ends all of them."""

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Protocol

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from threadpoolctl import ThreadpoolController

from fracfem._errors import InputError, SolverError
from fracfem._types import Array

type Comm = MPI.Intracomm

_MESSAGE_DELAY = 0.5  # seconds; without it mpirun may end the job before it passes a message on


def world(comm: Comm | None = None) -> Comm:
    return MPI.COMM_WORLD if comm is None else comm


def unlimited(comm: Comm) -> Comm:
    """The same communicator, for pickled collectives that may carry data the size of a mesh.

    The plain ones count bytes in 32 bits before MPI 4, and so stop at 2 GiB on Open MPI.
    """
    return pkl5.Intracomm(comm)


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    raise_on_all(comm, failure)


def raise_on_all(comm: Comm, failure: Exception | None) -> None:
    """If any rank has a failure, raise the first one on all of them."""
    if comm.size == 1 and failure is not None:
        raise failure
    if comm.size > 1 and comm.allreduce(failure is not None, op=MPI.LOR):
        first = next(error for error in comm.allgather(_portable(failure)) if error is not None)
        if failure is not None and str(failure) == str(first):
            raise failure
        raise first


class Closable(Protocol):
    def close(self) -> None: ...


@contextmanager
def closing_together[T: Closable](resource: T) -> Iterator[T]:
    """Like `contextlib.closing`, for a `close` that communicates.

    An error other than fracfem's own may be on one rank alone, which must not wait for the others.
    """
    try:
        yield resource
    except (InputError, SolverError):
        resource.close()
        raise
    resource.close()


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))


def on_root[T](comm: Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone gets the result; all ranks get its failure."""
    with together(comm):
        return work() if comm.rank == 0 else None


def from_root[T](comm: Comm, work: Callable[[], T]) -> T:
    return unlimited(comm).bcast(on_root(comm, work))


def summed(comm: Comm, values: Any) -> Array:
    total = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def largest(comm: Comm, values: Any) -> float:
    """The largest of all ranks' values; -inf if there are none."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), op=MPI.MAX)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS serial, unless the user chose a count.

    NumPy, SciPy and PETSc may each bring a thread pool. Their idle threads spin, against each
    other and against the other ranks.
    """
    chosen = "OMP_NUM_THREADS" in os.environ or "OPENBLAS_NUM_THREADS" in os.environ
    with _thread_pools().limit(limits=None if chosen else 1):
        yield


def abort(status: int) -> None:
    """End all ranks. On a normal exit, PETSc would first wait for the others."""
    sys.stderr.flush()
    time.sleep(_MESSAGE_DELAY)
    MPI.COMM_WORLD.Abort(status)


def _abort_on_uncaught_errors() -> None:
    previous = sys.excepthook

    def hook(kind: Any, error: BaseException, trace: Any) -> None:
        previous(kind, error, trace)
        abort(130 if isinstance(error, KeyboardInterrupt) else 1)

    sys.excepthook = hook


if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
    _abort_on_uncaught_errors()
