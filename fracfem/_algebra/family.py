"""The operator family A(z) = sum of theta_i(z) A_i, with fixed real matrices A_i.

The matrices are SciPy's and not PETSc's, because a complex PETSc has no real ones. They would
take twice the memory, and their products twice the time; see benchmarks/by_hand.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fracfem._algebra.combination import Combination
from fracfem._algebra.differences import DifferenceForm
from fracfem._algebra.layout import Layout, apply_extended
from fracfem._algebra.patterns import Submatrices
from fracfem._parallel import largest, summed
from fracfem._types import Array

_EPSILON = np.finfo(float).eps
_HARMLESS = 1e-9  # a relative error in the lowest eigenvalue that plain products may cause
# The bound on that error grows with the unknowns alone, but the errors of many rows mostly cancel.
# They may be credited with this factor, if a measurement leaves this margin.
_MANY_ROWS, _CANCELLATION, _MEASURING_MARGIN = 1e6, 100, 3
_SAFE_DIAGONAL = 4 * _EPSILON  # added to the stiffness, so that rounding leaves no zero pivot
_NEGLIGIBLE = 1e-200  # of the lowest eigenvalue; dividing by a smaller operator could overflow
_MOST_PIECES = 200  # each takes a vector of the basis; further ones are counted as one


@dataclass(frozen=True, eq=False)
class Operator:
    """One matrix A_i, with its traits."""

    name: str
    matrix: csr_array
    symmetric: bool = True  # and then also positive semidefinite
    shifted: bool = False  # whether theta_i depends on z, as that of a mass matrix does
    annihilates: bool = False  # the null space, from both sides, as a stiffness matrix does
    column_sums: Array | None = None  # the exact ones, of a stiffness or an advection matrix


@dataclass(frozen=True, eq=False)
class OperatorFamily:
    """This rank's rows of the matrices. The coefficients theta come with each use.

    The stiffness's null space is spanned by the indicator vectors of some disjoint `pieces`.
    """

    layout: Layout
    operators: tuple[Operator, ...]
    gram: csr_array  # x^T gram x is the squared L2 norm; it may be one of the A_i
    pieces: Array  # for each own unknown, the number of its piece, or -1
    lowest: float  # a guess at the lowest positive eigenvalue, with all theta_i equal to 1

    @property
    def symmetric(self) -> bool:
        return all(operator.symmetric for operator in self.operators)

    @cached_property
    def definite(self) -> Array:
        """Which operators are symmetric, and so can be part of an energy."""
        return np.array([operator.symmetric for operator in self.operators])

    @cached_property
    def shifted(self) -> Array:
        return np.array([operator.shifted for operator in self.operators])

    @cached_property
    def annihilates(self) -> Array:
        return np.array([operator.annihilates for operator in self.operators])

    @cached_property
    def null_space(self) -> Array:
        """[piece, unknown]."""
        count = min(self._piece_count(), _MOST_PIECES)
        return (np.minimum(self.pieces, count - 1) == np.arange(count)[:, None]).astype(float)

    def _piece_count(self) -> int:
        return self.layout.comm.allreduce(int(self.pieces.max(initial=-1)), op=max) + 1

    @cached_property
    def diagonals(self) -> Array:
        """[operator, unknown]. They measure an energy, so an unsymmetric operator's is 0."""
        return np.array([op.matrix.diagonal() * op.symmetric for op in self.operators])

    @cached_property
    def gram_diagonal(self) -> Array:
        return self.gram.diagonal()

    @cached_property
    def entries(self) -> int:
        """About how many nonzeros A(z) has, on all ranks."""
        own = max(self.gram.nnz, *(operator.matrix.nnz for operator in self.operators))
        return int(summed(self.layout.comm, own))

    @cached_property
    def _traces(self) -> tuple[Array, float]:
        """Of the operators, and of the Gram matrix, whose trace is about the volume."""
        traces = summed(self.layout.comm, [*self.diagonals.sum(axis=1), self.gram_diagonal.sum()])
        return traces[:-1], traces[-1]

    @property
    def _ratios(self) -> Array:
        """[operator, unknown]: the diagonals over that of the Gram matrix, where it has one."""
        counted = self.gram_diagonal > 0
        return self.diagonals[:, counted] / self.gram_diagonal[counted]

    @cached_property
    def capacities(self) -> Array:
        """The largest ratio of each operator to the Gram matrix, from their diagonals.

        A single entry, as of a reservoir, counts as spread over the domain, as a low mode sees it.
        """
        comm, (traces, volume) = self.layout.comm, self._traces
        single = summed(comm, np.count_nonzero(self.diagonals, axis=1)) <= 1
        ratios = [largest(comm, row) for row in self._ratios]
        return np.where(single, traces / (volume or 1), ratios)

    def least_capacities(self, theta: Array) -> Array:
        """[node]: the least ratio to the Gram matrix of the shifted |theta_i| A_i together."""
        weights = np.abs(theta[:, self.shifted])
        own = [np.min(row @ self._distinct_ratios, initial=np.inf) for row in weights]
        return np.min(self.layout.comm.allgather(own), axis=0)

    @cached_property
    def _distinct_ratios(self) -> Array:
        """Those of the shifted operators, one for all that agree within a factor of about 1.4."""
        ratios = self._ratios[self.shifted]
        classes = np.round(2 * np.log2(np.maximum(ratios, np.finfo(float).tiny)))
        keys = sum(np.sqrt(np.pi + i) * row for i, row in enumerate(classes))
        return ratios[:, np.unique(keys, return_index=True)[1]]

    def local_capacities(self, theta: Array) -> Array:
        """[unknown]: the ratio to the Gram matrix of the shifted |theta_i| A_i together."""
        diagonal = (np.abs(theta) * self.shifted) @ self.diagonals
        gram = self.gram_diagonal
        return np.divide(diagonal, gram, out=np.zeros(len(gram)), where=gram > 0)

    def lowest_at(self, theta: Array) -> float:
        """`lowest`, with these coefficients of the stiffness matrices and a capacity of 1."""
        present = self.annihilates & (self._traces[0] > 0)
        return self.lowest * float(np.abs(theta[present]).min()) if present.any() else self.lowest

    def floors(self, theta: Array) -> Array:
        """For each operator, about the |theta_i| below which the stiffness matrices outweigh it."""
        counted = ~self.annihilates & (self.capacities > _NEGLIGIBLE * self.lowest_at(theta))
        floors = np.zeros(len(theta))
        return np.divide(self.lowest_at(theta), self.capacities, out=floors, where=counted)

    def scaled_condition(self, theta: Array) -> float:
        """About the condition number of A(z) after diagonal scaling, which undoes a grading."""
        traces, volume = self._traces
        lowest = self.least_capacities(theta[None])[0] + self.lowest_at(theta)
        return float(np.abs(theta) @ traces / (lowest * volume))

    def rounding_at(self, theta: Array) -> float:
        """How far rounding in the stiffness matrices can move a low eigenvalue, as `lowest_at`."""
        traces, volume = self._traces
        stiffness = np.abs(theta[self.annihilates]) @ traces[self.annihilates]
        return float(_EPSILON * stiffness / volume) if volume else 0.0

    @cached_property
    def rounding(self) -> float:
        """`rounding_at` with all theta_i equal to 1, to go with `lowest`."""
        return self.rounding_at(np.ones(len(self.operators)))

    @cached_property
    def ill_conditioned(self) -> bool:
        """Whether products take the difference form, and factorisations are only approximate.

        With several stiffness matrices, any request can bring a high contrast in its theta.
        """
        harmless = _HARMLESS * self.lowest
        if self.annihilates.sum() > 1:
            return True
        if self.layout.total > _MANY_ROWS and harmless < self.rounding < _CANCELLATION * harmless:
            return self._measured_rounding() > harmless / _MEASURING_MARGIN
        return self.rounding > harmless

    def _measured_rounding(self) -> float:
        """`rounding` adds up the sizes of the rows' errors. This adds the errors themselves."""
        (stiffness,) = (op for op in self.operators if op.annihilates)
        level = np.full(stiffness.matrix.shape[1], np.pi)  # products with 1 would be exact
        errors = stiffness.matrix @ level / np.pi - stiffness.column_sums
        return float(abs(summed(self.layout.comm, errors.sum())) / self._traces[1])

    @cached_property
    def _factors(self) -> list[csr_array | DifferenceForm]:
        return [
            DifferenceForm(operator.matrix, operator.column_sums)
            if operator.annihilates and operator.column_sums is not None and self.ill_conditioned
            else operator.matrix
            for operator in self.operators
        ]

    def matrix(self, theta: Array) -> csr_array:
        """A(z) itself, for a linear solver."""
        if self.ill_conditioned:
            theta = np.r_[theta, _SAFE_DIAGONAL * theta[self.annihilates]]
        return self._combination(theta)

    @cached_property
    def _combination(self) -> Combination:
        matrices = [operator.matrix for operator in self.operators]
        for diagonal in self.diagonals[self.annihilates] if self.ill_conditioned else ():
            places = np.arange(len(diagonal) + 1)
            matrices.append(csr_array((diagonal, places[:-1], places), self.gram.shape))
        return Combination(matrices)

    def products(self, rows: Array) -> Array:
        """[operator, vector, unknown]: each A_i times each real vector."""
        extended = self.layout.extended(rows)
        return np.array([apply_extended(A, extended) for A in self._factors])

    def transposed_products(self, rows: Array) -> Array:
        """`products` with the transposes."""
        extended = self.layout.extended(rows)
        return np.array(
            [
                apply_extended(A, extended)
                if operator.symmetric
                else self.layout.apply_transposed(operator.matrix, rows)
                for operator, A in zip(self.operators, self._factors)
            ]
        )

    @cached_property
    def column_sums(self) -> Array:
        """[operator, unknown]: the functionals whose sum, with theta, is the mass balance."""
        ones = np.ones((1, self.layout.size))
        plain = [self.layout.apply_transposed(op.matrix, ones)[0] for op in self.operators]
        return np.array(
            [
                s if op.column_sums is None else op.column_sums
                for op, s in zip(self.operators, plain)
            ]
        )

    def apply(self, theta: Array, rows: Array) -> Array:
        """The sum of theta_i A_i times each vector; both may be complex."""
        if np.iscomplexobj(rows):
            return self.apply(theta, rows.real) + 1j * self.apply(theta, rows.imag)
        extended = self.layout.extended(rows)
        result = np.zeros(rows.shape, np.result_type(theta, float))
        for c, A in zip(theta, self._factors):
            if c != 0:
                result += c * apply_extended(A, extended)
        return result

    def mapped(
        self,
        layout: Layout,
        change: Callable[[csr_array], csr_array],
        column_sums: Callable[[Operator, Array], Array],
        pieces: Array,
    ) -> "OperatorFamily":
        """The family on another layout, to which the functions take matrices and column sums."""
        matrices = {id(m): m for m in (self.gram, *(op.matrix for op in self.operators))}
        changed = {key: change(matrix) for key, matrix in matrices.items()}
        operators = tuple(
            replace(
                op,
                matrix=changed[id(op.matrix)],
                column_sums=None if op.column_sums is None else column_sums(op, op.column_sums),
            )
            for op in self.operators
        )
        return OperatorFamily(layout, operators, changed[id(self.gram)], pieces, self.lowest)

    def restricted(self, kept: Array) -> "OperatorFamily":
        """The family on the `kept` unknowns. A piece that loses one leaves the null space."""
        if not summed(self.layout.comm, np.count_nonzero(~kept)):
            return self
        layout, columns = self.layout.restricted(kept)
        lost = np.bincount(self.pieces[~kept] + 1, minlength=self._piece_count() + 1)[1:]
        whole = summed(layout.comm, lost) == 0
        renumbered = np.r_[np.where(whole, np.cumsum(whole) - 1, -1), -1]

        def of_lost_rows(op: Operator) -> Array:
            if op.symmetric:
                return op.matrix @ (~columns).astype(float)
            return self.layout.apply_transposed(op.matrix, (~kept)[None].astype(float))[0]

        return self.mapped(
            layout,
            Submatrices(self.gram, kept, columns),
            lambda op, sums: (sums - of_lost_rows(op))[kept],
            renumbered[self.pieces[kept]],
        )
