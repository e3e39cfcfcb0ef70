"""The right-hand sides b_k(z) = sum of phi_p(z) b_p, with fixed real vectors b_p."""

from dataclasses import dataclass

import numpy as np

from fracfem._types import Array


@dataclass(frozen=True, eq=False)
class RightHandSides:
    """There are `count` of them. Each vector p is a part of the one with the index `owners[p]`."""

    vectors: Array  # [part, unknown]
    owners: Array
    phi: Array  # [node, part]
    count: int
    operators: Array  # for the part -A_i g of a lift g, i, as phi = theta_i; else -1

    def at(self, node: int) -> Array:
        """[load, unknown]."""
        b = np.zeros((self.count, self.vectors.shape[1]), complex)
        for owner, phi, vector in zip(self.owners, self.phi[node], self.vectors):
            b[owner] += phi * vector
        return b

    def of_lifts(self, theta: Array) -> Array:
        """[lift, unknown]: -A g for each lift g, where A is the sum of theta_i A_i."""
        parts = np.flatnonzero(self.operators >= 0)
        belongs = np.unique(self.owners[parts])[:, None] == self.owners[parts]
        return (belongs * theta[self.operators[parts]]) @ self.vectors[parts]

    def combined(self, values: Array, phi: Array | None = None) -> Array:
        """[node, load, :], from something linear in the vectors, `values[part, :]`."""
        phi = self.phi if phi is None else phi
        combined = np.zeros((len(phi), self.count, values.shape[1]), phi.dtype)
        for owner, factors, own in zip(self.owners, phi.T, values):
            combined[:, owner] += np.outer(factors, own)
        return combined
