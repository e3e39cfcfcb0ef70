"""Builds the node solver that a user's method stands for."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._errors import SolverError
from fracfem._linear import options
from fracfem._linear.costs import Costs
from fracfem._linear.interface import LinearSolver
from fracfem._linear.multigrid_first import MultigridFirst
from fracfem._linear.solvers import make_solver
from fracfem._methods import EachNode, Krylov
from fracfem._nodes.arnoldi import ArnoldiSolver
from fracfem._nodes.each_node import EachNodeSolver
from fracfem._nodes.interface import Expansion, NodeSolver, Request, Reuse
from fracfem._nodes.krylov import KrylovSolver
from fracfem._nodes.monitor import NotConverged
from fracfem._nodes.whole_space import WholeSpaceSolver
from fracfem._nodes.workload import expected_steps
from fracfem._parallel import Comm

_TYPICAL_NODES = 10  # they share one ordering
_MOST_WHOLE_SPACE = 2000  # unknowns in 1D; the basis is dense, and grows as their square
_MOST_WITH_FRONTS = 4000  # a front needs a Krylov space of a good part of the unknowns


def make_node_solver(family: OperatorFamily, method: Krylov | EachNode) -> NodeSolver:
    used: set[str] = set()
    if isinstance(method, EachNode):
        solver: NodeSolver = _each_node(family, method, used)
    elif _whole_space_pays(family, method, fronts=not family.symmetric):
        solver = WholeSpaceSolver(family)
    else:
        solver = _krylov(family, method, used)
    given = set(options.normalised(method.petsc_options))
    return _WarningOfUnused(solver, family.layout.comm, given, used) if given else solver


def _whole_space_pays(family: OperatorFamily, method: Krylov, fronts: bool) -> bool:
    """Advection and waves have `fronts`."""
    layout, own_choice = family.layout, method.multigrid or method.petsc_options
    most = min(method.max_vectors, _MOST_WHOLE_SPACE)
    if fronts and method.max_vectors == Krylov.max_vectors:
        most = _MOST_WITH_FRONTS
    small = layout.dimension == 1 and 0 < layout.total <= most
    return small and not own_choice


def _krylov(family: OperatorFamily, method: Krylov, used: set[str]) -> NodeSolver:
    layout, symmetric = family.layout, family.symmetric
    too_large = options.multigrid_pays(layout, family.entries)
    multigrid = too_large if method.multigrid is None else method.multigrid

    def linear(iterative: options.Options | None) -> Callable[[], LinearSolver]:
        """Algebraic multigrid with those options, or else a factorisation."""
        defaults = iterative or options.factorisation(layout, symmetric=symmetric)
        return partial(make_solver, layout, defaults, method.petsc_options, symmetric, used)

    def usual(request: Request) -> NodeSolver:
        if _geometric_pays(family, method, request, instead_of_factorising=not multigrid):
            second = linear(options.SHIFTED_MULTIGRID if too_large else None)
            inner: Callable[[], LinearSolver] = partial(
                MultigridFirst, layout, second, not multigrid
            )
        else:
            inner = linear(options.MULTIGRID if multigrid else None)
        return KrylovSolver(family, inner, method.max_vectors)

    def arnoldi() -> NodeSolver:
        tight = options.ARNOLDI_MULTIGRID if symmetric else options.UNSYMMETRIC_MULTIGRID
        return ArnoldiSolver(family, linear(tight if multigrid else None), method.max_vectors)

    if not symmetric:
        solver = arnoldi()
    elif _whole_space_pays(family, method, fronts=True):
        solver = _ByPath(usual, partial(WholeSpaceSolver, family))
    else:
        solver = _ByPath(usual, arnoldi)
    # A problem that needs multigrid may be too large to factorise.
    fallback = None if multigrid else _each_node(family, EachNode(), set())
    fix = "use the solver Krylov(multigrid=False), which takes more memory"
    if method.max_vectors != Krylov.max_vectors:
        fix = "raise max_vectors"
    return _WithFallback(solver, fallback, fix)


def _geometric_pays(
    family: OperatorFamily, method: Krylov, request: Request, instead_of_factorising: bool
) -> bool:
    """Whether geometric multigrid should go first. A user's options are meant for the others."""
    if family.layout.levels is None or method.multigrid is False or method.petsc_options:
        return False
    if not instead_of_factorising:  # it beats algebraic multigrid at every size
        return True
    costs = Costs(family.layout)
    if not costs.large:
        return False
    steps, digits = expected_steps(family, request), -math.log10(request.accuracy)
    return costs.favour_multigrid(steps, request.loads.count, digits)


def _each_node(family: OperatorFamily, method: EachNode, used: set[str]) -> EachNodeSolver:
    def linear_solver(layout: Layout) -> LinearSolver:
        defaults = options.factorisation(layout, _TYPICAL_NODES, family.symmetric)
        return make_solver(layout, defaults, method.petsc_options, family.symmetric, used)

    return EachNodeSolver(family, linear_solver, method.groups)


class _WarningOfUnused:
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


class _ByPath:
    """The estimate of `KrylovSolver` holds on hyperbolas, but not beside the poles of a wave."""

    cheap_nodes = True

    def __init__(
        self, usual: Callable[[Request], NodeSolver], for_waves: Callable[[], NodeSolver]
    ) -> None:
        self._usual, self._for_waves = usual, for_waves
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
                self._for_waves() if request.adapts else self._usual(request)
            )
        if request.reuse is Reuse.ONLY and request.adapts not in self._grown:
            request = replace(request, reuse=Reuse.PREFER)  # a fit has just crossed alpha = 1
        self._grown.add(request.adapts)
        return self._solvers[request.adapts].solve(request)


class _WithFallback:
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
