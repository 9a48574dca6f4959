"""The time, and Python functions and sampled pulses as coefficients that depend on it."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Any, Literal, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dqme._support.checks import real_array
from dqme.algebra.scalars import Coefficient, as_coefficient, is_plain, is_scalar, to_sympy

t = sp.Symbol("t", real=True)
"""The time. A coefficient that holds it makes an equation time-dependent."""

TimeFunction: TypeAlias = Callable[[float], complex]
"""A function of the time. It need not take arrays, but is faster if it does."""

Interpolation: TypeAlias = Literal["cubic", "linear", "step"]

_COMPLEX_PARTS = sp.conjugate, sp.re, sp.im, sp.Abs, sp.arg
_SPOT_CHECKS = 4  # times at which a call with an array is compared with calls one by one
_SAME_VALUE = 1e-12  # relative: NumPy's functions round otherwise on arrays


class SampledPulse:
    """The `order`-th derivative of a curve through samples, which is 0 outside of `times`."""

    def __init__(
        self, values: NDArray[Any], times: NDArray[np.float64], degree: int, order: int = 0
    ) -> None:
        self.values = values
        self.times = times
        self.degree = degree
        self.order = order
        self._curve: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SampledPulse, (self.values, self.times, self.degree, self.order)

    def __call__(self, time: ArrayLike) -> NDArray[Any]:
        """Return the values at `time`."""
        if self._curve is None:
            self._curve = self._interpolated()
        first, last = self.times[[0, -1]]
        slack = 4 * np.spacing(max(abs(first), abs(last)))  # n·dt may miss the end by a bit
        inside = np.clip(time, first, last)
        return np.where(abs(inside - time) <= slack, self._curve(inside, self.order), 0)

    def _interpolated(self) -> Any:
        from scipy.interpolate import CubicSpline, PPoly

        if self.degree == 3:
            return CubicSpline(self.times, self.values)
        if self.degree == 1:
            slopes = np.diff(self.values) / np.diff(self.times)
            return PPoly([slopes, self.values[:-1]], self.times)
        return PPoly([self.values], self.times)


class NotRealError(Exception):
    """A function that was taken to be real has returned a complex number."""


@dataclass(frozen=True)
class _TakenAsReal:
    signal: "Signal"

    def __call__(self, time: ArrayLike) -> NDArray[Any]:
        if np.iscomplexobj(values := self.signal.values(time)):
            raise NotRealError
        return values


_signals: WeakValueDictionary[tuple[object, ...], Any] = WeakValueDictionary()
_serials = count()


class Signal(sp.Atom):  # type: ignore[misc]
    """A callable as a leaf of a SymPy expression. Equal signals have the very same callable.

    Attributes:
        function: The callable.
        name: What it is called in print.
        breakpoints: The times at which the user says that it jumps or has a narrow feature.
    """

    __slots__ = ("__weakref__", "breakpoints", "function", "name", "serial")

    def __new__(
        cls, function: Callable[..., Any], name: str, breakpoints: tuple[float, ...] = ()
    ) -> Any:
        """Return the one signal of `function` with this `name` and these `breakpoints`."""
        # Each look-up of a bound method makes a new object.
        parts = (function.__self__, function.__func__) if inspect.ismethod(function) else None
        key = (*map(id, parts or (function, None)), name, breakpoints)
        if (signal := _signals.get(key)) is None:
            signal = _signals[key] = super().__new__(cls)
            signal.function = function
            signal.name = name
            signal.breakpoints = breakpoints
            signal.serial = next(_serials)
        return signal

    def _hashable_content(self) -> tuple[int]:
        return (self.serial,)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        if self.breakpoints:
            return Signal, (self.function, self.name, self.breakpoints)
        return Signal, (self.function, self.name)  # as the digests in stored sweeps have it

    def _sympystr(self, printer: object) -> str:
        return str(self.name)

    def values(self, time: ArrayLike) -> NDArray[Any]:
        """Return the function's values at one time or at an array of them."""
        times = np.array(np.real(time), dtype=float)
        if isinstance(self.function, SampledPulse | _TakenAsReal):
            return self.function(times)
        flat = times.ravel()
        values = self._all_at_once(flat) if flat.size > _SPOT_CHECKS else None
        if values is None:
            values = np.array([self._value(time) for time in flat.tolist()], dtype=complex)
        return (values if values.imag.any() else values.real).reshape(times.shape)

    def _value(self, time: float) -> complex:
        if isinstance(value := self.function(time), float):
            return value
        try:
            if isinstance(value, str):
                raise TypeError
            return complex(np.asarray(value).item())
        except (TypeError, ValueError):
            raise TypeError(
                f"the drive `{self.name}` must return one number, but returns {value!r} "
                f"at t = {time:g}"
            ) from None

    def _all_at_once(self, times: NDArray[np.float64]) -> NDArray[np.complex128] | None:
        """Call the function with an array, unless it then fails or means something else."""
        try:
            values = np.asarray(self.function(times.copy()), dtype=complex)
        except Exception:  # a real fault shows again in the calls with one time each
            return None
        if values.shape != times.shape:
            return None
        spots = [0, len(times) // 2, -1, int(abs(values).argmax())]
        singles = [self._value(time) for time in times[spots].tolist()]
        mismatch = abs(values[spots] - singles).max()
        return values if mismatch <= _SAME_VALUE * abs(values).max() else None


class _SignalCall(sp.Function):  # type: ignore[misc]
    """An expression whose first arguments are a `Signal` and a time."""

    is_commutative = True

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"{self.args[0].name}({printer.doprint(self.args[1])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name = "".join(c for c in self.args[0].name if c.isalnum() or c == "'")
        power = f"^{{{exp}}}" if exp else ""
        return rf"\operatorname{{{name}}}{power}\left({printer.doprint(self.args[1])}\right)"


class Drive(_SignalCall):
    """The value of a `Signal` at a time, which may be any expression: `Drive(signal, t - 3)`."""

    def __new__(cls, signal: Signal, time: Coefficient, **options: Any) -> Any:
        """Return the value if `time` is a number, ahead of SymPy's cache, which would keep it."""
        if to_sympy(time).is_number:
            return to_sympy(signal.values(float(time)).item())
        return super().__new__(cls, signal, time, **options)

    def _eval_is_real(self) -> bool | None:
        source = self.args[0].function
        is_real_pulse = isinstance(source, SampledPulse) and np.isrealobj(source.values)
        return is_real_pulse or isinstance(source, _TakenAsReal) or None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        signal, time = self.args
        return Drive(_slope(signal), time) * time.diff(symbol)


class SymbolicPulse(_SignalCall):
    """A pulse whose samples hold symbols: `SymbolicPulse(signal, time, *samples)`.

    The `signal` is a `SampledPulse` that gives only the times and the interpolation.
    """

    def __new__(cls, signal: Signal, time: Coefficient, *samples: Any, **options: Any) -> Any:
        """Return an ordinary `Drive` once the samples are numbers."""
        if all(to_sympy(sample).is_number for sample in samples):
            return Drive(_with_samples(signal, tuple(map(complex, samples))), time)
        return super().__new__(cls, signal, time, *samples, **options)

    def _eval_is_real(self) -> bool | None:
        return all(sample.is_real for sample in self.args[2:]) or None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        signal, time, *samples = self.args
        derivative = sp.S.Zero
        if time.has(symbol):
            derivative += SymbolicPulse(_slope(signal), time, *samples) * time.diff(symbol)
        if any(sample.has(symbol) for sample in samples):  # a pulse is linear in its samples
            derivative += SymbolicPulse(signal, time, *(sample.diff(symbol) for sample in samples))
        return derivative


@lru_cache(maxsize=256)  # all terms of an equation must get the very same signal
def _with_samples(signal: Signal, samples: tuple[complex, ...]) -> Signal:
    values = np.array(samples)
    values = values if values.imag.any() else values.real.copy()
    shape = signal.function
    pulse = SampledPulse(values, shape.times, shape.degree, shape.order)
    return Signal(pulse, signal.name)  # type: ignore[no-any-return]


@lru_cache(maxsize=256)
def _slope(signal: Signal) -> Signal:
    pulse = signal.function
    if not isinstance(pulse, SampledPulse) or pulse.order >= pulse.degree:
        raise ValueError(
            f"the drive `{signal.name}` has no known derivative: write it as a formula in "
            "`dqme.t`, or as samples with a cubic or linear interpolation"
        )
    slope = SampledPulse(pulse.values, pulse.times, pulse.degree, pulse.order + 1)
    return Signal(slope, f"{signal.name}'")  # type: ignore[no-any-return]


def drive(
    source: TimeFunction | ArrayLike,
    times: ArrayLike | None = None,
    *,
    interpolation: Interpolation = "cubic",
    name: str | None = None,
    breakpoints: ArrayLike = (),
) -> sp.Expr:
    """Return a Python function or a sampled pulse as a coefficient f(t).

    The coefficient takes part in arithmetic like any expression in `dqme.t`, and
    `.subs(dqme.t, dqme.t - 3)` delays it. A function may also multiply an operator directly.

    Args:
        source: A real or complex function of the time, or the samples of a pulse, which may
            hold symbols.
        times: The ascending times of the samples. The pulse is 0 before and after them.
        interpolation: A "cubic" spline, "linear" pieces, or a "step" that holds each sample until
            the next time. Steps take one more time than samples, or else the last step is as long
            as the one before it.
        name: What to call the drive in print.
        breakpoints: The times at which a function jumps, has a kink, or peaks. A function is
            sampled all over the run and closely around each output time, so only a short pulse
            far from any output time needs them.

    Examples:
        >>> import dqme, math
        >>> s = dqme.Spin("s")
        >>> dqme.drive(math.cos) * s.x
        cos(t) s.x
        >>> pulse = dqme.drive([0, 2, 0], [0, 1, 3], interpolation="linear")
        >>> (pulse * s.x).subs({dqme.t: 2.5})
        0.5 s.x
    """
    named = real_array(breakpoints, "breakpoints") if np.size(breakpoints) else np.zeros(0)
    if not callable(source):
        if len(named):
            raise TypeError("`breakpoints` go with a function; those of samples are their `times`")
        return _pulse(source, times, interpolation, name or "pulse")
    if times is not None:
        raise TypeError("`times` must come with samples, but `source` is a function")
    if isinstance(source, sp.FunctionClass | sp.Lambda):
        return source(t)
    own_name = getattr(source, "__name__", "")
    name = name or (own_name if own_name.isidentifier() else "f")
    try:
        inspect.signature(source).bind(0.0)
    except ValueError:  # built-in functions may have no signature
        pass
    except TypeError:
        raise TypeError(
            f"a drive must be a function of the time alone, but `{name}` takes "
            f"{inspect.signature(source)}; fix the other arguments with a `lambda`"
        ) from None
    return Drive(Signal(source, name, tuple(np.unique(named).tolist())), t)


def _pulse(samples: Any, times: ArrayLike | None, interpolation: str, name: str) -> sp.Expr:
    array = np.asarray(samples)
    if array.dtype != object or array.ndim != 1 or not all(map(is_scalar, array)):
        return Drive(Signal(_sampled(samples, times, interpolation), name), t)
    formulas = [to_sympy(as_coefficient(sample)) for sample in array]
    if any(formula.has(t) for formula in formulas):
        raise ValueError("the samples of a pulse must not depend on the time")
    shape = Signal(_sampled(np.zeros(len(array)), times, interpolation), name)
    return SymbolicPulse(shape, t, *formulas)


def _sampled(samples: Any, times: ArrayLike | None, interpolation: str) -> SampledPulse:
    degrees = {"cubic": 3, "linear": 1, "step": 0}
    if interpolation not in degrees:
        raise ValueError(f"`interpolation` must be in {list(degrees)}, but is {interpolation!r}")
    values = np.array(samples)
    degree = degrees[interpolation]
    if values.ndim != 1 or values.dtype.kind not in "biufc":
        raise TypeError(f"`source` must be a function or a list of numbers, but is {samples!r}")
    if times is None:
        raise TypeError("`times` must be given with the samples of a pulse")
    if not np.isfinite(values).all():
        raise ValueError("the samples of a pulse must be finite, but hold NaN or infinity")
    grid = real_array(times, "times")
    if len(grid) < 2 or (np.diff(grid) <= 0).any():
        raise ValueError(f"`times` must be two or more times that ascend, but is {grid}")
    if len(grid) - len(values) not in ((0,) if degree else (0, 1)):
        raise ValueError(
            f"`times` must have an entry for each of the {len(values)} samples, but has {len(grid)}"
        )
    if not degree and len(grid) == len(values):
        grid = np.append(grid, 2 * grid[-1] - grid[-2])
    return SampledPulse(values + 0.0 if values.imag.any() else values.real + 0.0, grid, degree)


def python_functions(coefficients: Iterable[Coefficient]) -> list[Callable[..., Any]]:
    """Return the callables in `coefficients`, whose names do not tell whether they have changed."""
    found = {}
    for coefficient in coefficients:
        for part in () if is_plain(coefficient) else sp.preorder_traversal(coefficient):
            if isinstance(part, Signal) and part.breakpoints:
                found[id(part)] = part.values  # a method, whose digest has the breakpoints too
            elif isinstance(part, Signal):
                found[id(part.function)] = part.function
            elif (function := getattr(part, "_imp_", None)) is not None:
                found[id(function)] = function
    return list(found.values())


def real_stand_ins(coefficients: Iterable[Coefficient]) -> dict[Signal, Signal]:
    """Return a real signal for each Python function that is not written as if it were complex.

    It has the same values, and raises `NotRealError` in place of a complex one.
    """
    formulas = sp.Tuple(*(c for c in coefficients if not is_plain(c) and c.has(Signal)))
    signals = formulas.atoms(Signal) - sp.Tuple(*formulas.atoms(*_COMPLEX_PARTS)).atoms(Signal)
    functions = (signal for signal in signals if not isinstance(signal.function, SampledPulse))
    return {f: Signal(_TakenAsReal(f), f.name, f.breakpoints) for f in functions}


def known_breakpoints(
    coefficients: Iterable[Coefficient], *, of_samples: bool = True
) -> NDArray[np.float64]:
    """Return the breakpoints of functions, sorted, with or without the times `of_samples`."""
    found = [np.zeros(0)]
    for call in set().union(*(c.atoms(Drive) for c in coefficients if not is_plain(c))):
        signal, time = call.args
        is_pulse = of_samples and isinstance(signal.function, SampledPulse)
        own = signal.function.times if is_pulse else np.array(signal.breakpoints)
        if len(own) and time.free_symbols == {t} and time.is_polynomial(t):
            *higher, speed, offset = sp.Poly(time, t).all_coeffs()
            if not higher:
                found.append((own - float(offset)) / float(speed))
    return np.unique(np.concatenate(found))
