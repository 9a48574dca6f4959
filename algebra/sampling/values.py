"""The values of the functions of time in an equation."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import zip_longest
from math import inf, sqrt
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray
from sympy.core.cache import cacheit

from dqme.algebra.bundles import unbundled
from dqme.algebra.coefficients import numeric_function, t

Array: TypeAlias = NDArray[Any]
Evaluator: TypeAlias = Callable[[ArrayLike], Array]
"""A function from times to one row of complex values for each drive."""

_UNDERFLOW = 750  # exp(−750) is 0 in floats
_ROUND_OFF = 1e-15
_SMALLEST_TIME = 1e-100  # stands in for t = 0 at a gap, and its square is still a float

ELEMENTARY: dict[type, np.ufunc] = {
    sp.Add: np.add,
    sp.Mul: np.multiply,
    sp.Pow: np.power,
    sp.exp: np.exp,
    sp.sin: np.sin,
    sp.cos: np.cos,
    sp.cosh: np.cosh,
    sp.tanh: np.tanh,
}
"""The operations of most pulses. Each has its narrow features where an argument is 0 or turns."""


def evaluator(drives: Sequence[sp.Expr]) -> Evaluator:
    """Return a function from a time, or a list of them, to one row of values for each drive.

    Summands that differ only in when they are switched on and off are added up beforehand, and
    each is evaluated only where it is on. So the cost of a train of pulses is linear in its length.
    """
    windows: dict[tuple[int, sp.Expr], list[tuple[float, float, complex]]] = {}
    for row, drive in enumerate(drives):
        for summand in sp.Add.make_args(unbundled(drive)):
            shape, on, off, height = _windowed(summand)
            windows.setdefault((row, shape), []).append((on, off, height))
    parts = [(row, _tolerant(shape), *_staircase(own)) for (row, shape), own in windows.items()]

    def evaluate(times: Any) -> Array:
        flat = np.ravel(times).astype(float)
        order = np.argsort(flat, kind="stable")
        flat = flat[order]
        rows = np.zeros((len(drives), len(flat)), dtype=complex)
        for row, shape, switches, levels in parts:
            cuts = flat.searchsorted(switches)
            heights = levels.repeat(np.diff(cuts))
            if len(inside := heights.nonzero()[0]):
                places = cuts[0] + inside
                rows[row, order[places]] += heights[inside] * shape(flat[places])
        return rows.reshape(len(drives), *np.shape(times))

    return evaluate


def _windowed(summand: sp.Expr) -> tuple[sp.Expr, float, float, complex]:
    """Write `summand` as a shape times a height between two times, and return these four."""
    on = -inf
    off = inf
    height = 1 + 0j
    shape = []
    factors = list(sp.Mul.make_args(summand))
    for factor in factors:
        if lines := _conditions(factor):
            on = max([on, *(-offset / slope for offset, slope in lines if slope > 0)])
            off = min([off, *(-offset / slope for offset, slope in lines if slope < 0)])
            factors += sp.Mul.make_args(factor.args[0].expr) if factor.is_Piecewise else ()
        elif factor.is_Number or factor is sp.I:
            height *= 1j if factor is sp.I else float(factor)
        else:
            shape.append(factor)
            exponent = polynomial(factor.args[0]) if isinstance(factor, sp.exp) else None
            if exponent and len(exponent) == 3 and exponent[2] < 0:  # a Gaussian soon underflows
                centre = -exponent[1] / 2 / exponent[2]
                peak = exponent[0] + exponent[1] * centre / 2 + 10 * _ROUND_OFF * abs(exponent[0])
                reach = sqrt(max(peak + _UNDERFLOW, 0) / -exponent[2])
                on = max(on, centre - reach)
                off = min(off, centre + reach)
    return sp.Mul(*shape), on, max(on, off), height


def _conditions(factor: sp.Expr) -> list[Any]:
    """Return the lines a + bt that must be positive for `factor` not to be 0, if it is a switch."""
    if isinstance(factor, sp.Heaviside):
        lines = [polynomial(factor.args[0])]
    elif factor.is_Piecewise and len(factor.args) == 2 and factor.args[1] == (0, True):
        tests = sp.And.make_args(factor.args[0].cond)
        lines = [margin(test) if hasattr(test, "gts") else None for test in tests]
    else:
        return []
    return lines if all(line is not None and len(line) == 2 for line in lines) else []


def _staircase(windows: list[tuple[float, float, complex]]) -> tuple[Array, Array]:
    """Return the times at which a sum of windows changes, and its levels between them."""
    on, off, heights = map(np.array, zip(*windows, strict=True))
    switches = np.append(on, off)
    changes = np.append(heights, -heights)
    order = np.argsort(switches, kind="stable")
    levels = changes[order].cumsum()[:-1]
    levels[abs(levels) < _ROUND_OFF * abs(heights).max()] = 0
    used = np.flatnonzero(levels)
    first, last = (used[0], used[-1] + 1) if len(used) else (0, 0)
    return switches[order][first : last + 1], levels[first:last]


def _tolerant(shape: sp.Expr) -> Callable[[Array], Any]:
    """Cope with a user's function that takes no arrays, and with a gap like that of sin(t)/t."""
    formula = _elementary(shape)
    general = cache(lambda: numeric_function([shape], [t]))

    def function(times: Any) -> Any:
        if formula:
            with np.errstate(all="ignore"):
                if np.isfinite(values := formula(times)).all():
                    return values
        return general()(times)[0]

    def evaluate(times: Any) -> Any:
        try:
            return function(times)
        except NameError as error:  # what SymPy's generated code raises for an unknown function
            raise ValueError(
                f"a coefficient must have numerical values, but {shape} has none: {error}"
            ) from None
        except (TypeError, ValueError):
            if np.ndim(times) == 0:
                return function(times + 2 * np.spacing(max(abs(times), _SMALLEST_TIME)))
        if len(times) == 1:
            return evaluate(times[0])
        return np.hstack([evaluate(half) for half in np.array_split(times, 2)])

    return evaluate


def _elementary(formula: sp.Basic) -> Any:
    """Return `formula` as a function, if it is elementary. `lambdify` outlasts a small run."""
    if formula == t:
        return np.asarray
    if formula.is_Number or formula.is_NumberSymbol or formula is sp.I:
        number = 1j if formula is sp.I else float(formula)
        return lambda _: number
    operation = ELEMENTARY.get(type(formula))
    parts = [*map(_elementary, formula.args)]
    if operation is None or not all(parts):
        return None
    if operation.nin == 1:
        return lambda times: operation(parts[0](times))
    return lambda times: reduce(operation, [part(times) for part in parts])


def margin(inequality: sp.Basic) -> tuple[float, ...] | None:
    """Return the `polynomial` by which the greater side of `inequality` exceeds the lesser."""
    greater = polynomial(inequality.gts)
    lesser = polynomial(inequality.lts)
    return greater and lesser and _sum(greater, tuple(-c for c in lesser))


@cacheit  # type: ignore[untyped-decorator]
def polynomial(expression: sp.Basic) -> tuple[float, ...] | None:
    """Return the real coefficients of 1, t and t² in `expression`, or `None` if it has others.

    `sympy.Poly` takes a hundred times as long, which counts in a train of pulses.
    """
    if expression == t:
        return 0.0, 1.0
    if expression.is_Number or (expression.is_number and expression.is_real):
        return (float(expression),)
    is_square = expression.is_Pow and expression.exp == 2
    if not (expression.is_Add or expression.is_Mul or is_square):
        return None
    parts: list[Any] = [*map(polynomial, [expression.base] * 2 if is_square else expression.args)]
    if None in parts:
        return None
    whole = reduce(_sum, parts) if expression.is_Add else reduce(_product, parts)
    return whole if len(whole) <= 3 and whole[-1] else None


def _sum(first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(sum, zip_longest(first, second, fillvalue=0.0)))


def _product(first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    return reduce(_sum, ((0.0,) * k + tuple(a * b for b in second) for k, a in enumerate(first)))
