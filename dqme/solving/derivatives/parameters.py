"""The derivatives of a Liouvillian by its symbols, as drives on static superoperators."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from dqme._support.checks import real_number
from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator, SymbolValues, t
from dqme.algebra.bundles import unbundled
from dqme.algebra.coefficients import Substitution, parameters, split_symbols
from dqme.algebra.drives import Drive, SampledPulse, Signal, SymbolicPulse
from dqme.algebra.expressions import total
from dqme.algebra.sampling import evaluator
from dqme.algebra.scalars import is_plain, to_plain, to_sympy


class _Slope(NamedTuple):
    """∂f/∂x for one function f, where x is the symbol at `place`, or else a `pulse`.

    A pulse is linear in its samples, whose derivatives by all symbols are the `jacobian`.
    """

    function: sp.Expr
    place: int = 0
    pulse: Drive | None = None
    jacobian: Array | None = None


class Parameters:
    """The `symbols` of an equation, in a fixed order, with the `values` that a user gave them."""

    def __init__(self, equation: Equation, values: SymbolValues) -> None:
        self.values: Mapping[Any, Any] = values
        self.bind = Substitution(values)
        self.symbols = sorted(equation.free_symbols, key=sp.default_sort_key)
        self.places = {symbol: place for place, symbol in enumerate(self.symbols)}
        self._slopes: dict[sp.Expr, list[_Slope]] = {}
        for symbol in self.symbols:
            number = to_plain(self.bind(symbol))
            real_number(number if number.imag else number.real, str(symbol))

    def by_key(self, numbers: Array) -> dict[Any, Any]:
        """Return one number for each symbol in the form of `values`, with 0 for those not used."""
        by_name = {str(symbol): n for symbol, n in zip(self.symbols, numbers.tolist(), strict=True)}
        found = {}
        for key, value in self.values.items():
            if not np.ndim(value):
                found[key] = by_name.get(str(key), 0.0)
                continue
            found[key] = np.zeros(np.shape(value), dtype=numbers.dtype)
            for index in np.ndindex(np.shape(value)):
                found[key][index] = by_name.get(f"{key}[{', '.join(map(str, index))}]", 0)
        return found

    def is_in(self, coefficient: sp.Expr) -> bool:
        """Return whether `coefficient` holds any of the symbols."""
        return any(part in self.places for part in sp.preorder_traversal(unbundled(coefficient)))

    def derivative(self, function: sp.Expr, symbol: sp.Expr) -> sp.Expr:
        """Return ∂`function`/∂`symbol` along the real axis, with the values put in."""
        _refuse_moving_jumps(function, symbol)
        real = sp.Dummy(real=True)
        slope = function.xreplace({symbol: real}).diff(real).xreplace({real: symbol})
        return to_sympy(self.bind(slope))

    def slopes(self, function: sp.Expr) -> list[_Slope]:
        """Return the derivatives of `function`, which all fits of a search have in common."""
        if function not in self._slopes:
            self._slopes[function] = list(self._slopes_of(function))
        return self._slopes[function]

    def _slopes_of(self, function: sp.Expr) -> Iterator[_Slope]:
        """Yield the derivatives of `function`, with all the samples of a pulse at once."""
        pulses = [p for p in function.atoms(SymbolicPulse) if p.args[1].free_symbols <= {t}]
        # Each pulse becomes its value plus a small real and a small imaginary change.
        changes = {pulse: sp.symbols("x y", real=True, cls=sp.Dummy) for pulse in pulses}
        varied = function.xreplace(
            {pulse: to_sympy(self.bind(pulse)) + x + sp.I * y for pulse, (x, y) in changes.items()}
        )
        unchanged = {change: 0 for pair in changes.values() for change in pair}
        for pulse, pair in changes.items():
            signal, time, *samples = pulse.args
            jacobian = self._jacobian(samples)
            for change, share in zip(pair, (jacobian.real, jacobian.imag), strict=True):
                if share.any():
                    slope = to_sympy(self.bind(varied.diff(change).xreplace(unchanged)))
                    yield _Slope(slope, pulse=Drive(signal, time), jacobian=share)
        rest = varied.xreplace(unchanged)
        for symbol in parameters([rest]) - {t}:
            yield _Slope(self.derivative(rest, symbol), self.places[symbol])

    def _jacobian(self, samples: Sequence[sp.Expr]) -> Array:
        jacobian = np.zeros((len(samples), len(self.symbols)), dtype=complex)
        for row, sample in zip(jacobian, samples, strict=True):
            if sample in self.places:
                row[self.places[sample]] = 1
                continue
            for symbol in parameters([sample]):
                row[self.places[symbol]] = complex(self.derivative(sample, symbol))
        return jacobian


def _refuse_moving_jumps(function: sp.Expr, symbol: sp.Expr) -> None:
    """Raise `ValueError` if `symbol` sets the time of a jump, which has no finite derivative."""
    switches = [part.args[0] for part in function.atoms(sp.Heaviside, sp.sign, sp.floor, sp.Mod)]
    switches += [pair.cond for part in function.atoms(sp.Piecewise) for pair in part.args]
    for pulse in function.atoms(Drive, SymbolicPulse):
        signal, time, *samples = pulse.args
        ends = samples or getattr(signal.function, "values", [0])
        if ends[0] != 0 or ends[-1] != 0:  # a sampled pulse is 0 beyond them
            switches.append(time)
    if any(switch.has(symbol) and switch.has(t) for switch in switches):
        raise ValueError(
            f"`{symbol}` must not move a jump of a drive: give the switch a width, as tanh does"
        )


class Derivatives:
    """∂𝓛/∂θ_p = Σ_j w_pj(t) S_j, for all parameters θ of the Liouvillian `rhs`.

    Attributes:
        parts: The S_j.
        drives: Functions of time between whose breakpoints all the w are smooth.
    """

    def __init__(self, rhs: Superoperator, wanted: Parameters) -> None:
        self._parameters = wanted
        groups: dict[Any, dict[Any, Any]] = {}
        for key, coefficient in rhs.terms.items():
            if not is_plain(coefficient) and wanted.is_in(coefficient):
                for function, constant in split_symbols(coefficient).items():
                    groups.setdefault(function, {})[key] = constant
        self._functions = [unbundled(to_sympy(function)) for function in groups]
        self.parts = [Superoperator(terms, rhs.modes) for terms in groups.values()]
        numbered = enumerate(self._functions)
        self._slopes = [(part, slope) for part, f in numbered for slope in wanted.slopes(f)]
        timed = [slope.function for _, slope in self._slopes]
        timed += [slope.pulse for _, slope in self._slopes if slope.pulse is not None]
        self.drives = list(dict.fromkeys(function for function in timed if function.has(t)))
        self._evaluate = evaluator([slope.function for _, slope in self._slopes])

    def combined(self, values: Array, times: Array) -> Array:
        """Return Σ_j w_pj(t) `values[t, j]`, with a row for each time and a column for each θ."""
        result = np.zeros((len(times), len(self._parameters.symbols)), dtype=complex)
        for part, places, weights in self._weights(times):
            result[:, places] += values[:, [part]] * weights
        return result

    def strengths(self, times: Array, weights: Array) -> Array:
        """Return ∫ ‖∂𝓛/∂θ‖ dt by a quadrature, where the norm is the largest coefficient."""
        sizes = [max(abs(to_plain(c)) for c in part.terms.values()) for part in self.parts]
        result = np.zeros(len(self._parameters.symbols))
        for part, places, slopes in self._weights(times):
            result[places] += sizes[part] * (weights @ abs(slopes))
        return result

    def _weights(self, times: Array) -> Iterator[tuple[int, slice, Array]]:
        """Yield a j, some p, and what a slope adds to their w_pj at `times`."""
        for (part, slope), values in zip(self._slopes, self._evaluate(times), strict=True):
            if slope.pulse is None:
                yield part, slice(slope.place, slope.place + 1), values[:, None]
                continue
            signal, time = slope.pulse.args
            moments = times if time == t else evaluator([time])(times)[0].real
            shapes = np.column_stack([shape(moments) for shape in _cardinal_pulses(signal)])
            yield part, slice(None), values[:, None] * (shapes @ slope.jacobian)

    def by(self, symbol: sp.Expr) -> Superoperator:
        """Return ∂𝓛/∂`symbol`, with its drives."""
        pairs = zip(self._functions, self.parts, strict=True)
        return total(self._parameters.derivative(f, symbol) * part for f, part in pairs)  # type: ignore[no-any-return]


@lru_cache(maxsize=8)  # an optimiser asks again and again for those of its few pulses
def _cardinal_pulses(signal: Signal) -> list[SampledPulse]:
    """Return for each sample the pulse that is 1 there and 0 at the others."""
    shape = signal.function
    units = np.eye(len(shape.values))
    return [SampledPulse(unit, shape.times, shape.degree, shape.order) for unit in units]
