"""Solves again and again in one process, and prints what that has used up: leaks.py [COUNT]"""

import gc
import json
import mmap
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import fracfem as ff

PROBLEM = ff.Problem(ff.lshape(), alpha=0.5, initial=1, boundary={"default": ff.Dirichlet(0)})


def solve(count: int) -> None:
    for i in range(count):
        solver = ff.EachNode() if i % 5 == 0 else ff.Krylov()
        ff.solve(PROBLEM, [0, 1], h=0.5, solver=solver, accuracy=1e-4).function(1)


def state() -> tuple[int, int, float]:
    """Free communicators (MPICH has about 2,000), Python objects and resident megabytes."""
    spare = []
    with suppress(MPI.Exception):
        while len(spare) < 5000:
            spare.append(MPI.COMM_SELF.Dup())
    for comm in spare:
        comm.Free()
    count = len(spare)
    del spare
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return count, len(gc.get_objects()), pages * mmap.PAGESIZE / 2**20


count = int(sys.argv[1]) if sys.argv[1:] else 3000
solve(20)
state()
before = state()
solve(count)
after = state()
own = before[0] - after[0], after[1] - before[1], after[2] - before[2]
changes = [MPI.COMM_WORLD.allreduce(change, MPI.MAX) for change in own]  # the worst rank's
if MPI.COMM_WORLD.rank == 0:
    names = "communicators_lost", "objects_gained", "megabytes_gained"
    print(json.dumps({"solves": count, **dict(zip(names, changes))}))
