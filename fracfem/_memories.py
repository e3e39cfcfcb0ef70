"""Makes the memory m(z) from the ways in which a user can give it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fracfem import _checks
from fracfem._data.datum import call, make_number, make_signal
from fracfem._data.operations import ANALYTIC
from fracfem._data.parse import Scope, parse
from fracfem._data.regional import by_region
from fracfem._errors import InputError
from fracfem._time import memory as memories
from fracfem._time.memory import Memory
from fracfem._time.piecewise import approximate
from fracfem._time.transforms import is_singular
from fracfem._types import Array

# A density of orders is fitted by piecewise polynomials on (0, 1).
_DENSITY_ROUNDING = 1e-14  # relative; a density that touches 0 may come out this far below it
_DENSITY_BREAKS = np.linspace(0, 1, 9)  # first panels, so that a narrow bump is likely sampled
_DENSITY_TOLERANCE = 1e-12  # well below the default accuracy of a solve
_DENSITY_PANELS = 2000  # ends the halving for a density that never settles
_DENSITY_WORST_ERROR = 1e-7  # a fit that stops above this would show in the results

# A user's m(z) is tried at once, over eight decades and from the real axis to near the cut,
# so that most wrong ones fail before any meshing.
# They avoid round numbers, at which a formula such as (s - 1) / log(s) may be 0 / 0.
_TRIAL_POINTS = np.outer(
    1.0123 * np.logspace(-4, 4, 17), np.exp(1j * np.array([0, 1, 2, 2.7]))
).ravel()
_NOISE = 1e-8  # relative; an expression such as (s + 1)^0.5 - 1 cancels at small s


def make_memories(given: Mapping[str, object], scope: Scope) -> dict[str, Memory]:
    """The memory of each region. Only `alpha` and `memory` can be tables."""
    for key in ("alpha", "memory"):
        if isinstance(given[key], Mapping):
            entries = by_region(key, given[key]).items()
            return {name: make_memory({**given, key: v}, scope, own) for name, (own, v) in entries}
    return {"default": make_memory(given, scope)}


def make_memory(given: Mapping[str, object], scope: Scope, label: str = "") -> Memory:
    """m(z) from one of `alpha` (with `tempering`), `terms`, `density` and `memory`.

    Messages call `alpha` or `memory` by the `label`, if there is one.
    """

    scalar = partial(make_number, scope=scope)
    keys = [key for key in ("alpha", "terms", "density", "memory") if given.get(key) is not None]
    if len(keys) != 1:
        found = f"not {' and '.join(keys)}" if keys else "such as alpha = 0.5"
        raise InputError(f"alpha: give exactly one of alpha, terms, density and memory, {found}")
    key, value = keys[0], given[keys[0]]
    tempering = scalar("tempering", given.get("tempering", 0), least=0)
    if tempering and key != "alpha":
        raise InputError(f"tempering: goes with alpha, not with {key}; remove one of them")
    if key == "alpha":
        alpha = scalar(label or key, value, above=0, below=2)
        if tempering and alpha > 1:
            raise InputError("tempering: needs an alpha of at most 1; remove it")
        return memories.Tempered(alpha, tempering) if tempering else memories.Powers((1,), (alpha,))
    if key == "density":
        return _distributed(value, scope)
    if key == "memory":
        return _own_memory(label or key, value, scope)
    if not _checks.is_list(value):
        raise InputError("terms: must be a list such as [{ weight = 1, alpha = 0.9 }]")
    terms = [_checks.table(key, term, ("weight", "alpha"), ("weight", "alpha")) for term in value]
    weights = tuple(scalar("terms.weight", term["weight"], least=0) for term in terms)
    alphas = tuple(scalar("terms.alpha", term["alpha"], above=0, below=2) for term in terms)
    if not any(weights):
        raise InputError("terms: needs a term with a positive weight")
    return memories.Powers(weights, alphas)


def _distributed(value: object, scope: Scope) -> Memory:
    density = make_signal("density", value, scope, "alpha")

    def sample(alpha: Array) -> Array:
        values = density(alpha)
        if values.min() < -_DENSITY_ROUNDING * values.max():
            raise InputError(
                f"density: must not be negative, as it is at alpha = {alpha[values.argmin()]:.6g}"
            )
        return values[:, None]

    breaks = np.r_[density.landmarks(1.0), _DENSITY_BREAKS]
    fit = approximate(sample, breaks, np.ones(1), _DENSITY_TOLERANCE, len(breaks) + _DENSITY_PANELS)
    if fit.error > _DENSITY_WORST_ERROR:
        raise InputError(
            f"density: cannot be integrated near alpha = {fit.worst:.6g}; smooth it there"
        )
    if not fit.coefficients.any():
        raise InputError("density: must be positive somewhere between 0 and 1")
    return memories.distributed(fit)


@dataclass(frozen=True, eq=False)
class _Checked:
    """A user's m(z), which is tested wherever it is evaluated."""

    key: str
    function: Callable[[Array], Array]

    def __call__(self, z: Array) -> Array:
        m = self.function(z)
        if not np.isfinite(m).all():
            raise InputError(
                f"{self.key}: is not a finite number at s = {z[~np.isfinite(m)][0]:.3g}; write it "
                "so that it cannot overflow, such as with tanh in place of sinh / cosh"
            )
        if not memories.is_diffusive(z, m):
            raise InputError(
                f"{self.key}: is not passive: m(s) must not be 0, and its argument must "
                "lie between 0 and that of s in the upper half plane, as for s^alpha with "
                "0 < alpha <= 1; check its signs, and that no rate or capacity in it is negative"
            )
        return m


def _own_memory(key: str, given: object, scope: Scope) -> Memory:
    if isinstance(given, str):
        memory = _Checked(key, _expression_in_s(key, given, scope))
    elif callable(given):
        memory = _Checked(key, lambda z: np.array([call(key, given, s).item() for s in z], complex))
    else:
        raise InputError(
            f'{key}: must be an expression in s, such as "s + s^0.5", or a callable m(z) of one '
            "complex number"
        )
    memory(_TRIAL_POINTS)
    return memory


def _expression_in_s(key: str, text: str, scope: Scope) -> Memory:
    if "s" in scope.parameters or "s" in scope.tables:
        raise InputError(f"{key}: needs s as its variable, but your own s hides it; rename yours")
    tree = parse(key, text, {"s"}, scope)
    if not tree.variables:
        raise InputError(f"{key}: must depend on the Laplace variable s")
    for node in tree.walk():
        if node.op == "besselj":
            real_only = node.args[:1]  # its order
        else:
            real_only = () if node.op in ANALYTIC else node.args
        if any(argument.variables for argument in real_only):
            raise InputError(f"{key}: s is complex, and cannot stand in {node.op!r}")
    return lambda z: tree.evaluate(lambda _: z, complex)


def check_analytic(memory: Memory, first: float, last: float) -> None:
    """Refuse a user's memory with a singularity right of the contours for those times."""
    if isinstance(memory, _Checked) and is_singular(lambda z: memory(z) / z, first, last, _NOISE):
        raise InputError(
            f"{memory.key}: is not passive, as it is singular off the negative real axis; check "
            "its signs, and that no rate in it is negative"
        )
