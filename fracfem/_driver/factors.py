"""The functions theta_i(z) and phi_k(z): all that can change without a new assembly."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fracfem._data.datum import Datum
from fracfem._driver.loads import Kind, Load
from fracfem._driver.operators import ADVECTION, MASS, ROBIN, STIFFNESS, Part
from fracfem._driver.system import System
from fracfem._equation import Equation
from fracfem._parallel import together
from fracfem._time.memory import Memory, wave_part
from fracfem._time.parabola import Transport
from fracfem._types import Array


@dataclass(frozen=True)
class Factors:
    memories: Mapping[str, Memory]
    riemann_liouville: bool
    scales: Mapping[Part, float] = field(default_factory=dict)  # of whole operators
    amplitudes: Mapping[Datum, float] = field(default_factory=dict)  # of whole loads; see below
    initial: float = 1.0  # the amplitude of the initial data, and so of the background

    @staticmethod
    def of(equation: Equation, scales: Mapping[Part, float] | None = None) -> "Factors":
        return Factors(equation.memories, equation.riemann_liouville, scales or {})

    def memory(self, part: Part) -> Memory:
        """One order may have taken the place of a table of them."""
        return self.memories.get(part.memory or "") or self.memories["default"]

    def constants(self, system: System) -> Array:
        return np.array([part.factor * self.scales.get(part, 1.0) for part in system.parts])

    def amplitude(self, load: Load) -> float:
        """A load is known by its term's factor in space."""
        return self.amplitudes.get(load.term.space, 1.0)

    def robin_scales(self, system: System) -> Array:
        """[side]: the scale of its Robin coefficient, which its load holds too; else 1."""
        scales = {
            name: self.scales.get(part, 1.0)
            for part in system.parts
            if part.term == ROBIN
            for name in part.entries
        }
        return np.array([scales.get(condition.name, 1.0) for condition in system.conditions])

    def theta(self, system: System, z: Array) -> Array:
        """[node, operator]: each mass matrix goes with its m(z), and the parts of S with 1."""
        ones = np.ones_like(z)
        with together(system.space.comm):  # a memory may be the user's callable
            memories = [self.memory(part)(z) if part.memory else ones for part in system.parts]
        return np.transpose(memories) * self.constants(system)

    def phi(self, kind: Kind, z: Array, m: Array) -> Array:
        """The factor that goes with a load of that kind, for the memory's values m = m(z)."""
        if kind is Kind.INITIAL or (kind is Kind.SOURCE and self.riemann_liouville):
            return m / z
        return np.ones_like(z)

    def of_rate(self, system: System, operator: int, z: Array) -> Array:
        """The factor of M_i u1: z^(alpha - 2), summed over the terms of an order above 1."""
        waves = wave_part(self.memory(system.parts[operator]))
        return self.constants(system)[operator] * waves(z) / z**2 if waves else np.zeros_like(z)

    def adapts(self, system: System) -> bool:
        """Whether the paper's hyperbola is unsafe: with a velocity, or an order above 1."""
        return bool(system.flow) or any(map(wave_part, self.memories.values()))

    def transport(self, system: System) -> Transport:
        """The flow's rates v^2 / (K C), with each coefficient's least favourable scale."""
        if not system.flow:
            return Transport(0, 0, list(self.memories.values()))
        v, K, C = (
            [self.scales.get(system.parts[i], 1.0) for i in system.places(term)]
            for term in (ADVECTION, STIFFNESS, MASS)
        )
        scale = v[0] ** 2 / min(K) / min(C)
        growth = system.flow.growth * max(scale, v[0] / min(C))
        return Transport(scale * system.flow.rate, growth, list(self.memories.values()))

    def may_grow(self, system: System, last: float) -> bool:
        """Whether an open inlet could make the solution grow by much, up to that time."""
        with together(system.space.comm):
            growth = self.transport(system).growth if system.flow else 0
            return any(m(np.array([1 / last + 0j])).real < growth for m in self.memories.values())

    def shift(self, system: System, t: float) -> float:
        """The largest C m(1/t), in the units of the assembled matrices."""
        theta = np.abs(self.theta(system, np.array([1 / t + 0j]))[0])
        return theta[system.places(MASS)].max() / theta[system.places(STIFFNESS)].min()
