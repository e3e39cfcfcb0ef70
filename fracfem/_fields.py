"""The solution at all times, as combinations of a few stored vectors."""

from dataclasses import dataclass

import numpy as np

from fracfem._space.space import Space
from fracfem._types import Array


@dataclass(frozen=True)
class Layer:
    """Adds `coefficients[time] @ vectors` to the entries `where`."""

    where: Array | slice
    vectors: Array
    coefficients: Array


@dataclass(frozen=True, eq=False)
class Fields:
    """This rank's entries of u at each time, as a sum of layers."""

    space: Space
    layers: tuple[Layer, ...]

    def __call__(self, index: int) -> Array:
        u = np.zeros(self.space.size)
        for layer in self.layers:
            u[layer.where] += layer.coefficients[index] @ layer.vectors
        return u

    def select(self, rows: Array) -> "Fields":
        layers = (Layer(part.where, part.vectors, part.coefficients[rows]) for part in self.layers)
        return Fields(self.space, tuple(layers))

    def compact(self, count: int) -> tuple[Array, Array]:
        """Coefficients and whole vectors for the `count` times: the fields, if they are fewer."""
        if count <= sum(len(layer.vectors) for layer in self.layers):
            return np.eye(count), np.reshape(
                [self(i) for i in range(count)], (count, self.space.size)
            )
        coefficients, vectors = [np.zeros((count, 0))], [np.zeros((0, self.space.size))]
        for layer in self.layers:
            coefficients.append(layer.coefficients)
            vectors.append(np.zeros((len(layer.vectors), self.space.size)))
            vectors[-1][:, layer.where] = layer.vectors
        return np.hstack(coefficients), np.vstack(vectors)
