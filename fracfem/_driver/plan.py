"""The nodes of a solve and the problem at them: all that depends on the times."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fracfem._driver.factors import Factors
from fracfem._driver.loads import Load
from fracfem._driver.request import Settings
from fracfem._driver.system import System
from fracfem._driver.transformed import TransformedProblem
from fracfem._errors import InputError
from fracfem._nodes.interface import Expansion, Reuse
from fracfem._parallel import together
from fracfem._time.adaptive import AdaptiveInversion
from fracfem._time.inversion import Inversion, Quadrature
from fracfem._types import Array


def make_inversion(
    system: System,
    loads: list[Load],
    times: Array,
    given: Factors,
    settings: Settings,
    cheap_nodes: bool,
) -> Quadrature:
    """On hyperbolas, as in the paper, or with a velocity on a path that adapts."""
    histories = [load.history for load in loads]
    with together(system.space.comm):
        if not system.flow:
            factors = [partial(given.phi, load.kind) for load in loads]
            return Inversion(
                times, histories, factors, list(given.memories.values()),
                accuracy=settings.accuracy, M=settings.nodes, cheap_nodes=cheap_nodes,
            )  # fmt: skip
        if settings.nodes is not None:
            raise InputError(
                "nodes: the paper's contour can be far off with a velocity, so fracfem chooses "
                "its own; leave nodes out, and give accuracy if you want fewer"
            )
        return AdaptiveInversion(times, histories, given.transport(system), settings.accuracy)


@dataclass(frozen=True, eq=False)
class Plan:
    system: System
    loads: list[Load]
    inversion: Quadrature
    transformed: TransformedProblem
    apart: bool  # whether any load may come to outweigh the others, as in a fit

    @cached_property
    def _importance(self) -> Array:
        importance, loads = self.inversion.importance(), self.loads
        if not self.apart or len(loads) == 1:
            return importance
        owners = np.repeat(np.arange(len(loads)), [len(load.vectors) for load in loads])
        return np.concatenate([importance * (owners == i) for i in range(len(loads))])

    def amplitudes(self, given: Factors) -> Array:
        """Of the loads' vectors."""
        counts = [len(load.vectors) for load in self.loads]
        return np.repeat([given.amplitude(load) for load in self.loads], counts)

    def suits(self, given: Factors) -> bool:
        """Whether the nodes will do for these coefficients. A hyperbola does for any."""
        if not isinstance(self.inversion, AdaptiveInversion):
            return True
        with together(self.system.space.comm):
            return self.inversion.suits(given.transport(self.system))

    def solve(
        self, given: Factors, accuracy: float, reuse: Reuse
    ) -> tuple["Plan", Expansion, Array]:
        """The plan whose nodes the solutions have confirmed, and `TransformedProblem.solve` there.

        While the nodes change, a reduced space is only consulted. It is tested on the final ones.
        """
        plan, mode, comm = self, reuse, self.system.space.comm
        while True:
            inversion = plan.inversion
            x, flux = plan.transformed.solve(
                inversion.nodes, given, plan._importance, accuracy, mode
            )
            if not isinstance(inversion, AdaptiveInversion):
                return plan, x, flux
            solutions = x.coordinates * self.amplitudes(given)[:, None]
            reviews = comm.bcast(inversion.review(solutions, accuracy))
            with together(comm):
                better = inversion.improved(reviews, may_move=x.tested)
            if better is not None:
                plan, mode = replace(plan, inversion=better), Reuse.ONLY
            elif x.tested or reuse is Reuse.ONLY:
                return plan, x, flux
            else:
                mode = reuse
