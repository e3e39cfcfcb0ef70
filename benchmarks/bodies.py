"""Seeded layered slabs, cylinders and spheres in 1D, with their closed-form answers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mpmath
import numpy as np
from slabs import talbot

import fracfem as ff

_SYMMETRIES = (None, "cylindrical", "spherical")  # by the power of the radius in the area
_DIGITS = 30


@dataclass(frozen=True)
class Layer:
    start: float
    end: float
    diffusivity: float
    capacity: float
    alpha: float
    initial: float
    source: float


@dataclass(frozen=True)
class Body:
    """An end is a condition as in a problem file. On the axis it is {"rate": q}, a point source."""

    power: int
    layers: tuple[Layer, ...]
    left: dict[str, float]
    right: dict[str, float]
    times: tuple[float, ...]
    probes: tuple[float, ...]  # the first ones lie in the layers in turn, and the last on the right

    @property
    def points(self) -> list[list[float]]:
        return [[x] for x in self.probes]

    @property
    def _on_axis(self) -> bool:
        return self.power > 0 and self.layers[0].start == 0

    def problem(self, cells: None = None) -> ff.Problem:
        named = {f"layer{i}": layer for i, layer in enumerate(self.layers)}
        domain = ff.interval(
            self.layers[0].start,
            self.layers[-1].end,
            regions={name: [layer.start, layer.end] for name, layer in named.items()},
            symmetry=_SYMMETRIES[self.power],
        )
        keys = ("diffusivity", "capacity", "alpha", "initial", "source")
        return ff.Problem(
            domain,
            form="caputo",
            boundary={"right": self.right} | ({} if self._on_axis else {"left": self.left}),
            point_sources=[{"at": [0], **self.left}] if self._on_axis else [],
            **{key: {name: getattr(layer, key) for name, layer in named.items()} for key in keys},
        )

    def _area(self, r: Any) -> Any:
        return (1, 2 * mpmath.pi * r, 4 * mpmath.pi * r**2)[self.power]

    def _volume(self, layer: Layer) -> float:
        ends = [
            self._area(r) * r / (self.power + 1) for r in map(mpmath.mpf, (layer.start, layer.end))
        ]
        return ends[1] - ends[0]

    def _modes(self, k: Any, r: Any) -> tuple[list[Any], list[Any]]:
        """The values of the regular and the decaying solution, and their slopes times the area."""
        x = k * r
        if self.power == 0:
            return [mpmath.exp(x), mpmath.exp(-x)], [k * mpmath.exp(x), -k * mpmath.exp(-x)]
        if r == 0:
            return [0, 0], [0, -2 * self.power * mpmath.pi]
        if self.power == 1:
            values, i1 = [mpmath.besseli(0, x), _bessel_k0(x)], mpmath.besseli(1, x)
            slopes = [k * i1, (k * i1 * values[1] - 1 / r) / values[0]]  # by the Wronskian
        else:
            values = [mpmath.sinh(x) / r, mpmath.exp(-x) / r]
            slopes = [(k * mpmath.cosh(x) - values[0]) / r, -(k + 1 / r) * values[1]]
        return values, [self._area(r) * slope for slope in slopes]

    def _transform(self, z: Any) -> list[Any]:
        """Of u at the probes, of the change in each layer's total, and of the right inflow."""
        layers, count = self.layers, len(self.layers)
        m = [layer.capacity * z**layer.alpha for layer in layers]
        k = [mpmath.sqrt(own / layer.diffusivity) for own, layer in zip(m, layers)]
        level = [(layer.initial + layer.source / own) / z for own, layer in zip(m, layers)]

        def at(i: int, r: float) -> tuple[Any, Any]:
            """Rows for u - level and for K du/dr times the area."""
            rows = mpmath.zeros(1, 2 * count), mpmath.zeros(1, 2 * count)
            for row, own in zip(rows, self._modes(k[i], mpmath.mpf(r))):
                row[2 * i], row[2 * i + 1] = own
            return rows[0], rows[1] * layers[i].diffusivity

        starts, ends = (
            [at(i, getattr(x, key)) for i, x in enumerate(layers)] for key in ("start", "end")
        )
        rows = []
        for end, i, r, u, inflow in (
            (self.left, 0, layers[0].start, starts[0][0], -starts[0][1]),
            (self.right, -1, layers[-1].end, *ends[-1]),
        ):
            outside = end.get("value", end.get("ambient", end.get("initial", 0))) / z - level[i]
            if "value" in end:
                rows.append((u, outside))
            elif "transfer" in end:
                rows.append((inflow / self._area(r) / end["transfer"] + u, outside))
            elif "reservoir" in end:
                stored = end["reservoir"] * z ** end.get("alpha", layers[i].alpha)
                rows.append((inflow + stored * u, stored * outside + end["rate"] / z))
            else:
                rows.append(
                    (inflow, (end["rate"] if "rate" in end else end["flux"] * self._area(r)) / z)
                )
        for i in range(count - 1):
            rows.append((ends[i][0] - starts[i + 1][0], level[i + 1] - level[i]))
            rows.append((ends[i][1] - starts[i + 1][1], 0))
        c = _solved(rows)
        holders = [*range(count), count - 1]
        probes = [level[i] + (at(i, r)[0] * c)[0] for i, r in zip(holders, self.probes)]
        totals = [
            (((ends[i][1] - starts[i][1]) * c)[0] + layer.source * self._volume(layer) / z) / m[i]
            for i, layer in enumerate(layers)
        ]
        return [*probes, *totals, (ends[-1][1] * c)[0]]

    @cached_property
    def exact(self) -> np.ndarray:
        """[time, output]."""
        with mpmath.workdps(_DIGITS):
            return talbot(self._transform, self.times)

    def errors(self, solution: ff.Solution) -> dict[str, float]:
        """The largest error of each kind of output, over about its scale under `tolerance`."""
        probes, totals, flux = np.split(self.exact, [len(self.probes), -1], axis=1)
        volumes = np.array([float(self._volume(layer)) for layer in self.layers])
        starts = np.array([layer.initial for layer in self.layers])
        outside = [
            end[key]
            for end in (self.left, self.right)
            for key in ("value", "initial")
            if key in end
        ]
        variation = np.ptp(np.r_[starts, outside, probes.ravel()])
        got = np.transpose(list(solution.region_totals.values())) - starts * volumes
        scales = np.maximum(np.abs(totals).max(axis=0), 1e-3 * variation * volumes)
        slowest = (
            min(layer.diffusivity for layer in self.layers) * volumes.sum() / self.probes[-1] ** 2
        )
        flows = max(np.abs(list(solution.flux.values())).max(), 1e-3 * variation * slowest)
        spread = max(np.ptp(np.r_[starts, probes.ravel()]), 1e-3 * variation)
        return {
            "probes": float(np.abs(solution.probes - probes).max() / spread),
            "total": float(np.max(np.abs(got - totals) / scales)),
            "flux": float(np.abs(solution.flux["right"] - flux[:, 0]).max() / flows),
        }


def _bessel_k0(x: Any) -> Any:
    """By its series, or its asymptotic one. mpmath's own can take seconds at a whole order."""
    term, total = mpmath.mpf(1), 0
    if abs(x) > _DIGITS:
        for n in range(1, 2 * _DIGITS):
            total, term = total + term, -term * (2 * n - 1) ** 2 / (8 * n * x)
        return mpmath.sqrt(mpmath.pi / (2 * x)) * mpmath.exp(-x) * total
    with mpmath.workdps(2 * _DIGITS):
        n, factor = 0, -mpmath.log(x / 2) - mpmath.euler
        while abs(term) > mpmath.eps:
            total, n = total + factor * term, n + 1
            term, factor = term * x**2 / (4 * n**2), factor + mpmath.mpf(1) / n
        return total


def _solved(rows: list[tuple[Any, Any]]) -> Any:
    """The columns are scaled first, since the modes differ by exponentials."""
    matrix = np.array([list(row) for row, _ in rows])
    columns = np.abs(matrix).max(axis=0)
    sizes = np.abs(matrix / columns).max(axis=1)
    scaled = mpmath.matrix((matrix / columns / sizes[:, None]).tolist())
    c = mpmath.lu_solve(scaled, [right / size for (_, right), size in zip(rows, sizes)])
    return mpmath.matrix([own / size for own, size in zip(c, columns)])


def random_body(seed: int) -> Body:
    """Each quantity is drawn from the decades in which it occurs in SI units."""
    random = np.random.default_rng([seed, 2])

    def decades(low: float, high: float) -> float:
        return float(10 ** random.uniform(low, high))

    def sometimes(chance: float, value: float) -> float:
        return value if random.random() < chance else 0.0

    power, count = int(random.integers(3)), int(random.integers(1, 4))
    length, K, C = decades(-7, 4), decades(-16, 2), decades(-6, 7)
    shares = np.cumsum([sometimes(0.4, decades(-5, 0)), *(decades(-3, 0) for _ in range(count))])
    edges = (length * shares / shares[-1]).tolist()
    order, mixed = float(random.choice([1, random.uniform(0.4, 1)])), random.random() < 0.4
    end = (C * length**2 / K * decades(-3, 2)) ** (1 / order)
    times = np.geomspace(end / decades(0, 5), end, random.integers(1, 4))
    if not 1e-12 < times[0] <= end < 1e18:
        return random_body(int(random.integers(2**62)))
    step = decades(-9, 5) * float(random.choice([-1, 1]))
    background = sometimes(0.3, abs(step) * decades(0, 4))
    layers = []
    for a, b in zip(edges, edges[1:]):
        alpha = random.uniform(0.2, 1) if mixed else order
        own = K * decades(-3, 3), C * decades(-2, 2) * end ** (alpha - order), alpha
        initial, source = background + sometimes(0.3, step), sometimes(0.2, step * C / end**order)
        layers.append(Layer(a, b, *own, initial, source))

    def side(r: float, layer: Layer) -> dict[str, float]:
        area = (1, 2 * np.pi * r, 4 * np.pi * r**2)[power]
        flow, level = step * layer.diffusivity * length ** (power - 1), background - step
        if area == 0:
            return {"rate": sometimes(0.5, flow)}
        kind = random.choice(["value", "flux", "transfer", "reservoir", "reservoir"])
        if kind == "reservoir":
            volume = layer.capacity * length ** (power + 1) * decades(-5, 4)
            own = {"alpha": 1, "reservoir": volume * end ** (1 - layer.alpha)}
            given = {"reservoir": volume, "initial": level, "rate": sometimes(0.3, flow)}
            return given | (own if random.random() < 0.3 else {})
        if kind == "transfer":
            return {"transfer": layer.diffusivity / length * decades(-3, 8), "ambient": level}
        return {"value": level} if kind == "value" else {"flux": flow / area}

    inside = [a + (b - a) * random.uniform(0.01, 0.99) for a, b in zip(edges, edges[1:])]
    left, right = side(edges[0], layers[0]), side(edges[-1], layers[-1])
    return Body(power, tuple(layers), left, right, tuple(times.tolist()), (*inside, edges[-1]))
