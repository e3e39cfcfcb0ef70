"""What a solve gives back."""

from dataclasses import dataclass

import numpy as np

from fracfem import _checks
from fracfem._data.datum import FieldData, make_datum
from fracfem._errors import InputError
from fracfem._files import charts, pictures, results
from fracfem._parallel import Comm, one_thread, world
from fracfem._results import Results
from fracfem._space import norms
from fracfem._space.sampler import Sampler
from fracfem._types import Function, Mesh, PathLike, RealArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Results):
    """Results in the order of `times`, the same on every rank. Made by `solve` and `load`.

    Under MPI every rank must call the methods, except `as_dict`.
    """

    @property
    def mesh(self) -> Mesh:
        """The `dolfinx.mesh.Mesh`."""
        return self._fields.space.grid.mesh

    def _index(self, t: float | None) -> int:
        if t is None:
            return int(self.times.argmax())
        index = int(np.abs(self.times - _checks.number("t", t)).argmin())
        if abs(self.times[index] - t) > 1e-5 * abs(t):
            raise InputError(
                f"t: {t:g} was not solved for; the nearest time is {self.times[index]:.6g}"
            )
        return index

    def function(self, t: float | None = None) -> Function:
        """The real `dolfinx.fem.Function` at one of the times, by default the latest."""
        return self._fields.space.function(self._fields(self._index(t)))

    def error(self, exact: FieldData, norm: str = "l2") -> RealArray:
        """The "l2" or "h1" norm of the solution less `exact`, at each time."""
        return self._errors(exact, _checks.choice("norm", norm, ("l2", "h1")) == "h1")[-1]

    def _errors(self, exact: FieldData, gradient: bool) -> RealArray:
        space = self._fields.space
        data = Sampler(
            space.grid, make_datum("exact", exact, self._scope, in_time=True), space.degree
        )
        with one_thread():
            return norms.errors(space, self._fields, self.times, data, gradient)

    def save(self, folder: PathLike, *, frames: int = 100) -> None:
        """Write the result for `load`, JSON, CSV, and ParaView files of up to `frames` times."""
        results.save(self, folder, frames)

    def plot(
        self, t: float | None = None, path: PathLike | None = None, *, edges: bool = False
    ) -> None:
        """Draw the field at one time: into `path`, else in a window, else into solution.png."""
        pictures.plot(self, self._index(t), path, edges)

    def animate(self, path: PathLike, *, frames: int = 60) -> None:
        """Write a GIF of up to `frames` of the times."""
        pictures.animate(self, path, frames)

    def plot_history(self, path: PathLike) -> None:
        """Draw the total, the probes, the fluxes and the errors against time."""
        charts.plot_history(self, path)


def load(folder: PathLike, *, comm: Comm | None = None) -> Solution:
    """Open what `Solution.save` or `fracfem solve --out` wrote."""
    return Solution(**vars(results.load(folder, world(comm))))
