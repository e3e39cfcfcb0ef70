"""The nodes of a solve and the problem at them: all that depends on the times."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from fracfem._driver import fluxes
from fracfem._driver.factors import Factors
from fracfem._driver.loads import Load
from fracfem._driver.request import Settings
from fracfem._driver.system import System
from fracfem._driver.transformed import TransformedProblem
from fracfem._errors import InputError
from fracfem._nodes.interface import Expansion, Request, Reuse
from fracfem._parallel import together
from fracfem._time.adaptive import AdaptiveInversion
from fracfem._time.inversion import Inversion, Quadrature
from fracfem._types import Array

_SETTLED = 1.15  # the nodes have settled if a round multiplies their number by less


def make_inversion(
    system: System,
    loads: list[Load],
    times: Array,
    given: Factors,
    settings: Settings,
    cheap_nodes: bool,
) -> Quadrature:
    """On hyperbolas, as in the paper, or else on a path that adapts."""
    histories = [load.history for load in loads]
    with together(system.space.comm):
        if not given.adapts(system):
            factors = [partial(given.phi, load.kind) for load in loads]
            return Inversion(
                times, histories, factors, list(given.memories.values()),
                accuracy=settings.accuracy, M=settings.nodes, cheap_nodes=cheap_nodes,
            )  # fmt: skip
        if settings.nodes is not None:
            raise InputError(
                "nodes: the paper's contour can be far off with a velocity or an order above 1, "
                "so fracfem chooses its own; leave nodes out, and give accuracy for fewer"
            )
        return AdaptiveInversion(times, histories, given.transport(system), settings.accuracy)


@dataclass(frozen=True, eq=False)
class Plan:
    system: System
    loads: list[Load]
    inversion: Quadrature
    transformed: TransformedProblem
    apart: bool  # whether any load may come to outweigh the others, as in a fit

    def _by_load(self, rows: Array) -> Array:
        """Weights [row, node, vector], with rows of their own for each load that is apart."""
        if not self.apart or len(self.loads) == 1:
            return rows
        owners = np.repeat(np.arange(len(self.loads)), [len(load.vectors) for load in self.loads])
        return np.concatenate([rows * (owners == i) for i in range(len(self.loads))])

    @cached_property
    def _request(self) -> Callable[..., Request]:
        inversion = self.inversion
        request = partial(Request, importance=self._by_load(inversion.importance()))
        if isinstance(inversion, AdaptiveInversion):
            return partial(request, sums=self._by_load(inversion.sums()), zeros=inversion.zeros())
        return request

    def amplitudes(self, given: Factors) -> Array:
        """Of the loads' vectors."""
        counts = [len(load.vectors) for load in self.loads]
        return np.repeat([given.amplitude(load) for load in self.loads], counts)

    def suits(self, given: Factors) -> bool:
        """Whether the nodes will do for these coefficients."""
        adapted = isinstance(self.inversion, AdaptiveInversion)
        if not (isinstance(self.inversion, AdaptiveInversion) and given.adapts(self.system)):
            return adapted == given.adapts(self.system)
        with together(self.system.space.comm):
            return self.inversion.suits(given.transport(self.system))

    def solve(
        self, given: Factors, accuracy: float, reuse: Reuse
    ) -> tuple["Plan", Expansion, Array]:
        """The plan whose nodes the solutions have confirmed, and `TransformedProblem.solve` there.

        A reduced space and the nodes grow in turn, until the nodes settle. Then it is tested.
        """
        inversion = self.inversion
        if not isinstance(inversion, AdaptiveInversion):
            return self, *self._at_nodes(given, accuracy, reuse)
        plan = self
        mode = reuse if inversion.reviewed or reuse is Reuse.ONLY else Reuse.SKETCH
        while True:
            count = len(plan.inversion.nodes)
            plan, x, flux = plan._refined(given, accuracy, mode)
            if x.tested or reuse is Reuse.ONLY:
                return plan, x, flux
            mode = Reuse.SKETCH if len(plan.inversion.nodes) > _SETTLED * count else reuse

    def boundary_sums(self, flux: Array, given: Factors) -> tuple[Array, Array]:
        """The fluxes at the times, from those at the nodes, and each vector's factor in time."""
        inversion, loads = self.inversion, self.loads
        amplitudes = self.amplitudes(given)
        # A factor is the response of the identity.
        identity = np.broadcast_to(np.eye(inversion.loads), (*flux.shape[:2], inversion.loads))
        sums = inversion.sum(np.concatenate([flux * amplitudes[:, None], identity], axis=2))[0]
        flux, amounts = np.split(sums, [flux.shape[2]], axis=1)
        by_load = np.split(amounts, np.cumsum([len(load.vectors) for load in loads])[:-1], axis=1)
        exact = [
            fluxes.exact_amounts(self.system, load, inversion.times, own)
            for load, own in zip(loads, by_load)
        ]
        of_data = (np.hstack(exact) * amplitudes) @ self.transformed.flux_of_data(given)
        return flux + of_data, amounts * amplitudes

    def _refined(
        self, given: Factors, accuracy: float, reuse: Reuse
    ) -> tuple["Plan", Expansion, Array]:
        """Solve, and refine the nodes for the space that this has left."""
        plan, comm = self, self.system.space.comm
        x, flux = plan._at_nodes(given, accuracy, reuse)
        tested, warnings = x.tested, x.warnings
        while True:
            inversion = cast(AdaptiveInversion, plan.inversion)
            solutions = x.coordinates * self.amplitudes(given)[:, None]
            reviews = comm.bcast(inversion.review(solutions, accuracy))
            with together(comm):
                better = inversion.improved(reviews, may_move=tested)
            if better is None:
                return plan, replace(x, tested=tested, warnings=x.warnings or warnings), flux
            plan = replace(plan, inversion=better)
            x, flux = plan._at_nodes(given, accuracy, Reuse.ONLY)
            # A test holds for split panels too, but not for a path that has moved past a pole.
            tested = x.tested or (tested and not inversion.singular)

    def _at_nodes(self, given: Factors, accuracy: float, reuse: Reuse) -> tuple[Expansion, Array]:
        ask = partial(self._request, accuracy=accuracy, reuse=reuse)
        return self.transformed.solve(self.inversion.nodes, given, ask)
