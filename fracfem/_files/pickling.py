"""A solution's fields in a pickle, as a process pool sends them."""

import pickle
from functools import cached_property

from mpi4py import MPI

from fracfem._fields import Fields, Layer
from fracfem._files import snapshot
from fracfem._space.space import Space
from fracfem._threads import alone


class PickledFields(Fields):
    """Plain arrays, which get a mesh on this rank alone when they are first used.

    A pool may return thousands of solutions, and MPI has communicators for far fewer meshes.
    """

    def __init__(self, whole: snapshot.Snapshot) -> None:
        vars(self)["_whole"] = whole

    def __reduce__(self) -> tuple[type, tuple[snapshot.Snapshot]]:
        return PickledFields, (vars(self)["_whole"],)

    @cached_property
    def _restored(self) -> Fields:
        with alone(MPI.COMM_SELF):
            return snapshot.scatter(MPI.COMM_SELF, vars(self)["_whole"])

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self._restored.space

    @property
    def layers(self) -> tuple[Layer, ...]:  # type: ignore[override]
        return self._restored.layers


def picklable(fields: Fields, count: int) -> PickledFields:
    """The fields at their `count` times."""
    if isinstance(fields, PickledFields):
        return fields
    if fields.space.comm.size > 1:  # gathering would hang unless every rank pickled at once
        raise pickle.PicklingError(
            "this solution is spread over several ranks; use its save or as_dict, or solve with "
            "comm=MPI.COMM_SELF"
        )
    with alone(fields.space.comm):
        whole = snapshot.gather(fields, count)
    assert whole is not None
    return PickledFields(whole)
