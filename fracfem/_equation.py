"""The checked terms of the equation, as the solvers take them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem import _checks
from fracfem._conditions import Condition
from fracfem._data.datum import Datum, Term, call, make_datum, make_signal
from fracfem._data.parse import Scope
from fracfem._errors import InputError
from fracfem._time import memory as memories
from fracfem._time.memory import Memory
from fracfem._time.piecewise import approximate
from fracfem._types import Array

type Tensor = tuple[tuple[Datum, ...], ...]  # 1 x 1 for a scalar

# Relative to the largest entry of a coefficient matrix:
_ASYMMETRY = 1e-12  # allows for rounding in entries that are written in two ways
_SINGULAR = 1e-15  # a smaller eigenvalue cannot be told from 0

# A density of orders is fitted by piecewise polynomials on (0, 1).
_DENSITY_ROUNDING = 1e-14  # relative; a density that touches 0 may come out this far below it
_DENSITY_BREAKS = np.linspace(0, 1, 9)  # first panels, so that a narrow bump is likely sampled
_DENSITY_TOLERANCE = 1e-12  # well below the default accuracy of a solve
_DENSITY_PANELS = 2000  # ends the halving for a density that never settles
_DENSITY_WORST_ERROR = 1e-7  # a fit that stops above this would show in the results

# A user's m(z) is tried at once, over eight decades and from the real axis to near the cut,
# so that most wrong ones fail before any meshing.
_TRIAL_POINTS = np.outer(np.logspace(-4, 4, 17), np.exp(1j * np.array([0, 1, 2, 2.7]))).ravel()


@dataclass(frozen=True)
class Equation:
    """A `Problem` without its domain, with every datum parsed and checked."""

    memory: Memory
    riemann_liouville: bool
    diffusivity: Mapping[str, Tensor]  # by region
    reaction: Mapping[str, Tensor]
    initial: Datum
    source: tuple[Term, ...]
    conditions: tuple[Condition, ...]
    uses: frozenset[tuple[str, str]]  # (key, parameter) for each parameter in an expression

    def coefficients(self) -> list[Datum]:
        """The data that enter the matrices."""
        tensors = [*self.diffusivity.values(), *self.reaction.values()]
        entries = [entry for tensor in tensors for row in tensor for entry in row]
        return entries + [c.transfer for c in self.conditions if c.transfer]

    @property
    def on_mesh(self) -> bool:
        """Whether some datum is tied to one DOLFINx mesh."""
        terms = [*self.source, *(term for c in self.conditions for term in c.data)]
        return any(
            d.on_mesh for d in [self.initial, *self.coefficients(), *(t.space for t in terms)]
        )


def make_coefficient(key: str, value: object, scope: Scope) -> dict[str, Tensor]:
    if isinstance(value, Mapping):
        return {str(name): _tensor(f"{key}.{name}", entry, scope) for name, entry in value.items()}
    return {"default": _tensor(key, value, scope)}


def _tensor(key: str, value: Any, scope: Scope) -> Tensor:
    if len(getattr(value, "ufl_shape", ())) == 2:
        rows, columns = value.ufl_shape
        value = [[value[i, j] for j in range(columns)] for i in range(rows)]
    if key.startswith("reaction") or not _checks.is_list(value):
        tensor: Tensor = ((make_datum(key, value, scope),),)
    elif len(value) in (2, 3) and all(_checks.is_list(r) and len(r) == len(value) for r in value):
        tensor = tuple(tuple(make_datum(key, entry, scope) for entry in row) for row in value)
    else:
        raise InputError(f"{key}: a matrix must have 2 rows of 2 entries, or 3 of 3")
    if (values := constant_tensor(tensor)) is not None:
        check_coefficient(key, values[None])
    return tensor


def constant_tensor(tensor: Tensor) -> Array | None:
    values = [[entry.constant for entry in row] for row in tensor]
    return None if any(None in row for row in values) else np.array(values)


def check_coefficient(key: str, values: Array, x: Array | None = None) -> Array:
    """The smallest eigenvalue at each point, from `values[point, i, j]`, if they are allowed."""
    size = np.abs(values).max(axis=(1, 2))
    if np.any(np.abs(values - values.swapaxes(1, 2)).max(axis=(1, 2)) > _ASYMMETRY * size):
        raise InputError(f"{key}: the matrix must be symmetric")
    least = values[:, 0, 0] if values.shape[1] == 1 else np.linalg.eigvalsh(values)[:, 0]
    strict = key.startswith("diffusivity")
    wrong = least <= _SINGULAR * size if strict else least < 0
    if wrong.any():
        positive = "be positive" if values.shape[1] == 1 else "be positive definite"
        wanted = positive if strict else "not be negative"
        at = wrong.argmax()
        place = "" if x is None else " at ({:.6g}, {:.6g}, {:.6g})".format(*x[:, at])
        raise InputError(f"{key}: must {wanted}, but has the value {least[at]:.6g}{place}")
    return least


def make_memory(given: Mapping[str, object], scope: Scope) -> Memory:
    """m(z) from one of `alpha` (with `tempering`), `terms`, `density` and `memory`."""

    def scalar(key: str, value: object, **bounds: float) -> float:
        if isinstance(value, str):
            value = make_datum(key, value, scope).constant
        return _checks.number(key, value, **bounds)

    keys = [key for key in ("alpha", "terms", "density", "memory") if given[key] is not None]
    if len(keys) != 1:
        found = f"not {' and '.join(keys)}" if keys else "such as alpha = 0.5"
        raise InputError(f"alpha: give exactly one of alpha, terms, density and memory, {found}")
    key, value = keys[0], given[keys[0]]
    tempering = scalar("tempering", given["tempering"], least=0)
    if tempering and key != "alpha":
        raise InputError(f"tempering: goes with alpha, not with {key}; remove one of them")
    if key == "alpha":
        alpha = scalar(key, value, above=0, most=1)
        return memories.Tempered(alpha, tempering) if tempering else memories.Powers((1,), (alpha,))
    if key == "density":
        return _distributed(value, scope)
    if key == "memory":
        return _own_memory(value)
    if not _checks.is_list(value):
        raise InputError("terms: must be a list such as [{ weight = 1, alpha = 0.9 }]")
    terms = [_checks.table(key, term, ("weight", "alpha"), ("weight", "alpha")) for term in value]
    weights = tuple(scalar("terms.weight", term["weight"], least=0) for term in terms)
    alphas = tuple(scalar("terms.alpha", term["alpha"], above=0, most=1) for term in terms)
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


def _own_memory(function: object) -> Memory:
    if not callable(function):
        raise InputError("memory: must be a callable m(z) of one complex number")

    def memory(z: Array) -> Array:
        m = np.array([call("memory", function, point).item() for point in z], complex)
        if not memories.is_diffusive(z, m):
            raise InputError(
                "memory: m(z) must be finite and not 0, with its argument between 0 and that of "
                "z in the upper half plane, as for z**alpha with 0 < alpha <= 1"
            )
        return m

    memory(_TRIAL_POINTS)
    return memory
