"""Seeded strings with an order between 1 and 2, at the scales of SI units, and their answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from columns import euler

import fracfem as ff

# Two settings of the inversion, as (damping, terms). Euler's summation needs more terms than the
# half periods of any mode that is still alive, and the settings must agree to a tenth of the
# sweep's tightest tolerance.
_SETTINGS, _AGREEMENT = ((29, 4000), (27, 3000)), 1e-8
_FLOOR = 1e-3  # of a scale, as a share of what the field's variation would give


@dataclass(frozen=True)
class String:
    """It starts at `level`, with a uniform `rate`. An end is a condition as in a problem file."""

    length: float
    diffusivity: float
    capacity: float
    alpha: float
    level: float
    rate: float
    source: float
    form: str
    ends: tuple[dict[str, float], dict[str, float]]
    times: tuple[float, ...]
    probes: tuple[float, ...]
    width: float | None  # of a strip with sealed flanks; None is an interval

    @property
    def points(self) -> list[list[float]]:
        return [[x, 0.4 * self.width] if self.width else [x] for x in self.probes]

    def problem(self, cells: None = None) -> ff.Problem:
        strip = self.width and ff.rectangle([0, 0], [self.length, self.width])
        return ff.Problem(
            strip or ff.interval(0, self.length),
            boundary={"left": self.ends[0], "right": self.ends[1], "default": {"flux": 0}},
            initial=self.level,
            initial_rate=self.rate,
            **{k: getattr(self, k) for k in ("diffusivity", "capacity", "alpha", "source", "form")},
        )

    def _transform(self, z: np.ndarray) -> np.ndarray:
        """[node, output]: w = u - level at the probes, its total, and the two inflows.

        w = uniform + a exp(-k x) + b exp(-k (length - x)).
        """
        m, K = self.capacity * z**self.alpha, self.diffusivity
        k = np.sqrt(np.longdouble(self.capacity) / K) * z ** (self.alpha / 2)
        kappa = 1 if self.form == "caputo" else z ** (self.alpha - 1)
        uniform, echo = self.rate / z**2 + kappa * self.source / z / m, np.exp(-k * self.length)
        rows = []
        for end in self.ends:  # of_value * w + of_inflow * K dw/dn = datum
            outside = end.get("value", end.get("ambient", self.level)) - self.level
            of_value = 0 if "flux" in end else 1
            of_inflow = 1 if "flux" in end else 1 / end.get("transfer", np.inf)
            datum = end.get("flux", outside) / z - of_value * uniform
            near, far = of_value + of_inflow * K * k, (of_value - of_inflow * K * k) * echo
            rows.append((far / near, datum / near))
        (p, f), (q, g) = rows
        a, b = (f - p * g) / (1 - p * q), (g - q * f) / (1 - p * q)
        probes = [
            uniform + a * np.exp(-k * x) + b * np.exp(k * (x - self.length)) for x in self.probes
        ]
        total = uniform * self.length - (a + b) * np.expm1(-k * self.length) / k
        return np.transpose([*probes, total, K * k * (a - b * echo), K * k * (b - a * echo)])

    def _scaled(self, outputs: np.ndarray, exact: np.ndarray) -> dict[str, float]:
        """The largest difference in each kind of output, over its scale under `tolerance`."""
        probes, total, flux = np.split(exact, [-3, -2], axis=1)
        variation = np.ptp(np.r_[0, probes.ravel()])  # the probes include both ends
        scales = {
            "probes": variation,
            "total": max(np.abs(total).max(), _FLOOR * variation * self.length),
            "flux": max(np.abs(flux).max(), _FLOOR * variation * self.diffusivity / self.length),
        }
        differences = np.split(np.abs(outputs - exact), [-3, -2], axis=1)
        return {kind: float(d.max() / scales[kind]) for kind, d in zip(scales, differences)}

    @cached_property
    def exact(self) -> np.ndarray:
        first, second = (
            np.array([euler(self._transform, t, *setting) for t in self.times])
            for setting in _SETTINGS
        )
        if max((differences := self._scaled(second, first)).values()) > _AGREEMENT:
            raise ArithmeticError(f"the reference's two settings differ by {differences}")
        return first

    def errors(self, solution: ff.Solution) -> dict[str, float]:
        area, level = np.longdouble(self.width or 1), np.longdouble(self.level)
        outputs = np.c_[
            solution.probes - level,
            solution.total / area - level * self.length,
            solution.flux["left"] / area,
            solution.flux["right"] / area,
        ]
        return self._scaled(outputs, self.exact)


def random_string(seed: int, strip: bool = False) -> String:
    random = np.random.default_rng([seed, 6])

    def decades(low: float, high: float) -> float:
        return float(10 ** random.uniform(low, high))

    length, crossing, C = decades(-6, 4), decades(-8, 8), decades(-3, 6)
    alpha = float(random.choice([1.95, random.uniform(1, 1.95)], p=[0.15, 0.85]))
    K, step = C * length**2 / crossing**alpha, decades(-9, 5) * float(random.choice([-1, 1]))
    level = abs(step) * decades(0, 4) * (random.random() < 0.3)
    last = crossing * decades(-1, 1.8)  # a period is about two crossings
    times = np.geomspace(last, last / decades(0.1, 2), random.integers(1, 5))[::-1]

    def end(size: float, kinds: int) -> dict[str, float]:
        return (
            {"value": level + size},
            {"transfer": K / length * decades(-1, 4), "ambient": level + size},
            {"flux": size * K / length},
        )[random.integers(kinds)]

    form = str(random.choice(["caputo", "riemann-liouville"]))
    source = step * C / crossing ** (alpha if form == "caputo" else 1)
    return String(
        length,
        K,
        C,
        alpha,
        level,
        step / crossing * (form == "caputo" and random.random() < 0.5),
        source * (random.random() < 0.3),
        form,
        (end(step, 3), end(0, 3)),
        tuple(times.tolist()),
        (0.0, length * random.uniform(0.01, 0.99), length),
        length * decades(-1.5, -0.7) if strip else None,
    )
