"""Node solvers that pass each request on to others: to choose, to fall back, or to warn."""

from collections.abc import Callable
from dataclasses import replace

from fracfem._errors import SolverError
from fracfem._nodes.interface import Expansion, NodeSolver, Request, Reuse
from fracfem._nodes.monitor import NotConverged
from fracfem._parallel import Comm


class WarningOfUnusedOptions:
    """A solver that warns of the user's options that PETSc never read.

    That is no error, as an option for multigrid's levels, say, is not read on a small mesh.
    """

    def __init__(self, solver: NodeSolver, comm: Comm, given: set[str], used: set[str]) -> None:
        self._solver, self._comm, self._given, self._used = solver, comm, given, used

    @property
    def cheap_nodes(self) -> bool:
        return self._solver.cheap_nodes

    @property
    def factorisations(self) -> int:
        return self._solver.factorisations

    def release(self) -> None:
        self._solver.release()

    def solve(self, request: Request) -> Expansion:
        expansion = self._solver.solve(request)
        used = set().union(*self._comm.allgather(self._used))  # empty if nothing needed solving
        if not used or self._given <= used:
            return expansion
        warning = (
            f"petsc_options: PETSc did not use {', '.join(sorted(self._given - used))}; check the "
            "spelling, and that each belongs to the chosen ksp_type and pc_type"
        )
        return replace(expansion, warnings=(*expansion.warnings, warning))


class ByContour:
    """The estimate of `KrylovSolver` holds on hyperbolas, but not beside the poles of a wave."""

    cheap_nodes = True

    def __init__(
        self, on_hyperbolas: Callable[[Request], NodeSolver], for_waves: Callable[[], NodeSolver]
    ) -> None:
        self._on_hyperbolas, self._for_waves = on_hyperbolas, for_waves
        self._solvers: dict[bool, NodeSolver] = {}
        self._grown: set[bool] = set()

    @property
    def factorisations(self) -> int:
        return sum(solver.factorisations for solver in self._solvers.values())

    def release(self) -> None:
        for solver in self._solvers.values():
            solver.release()

    def solve(self, request: Request) -> Expansion:
        if request.adapts not in self._solvers:
            self._solvers[request.adapts] = (
                self._for_waves() if request.adapts else self._on_hyperbolas(request)
            )
        if request.reuse is Reuse.ONLY and request.adapts not in self._grown:
            request = replace(request, reuse=Reuse.PREFER)  # a fit has just crossed alpha = 1
        self._grown.add(request.adapts)
        return self._solvers[request.adapts].solve(request)


class WithFallback:
    """The Krylov solver, and a solve at each node for the requests that it cannot meet."""

    cheap_nodes = True

    def __init__(self, krylov: NodeSolver, fallback: NodeSolver | None, fix: str) -> None:
        self._krylov, self._fallback, self._fix = krylov, fallback, fix
        self._failure = ""

    @property
    def factorisations(self) -> int:
        others = self._fallback.factorisations if self._fallback else 0
        return self._krylov.factorisations + others

    def release(self) -> None:
        self._krylov.release()

    def solve(self, request: Request) -> Expansion:
        if self._fallback and self._failure and request.adapts and request.reuse is Reuse.ONLY:
            # The nodes are being refined, and the failed space must not answer for the new ones.
            return replace(self._fallback.solve(request), warnings=(self._failure,))
        self._failure = ""
        try:
            return self._krylov.solve(request)
        except NotConverged as error:
            if self._fallback is None:
                raise SolverError(f"{error}; {self._fix}") from None
            self._failure = f"{error}, so each contour node was solved for instead"
        self._krylov.release()
        return replace(self._fallback.solve(request), warnings=(self._failure,))
