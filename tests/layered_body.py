"""A body of two layers whose features switch on one by one, and its answer without fracfem.

The answer is a collocation at Chebyshev points in each layer. A linear body is then solved by its
Laplace transform, and a nonlinear one by a collocation in time, on panels that double.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gamma, roots_jacobi

import fracfem as ff

PHYSICS = ("symmetry", "regions", "reservoir", "velocity", "memories", "nonlinear", "waves")
LAYERS = ("core", "coat")
PANELS = 24  # u is singular at t = 0, so the first is only 1e-7 of the last time
NEWTON_STEP = 1e-7  # relative to the level; what is left is about its square
# Orders up to 1.5 have poles 0.52 past the imaginary axis. The hyperbola leans halfway to them,
# so the rule's error is exp(-2π lean / step), and it ends where exp(z t) is as small.
CONTOUR_LEAN, CONTOUR_STEP, CONTOUR_NODES = 0.25, 0.06, 75


@dataclass(frozen=True, eq=False)
class Body:
    """C ∂ₜ^α u + div(v u − K ∇u) + c u = f, along one coordinate. Pairs are (core, coat).

    The inlet has a value, or a total flux if there is a flow. The outlet has a transfer, or a
    reservoir. In 2D the body is a strip with sealed walls.
    """

    features: frozenset
    dimension: int
    symmetry: str | None
    tilt: float
    edges: np.ndarray
    width: float
    times: np.ndarray
    level: float
    alpha: np.ndarray
    capacity: np.ndarray
    diffusivity: np.ndarray
    reaction: np.ndarray
    source: np.ndarray
    initial: np.ndarray
    initial_rate: np.ndarray
    speed: float
    swelling: float  # K is multiplied by 1 + swelling * u / level
    uptake: float  # of the sink uptake * u²
    transfer: float
    ambient: float  # and the reservoir's initial level
    volume: float
    bath_alpha: float
    feed: float

    @property
    def length(self):
        return self.edges[2] - self.edges[0]

    @property
    def stations(self):
        """Where the probes are: one in each layer, and one on the outlet."""
        return self.edges[0] + self.length * np.array([0.3, 0.8, 1])

    @property
    def axis(self):
        return np.array([np.cos(self.tilt), np.sin(self.tilt)])[: self.dimension]

    def area(self, r):
        across = self.width if self.dimension == 2 else 1
        around = {None: r**0, "cylindrical": 2 * np.pi * r, "spherical": 4 * np.pi * r**2}
        return across * around[self.symmetry]

    def point(self, along, across=0.4):
        if self.dimension == 1:
            return [along]
        return list(along * self.axis + across * self.width * self.axis[::-1] * [-1, 1])


@cache
def seeded_body(features, dimension, seed):
    """At scales in SI units, and with every term large enough to show in the outputs."""
    rng = np.random.default_rng([seed, dimension, *(name in features for name in PHYSICS)])
    draw = rng.uniform

    def layered(low, high):
        return draw(low, high, 2) if "regions" in features else np.full(2, draw(low, high))

    length, time, level = 10 ** draw(-4, -2), 10 ** draw(2, 5), 10 ** draw(-3, 3)
    edges = length * (draw(0.4, 0.8) + np.array([0, draw(0.5, 0.65), 1]))
    alpha = np.full(2, draw(1.2, 1.5) if "waves" in features else draw(0.7, 0.95))
    if "memories" in features:
        alpha[1] = draw(0.4, 0.6)
    pace = 10 ** draw(-1, 6) / time ** alpha[0]  # the size of each term, over u
    conductance = pace * length
    contrast = [1, draw(0.3, 0.5) if "regions" in features else 1]
    symmetry = None
    if "symmetry" in features:
        symmetry = "spherical" if dimension == 1 and draw() < 0.5 else "cylindrical"
    area = {None: 1, "cylindrical": 2 * np.pi * edges[2], "spherical": 4 * np.pi * edges[2] ** 2}
    outlet = area[symmetry] * (0.4 * length if dimension == 2 else 1)
    bath_alpha = draw(0.6, 1)
    return Body(
        features=features,
        dimension=dimension,
        symmetry=symmetry,
        # A slanting strip makes both coordinates matter.
        tilt=draw(0.3, 1.2) if dimension == 2 and not symmetry else 0,
        edges=edges,
        width=0.4 * length,
        times=time / np.array([8, 4, 2, 1]),  # the ends of the last panels
        level=level,
        alpha=alpha,
        capacity=pace * time**alpha * layered(1, 2),
        diffusivity=conductance * length * draw(0.7, 1.2) * np.array(contrast),
        reaction=pace * layered(0.5, 1.5),
        source=pace * level * layered(0.5, 1),
        initial=level * layered(0.2, 0.5),
        initial_rate=level / time * layered(0.5, 1) * ("waves" in features),
        speed=conductance * draw(1.5, 2.5) * ("velocity" in features),
        swelling=draw(0.4, 0.8) * ("nonlinear" in features),
        uptake=pace / level * draw(1, 2) * ("nonlinear" in features),
        transfer=conductance * draw(1, 2),
        ambient=level * draw(0.05, 0.15),
        volume=conductance * outlet * time**bath_alpha * draw(0.5, 1),
        bath_alpha=bath_alpha,
        feed=conductance * outlet * level * draw(0.1, 0.2),
    )


def domain(body):
    start, joint, end = body.edges
    has_layers = body.features & {"regions", "memories"}
    if body.dimension == 1:
        regions = {"core": [start, joint], "coat": [joint, end]} if has_layers else {}
        return ff.interval(start, end, regions=regions, symmetry=body.symmetry)

    def corners(a, b):
        return [body.point(*corner) for corner in [(a, 0), (b, 0), (b, 1), (a, 1)]]

    regions = {"core": corners(start, joint), "coat": corners(joint, end)} if has_layers else {}
    sides = ["wall", "right", "wall", "left"]
    return ff.polygon(corners(start, end), sides, regions=regions, symmetry=body.symmetry)


def parameters(body):
    """Those that a fit may vary, at their true values."""
    return {
        "D": body.diffusivity[0],
        "D_coat": body.diffusivity[1],
        "order": body.alpha[0],
        "order_coat": body.alpha[1],
        "V": body.volume,
        "v": body.speed,
        "uptake": body.uptake,
    }


def problem(body):
    has = body.features.__contains__

    def by_layer(pair):
        return pair[0] if pair[0] == pair[1] else dict(zip(LAYERS, pair))

    swelling = f" * (1 + {body.swelling / body.level} * u)" if has("nonlinear") else ""
    sink = " - uptake * u^2" if has("nonlinear") else ""
    boundary = {"left": ff.Dirichlet(body.level), "right": ff.Robin(body.transfer, body.ambient)}
    extras = {}
    if has("velocity"):
        extras["velocity"] = [f"v * {component}" for component in body.axis]
        boundary["left"] = ff.TotalFlux(f"v * {body.level}")
    if has("reservoir"):
        boundary["right"] = ff.Reservoir("V", body.ambient, body.feed, body.bath_alpha)
    if has("waves"):
        extras["initial_rate"] = by_layer(body.initial_rate)
    if body.dimension == 2:
        boundary["wall"] = ff.TotalFlux(0)
    return ff.Problem(
        domain(body),
        form="caputo",
        alpha=by_layer(["order", "order_coat" if has("memories") else "order"]),
        capacity=by_layer(body.capacity),
        diffusivity=by_layer([f"D{swelling}", ("D_coat" if has("regions") else "D") + swelling]),
        reaction=by_layer(body.reaction),
        source=by_layer([f"{source}{sink}" for source in body.source]),
        initial=by_layer(body.initial),
        boundary=boundary,
        parameters=parameters(body),
        **extras,
    )


def interpolation(nodes, points):
    """The matrix from a polynomial's values at the nodes to those at the points, in [-1, 1]."""
    degree = len(nodes) - 1
    return chebyshev.chebvander(points, degree) @ np.linalg.inv(chebyshev.chebvander(nodes, degree))


def fractional_integral(alpha, nodes, ends):
    """I^alpha for a polynomial on each panel, by the panel and node of result and integrand."""
    count, halves = len(ends) - 1, np.diff(ends)[:, None] / 2
    if alpha == 0:
        return np.eye(count * len(nodes)).reshape(count, len(nodes), count, -1)
    elapsed = halves * (1 + nodes)
    points, weights = roots_jacobi(24, 0, 0)
    lags = (ends[:-1, None] + elapsed)[..., None, None] - ends[:-1, None] - halves * (1 + points)
    integral = (abs(lags) ** (alpha - 1) * weights * halves) @ interpolation(nodes, points)
    points, weights = roots_jacobi(len(nodes), alpha - 1, 0)
    own = weights @ interpolation(nodes, np.outer(1 + nodes, 1 + points) / 2 - 1)
    for panel in range(count):
        integral[panel, :, panel] = (elapsed[panel, :, None] / 2) ** alpha * own
        integral[panel, :, panel + 1 :] = 0
    return integral / gamma(alpha)


class Answer:
    """The outputs at the body's times. Arrays of u are indexed by time, layer and point."""

    def __init__(self, body, points=None, stages=6):
        points = points or (26 if "waves" in body.features else 22)  # waves keep sharper fronts
        self.body = body
        self._nodes = chebyshev.chebpts2(points)
        self._halves = np.diff(body.edges)[:, None] / 2
        self._radii = body.edges[:2, None] + self._halves * (1 + self._nodes)
        self._areas = body.area(self._radii)
        coefficients = np.linalg.inv(chebyshev.chebvander(self._nodes, points - 1))
        self._derivative = chebyshev.chebval(self._nodes, chebyshev.chebder(coefficients))
        weights = chebyshev.chebval(1, chebyshev.chebint(coefficients, lbnd=-1))
        volumes = weights * self._halves * self._areas

        self._orders = np.repeat(body.alpha[:, None], points, axis=1)
        self._orders[:, [0, -1]] = 0  # marks a condition
        self._initial = np.repeat(body.initial[:, None], points, axis=1)
        if "reservoir" in body.features:
            self._orders[1, -1], self._initial[1, -1] = body.bath_alpha, body.ambient
        if "nonlinear" in body.features:
            u = self._collocated(stages)[-len(body.times) :]
        else:
            u = np.array([self._inverted(t) for t in body.times])
        self._u = u
        inflow = self._areas * (self._diffusion(u) - body.speed * u)
        self.flux = {"left": -inflow[:, 0, 0], "right": inflow[:, 1, -1]}
        self.region_totals = dict(zip(LAYERS, (volumes * u).sum(axis=2).T))
        self.total = sum(self.region_totals.values())
        self.norm = np.sqrt((volumes * u**2).sum(axis=(1, 2)))
        self.probes = np.array([self._along(body.stations, field) for field in u])

    def field(self, x, t):
        nearest = np.argmin(abs(self.body.times - t))
        return self._along(self.body.axis @ x[: self.body.dimension], self._u[nearest])

    def _along(self, r, u):
        local = (r - self.body.edges[:2, None]) / self._halves - 1
        core, coat = (interpolation(self._nodes, local[i]) @ u[i] for i in range(2))
        return np.where(r < self.body.edges[1], core, coat)

    def _slope(self, u):
        return u @ self._derivative / self._halves

    def _diffusion(self, u):
        body = self.body
        return body.diffusivity[:, None] * (1 + body.swelling * u / body.level) * self._slope(u)

    def _rates(self, u):
        """∂ₜ^α u where an equation evolves, and the defect of a condition at the layers' ends."""
        body, diffusion = self.body, self._diffusion(u)
        flux = diffusion - body.speed * u
        gain = body.source[:, None] - body.reaction[:, None] * u - body.uptake * u**2
        rates = (self._slope(self._areas * flux) / self._areas + gain) / body.capacity[:, None]
        conductance = body.diffusivity[0] / body.length  # gives every defect the unit of u
        if body.speed:
            rates[..., 0, 0] = (flux[..., 0, 0] + body.speed * body.level) / conductance
        else:
            rates[..., 0, 0] = u[..., 0, 0] - body.level
        rates[..., 0, -1] = u[..., 0, -1] - u[..., 1, 0]
        rates[..., 1, 0] = (flux[..., 0, -1] - flux[..., 1, 0]) / conductance
        drawn = diffusion[..., 1, -1]
        if "reservoir" in body.features:
            rates[..., 1, -1] = (body.feed - self._areas[1, -1] * drawn) / body.volume
        else:
            defect = drawn - body.transfer * (body.ambient - u[..., 1, -1])
            rates[..., 1, -1] = defect / conductance
        return rates

    def _jacobian(self, u):
        """Of the rates, by a complex step, which has no cancellation."""
        size, nudge = self._orders.size, 1e-20 * self.body.level
        nudged = u[..., None, :, :] + 1j * nudge * np.eye(size).reshape(size, 2, -1)
        return self._rates(nudged).imag.reshape(*u.shape[:-2], size, size).swapaxes(-1, -2) / nudge

    def _inverted(self, t):
        """The trapezoidal rule on a hyperbola."""
        angles = 1j * CONTOUR_STEP * (np.arange(CONTOUR_NODES) + 0.5) - CONTOUR_LEAN
        z, dz = 3 / t * (1 + np.sin(angles)), 3j / t * np.cos(angles) * CONTOUR_STEP
        s, orders, zero = z[:, None], self._orders.ravel(), np.zeros(self._orders.shape)
        memory = s**orders * (orders > 0)
        rate = (self.body.initial_rate[:, None] * (self._orders > 1)).ravel()
        loads = (memory * (self._initial.ravel() + rate / s) + self._rates(zero).ravel()) / s
        matrices = memory[..., None] * np.eye(zero.size) - self._jacobian(zero)
        transforms = np.linalg.solve(matrices, loads[..., None])[..., 0]
        return (np.exp(z * t) * dz @ transforms).imag.reshape(zero.shape) / np.pi

    def _collocated(self, stages):
        """u at each panel's end, from u − u₀ = I^α rates(u) at Radau points."""
        radau = np.append(roots_jacobi(stages - 1, 1, 0)[0], 1)
        ends = np.append(0, self.body.times[-1] / 2.0 ** np.arange(PANELS)[::-1])
        orders, which = np.unique(self._orders.ravel(), return_inverse=True)
        integrals = np.array([fractional_integral(order, radau, ends) for order in orders])
        rates, fields = np.zeros((PANELS, stages, len(which))), []
        u = np.tile(self._initial, (stages, 1, 1))
        for panel in range(PANELS):
            weights = integrals[which, panel]
            u = self._newton(u, np.einsum("itps,psi->ti", weights, rates), weights[:, :, panel])
            rates[panel] = self._rates(u).reshape(stages, -1)
            fields.append(u[-1])
        return np.array(fields)

    def _newton(self, u, history, weights):
        evolves = np.tile(self._orders.ravel() > 0, len(u))
        for _ in range(20):
            gains = history + np.einsum("its,si->ti", weights, self._rates(u).reshape(len(u), -1))
            residual = evolves * (u - self._initial).ravel() - gains.ravel()
            coupling = np.einsum("its,sij->tisj", weights, self._jacobian(u))
            step = np.linalg.solve(np.diag(evolves) - coupling.reshape(u.size, -1), residual)
            u = u - step.reshape(u.shape)
            if abs(step).max() < NEWTON_STEP * self.body.level:
                return u
        raise AssertionError("the reference did not converge")


answer = cache(Answer)
