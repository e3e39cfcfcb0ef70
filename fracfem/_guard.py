"""The setting in which every solve runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from fracfem._errors import SolverError
from fracfem._parallel import Comm, one_thread
from fracfem._threads import alone


@contextmanager
def solving(comm: Comm) -> Iterator[None]:
    """Keep other threads out and BLAS serial, and give the libraries' failures a cause and a fix.

    Small dense problems are the same on all ranks, and so are their failures.
    """
    try:
        with alone(comm), one_thread():
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise SolverError(
            f"the numbers of this problem are beyond floating point ({error}); choose units that "
            "bring its lengths, times, coefficients and values nearer to 1"
        ) from error
    except MemoryError as error:
        if MPI.COMM_WORLD.size > 1:  # it may be on this rank alone, and must end the job
            raise
        raise SolverError("the memory ran out; use a coarser mesh or a lower degree") from error
