"""What a solve gives back."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from fracfem import _checks
from fracfem._data.datum import FieldData, make_datum
from fracfem._errors import InputError
from fracfem._files import charts, notebook, pickling, pictures, results
from fracfem._files.exports import columns
from fracfem._parallel import Comm, one_thread, world
from fracfem._results import Results
from fracfem._space import norms
from fracfem._space.sampler import Sampler
from fracfem._threads import alone
from fracfem._types import Function, Mesh, PathLike, RealArray

_SAME_TIME = 1e-5  # relative; a time copied from a message, to six digits, still matches
_SUMMARY_ROWS, _SUMMARY_COLUMNS = 8, 6


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution(Results):
    """Results in the order of `times`, the same on every rank. Made by `solve` and `load`.

    Under MPI every rank must call the methods, except `as_dict`.

    Attributes:
        times: The times, as they were asked for.
        dofs: The number of unknowns that no Dirichlet condition fixes.
        degree: The degree of the Lagrange elements.
        total: The integral of u over the domain.
        probe_points: The probes, as [probe, axis].
        probes: u there, as [time, probe].
        flux: For each entry of `boundary`, the inflow: the integral of K du/dn.
        error_l2: The L2 error, if `exact` was given.
        error_h1: The H1 error, which includes the L2 part, if `exact` was given.
        error_estimate: The estimated relative L2 error, with `tolerance` or `check`.
        tolerance_met: Whether that and the outputs' errors are estimated to be within it.
        warnings: The text of each `AccuracyWarning`.
        estimates: With `tolerance` or `check`, the estimated absolute errors of "total",
            "probes", "flux" and "region_totals", in their shapes. They are infinite where the
            output is.
        region_totals: The integral of u over each region, if the domain has any.
        quantities: The values of those that were asked for, by name.

    Example:
        >>> sealed = {"default": ff.Neumann(0)}
        >>> problem = ff.Problem(ff.lshape(), alpha=0.5, initial=2, boundary=sealed)
        >>> solution = ff.solve(problem, [0.1, 1], probes=[[0.5, 0.5]], h=0.5)
        >>> solution.total.round(6), solution.probes[:, 0].round(6)
        (array([6., 6.]), array([2., 2.]))
    """

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_fields": pickling.picklable(self._fields, len(self.times))}

    def __copy__(self) -> "Solution":
        return replace(self)

    def __deepcopy__(self, memo: dict[int, object]) -> "Solution":
        """The fields and their mesh never change, so the copy shares them."""
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return replace(self, **copy.deepcopy(public, memo))

    def _summary(self) -> tuple[str, dict[str, list[str]], list[str]]:
        count, named = len(self.times), columns(self)
        rows = np.unique(np.linspace(0, count - 1, _SUMMARY_ROWS).round().astype(int))
        table = {
            name: [f"{value:.6g}" for value in values[rows]]
            for name, values in list(named.items())[:_SUMMARY_COLUMNS]
        }
        title = (
            f"Solution at {count:,} time(s), with {self.dofs:,} unknowns of degree {self.degree}"
        )
        notes = [f"warning: {message}" for message in self.warnings]
        if count > len(rows) or len(named) > len(table):
            notes.insert(0, "This is a selection; the attributes hold all the results.")
        return title, table, notes

    def __repr__(self) -> str:
        return notebook.text_summary(*self._summary())

    def _repr_html_(self) -> str:
        return notebook.html_summary(*self._summary())

    @property
    def mesh(self) -> Mesh:
        """The `dolfinx.mesh.Mesh`."""
        return self._fields.space.grid.mesh

    def _index(self, t: float | None) -> int:
        if t is None:
            return int(self.times.argmax())
        index = int(np.abs(self.times - _checks.number("t", t)).argmin())
        if abs(self.times[index] - t) > _SAME_TIME * abs(t):
            raise InputError(
                f"t: {t:g} was not solved for; the nearest time is {self.times[index]:.6g}"
            )
        return index

    def function(self, t: float | None = None) -> Function:
        """The field at one time.

        Args:
            t: One of `times`; by default the latest.

        Returns:
            A new, real `dolfinx.fem.Function` on `mesh`.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> solution = ff.solve(problem, [1], h=0.2)
            >>> solution.function(1).x.array.dtype
            dtype('float64')
        """
        with alone(self._fields.space.comm):
            return self._fields.space.function(self._fields(self._index(t)))

    def error(self, exact: FieldData, norm: str = "l2") -> RealArray:
        """The norm of the solution minus `exact`.

        Args:
            exact: A number, an expression, a callable f(x) or f(x, t), or a UFL expression.
            norm: "l2", or "h1", which includes the L2 part.

        Returns:
            The error at each time.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> solution = ff.solve(problem, [1], h=0.2)
            >>> print(solution.error(exact) < 0.01)
            [ True]
        """
        return self._errors(exact, _checks.choice("norm", norm, ("l2", "h1")) == "h1")[-1]

    def _errors(self, exact: FieldData, gradient: bool) -> RealArray:
        space = self._fields.space
        datum = make_datum("exact", exact, self._scope, in_time=True)
        with alone(space.comm), one_thread():
            data = Sampler(space.grid, datum, space.degree)
            return norms.errors(space, self._fields, self.times, data, gradient)

    def save(self, folder: PathLike, *, frames: int = 100) -> None:
        """Write the result for `load`, with JSON, CSV and ParaView files.

        Args:
            folder: Is made if need be. An earlier result in it is replaced; other files stay.
            frames: The most times to write for ParaView. `load` gets all the times.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> solution = ff.solve(problem, [1], h=0.2)
            >>> solution.save("results")
        """
        with alone(self._fields.space.comm):
            results.save(self, folder, frames)

    def plot(
        self, t: float | None = None, path: PathLike | None = None, *, edges: bool = False
    ) -> None:
        """Draw the field at one time.

        Args:
            t: One of `times`; by default the latest.
            path: A .png or .jpg file. Without it the picture goes into the notebook or a window,
                or into solution.png if there is neither.
            edges: Whether to draw the edges of the cells.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> solution = ff.solve(problem, [1], h=0.2)
            >>> solution.plot(1, "u.png", edges=True)
        """
        pictures.plot(self, self._index(t), path, edges)

    def animate(self, path: PathLike | None = None, *, frames: int = 60) -> None:
        """Write an animation of the field, with one colour scale for all times.

        Args:
            path: A .gif file. Without it, a notebook shows it; elsewhere it is solution.gif.
            frames: The most times to show.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> solution = ff.solve(problem, [0.1, 1], h=0.2)
            >>> solution.animate("u.gif")
        """
        pictures.animate(self, path, frames)

    def plot_history(self, path: PathLike | None = None) -> None:
        """Draw the total, the probes, the fluxes and the errors against time.

        Args:
            path: A file of a kind that Matplotlib writes, such as .png or .pdf. Without it, a
                notebook shows the chart; elsewhere it is history.png.

        Example:
            >>> from fracfem.paper import example2
            >>> problem, exact = example2()
            >>> solution = ff.solve(problem, [0.1, 0.5, 1], h=0.2)
            >>> solution.plot_history("history.png")
        """
        charts.plot_history(self, path)


def load(folder: PathLike, *, comm: Comm | None = None) -> Solution:
    """Open what `Solution.save` or `fracfem solve --out` wrote, on any number of ranks.

    Args:
        folder: The folder, or the result.npz in it.
        comm: The ranks that share the mesh; by default all.

    Returns:
        The solution, with its fields at all times.

    Example:
        >>> from fracfem.paper import example2
        >>> problem, exact = example2()
        >>> solution = ff.solve(problem, [0.5, 1], h=0.2)
        >>> solution.save("results", frames=0)
        >>> ff.load("results").times
        array([0.5, 1. ])
    """
    with alone(world(comm)):
        return Solution(**vars(results.load(folder, world(comm))))
