"""Families with two regions and a reservoir, on an interval, and their solutions node by node."""

from mpi4py import MPI

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from fracfem._algebra.family import Operator, OperatorFamily
from fracfem._algebra.layout import Layout
from fracfem._algebra.right_hand_side import RightHandSides
from fracfem._nodes.interface import Request, Reuse

COMM = MPI.COMM_WORLD


def interval(x, degree, power=0):
    """Mass and stiffness matrices of each half, with the weight x^power."""
    lobatto = np.r_[-1, legendre.Legendre.basis(degree).deriv().roots().real, 1]
    points, weights = legendre.leggauss(degree + 2)
    shapes = np.linalg.inv(legendre.legvander(lobatto, degree))
    values, slopes = (legendre.legval(points, c) for c in (shapes, legendre.legder(shapes)))
    size = degree * (len(x) - 1) + 1
    mass, stiffness = np.zeros((2, 2, size, size))
    for cell, (a, h) in enumerate(zip(x, np.diff(x))):
        w, own = weights * (a + h * (points + 1) / 2) ** power, slice(cell * degree, None)
        block = np.s_[: degree + 1, : degree + 1]
        mass[int(a > 0.3), own, own][block] += h / 2 * (values * w) @ values.T
        stiffness[int(a > 0.3), own, own][block] += 2 / h * (slopes * w) @ slopes.T
    return [csr_array((A + A.T) / 2) for A in (*mass, *stiffness)]


class Body:
    """The operators are two masses, a reservoir at the first unknown, and two stiffnesses.

    If it is not `sealed`, its last unknown is held at 1, by a lift.
    """

    def __init__(self, matrices, sealed, dimension, on_one_rank=False):
        total = matrices[0].shape[0]
        whole = [*matrices[:2], csr_array(([1.0], ([0], [0])), (total, total)), *matrices[2:]]
        size = total if sealed else total - 1
        self.matrices = [A[:size, :size] for A in whole]
        self.gram = self.matrices[0] + self.matrices[1]
        lifts = [-A[:size, [total - 1]].toarray()[:, 0] * (not sealed) for A in whole]
        self.row_sums = lifts[3:]
        starts = [A @ np.full(size, u) for A, u in zip(self.matrices, (1.0, 0.2, 3.0))]
        self.parts = np.array(starts if sealed else starts + lifts)
        self.own = own = np.array_split(np.arange(size), COMM.size)[COMM.rank]
        if on_one_rank:
            self.own = own = np.arange(size if COMM.rank == COMM.size - 1 else 0)
        ghosts = np.setdiff1d(self.gram[own].indices, own)

        def rows(A):
            return A[own][:, np.r_[own, ghosts]].sorted_indices()

        operators = [Operator("mass", rows(A), shifted=True) for A in self.matrices[:3]] + [
            Operator("stiffness", rows(A), annihilates=True, column_sums=sums[own])
            for A, sums in zip(self.matrices[3:], self.row_sums)
        ]
        layout = Layout(COMM, len(own), ghosts, dimension)
        pieces = np.full(len(own), 0 if sealed else -1)
        self.family = OperatorFamily(layout, tuple(operators), rows(self.gram), pieces, 10.0)

    def loads(self, z, theta, unknowns=slice(None)):
        count = len(self.parts)
        phi = np.c_[theta[:, :3] / z[:, None], theta][:, :count]
        operators = np.r_[-1, -1, -1, :5][:count]
        owners = (operators >= 0).astype(int)
        return RightHandSides(self.parts[:, unknowns], owners, phi, owners.max() + 1, operators)

    def request(self, z, theta, accuracy, reuse=Reuse.IF_CHEAPER):
        loads = self.loads(z, theta, self.own)
        importance = np.eye(len(z) * loads.count).reshape(-1, len(z), loads.count)
        return Request(theta, loads, importance, accuracy, reuse)

    def exact(self, z, theta):
        """[node, load, unknown], by sparse LU, refined with residuals in extended precision."""
        loads, found = self.loads(z, theta), []
        entries = [A.tocoo() for A in self.matrices]
        ones = np.ones(self.gram.shape[0], np.longdouble)
        sums = [A.astype(np.longdouble) @ ones for A in self.matrices[:3]] + self.row_sums
        for node, row in enumerate(theta):
            matrix = sum(c * A for c, A in zip(row, self.matrices))
            scale = np.abs(matrix.diagonal()) ** -0.5
            lu = splu(matrix.multiply(scale).multiply(scale[:, None]).tocsc())
            row_sums = sum(c * own for c, own in zip(row, sums))
            for b in loads.at(node):
                x = np.zeros(len(b), np.clongdouble)
                for _ in range(3):
                    r = b - row_sums * x
                    for c, A in zip(row, entries):
                        np.subtract.at(r, A.row, c * A.data * (x[A.col] - x[A.row]))
                    x += scale * lu.solve((scale * r).astype(complex))
                    if loads.count == 1:  # sealed: the constant follows from the mass
                        x += (b.sum() - row_sums @ x) / row_sums.sum()
                found.append(x.astype(complex))
        return np.reshape(found, (len(z), loads.count, -1))

    def error(self, found, exact):
        """The largest relative one, in L2."""
        rows = [x.reshape(-1, x.shape[-1]) for x in (found - exact, exact)]
        squares = [(x.conj() * (x @ self.gram)).real.sum(axis=1) for x in rows]
        return np.sqrt(squares[0] / squares[1]).max()


def fields(expansion):
    return np.concatenate(COMM.allgather(expansion.coordinates @ expansion.basis), axis=2)


def nodes(lowest, highest, count):
    return np.geomspace(lowest, highest, count) * np.exp(1j * np.resize([0, 2.2, 1, 1.7], count))


def thetas(z, memories, capacities=(1, 1, 1), diffusivities=(1, 1)):
    of_z = {
        "one": [z**0.7] * 3,
        "orders": [z**0.1, z, z],
        "binding": [z * (1 + 1e3 / (z + 0.1)), z**0.6, z],
    }[memories]
    return np.c_[np.transpose(of_z) * capacities, np.outer(z**0, diffusivities)]
