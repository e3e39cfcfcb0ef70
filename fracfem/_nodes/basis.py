"""A growing real basis, with the family's matrices projected onto it.

New vectors are orthonormalised by block classical Gram-Schmidt against the basis, and among
themselves by SVQB (Stathopoulos and Wu, 2002), which drops dependent directions. Both are
repeated while they cancel much. Each pass needs only a few sums over the ranks.
"""

from copy import copy

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._parallel import summed
from fracfem._types import Array

_ROUNDING = 1e-13  # beside the largest of the new vectors, a shorter remainder is noise
_GRAM_ROUNDING = 1e-15  # the Gram matrix hides squared lengths below this; the next pass sees them
_LITTLE_CANCELLATION = 1e-5  # a pass that leaves this much of the energy is orthogonal to 1e-11
_MOST_PASSES = 4  # each gains about eight digits
_FIRST_CAPACITY = 64  # vectors; their pages are not taken until they are written


class Basis:
    """Rows V that are orthonormal in the energy of the sum of `weights[i]` A_i.

    Unlike L2, an energy stays well scaled on graded meshes. Unsymmetric operators have no part in
    it. The first rows span the null space exactly, so that mass is conserved at all times.
    """

    def __init__(self, family: OperatorFamily, weights: Array) -> None:
        self._family, self._layout, self.weights = family, family.layout, weights
        matrices = [operator.matrix for operator in family.operators]
        # The index in `projected` of the Gram matrix, which is projected once if it is an A_i.
        self.gram = next((i for i, A in enumerate(matrices) if A is family.gram), len(matrices))
        self.projected = np.empty((max(len(matrices), self.gram + 1), 0, 0))  # V A_i V^T
        self._projections = np.empty((len(self.projected), _FIRST_CAPACITY, _FIRST_CAPACITY))
        self._store = np.empty((_FIRST_CAPACITY, self._layout.size))
        self._loads: tuple[Array | None, Array] = None, np.empty(0)
        self.nullity = len(family.null_space)
        if self.nullity:  # its vectors have disjoint supports, so they need only be scaled
            products = self._products(family.null_space)
            products[np.flatnonzero(family.annihilates)] = 0
            lengths = np.sqrt(self._squares(family.null_space, self._energy(products)))[:, None]
            self._append(family.null_space / lengths, products / lengths)

    def __len__(self) -> int:
        return self.projected.shape[1]

    @property
    def vectors(self) -> Array:
        return self._store[: len(self)]

    def project(self, vectors: Array) -> Array:
        """vectors @ V^T. For the same array as last time, only the new rows of V cost anything."""
        latest, known = self._loads
        if vectors is not latest:
            known = np.empty((len(vectors), 0))
        if known.shape[1] < len(self):
            known = np.c_[known, self._layout.dot(vectors, self.vectors[known.shape[1] :])]
        self._loads = vectors, known
        return known

    def add(self, rows: Array, negligible: float = _ROUNDING) -> Array:
        """Take in the rows, but no parts `negligible` beside the largest; give coordinates."""
        dot, old = self._layout.dot, len(self)
        # Throughout, rows = coordinates @ V + mixing @ new.
        coordinates = np.zeros((len(rows), old + len(rows)))
        mixing = np.eye(len(rows))
        new = rows
        products = self._products(new)
        for passes in range(_MOST_PASSES):
            energy = self._energy(products)
            before = self._squares(new, energy).max()
            if passes == 0:
                shortest = negligible * np.sqrt(abs(before))
            overlap = dot(energy, self.vectors)
            # Allow for what V lacks of being orthonormal, or that would compound from step to step.
            overlap = 2 * overlap - self._energy(overlap @ self.projected)
            coordinates[:, :old] += mixing @ overlap
            new = new - overlap @ self.vectors
            products = self._products(new)
            squares, directions = np.linalg.eigh(dot(new, self._energy(products)))
            lengths = np.sqrt(np.maximum(np.abs(squares), _GRAM_ROUNDING * np.abs(squares).max()))
            kept = lengths * np.linalg.norm(mixing @ directions, axis=0) > shortest
            turn = (directions[:, kept] / lengths[kept]).T
            mixing, new = mixing @ directions[:, kept] * lengths[kept], turn @ new
            if not kept.any() or lengths[kept].min() ** 2 > _LITTLE_CANCELLATION * before:
                products = turn @ products
                break
            products = self._products(new)
        self._append(new, products)
        coordinates[:, old : len(self)] = mixing
        return coordinates[:, : len(self)]

    def turned(self, turn: Array) -> "Basis":
        """The basis turn @ V, for orthonormal rows of which the first keep the null space."""
        turned = copy(self)
        turned._store = turn @ self.vectors
        turned.projected = turn @ self.projected @ turn.T
        turned._projections = turned.projected
        turned._loads = None, np.empty(0)
        return turned

    def _products(self, rows: Array) -> Array:
        products = self._family.products(rows)
        if self.gram < len(products):
            return products
        return np.r_[products, self._layout.apply(self._family.gram, rows)[None]]

    def _energy(self, products: Array) -> Array:
        return np.einsum("o,ovi->vi", self.weights, products[: len(self.weights)])

    def _squares(self, rows: Array, energy: Array) -> Array:
        return summed(self._layout.comm, np.einsum("ij,ij->i", rows, energy))

    def _append(self, rows: Array, products: Array) -> None:
        old, new, size = len(self), len(self) + len(rows), self._layout.size
        if new > len(self._store):
            store = np.empty((2 * new, size))
            store[:old] = self.vectors
            self._store = store
            self._projections = np.empty((len(products), 2 * new, 2 * new))
            self._projections[:, :old, :old] = self.projected
        self._store[old:new] = rows
        projected = self._projections[:, :new, :new]
        family, unsymmetric = self._family, np.flatnonzero(~self._family.definite)
        transposed = [
            self._layout.apply_transposed(family.operators[i].matrix, rows) for i in unsymmetric
        ]
        images = np.r_[products, transposed] if transposed else products
        flat = images.reshape(len(images) * len(rows), size)
        border = self._layout.dot(flat, self._store[:new]).reshape(len(images), len(rows), new)
        border, of_transposes = np.split(border, [len(products)])
        projected[:, old:], projected[:, :, old:] = border, border.swapaxes(1, 2)
        projected[unsymmetric, old:] = of_transposes
        null = slice(self.nullity)
        for i in np.flatnonzero(family.annihilates):
            projected[i, null] = projected[i, :, null] = 0
        for i in unsymmetric if self.nullity else ():
            projected[i, null, old:] = self._layout.dot(
                self._store[null] * family.column_sums[i], rows
            )
        self.projected = projected
