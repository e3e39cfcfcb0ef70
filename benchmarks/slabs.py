"""Seeded layered slabs at the scales of SI units, with their closed-form answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import mpmath
import numpy as np

import fracfem as ff

# Talbot's contour of Trefethen, Weideman and Schmelzer, which fracfem does not use.
_NODES = 36
_DIGITS = 60  # enough for a contrast of 1e14 beside a Biot number of 1e20


def talbot(transform: Callable[[Any], list[Any]], times: Sequence[float]) -> np.ndarray:
    """[time, output]: the inverse of a transform with several outputs, at mpmath's precision."""
    a, b, c, d = map(mpmath.mpf, ("0.5017", "0.6407", "0.6122", "0.2645"))
    rows = []
    for t in times:
        total = 0
        for j in range(_NODES // 2):
            angle = mpmath.pi * (2 * j + 1) / _NODES
            z = _NODES * (a * angle * mpmath.cot(b * angle) - c + 1j * d * angle)
            dz = a * mpmath.cot(b * angle) - a * b * angle / mpmath.sin(b * angle) ** 2
            weight = 2 * mpmath.exp(z) * (dz + 1j * d) / t
            total = total + weight * mpmath.matrix(transform(z / t))
        rows.append([float(entry.imag) for entry in total])
    return np.array(rows)


@dataclass(frozen=True)
class Slab:
    """Layers along x, on a strip with sealed flanks. An end is a condition as in a problem file."""

    edges: tuple[float, ...]
    diffusivities: tuple[float, ...]
    left: dict[str, float]
    right: dict[str, float]
    times: tuple[float, ...]
    probes: tuple[float, ...]
    alpha: float = 1
    initial: float = 0
    source: float = 0
    reaction: float = 0
    aspect: float = 0.1  # the strip's width over its length

    @property
    def width(self) -> float:
        return self.aspect * self.edges[-1]

    @property
    def points(self) -> list[list[float]]:
        return [[x, 0.4 * self.width] for x in self.probes]

    def problem(self, cells: int | None = None) -> ff.Problem:
        """On a mesh with so many cells across each layer, or else on a rectangle."""
        layers = {str(i): K for i, K in enumerate(self.diffusivities, 1)}
        return ff.Problem(
            self._mesh(cells) if cells else ff.rectangle([0, 0], [self.edges[-1], self.width]),
            form="caputo",
            alpha=self.alpha,
            diffusivity=layers if cells else self.diffusivities[0],
            initial=self.initial,
            source=self.source,
            reaction=self.reaction,
            boundary={"left": self.left, "right": self.right, "default": {"flux": 0}},
        )

    def _mesh(self, cells: int) -> Any:
        count = len(self.diffusivities)
        corners = [[0, 0], [count, self.width]]
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, [cells * count, 2])
        ends = [
            dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, at=at: np.isclose(x[0], at))
            for at in (0, count)
        ]
        facets, sides = np.concatenate(ends), np.repeat([1, 2], list(map(len, ends)))
        own = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        layers = np.ceil(dolfinx.mesh.compute_midpoints(mesh, 2, own)[:, 0]).astype(np.int32)
        mesh.geometry.x[:, 0] = np.interp(mesh.geometry.x[:, 0], range(count + 1), self.edges)
        return ff.tagged_mesh(
            mesh,
            dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), sides[np.argsort(facets)]),
            dolfinx.mesh.meshtags(mesh, 2, own, layers),
            sides={"left": 1, "right": 2},
        )

    def _transform(self, z: Any) -> list[Any]:
        """Of u - initial at the probes, of its integral, and of the two inflows.

        In a layer, u = level + a exp(-k (x - start)) + b exp(-k (end - x)).
        """
        m, count = z**self.alpha + self.reaction, len(self.diffusivities)
        level = (self.source - mpmath.mpf(self.reaction) * self.initial) / z / m
        k = [mpmath.sqrt(m / K) for K in self.diffusivities]
        edges = [mpmath.mpf(edge) for edge in self.edges]

        def value(i: int, x: Any) -> Any:
            row = mpmath.zeros(1, 2 * count)
            row[2 * i] = mpmath.exp(-k[i] * (x - edges[i]))
            row[2 * i + 1] = mpmath.exp(-k[i] * (edges[i + 1] - x))
            return row

        def flow(i: int, x: Any) -> Any:  # K du/dx
            row = value(i, x) * self.diffusivities[i] * k[i]
            row[2 * i] *= -1
            return row

        inflows = [-flow(0, edges[0]), flow(count - 1, edges[-1])]
        rows = []
        at_ends = value(0, edges[0]), value(count - 1, edges[-1])
        for end, u, inflow in zip((self.left, self.right), at_ends, inflows):
            outside = (mpmath.mpf(end.get("value", end.get("ambient", 0))) - self.initial) / z
            if "value" in end:
                rows.append((u, outside - level))
            elif "flux" in end:
                rows.append((inflow, end["flux"] / z))
            else:
                rows.append((inflow / end["transfer"] + u, outside - level))
        for i, x in enumerate(edges[1:-1]):
            rows += [(value(i, x) - value(i + 1, x), 0), (flow(i, x) - flow(i + 1, x), 0)]
        sizes = [mpmath.mnorm(row, 1) for row, _ in rows]
        matrix = mpmath.matrix([list(row / size) for (row, _), size in zip(rows, sizes)])
        c = mpmath.lu_solve(matrix, [right / size for (_, right), size in zip(rows, sizes)])
        layers = np.clip(np.searchsorted(self.edges, self.probes) - 1, 0, count - 1).tolist()
        total = level * edges[-1] - sum(
            (c[2 * i] + c[2 * i + 1]) * mpmath.expm1(-k[i] * (edges[i + 1] - edges[i])) / k[i]
            for i in range(count)
        )
        probes = [level + (value(i, x) * c)[0] for i, x in zip(layers, self.probes)]
        return [*probes, *(self.width * v for v in (total, *((q * c)[0] for q in inflows)))]

    @cached_property
    def changes(self) -> np.ndarray:
        """[time, output]: the probes and the total minus their initial values, and the fluxes."""
        with mpmath.workdps(_DIGITS):
            return talbot(self._transform, self.times)

    def errors(self, solution: ff.Solution) -> dict[str, float]:
        """The largest error of each kind of output, over the scale that `tolerance` gives it.

        The floors are a thousandth of what the probes' range would give. The probes lie at both
        ends and in each layer, so that is about the field's own.
        """
        probes, total, flux = np.split(self.changes, [-3, -2], axis=1)
        area, variation = self.edges[-1] * self.width, np.ptp(np.r_[0, probes.ravel()])
        resistance = np.sum(np.diff(self.edges) / self.diffusivities)
        found = {
            "probes": (solution.probes - self.initial, probes, variation),
            "total": (
                solution.total[:, None] - self.initial * area,
                total,
                max(np.abs(total).max(), 1e-3 * variation * area),
            ),
            "flux": (
                np.c_[solution.flux["left"], solution.flux["right"]],
                flux,
                max(np.abs(flux).max(), 1e-3 * variation * self.width / resistance),
            ),
        }
        return {
            kind: float(np.abs(computed - exact).max() / scale)
            for kind, (computed, exact, scale) in found.items()
        }


def random_slab(seed: int, most_layers: int = 3) -> Slab:
    """Each quantity is drawn from the decades in which it occurs in SI units."""
    random = np.random.default_rng(seed)

    def decades(low: float, high: float) -> float:
        return float(10 ** random.uniform(low, high))

    count = int(random.integers(1, most_layers + 1))
    length, slowest = decades(-7, 4), decades(-18, -2)
    shares = np.cumsum([0, *(decades(-1.3, 0) for _ in range(count))])
    edges = length * shares / shares[-1]
    contrast = decades(0, 10)
    powers = np.r_[0, 1, random.random()][:count]
    K = slowest * contrast ** random.permutation(powers)
    alpha = float(random.choice([1, random.uniform(0.5, 1), random.uniform(0.3, 1)]))
    resistance = float(np.sum(np.diff(edges) / K))
    step = decades(-9, 5) * float(random.choice([-1, 1]))
    background = float(random.choice([0, abs(step) * decades(0, 6)]))
    initial = background + float(random.choice([0, step]))

    def end(driven: bool) -> dict[str, float]:
        level = (background + step if initial == background else background) if driven else initial
        kind = random.choice(["value", "flux", "transfer", "transfer"])
        if kind == "value":
            return {"value": level}
        if kind == "flux":
            return {"flux": step / resistance if driven else 0}
        return {"transfer": decades(-6, 15) / resistance, "ambient": level}

    # Fourier numbers, of the time in which the slowest layer is crossed.
    crossing = float(np.max(np.diff(edges) ** 2 / K))
    fourier = decades(-3.5, 0.5) * np.geomspace(1, decades(0, 3), random.integers(1, 5))
    times = (fourier * crossing) ** (1 / alpha)
    if not 1e-12 < times[0] <= times[-1] < 1e18:  # from picoseconds to the age of the universe
        return random_slab(int(random.integers(2**62)), most_layers)
    rate = times[-1] ** -alpha
    inside = edges[:-1] + np.diff(edges) * random.random(count)
    return Slab(
        tuple(edges.tolist()),
        tuple(K.tolist()),
        end(driven=True),
        end(driven=random.random() < 0.3),
        tuple(times.tolist()),
        (0.0, *inside.tolist(), float(edges[-1])),
        alpha,
        float(initial),
        source=step * rate * decades(-1, 1) if random.random() < 0.15 else 0,
        reaction=rate * decades(-3, 1) if random.random() < 0.15 else 0,
        aspect=decades(-1.7, -0.5),
    )
