"""Builds the node solver that a user's method stands for."""

import math
from collections.abc import Callable
from functools import partial

from fracfem._algebra.family import OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._linear import options
from fracfem._linear.costs import Costs
from fracfem._linear.interface import LinearSolver
from fracfem._linear.multigrid_first import MultigridFirst
from fracfem._linear.petsc import FIX_FOR_MULTIGRID
from fracfem._linear.solvers import make_solver
from fracfem._methods import EachNode, Krylov
from fracfem._nodes.arnoldi import ArnoldiSolver
from fracfem._nodes.each_node import EachNodeSolver
from fracfem._nodes.interface import NodeSolver, Request
from fracfem._nodes.krylov import KrylovSolver
from fracfem._nodes.whole_space import WholeSpaceSolver
from fracfem._nodes.workload import expected_steps
from fracfem._nodes.wrappers import ByContour, WarningOfUnusedOptions, WithFallback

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
    return WarningOfUnusedOptions(solver, family.layout.comm, given, used) if given else solver


def _whole_space_pays(family: OperatorFamily, method: Krylov, fronts: bool) -> bool:
    """Advection and waves have `fronts`."""
    layout = family.layout
    users_choice = method.multigrid or method.petsc_options
    most = min(method.max_vectors, _MOST_WHOLE_SPACE)
    if fronts and method.max_vectors == Krylov.max_vectors:
        most = _MOST_WITH_FRONTS
    small = layout.dimension == 1 and 0 < layout.total <= most
    return small and not users_choice


def _krylov(family: OperatorFamily, method: Krylov, used: set[str]) -> NodeSolver:
    layout, symmetric = family.layout, family.symmetric
    too_large = options.multigrid_pays(layout, family.entries)
    multigrid = too_large if method.multigrid is None else method.multigrid

    def linear(iterative: options.Options | None) -> Callable[[], LinearSolver]:
        """Algebraic multigrid with those options, or else a factorisation."""
        defaults = iterative or options.factorisation(layout, symmetric=symmetric)
        return partial(make_solver, layout, defaults, method.petsc_options, symmetric, used)

    def on_hyperbolas(request: Request) -> NodeSolver:
        if _geometric_pays(family, method, request, instead_of_factorising=not multigrid):
            fallback = linear(options.SHIFTED_MULTIGRID if too_large else None)
            inner: Callable[[], LinearSolver] = partial(
                MultigridFirst, layout, fallback, watches_cost=not multigrid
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
        solver = ByContour(on_hyperbolas, partial(WholeSpaceSolver, family))
    else:
        solver = ByContour(on_hyperbolas, arnoldi)
    # A problem that needs multigrid may be too large to factorise.
    fallback = None if multigrid else _each_node(family, EachNode(), set())
    fix = FIX_FOR_MULTIGRID
    if method.max_vectors != Krylov.max_vectors:
        fix = "raise max_vectors"
    return WithFallback(solver, fallback, fix)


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
