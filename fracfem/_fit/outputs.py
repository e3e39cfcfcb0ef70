"""What data may measure, and what a run predicts for them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from fracfem import _checks
from fracfem._data.parse import Scope
from fracfem._data.quantities import make_quantities
from fracfem._driver import meshing
from fracfem._driver.request import probe_count
from fracfem._driver.run import Run
from fracfem._geometry.domains import Shape
from fracfem._parallel import Comm
from fracfem._problem import Problem
from fracfem._space.regions import named_regions
from fracfem._types import Array, ProbePoints

type Quantities = Mapping[str, str] | None


@dataclass(frozen=True)
class Outputs:
    """The measured outputs, by `names`, and what defines them."""

    times: Array
    names: list[str]
    probes: ProbePoints
    quantities: Quantities

    def predicted(self, problem: Problem, run: Run) -> Array:
        """[time, output]. The quantities take their parameters from the problem."""
        known = run.outputs(make_quantities(self.quantities, problem._scope, len(run.points)))
        return np.transpose([known[_checks.choice("data", n, known, "output")] for n in self.names])


def output_names(
    problem: Problem, probes: ProbePoints, regions: Iterable[str], quantities: Quantities
) -> list[str]:
    return [
        "total",
        *(f"probe{i + 1}" for i in range(probe_count(probes))),
        *(f"flux:{condition.name}" for condition in problem._equation.conditions),
        *(f"total:{name}" for name in regions),
        *(quantities or ()),
    ]


def region_names(problem: Problem, comm: Comm) -> list[str]:
    """For a user's mesh, this reads it."""
    if isinstance(problem.domain, Shape):
        return list(getattr(problem.domain, "region_names", ()))
    return list(named_regions(meshing.make_grid(problem, comm, None, 1, "auto")))


def parameters_in(quantities: Quantities, problem: Problem, probes: ProbePoints) -> set[str]:
    scope = Scope(problem._scope.parameters, problem._scope.tables)
    make_quantities(quantities, scope, probe_count(probes))
    return {name for _, name in scope.uses}
