"""Estimates the error of a solution from one of a higher degree on the same mesh.

Where u ~ r^exponent, the error of degree p is C p^(-4 exponent), and so it is the difference from
degree q over 1 - (p / q)^(4 exponent). Two things are missed by both degrees alike, and are added:
a layer under a Neumann or Robin side that is far thinner than the cells, and a coefficient that
varies within them.
"""

import sys
from dataclasses import dataclass

import numpy as np

from fracfem._accuracy import scales
from fracfem._accuracy.boundary_layers import BoundaryLayers
from fracfem._accuracy.cells import CellFacts
from fracfem._accuracy.jumps import Jumps, find_jumps
from fracfem._data.regional import RegionalDatum
from fracfem._driver.run import Run
from fracfem._parallel import largest, summed
from fracfem._results import Estimates
from fracfem._space.compare import Comparer, Comparison
from fracfem._types import Array

_EPSILON, _TINY = sys.float_info.epsilon, sys.float_info.min
_PINCH_MARGIN = 1.5  # the exponent at a material corner is only about right
_NOISE = 100 * _EPSILON  # of the field's magnitude: an output that varies less is constant
_ROUNDING = 1e-11  # of the field's variation: the solves and the sum get no more accurate
_FIELD_SLACK = 5  # nobody reads the field to as many digits as the outputs
_DECAYED = 1e-14  # of the field's variation: the noise that is left when it has decayed away
_SMALL_JUMP = 0.1  # of the tolerance; such a jump adds little to a flux on any mesh


@dataclass(frozen=True)
class Outputs:
    """Arrays [time, output] in the order of `Run.names`."""

    names: list[str]
    errors: Array  # absolute
    relative: Array  # over their scales; 0 for those that no mesh can help
    scales: Array
    infinite: Array
    rounded: Array  # those that rounding keeps from the tolerance
    vanishing: Array  # those whose scale is its floor


class Assessment:
    """The errors of `coarse`, as `safety` times its difference from `fine`.

    Unless it is `strict`, it judges as befits a user who asked for no tolerance, and reads mostly
    the outputs: the field may be further off, and the projection at t = 0 does not count.
    """

    def __init__(
        self, coarse: Run, fine: Run, safety: float, tolerance: float, strict: bool
    ) -> None:
        self.run, self.fine, self.system = coarse, fine, fine.evolution.system
        self.cells, self.field = CellFacts(self.system), scales.measure_field(fine)
        self.layers = BoundaryLayers(self.system, fine.result.factors, fine.times)
        low, high = coarse.result.fields.space, self.system.space
        self.degree, self._comparer = low.degree, Comparer(low, high)
        if len(exponents := self.cells.pinch_points[1]):
            gain = -np.expm1(4 * exponents.min() * np.log(low.degree / high.degree))
            safety = max(safety, _PINCH_MARGIN / gain)
        self.safety = safety
        self._gap = high.degree - low.degree
        self.unseen = fine.result.data_error + fine.result.unresolved + self.system.missed
        least = max(_SMALL_JUMP * tolerance * self.field.variation, _NOISE * self.field.magnitude)
        self.jumps: Jumps = find_jumps(self.system, fine.times, least)
        self.outputs = self._outputs(tolerance)
        self._measure_l2(tolerance, strict)
        if not strict:
            self.l2[fine.times == 0] = self.outputs.relative[fine.times == 0] = 0
        elif isinstance(fine.evolution.equation.initial, RegionalDatum):
            # No continuous field follows a jump between regions, and no result depends on it.
            self.l2[fine.times == 0] = 0
            self.outputs.relative[fine.times == 0, coarse.regions.stop :] = 0

    def compare(self, index: int) -> Comparison:
        fine = self.fine.result
        return self._comparer(self.run.result.fields(index), fine.fields(index), fine.background)

    def _layer_factors(self, index: int) -> Array:
        """For each patch of the sides, its error over the difference if its layer is thin.

        Under a flux q, a layer of the width d raises u by q / (m d), and a far higher cell of
        degree p by q (p + 1)^2 / (m h). So the error is h / (2 gap p d) times the difference,
        and this is twice that.
        """
        return self.layers.hidden(index) / (self._gap * self.system.space.degree)

    def amplification(self, index: int) -> Array:
        """For each cell, by how much more than `safety` its L2 error exceeds the difference."""
        factors = np.ones(len(self.cells.volumes))
        np.maximum.at(factors, self.layers.cells, np.sqrt(self._layer_factors(index)) / self.safety)
        return factors

    def _measure_l2(self, tolerance: float, strict: bool) -> None:
        comm, field = self.system.space.comm, self.field
        squares, norm, change = np.empty(len(self.fine.times)), _TINY, _TINY
        for index in range(len(squares)):
            comparison = self.compare(index)
            squares[index] = np.sum((comparison.differences * self.amplification(index)) ** 2)
            norm, change = max(norm, comparison.norm), max(change, comparison.change)
        errors = self.safety * np.sqrt(summed(comm, squares))
        root = np.sqrt(field.volume)
        scale = min(norm, change) if field.has_background else norm
        #: [time], over the largest L2 norm of u
        self.l2_estimate = (errors + self.unseen * scale) / norm
        if not strict:
            scale = _FIELD_SLACK * max(scale, scales.FLOOR * field.variation * root)
        noise = max(_NOISE * abs(self.fine.result.background), _DECAYED * field.variation) * root
        #: [time], over the scale that is judged by
        self.l2 = np.where(errors > noise, errors, 0) / scale + self.unseen
        self.l2_scale = scale
        self._field_is_noise = strict and np.any((errors <= noise) & (errors > tolerance * norm))

    def _outputs(self, tolerance: float) -> Outputs:
        coarse, fine, field = self.run.result, self.fine.result, self.field
        count, conditions = len(self.run.points), self.system.conditions
        volumes = self.fine.observe(np.ones((1, self.system.space.size)))[0, self.run.regions]
        changes = coarse.changes - fine.changes
        if coarse.background != fine.background:
            changes = coarse.values - fine.values
        differences = np.abs(np.nan_to_num(np.c_[changes, coarse.flux - fine.flux]))
        factors = np.maximum(self.safety, [*map(self._output_factors, range(len(changes)))])
        sizes, floors = scales.output_scales(self.fine, field, ~self.jumps.sides, volumes)
        errors = factors * differences

        infinite = np.c_[np.zeros(changes.shape, bool), self.jumps.sides]
        infinite[:, self.run.probes] = self.run.infinite_probes
        units = np.r_[
            field.volume, np.ones(count), volumes, np.full(len(conditions), field.conductance)
        ]
        noise = _NOISE * field.magnitude * units
        last_digit = 2 * _EPSILON * np.abs(np.c_[coarse.values, np.zeros(coarse.flux.shape)])
        is_rounding = errors <= np.maximum(noise, _ROUNDING * field.variation * units)
        above = np.maximum(np.where(is_rounding, errors, 0), last_digit) > tolerance * sizes
        relative = np.where(infinite | is_rounding, 0, errors) / (sizes + _TINY) + self.unseen
        errors = np.where(infinite, np.inf, errors + last_digit + self.unseen * sizes)
        varies = sizes > np.maximum(noise, floors)
        return Outputs(
            self.run.names, errors, relative, sizes, infinite, above & varies & ~infinite, ~varies
        )

    def _output_factors(self, index: int) -> Array:
        """A probe feels the layer of its own cell. The total and a flux feel it through k u."""
        system, space, layers = self.system, self.system.space, self.layers
        factors = self._layer_factors(index)
        if largest(space.comm, factors) <= self.safety:
            return np.zeros(len(self.run.names))
        by_side = np.zeros(len(system.sides))
        for side in system.robin:
            by_side[side] = max(0, largest(space.comm, factors[layers.sides == side]))
        dofs = space.dofs[layers.cells[layers.natural]]
        values = np.broadcast_to(factors[layers.natural, None], dofs.shape)
        counts = np.maximum(1, space.added([(dofs, np.ones(dofs.shape))]))
        probes = self.fine.observe((space.added([(dofs, values)]) / counts)[None])[
            0, self.run.probes
        ]
        regions = np.full(len(system.regions), by_side.max())
        return np.r_[by_side.max(), np.abs(probes), regions, by_side]

    @property
    def errors(self) -> Array:
        """[time]: the largest relative error, in L2 or of an output."""
        return np.maximum(self.l2, self.outputs.relative.max(axis=1))

    def fails_only_where_vanishing(self, tolerance: float) -> bool:
        """Such outputs are judged against a tiny scale, beside which the solves' error is large."""
        others = np.where(self.outputs.vanishing, 0, self.outputs.relative)
        return bool(max(self.l2.max(), others.max()) <= tolerance)

    def worst_output(self) -> tuple[str, float, float]:
        """Its name, its time and its relative error."""
        relative = self.outputs.relative
        row, column = np.unravel_index(relative.argmax(), relative.shape)
        return self.outputs.names[column], self.fine.times[row], relative[row, column]

    def estimates(self) -> Estimates:
        errors, first = self.outputs.errors, self.run.regions.stop
        flux = {c.name: errors[:, first + i] for i, c in enumerate(self.system.conditions)}
        found: Estimates = {
            "total": errors[:, 0],
            "probes": errors[:, self.run.probes],
            "flux": flux,
        }
        if self.system.regions:
            found["region_totals"] = dict(zip(self.system.regions, errors[:, self.run.regions].T))
        return found

    def warnings(self) -> list[str]:
        """About the outputs that no mesh can make accurate."""
        outputs, messages = self.outputs, []
        for marked, cause in (
            (
                outputs.infinite & (np.arange(len(outputs.names)) >= self.run.regions.stop),
                "infinite, since the boundary's value jumps there, and so the number depends on "
                "the mesh; the other results are not affected",
            ),
            (
                outputs.rounded,
                "limited by rounding, since the change is tiny beside the solution's own size",
            ),
        ):
            if names := [name for name, own in zip(outputs.names, marked.T) if own.any()]:
                messages.append(f"{', '.join(names)}: {cause}")
        if self._field_is_noise:
            messages.append(
                "the field: limited by rounding, since it has decayed to nearly nothing"
            )
        return messages
