"""Counts the work and the messages of one solve by multigrid, on each rank, and prints JSON.

PETSc's log has its own. fracfem's halo exchanges and collectives are counted here.
"""

import json
import re
import time
from collections import Counter
from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np
import work
from own_worker import posed
from petsc4py import PETSc

import fracfem as ff
from fracfem._algebra.layout import Layout
from fracfem._driver import meshing

counts: Counter[str] = Counter()
extended, make_draft = Layout.extended, meshing._make_draft


class Counting(MPI.Intracomm):
    """A communicator that counts its collectives."""

    __module__ = MPI.__name__  # petsc4py knows mpi4py's communicators by this


def counted(name: str) -> Any:
    def collective(self: MPI.Intracomm, *arguments: Any, **options: Any) -> Any:
        counts["collectives"] += 1
        return getattr(MPI.Intracomm, name)(self, *arguments, **options)

    return collective


for name in filter(re.compile("(?i)all|bcast|gather|scatter|reduce|barrier").match, dir(MPI.Comm)):
    setattr(Counting, name, counted(name))


def exchange(layout: Layout, rows: Any) -> Any:
    neighbours = len(np.unique(np.searchsorted(layout.starts, layout.ghosts, "right")))
    counts.update(messages=neighbours * len(rows), bytes=8 * len(layout.ghosts) * len(rows))
    counts["neighbours"] = max(counts["neighbours"], neighbours)
    return extended(layout, rows)


def draft(*arguments: Any) -> Any:
    start = time.process_time()
    made = make_draft(*arguments)
    counts["serial"] += time.process_time() - start
    return made


asked, comm = work.request(), Counting(MPI.COMM_WORLD)
problem, options = posed(asked["job"])
options |= {"accuracy": asked["accuracy"], "solver": ff.Krylov(multigrid=True), "comm": comm}
ff.solve(problem, h=0.4, **options)
counts.clear()
PETSc.Log.begin()
whole = PETSc.Log.Event("fracfem")
with (
    mock.patch.object(Layout, "extended", exchange),
    mock.patch.object(meshing, "_make_draft", draft),
    whole,
):
    result = work.timed(lambda: ff.solve(problem, h=asked["h"], **options).dofs, 1, MPI.COMM_WORLD)
log = whole.getPerfInfo()
counts.update(
    flops=log["flops"],
    messages=log["numMessages"],
    bytes=log["messageLength"],
    collectives=log["numReductions"],
)
for event in ("MatCholFctrSym", "MatCholFctrNum", "MatSolve"):  # all on the coarsest level
    counts["serial"] += PETSc.Log.Event(event).getPerfInfo()["time"]
counts["cycles"] = PETSc.Log.Event("MatSolve").getPerfInfo()["count"]
ranks = MPI.COMM_WORLD.gather(counts)
if comm.rank == 0:
    print(json.dumps(result | {"ranks": ranks, "dofs": int(result["values"][0])}))
