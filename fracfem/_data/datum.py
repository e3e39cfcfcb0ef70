"""One checked form for every way of giving a function of space and time."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracfem import _checks
from fracfem._data.landmarks import landmarks
from fracfem._data.operations import FLATTENING
from fracfem._data.parse import Scope, parse
from fracfem._data.separate import ONE, separate
from fracfem._data.tree import SPACE, Node, constant
from fracfem._errors import InputError
from fracfem._types import Array, Numbers, RealArray, UflExpression

_MOST_PASSAGES = 100  # more are so frequent that the sampling meets them by itself
_RAMP_REACH = 30  # exp(-30) is 1e-13, the finest accuracy that can be asked for
_IMAGINARY_ROUNDING = 1e-12  # relative; complex arithmetic leaves this much in a real result
# A callable hides its features, so sampling starts from evenly spaced times. A signal gets more
# of them, as each of its samples is one number and not a load vector.
_FIELD_BREAKS, _SIGNAL_BREAKS = 17, 129

type Level = Callable[[Array], Array]

# What users may give. A str is an expression; a callable gets x of shape (3, n) and one time t.
type Values = float | NDArray[np.number | np.bool]
type TimeFunction = Callable[[float], float]
type SpaceFunction = Callable[[RealArray], Values]
type SpaceTimeFunction = Callable[[RealArray, float], Values]
type TimeData = float | str | TimeFunction | Switched
type SpaceData = float | str | SpaceFunction | UflExpression
type FieldData = SpaceData | SpaceTimeFunction | Switched
type SpaceTimeData = FieldData | Separable | Sequence[Separable]


@dataclass(frozen=True)
class Ramp:
    """A factor like exp(level(x)), which is flat or negligible where |level| passes `reach`."""

    level: Level
    reach: float


@dataclass(frozen=True)
class Switched:
    """A callable with the times at which it jumps, has a kink or peaks.

    fracfem finds such times in an expression, but can only sample a callable, and so could miss
    a short pulse that is not declared.

    Args:
        function: q(t), as the time factor of a `Separable`, or else f(x, t) or f(x, t, u).
        times: The times at which it switches.

    Example:
        >>> pulse = ff.Switched(lambda t: 100 if 1 < t < 1.01 else 0, times=[1, 1.01])
        >>> source = ff.Separable("exp(-r^2)", pulse)
    """

    function: TimeFunction | SpaceTimeFunction | Callable[[RealArray, float, RealArray], Values]
    times: Numbers


@dataclass(frozen=True)
class Laplace:
    """The time factor of a `Separable`, given by its Laplace transform.

    Args:
        transform: A callable of one complex number. Its singularities must lie on the real axis,
            at or left of 0; that is checked.

    Example:
        The source x t, since the transform of t is 1 / z^2:

        >>> source = ff.Separable("x", ff.Laplace(lambda z: z**-2))
    """

    transform: Callable[[complex], complex]


@dataclass(frozen=True)
class Separable:
    """The product g(x) q(t), as a source or as boundary data. A list of these is their sum.

    It is much cheaper than a callable f(x, t), because g is integrated only once.

    Args:
        space: g, as a number, an expression, a callable g(x) or a UFL expression.
        time: q, as a number, an expression in t, a callable q(t), `Switched` or `Laplace`.

    Example:
        >>> source = [ff.Separable(lambda x: x[0] ** 2, np.cos), ff.Separable("y", "sqrt(t)")]
        >>> sealed = {"default": ff.Neumann(0)}
        >>> problem = ff.Problem(ff.lshape(), alpha=1, source=source, boundary=sealed)
    """

    space: SpaceData
    time: TimeData | Laplace


@dataclass(frozen=True, eq=False)
class Datum:
    """A function of space, and perhaps of time, whose values are checked."""

    key: str
    source: Any  # a Node, a callable, or a UFL expression that the space layer evaluates
    in_time: bool = False
    switches: tuple[float, ...] = ()
    offset: float = 0.0  # is subtracted from the values

    @property
    def on_mesh(self) -> bool:
        return hasattr(self.source, "ufl_shape")

    @property
    def opaque(self) -> bool:
        """Whether the datum could jump at places that nothing declares."""
        return not (self.on_mesh or isinstance(self.source, Node))

    @property
    def constant(self) -> float | None:
        if isinstance(self.source, Node) and not self.source.variables:
            return float(self(np.zeros((3, 1)))[0])
        return None

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        """Values at the points `x`, of shape (3, n)."""
        if isinstance(self.source, Node):
            values = self.source.evaluate(coordinates(x, t))
        else:
            values = call(self.key, self.source, *((x, t) if self.in_time else (x,)))
        return self.checked(values, x, t)

    def checked(self, values: Array, x: Array, t: float = 0.0) -> Array:
        values = real_values(self.key, values, x.shape[1])
        if not np.isfinite(values).all():
            point = x[:, [np.argmin(np.isfinite(values))]]
            place = "(x, y, z) = ({:.6g}, {:.6g}, {:.6g})".format(*point[:, 0])
            if self.in_time:
                place += f", t = {t:.6g}"
            raise _not_finite(self.key, self.source, coordinates(point, t), place)
        return values - self.offset if self.offset else values

    def interfaces(self) -> list[Level]:
        """Functions of x across whose zeros the datum jumps or has a kink, innermost first."""
        return [_level(node) for node in self._in_space(Node.switch)]

    def ramps(self) -> list[Ramp]:
        """Exponents of the factors that can make a narrow peak or layer."""
        flat = self._in_space(lambda node: node.args[0] if node.op in FLATTENING else None)
        logarithms = [Node("log", (Node("abs", (n,)),)) for n in self._in_space(_reciprocal)]
        return [Ramp(_level(n), _RAMP_REACH) for n in flat] + [
            Ramp(_level(n), np.inf) for n in logarithms
        ]

    def _in_space(self, pick: Callable[[Node], Node | None]) -> list[Node]:
        nodes = self.source.walk() if isinstance(self.source, Node) else ()
        picked = dict.fromkeys(map(pick, nodes))
        return [node for node in picked if node and node.variables and node.variables <= SPACE]

    def at(self, t: float) -> "Datum":
        """A datum that varies in time, held still."""
        if isinstance(self.source, Node):
            return Datum(self.key, self.source.fixed({"t"}, lambda _: t), offset=self.offset)
        return Datum(self.key, lambda x: self.source(x, t), offset=self.offset)

    def landmarks(self, end: float, places: Array) -> Array:
        """The times at which the datum switches or peaks, everywhere or as it passes a place."""
        if not isinstance(self.source, Node):
            return np.r_[self.switches, np.linspace(0, end, _FIELD_BREAKS)]
        found = [landmarks(self.key, self.source, "t", end)]
        for place in places:
            there = self.source.fixed(SPACE, coordinates(place[:, None], 0))
            passages = np.setdiff1d(landmarks(self.key, there, "t", end), found[0])
            found.append(passages[:_MOST_PASSAGES])
        return np.concatenate(found)


@dataclass(frozen=True, eq=False)
class Signal:
    """A function of one variable whose values are checked."""

    key: str
    source: Any  # a Node or a callable
    switches: tuple[float, ...] = ()
    variable: str = "t"
    offset: float = 0.0  # is subtracted from the values

    def __call__(self, t: Array) -> Array:
        if isinstance(self.source, Node):
            values = self.source.evaluate(lambda _: t)
        else:  # one float at a time, so that `if` and the math module work
            values = np.array([real_values(self.key, call(self.key, self.source, s), 1) for s in t])
        values = real_values(self.key, values.ravel(), len(t))
        if not np.isfinite(values).all():
            at = t[~np.isfinite(values)].max()
            raise _not_finite(self.key, self.source, lambda _: at, f"{self.variable} = {at:.6g}")
        return values - self.offset

    def switching_times(self, end: float) -> Array:
        """The landmarks that are known to be sudden."""
        return self.landmarks(end) if isinstance(self.source, Node) else np.array(self.switches)

    def landmarks(self, end: float) -> Array:
        if isinstance(self.source, Node):
            return landmarks(self.key, self.source, self.variable, end)
        return np.r_[self.switches, np.linspace(0, end, _SIGNAL_BREAKS)]


@dataclass(frozen=True)
class Term:
    """`space` times `time`. Without `time`, `space` is steady or depends on t by itself."""

    space: Datum
    time: Signal | Laplace | None = None


def coordinates(x: Array, t: float) -> Callable[[str], Any]:
    @cache
    def lookup(name: str) -> Any:
        if name == "r":
            return np.hypot(x[0], x[1])
        if name == "theta":  # y = -0.0 marks the underside of the positive x axis
            angle = np.arctan2(x[1], x[0])
            return np.where(np.signbit(angle), angle + 2 * np.pi, angle)
        return t if name == "t" else x["xyz".index(name)]

    return lookup


def _level(node: Node) -> Level:
    return lambda x: np.nan_to_num(node.evaluate(coordinates(x, 0)), posinf=0, neginf=0)


def _reciprocal(node: Node) -> Node | None:
    """A denominator, or a negative power."""
    if node.op == "^" and not node.args[1].variables and node.args[1].evaluate(float) < 0:
        return node
    return node.args[1] if node.op == "/" else None


def call(key: str, function: Callable[..., object], *args: Any) -> Array:
    """The numbers that a user's callable returns."""
    try:
        given: Any = function(*(a.copy() if np.ndim(a) else a for a in args))
        values = np.asarray(given)
    except Exception as error:
        raise InputError(f"{key}: the callable raised {error!r}") from error
    if values.dtype.kind not in "biufc":
        raise InputError(f"{key}: the callable must return numbers, not {_checks.shown(values)}")
    # What lies under a mask is no value.
    return np.where(np.ma.getmaskarray(given), np.nan, values) if np.ma.is_masked(given) else values


def real_values(key: str, values: Array, count: int) -> Array:
    if values.shape not in ((), (1,), (count,)):
        raise InputError(f"{key}: must give one value for each point, not shape {values.shape}")
    if np.iscomplexobj(values) and np.any(
        np.abs(values.imag) > _IMAGINARY_ROUNDING * np.abs(values)
    ):
        raise InputError(f"{key}: must be real, but has complex values; take the real part")
    return np.broadcast_to(values.real.astype(float, copy=False), count)


def _not_finite(key: str, source: object, lookup: Callable[[str], Any], place: str) -> InputError:
    for node in source.walk() if isinstance(source, Node) else ():
        if node.op == "table" and np.isnan(node.evaluate(lookup)).any():
            table, at = node.value, node.args[0].evaluate(lookup).item()
            if at < table.times[0] and node.args[0].variables == {"t"}:
                first = np.asarray(node.args[0].evaluate(lambda _: np.zeros(1))).item()
                if first < table.times[0]:
                    there = f", where it is read at {first:g}" if first else ""
                    return InputError(
                        f"{key}: the table {table.name} is needed from t = 0{there}, but its rows "
                        f"start at {table.times[0]:g}; add a row for {first:g}, or say with "
                        "where(...) what holds before them"
                    )
            return InputError(
                f"{key}: the table {table.name} is needed at {at:.6g}, beyond its rows, which run "
                f"from {table.times[0]:g} to {table.times[-1]:g}; add rows or ask for other times"
            )
    return InputError(
        f"{key}: is not a finite real number at {place}; fix it, or guard it with where(...)"
    )


def required_arguments(function: Callable[..., object]) -> int:
    """How many positional arguments a callable requires."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return len(
        [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    )


def _source(
    key: str, value: object, variables: Collection[str], scope: Scope
) -> tuple[Any, tuple[float, ...]]:
    if isinstance(value, str):
        return parse(key, value, variables, scope), ()
    if isinstance(value, Node):
        return value, ()
    if _checks.is_number(value) or _checks.clock_fault(value):
        return constant(_checks.number(key, value)), ()
    if isinstance(value, Switched) and callable(value.function):
        return value.function, tuple(_checks.numbers(f"{key}.times", value.times))
    if callable(value):
        return value, ()
    raise InputError(
        f"{key}: must be a number, an expression in quotes or a callable, "
        f"not {_checks.shown(value)}"
    )


def make_datum(key: str, value: object, scope: Scope, *, in_time: bool = False) -> Datum:
    source, switches = _source(key, value, SPACE | {"t"} if in_time else SPACE, scope)
    if isinstance(source, Node):
        return Datum(key, source, "t" in source.variables)
    if hasattr(source, "ufl_shape"):
        if source.ufl_shape:
            raise InputError(f"{key}: must be scalar, not of shape {source.ufl_shape}")
        # UFL simplifies an expression such as 0 * x to a literal, which belongs to no mesh.
        return Datum(key, constant(source) if source._ufl_is_literal_ else source)
    if required_arguments(source) > (2 if in_time else 1):
        allowed = "f(x) or f(x, t)" if in_time else "f(x)"
        raise InputError(f"{key}: the callable must be {allowed}")
    return Datum(key, source, required_arguments(source) == 2, switches)


def make_number(key: str, value: object, scope: Scope, **bounds: float) -> float:
    """A number, or an expression in the parameters alone."""
    if isinstance(value, str):
        value = Datum(key, parse(key, value, (), scope)).constant
    return _checks.number(key, value, **bounds)


def make_signal(key: str, value: object, scope: Scope, variable: str = "t") -> Signal:
    return Signal(key, *_source(key, value, {variable}, scope), variable)


def make_terms(key: str, value: object, scope: Scope) -> tuple[Term, ...]:
    """Data in space and time as a sum of terms; zero has none."""
    if isinstance(value, list | tuple) and all(isinstance(part, Separable) for part in value):
        return tuple(term for part in value for term in make_terms(key, part, scope))
    if isinstance(value, Separable):
        time = value.time
        factor = time if isinstance(time, Laplace) else make_signal(key, time, scope)
        return (Term(make_datum(key, value.space, scope), factor),)
    datum = make_datum(key, value, scope, in_time=True)
    if not (datum.in_time and isinstance(datum.source, Node)):
        return () if datum.constant == 0 else (Term(datum),)
    products, rest = separate(datum.source)
    terms = [Term(Datum(key, g), None if q == ONE else Signal(key, q)) for g, q in products]
    return (*terms, Term(Datum(key, rest, True))) if rest else tuple(terms)
