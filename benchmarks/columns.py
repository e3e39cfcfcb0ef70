"""Seeded columns with a flow through them, at the scales of SI units, and their exact answers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

import fracfem as ff

# Two settings of the inversion: (damping, terms). Aliasing is exp(-damping), and rounding grows
# like exp(damping / 2). A front at Peclet number P needs about 2 sqrt(P) terms.
_SETTINGS = ((29, 240), (27, 180))
_AVERAGED = 60  # partial sums, in Euler's summation
_AGREEMENT = 1e-8  # asked of the two settings: a tenth of the sweep's tightest tolerance
_FLOOR = 1e-3  # of a scale, as a share of what the field's variation would give
_REFINEMENTS = 3  # of a solve in double precision, which carry it to long double

_Real = np.longdouble


def euler(
    transform: Callable[[np.ndarray], np.ndarray], t: float, damping: float, terms: int
) -> np.ndarray:
    """The inverse at t of a transform that gives [node, output], in long double.

    This is the trapezoidal rule on a vertical line, with Euler's summation (Abate and Whitt,
    1995). Talbot's contour enters the left half-plane, where a column's transform is as large
    as exp(Peclet / 2).
    """
    k = np.arange(terms + _AVERAGED + 1)
    nodes = (_Real(damping) / 2 + 1j * np.arccos(_Real(-1)) * k) / t
    sums = np.cumsum((np.where(k, (-1) ** k, 0.5) * transform(nodes).real.T).T, axis=0)[terms:]
    while len(sums) > 1:
        sums = (sums[1:] + sums[:-1]) / 2
    return np.exp(_Real(damping) / 2) / t * sums[0]


@dataclass(frozen=True)
class Layer:
    start: float
    end: float
    diffusivity: float
    capacity: float
    initial: float


@dataclass(frozen=True)
class Column:
    """Positions are distances from the inlet. An end is a condition as in a problem file."""

    layers: tuple[Layer, ...]
    speed: float
    inlet: dict[str, float]
    outlet: dict[str, float]
    times: tuple[float, ...]
    probes: tuple[float, ...]
    alpha: float = 1
    immobile: tuple[float, float] | None = None  # its share of the capacity, and its exchange rate
    pulse: tuple[float, float] | None = None  # when it ends, and the inlet's datum from then on
    background: float = 0
    source: float = 0
    reaction: float = 0
    form: str = "caputo"
    leftward: bool = False
    width: float | None = None  # of a strip with sealed flanks; None is an interval

    @property
    def length(self) -> float:
        return self.layers[-1].end

    @property
    def resistance(self) -> float:
        return sum((layer.end - layer.start) / layer.diffusivity for layer in self.layers)

    @property
    def points(self) -> list[list[float]]:
        return [[self._x(at), *([0.4 * self.width] if self.width else [])] for at in self.probes]

    @property
    def _sides(self) -> tuple[str, str]:
        return ("right", "left") if self.leftward else ("left", "right")

    @property
    def _datum(self) -> str:
        """The key of what the inlet feeds."""
        return "ambient" if "transfer" in self.inlet else next(iter(self.inlet))

    def _x(self, distance: float) -> float:
        return self.length - distance if self.leftward else distance

    def problem(self, cells: None = None) -> ff.Problem:
        named = {f"layer{i}": layer for i, layer in enumerate(self.layers)}
        spans = {name: sorted(map(self._x, (x.start, x.end))) for name, x in named.items()}
        velocity = [-self.speed if self.leftward else self.speed]
        inlet: dict[str, float | str] = {**self.inlet}
        if self.pulse:
            (end, after), during = self.pulse, self.inlet[self._datum]
            inlet[self._datum] = f"{after!r} + ({during - after!r}) * step({end!r} - t)"
        boundary = dict(zip(self._sides, (inlet, self.outlet)))
        if w := self.width:
            regions = {name: [[a, 0], [b, 0], [b, w], [a, w]] for name, (a, b) in spans.items()}
            domain = ff.rectangle([0, 0], [self.length, w], regions=regions)
            velocity, boundary = [*velocity, 0], boundary | {"default": {"flux": 0}}
        else:
            domain = ff.interval(0, self.length, regions=spans)
        memory: dict[str, float | str] = {"alpha": self.alpha}
        if self.immobile:
            share, rate = self.immobile
            memory = {"memory": f"s * (1 - {share!r} * s / (s + {rate!r}))"}
        keys = ("diffusivity", "capacity", "initial")
        return ff.Problem(
            domain,
            form=self.form,
            velocity=velocity,
            source=self.source,
            reaction=self.reaction,
            boundary=boundary,
            **memory,
            **{key: {name: getattr(layer, key) for name, layer in named.items()} for key in keys},
        )

    def _memory(self, z: np.ndarray) -> np.ndarray:
        if self.immobile:
            share, rate = self.immobile
            return z * (1 - share * z / (z + rate))
        return z ** _Real(self.alpha)

    def _transform(self, z: np.ndarray, inlet: float) -> np.ndarray:
        """[node, output], for a constant datum at the inlet.

        With w = u - background, the outputs are w at the probes, the change in the total, and
        the inflows K dw/dn - (v.n) w. In a layer,
        w = level + a exp(down (x - start)) + b exp(up (x - end)), where down < 0 < up.
        """
        v, background, m = _Real(self.speed), _Real(self.background), self._memory(z)
        source = self.source * (1 if self.form == "caputo" else m / z) - self.reaction * background
        count, rates, levels = len(self.layers), [], []
        for layer in self.layers:
            sink, K = layer.capacity * m + self.reaction, _Real(layer.diffusivity)
            root = v + np.sqrt(v**2 + 4 * K * sink)
            rates.append(np.c_[-2 * sink / root, root / (2 * K)])
            levels.append((layer.capacity * m * (layer.initial - background) + source) / sink / z)

        def at(i: int, x: float) -> np.ndarray:
            """w, K dw/dx and K dw/dx - v w, as [node, coefficient]; the last coefficient is 1."""
            layer, rows = self.layers[i], np.zeros((3, len(z), 2 * count + 1), z.dtype)
            modes = np.exp(rates[i] * (_Real(x) - np.array([layer.start, layer.end])))
            factors = 1, layer.diffusivity * rates[i], -layer.diffusivity * rates[i][:, ::-1]
            rows[:, :, 2 * i : 2 * i + 2] = [factor * modes for factor in factors]
            rows[0, :, -1], rows[2, :, -1] = levels[i], -v * levels[i]
            return rows

        ends = at(0, 0), at(count - 1, self.length)
        conditions = self.inlet | {self._datum: inlet}, self.outlet
        equations = []
        for end, normal, (w, diffusive, total) in zip(conditions, (-1, 1), ends):
            if "value" in end:
                row, datum = w, end["value"] - background
            elif "flux" in end:
                row, datum = normal * diffusive, end["flux"]
            elif "total_flux" in end:
                row, datum = normal * total, end["total_flux"] + normal * v * background
            else:
                row, datum = normal * diffusive / end["transfer"] + w, end["ambient"] - background
            equations.append(np.c_[row[:, :-1], row[:, -1] - datum / z])
        for i, layer in enumerate(self.layers[:-1]):
            equations += list((at(i, layer.end) - at(i + 1, layer.end))[:2])
        c = _solved(np.stack(equations, axis=1))

        stored = 0
        for i, layer in enumerate(self.layers):
            thickness, decays = _Real(layer.end) - layer.start, rates[i] * [1, -1]
            modes = c[:, 2 * i : 2 * i + 2] * np.expm1(decays * thickness) / decays
            stored += modes.sum(axis=1) + thickness * (levels[i] - (layer.initial - background) / z)
        probes = [(at(self._holder(x), x)[0] * c).sum(axis=1) for x in self.probes]
        inflows = [normal * (end[2] * c).sum(axis=1) for normal, end in zip((-1, 1), ends)]
        return np.transpose([*probes, stored, *inflows])

    def _holder(self, distance: float) -> int:
        return sum(distance > layer.end for layer in self.layers)

    def _inverse(self, t: float, damping: float, terms: int) -> np.ndarray:
        """A pulse is a step, and a later step back."""
        during = partial(self._transform, inlet=self.inlet[self._datum])
        outputs = euler(during, t, damping, terms)
        if self.pulse and t > self.pulse[0]:
            end, after = self.pulse
            back = euler(lambda z: self._transform(z, after) - during(z), t - end, damping, terms)
            return outputs + back
        return outputs

    @cached_property
    def _variation(self) -> float:
        """About the field's range, since the probes lie at both ends and in each layer."""
        ended = [self.pulse[0]] if self.pulse and self.pulse[0] < self.times[-1] else []
        seen = [self._inverse(t, *_SETTINGS[0])[:-3] for t in (*self.times, *ended)]
        starts = [layer.initial - self.background for layer in self.layers]
        return float(np.ptp(np.r_[starts, np.ravel(seen)]))

    def _scaled(self, outputs: np.ndarray, exact: np.ndarray) -> dict[str, float]:
        """The largest difference in each kind of output, over its scale under `tolerance`."""
        probes, total, flux = np.split(exact, [-3, -2], axis=1)
        starts = [self.layers[self._holder(x)].initial - self.background for x in self.probes]
        carried = self.speed * self.background * np.array([1, -1])
        floor = _FLOOR * self._variation
        scales = {
            "probes": max(np.ptp(np.r_[starts, probes.ravel()]), floor),
            "total": max(np.abs(total).max(), floor * self.length),
            # What the flow carries of the background must not make the scale larger.
            "flux": max(
                min(np.abs(flux).max(), np.abs(flux + carried).max()),
                floor * (self.speed + 1 / self.resistance),
            ),
        }
        differences = np.split(np.abs(outputs - exact), [-3, -2], axis=1)
        return {kind: float(d.max() / scales[kind]) for kind, d in zip(scales, differences)}

    @cached_property
    def exact(self) -> np.ndarray:
        """[time, output], with the outputs of the transform, for a unit cross-section."""
        first, second = (np.array([self._inverse(t, *s) for t in self.times]) for s in _SETTINGS)
        differences = self._scaled(second, first)
        if not all(difference < _AGREEMENT for difference in differences.values()):
            raise ArithmeticError(f"the reference's two settings differ by {differences}")
        return first

    def errors(self, solution: ff.Solution) -> dict[str, float]:
        """The largest error of each kind of output, over the scale that `tolerance` gives it."""
        area, carried = _Real(self.width or 1), _Real(self.speed) * self.background
        stored = sum(layer.initial * (_Real(layer.end) - layer.start) for layer in self.layers)
        inlet, outlet = (solution.flux[side] / area for side in self._sides)
        outputs = np.c_[
            solution.probes - self.background,
            solution.total / area - stored,
            inlet - carried,
            outlet + carried,
        ]
        return self._scaled(outputs, self.exact)


def _solved(equations: np.ndarray) -> np.ndarray:
    """For each node, the c that ends in 1 and has equations @ c = 0.

    LAPACK has no long double, so its answers are refined.
    """
    equations = equations / np.abs(equations[..., :-1]).max(axis=2, keepdims=True)
    c = np.zeros((len(equations), equations.shape[2], 1), equations.dtype)
    c[:, -1] = 1
    for _ in range(_REFINEMENTS):
        residual = (equations @ c).astype(complex)
        c[:, :-1] -= np.linalg.solve(equations[..., :-1].astype(complex), residual)
    return c[..., 0]


def random_column(seed: int, strip: bool = False) -> Column:
    """Each quantity is drawn from the decades in which it occurs in SI units."""
    random = np.random.default_rng([seed, 4])

    def decades(low: float, high: float) -> float:
        return float(10 ** random.uniform(low, high))

    def sometimes(chance: float, value: float) -> float:
        return value if random.random() < chance else 0.0

    length, crossing, C = decades(-4, 4), decades(-4, 12), decades(-3, 6)
    peclet = decades(-2 if random.random() < 0.5 else 1.5, np.log10(2000))
    memory = random.choice(["classical", "fractional", "immobile"], p=[0.4, 0.35, 0.25])
    alpha = random.uniform(random.choice([0.3, 0.8]), 1) if memory == "fractional" else 1.0
    step = decades(-9, 5) * float(random.choice([-1, 1]))
    background = sometimes(0.3, abs(step) * decades(0, 4))

    # The flow and dispersion together cross the column in the time `crossing`.
    edges = [0.0, *([length * random.uniform(0.05, 0.95)] if random.random() < 0.4 else []), length]
    thicknesses = np.diff(edges)
    K, capacities = np.array([(decades(-1, 1), C * decades(-0.5, 0.5)) for _ in thicknesses]).T
    conductance = float(capacities @ thicknesses) / crossing**alpha / (1 + peclet)
    K *= conductance * np.sum(thicknesses / K)
    speed = peclet * conductance
    layers = tuple(
        Layer(
            a, b, float(own), float(capacity), background + sometimes(0.25, step * decades(-1, 0))
        )
        for a, b, own, capacity in zip(edges, edges[1:], K, capacities)
    )

    # Half of the columns are watched as the front passes, and the others early or late.
    last = decades(-0.3, 0.6) if random.random() < 0.5 else decades(-2, 4)
    span = decades(0.1, 1) if random.random() < 0.5 else decades(1, 4)
    volumes = np.geomspace(last, max(last / span, 1e-3), random.integers(1, 6))[::-1]
    times = crossing * volumes ** (1 / alpha)

    outlets = {"flux": 0.0}, {"value": background}, {"total_flux": 0.0}
    outlet = outlets[random.choice(3, p=[0.55, 0.25, 0.2])]
    # Before a sealed wall, a transfer below the speed would make u grow exponentially.
    transfer = speed * decades(0 if "total_flux" in outlet else -2, 4)
    fed = background + step
    inlet, after = (
        ({"value": fed}, background),
        ({"total_flux": speed * fed}, speed * background),
        ({"transfer": transfer, "ambient": fed}, background),
    )[random.choice(3, p=[0.4, 0.4, 0.2])]
    duration = float(times[-1]) * decades(-2, -0.05)
    rate = C / max(crossing, float(times[-1]) * decades(-4, 0)) ** alpha
    form = str(random.choice(["caputo", "riemann-liouville"]))
    source = step * rate * decades(-1, 1) * (1 if form == "caputo" else crossing ** (alpha - 1))
    inside = [a + (b - a) * random.uniform(0.01, 0.99) for a, b in zip(edges, edges[1:])]
    in_outflow_layer = length - min(K[-1] / speed, thicknesses[-1]) * random.uniform(0.1, 0.9)
    immobile = random.uniform(0.05, 0.95), decades(-2, 3) / crossing
    return Column(
        layers,
        speed,
        inlet,
        outlet,
        tuple(times.tolist()),
        (0.0, *inside, float(in_outflow_layer), length),
        alpha,
        immobile if memory == "immobile" else None,
        (duration, after) if random.random() < 0.35 else None,
        background,
        sometimes(0.2, source),
        sometimes(0.2, rate * decades(-2, 1)),
        form,
        leftward=random.random() < 0.5,
        width=length * decades(-1.7, -0.7) if strip else None,
    )
