"""The data that do not depend on u, at any time, for a march."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fracfem import _limits
from fracfem._data.datum import Laplace, Signal
from fracfem._data.laws import Law
from fracfem._driver.loads import Kind, Load, unresolved
from fracfem._driver.system import System
from fracfem._errors import InputError
from fracfem._parallel import summed, together
from fracfem._types import Array

_SPOT_CHECKS = np.array([0.043, 0.21, 0.47, 0.93])  # of the last time; no symmetry hides an error
_SHORTER, _EARLIEST = 1e-2, 1e-200  # in the search for where singular data no longer matter
_MILDEST = 0.1  # data like t^-p with a smaller p count as bounded


class Forcing:
    def __init__(self, system: System, loads: Sequence[Load]) -> None:
        self._system = system
        self.loads = [load for load in loads if load.kind is not Kind.INITIAL]
        for load in self.loads:
            if isinstance(load.term.time, Laplace):
                raise InputError(
                    f"{load.key}: a nonlinear problem cannot take a Laplace transform; give the "
                    "factor as a function of time"
                )

    def of(self, load: Load, times: Array) -> Array:
        """[time, unknown]."""
        if load.sample is not None:
            return np.array([load.sample(t) for t in times])
        factors = np.ones(len(times))
        if isinstance(load.term.time, Signal):
            with together(self._system.space.comm):
                factors = load.term.time(times)
        return np.outer(factors, load.vectors[0])

    def at(self, times: Array) -> tuple[Array, Array, Array]:
        """The Dirichlet values, the sources' loads, and the others', each [time, unknown]."""
        values, sources, others = np.zeros((3, len(times), self._system.space.size))
        for load in self.loads:
            if load.kind is Kind.DIRICHLET:
                values += self.of(load, times)
            elif load.kind is Kind.SOURCE:
                sources += self.of(load, times)
            else:
                others += self.of(load, times)
        return values, sources, others

    def checked(self, end: float) -> list[Load]:
        """The loads of data that move, with what their fixed quadrature gets wrong."""
        return [
            replace(load, unresolved=unresolved(self._system, load, end * _SPOT_CHECKS))
            for load in self.loads
            if load.sample is not None and load.kind is not Kind.DIRICHLET
        ]

    def landmarks(self, end: float, laws: Sequence[Law]) -> Array:
        """The times at which the data, and those terms in u, switch or peak."""
        low, high = self._system.space.grid.bounds
        found, places = [np.empty(0)], np.linspace(low, high, 3)
        with together(self._system.space.comm):
            found += [law.landmarks(end, places) for law in laws]
            for load in self.loads:
                if load.sample is not None:
                    found.append(load.term.space.landmarks(end, places))
                elif isinstance(load.term.time, Signal):
                    found.append(load.term.time.landmarks(end))
                _limits.enforce("time_panels", len(found[-1]), load.key, "use fewer switches")
        return np.concatenate(found)

    def negligible_start(
        self, first: float, accuracy: float, in_u: Callable[[Array], Array]
    ) -> float:
        """A time before which the data bring in less than `accuracy` of what they do by `first`.

        Unless they are singular at t = 0, that is `first` itself, as the steps then follow them.
        `in_u` gives the loads of the terms in u, at some times.
        """
        parts: list[tuple[str, Callable[[Array], Array]]] = [
            (load.key, partial(self.of, load)) for load in self.loads if not load.steady
        ]
        parts.append(("a term in u", in_u))
        return min(self._negligible_start(key, loads, first, accuracy) for key, loads in parts)

    def _negligible_start(
        self, key: str, loads: Callable[[Array], Array], first: float, accuracy: float
    ) -> float:
        def amount(t: float) -> float:
            """About what they bring in by then."""
            return t * float(summed(self._system.space.comm, np.abs(loads(np.array([t]))).sum()))

        t, later = first, amount(first)
        most = later
        while True:
            earlier = amount(t * _SHORTER)
            most = max(most, earlier)
            singular = earlier > later * _SHORTER ** (1 - _MILDEST)
            if not singular or later <= accuracy * most:
                return t
            t, later = t * _SHORTER, earlier
            if t < _EARLIEST:
                raise InputError(
                    f"{key}: is too singular at t = 0 to be integrated; weaken it there"
                )
