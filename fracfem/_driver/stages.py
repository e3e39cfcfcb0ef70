"""The equations of one Radau step, for the increments Z of w = u - background at its stages:

    sum over i of D_i q_i + S w = loads + nonlinear loads,        q_i = M_i (u - u0).

D_i is the derivative with the memory m_i. In the Riemann-Liouville form the source is not among the
loads, and its integral in time is taken from q.
"""

from dataclasses import dataclass

import numpy as np

from fracfem._driver.factors import Factors
from fracfem._driver.forcing import Forcing
from fracfem._driver.system import System
from fracfem._space.nonlinear import NonlinearTerms
from fracfem._time.exponentials import Derivative, Exponentials
from fracfem._time.radau import Radau
from fracfem._types import Array

JUST_BEFORE = 1 - 1e-14  # a step that ends at a switch must see the data before it


@dataclass(frozen=True)
class Stages:
    """A step's increments, and what the memories make of them. Arrays are [stage, :]."""

    increments: Array
    of_contents: dict[int, Array]  # the increments of each q_i
    derivatives: dict[int, Array]  # D_i q_i


class StageEquations:
    """Holds the state of a march: `w` at the step's start, and the memories' exponentials."""

    def __init__(
        self,
        system: System,
        given: Factors,
        terms: NonlinearTerms,
        forcing: Forcing,
        method: Radau,
        memories: dict[int, Exponentials],
        w: Array,
        stored: dict[int, Array],
    ) -> None:
        """`memories` and `stored`, which is M_i u0, are by the index of the mass matrix."""
        self.system, self.terms, self.method, self.w = system, terms, method, w
        self._forcing, self.riemann_liouville = forcing, given.riemann_liouville
        self._constants = given.constants(system)
        self._derivatives = {i: Derivative(m, method, len(w)) for i, m in memories.items()}
        # The first w is only a projection of u0, so the first step's q_i does not start from it.
        self._gaps = {i: self._mass(i, w[None])[0] for i in memories}
        for i, contents in stored.items():
            self._gaps[i] -= self._constants[i] * contents

    def _mass(self, index: int, rows: Array) -> Array:
        """M_i times each vector."""
        only = np.arange(len(self._constants)) == index
        return self.system.whole.apply(self._constants * only, rows)

    def theta(self, z: complex) -> Array:
        """The coefficients of the linear operators, in the problem at z."""
        theta = self._constants.astype(complex)
        for i, derivative in self._derivatives.items():
            theta[i] *= derivative.memory(np.array(z))
        return theta

    def source_factor(self, z: complex) -> complex:
        return complex(
            self._derivatives[0].memory(np.array(z)) / z if self.riemann_liouville else 1
        )

    def begin(self, t: float, h: float, guess: Array) -> Array:
        """Prepare a step. Give the guess at its increments with the essential conditions met."""
        system, self.h = self.system, h
        self.times = (t + h * self.method.c) * JUST_BEFORE
        values, self._sources, self._loads = self._forcing.at(self.times)
        for derivative in self._derivatives.values():
            derivative.begin(h)
        followers = system.ties.followers.any(axis=0)
        tied = system.ties.spread((self.w + guess) * system.free)
        return np.where(system.free, guess, np.where(followers, tied, values) - self.w)

    def stages(self, increments: Array, of_source: Array | float | None = None) -> Stages:
        """`of_source` is the nonlinear source's load, if the caller has it already."""
        contents = {i: self._mass(i, increments) + self._gaps.get(i, 0) for i in self._derivatives}
        if self.riemann_liouville:
            if of_source is None:
                of_source = self.terms.loads(self.times, self.w + increments).source
            contents[0] -= self.h * self.method.A @ (self._sources + of_source)
        derivatives = {i: D(contents[i]) for i, D in self._derivatives.items()}
        return Stages(increments, contents, derivatives)

    def residuals(self, increments: Array) -> Array:
        """On the free unknowns."""
        system, w = self.system, self.w + increments
        nonlinear = self.terms.loads(self.times, w)
        residuals = system.whole.apply(self._constants * ~system.whole.shifted, w)
        residuals -= self._loads + nonlinear.diffusion + sum(nonlinear.sides.values())
        if not self.riemann_liouville:
            residuals -= self._sources + nonlinear.source
        residuals += sum(self.stages(increments, nonlinear.source).derivatives.values())
        return system.ties.gathered(residuals)[:, system.free]

    def whole(self, rows: Array) -> Array:
        """Vectors on the free unknowns, on all of them."""
        vectors = np.zeros((len(rows), len(self.w)))
        vectors[:, self.system.free] = rows
        return self.system.ties.spread(vectors)

    def advance(self, stages: Stages) -> None:
        for i, derivative in self._derivatives.items():
            derivative.advance(stages.of_contents[i])
        self.w, self._gaps = self.w + stages.increments[-1], {}
