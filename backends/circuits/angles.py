"""Coefficients as angles of gates: numbers, free parameters, and drives that follow the time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, reduce
from operator import add, mul
from typing import Any

import sympy as sp
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression

from dqme.algebra import Coefficient, Equation, SymbolValues, t
from dqme.algebra.coefficients import (
    Substitution,
    numeric_function,
    parameters,
    refuse_unbound,
    undefined_functions,
)
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.step import Step
from dqme.backends.circuits.synthesis.operations import Angle

# Qiskit rounds a factor below 2e-15 in a parameter expression and drops the parameter with it, and
# it cannot read back a whole number that needs more than 63 bits.
_SMALLEST_FACTOR = 1e-14
_LARGEST_FACTOR = 1e18


class Angles:
    """Makes the angles of one step, and collects its drives.

    Time-dependent coefficients are taken at the middle of the step, which keeps second order.

    Raises:
        ValueError: If a free symbol of the equation is not declared real.
    """

    def __init__(self, equation: Equation, dt: float) -> None:
        refuse_unbound(undefined_functions(equation.rhs.terms.values()))
        symbols = sorted(equation.free_symbols, key=str)
        if complex_symbols := [str(symbol) for symbol in symbols if not symbol.is_real]:
            raise ValueError(
                f"a symbol must be real to stay free in a circuit, but {', '.join(complex_symbols)}"
                " may be complex; declare it with `real=True`, or give it a value with `.bind`"
            )
        self.drives: dict[Parameter, Callable[[float], float]] = {}
        self._dt = dt
        self._symbols = {symbol: Parameter(str(symbol)) for symbol in symbols}
        self._functions: dict[sp.Expr, Parameter] = {}
        self._prefix = "drive"
        while any(str(symbol).startswith(self._prefix) for symbol in symbols):
            self._prefix += "_"

    def drive(self, function: Callable[[float], float]) -> Parameter:
        """A new parameter, whose value in each step is `function` at the middle of the step."""
        parameter = Parameter(f"{self._prefix}{len(self.drives)}")
        self.drives[parameter] = lambda start: float(function(start + self._dt / 2))
        return parameter

    def of(self, terms: Mapping[int, Coefficient], time: float) -> dict[int, list[Angle]]:
        """For each term cP, angles that add up to that of the rotation exp(−i c P `time`).

        They are kept apart because Qiskit loses the small terms of a sum of parameters.

        Raises:
            ValueError: If a free symbol enters in a way that OpenQASM cannot carry.
        """
        return {word: self._summands(value, 2 * time) for word, value in terms.items()}

    def phase(self, energy: Coefficient) -> Angle:
        """The angle of exp(−i `energy` δt)."""
        return reduce(add, self._summands(energy, -self._dt), 0.0)

    def _summands(self, coefficient: Coefficient, factor: float) -> list[Angle]:
        if is_number(coefficient):
            return [factor * float(to_plain(coefficient).real)]
        bound, free = coefficient.as_independent(*self._symbols, as_Add=True)
        if not self._symbols:
            bound = coefficient
            free = sp.S.Zero
        angles = [self._bound(factor * bound)] if bound != 0 else []
        for term in sp.Add.make_args(free) if free != 0 else ():
            rest, symbolic = term.as_independent(*self._symbols, as_Add=False)
            number, function = rest.as_independent(t, as_Add=False)
            angle = _in_qiskit(symbolic, self._symbols, self._bound)
            angle = _scaled(angle, factor * float(number), term)
            angles.append(angle if function == 1 else angle * self._bound(function))
        return angles

    def _bound(self, expression: sp.Expr) -> Angle:
        if expression.is_number:
            return float(expression)
        negated = expression.could_extract_minus_sign()
        expression = -expression if negated else expression
        if expression not in self._functions:
            evaluate = numeric_function([expression], [t])
            self._functions[expression] = self.drive(lambda time: evaluate(time)[0].real)
        return -self._functions[expression] if negated else self._functions[expression]


def with_drives(block: QuantumCircuit, values: Mapping[Parameter, float]) -> QuantumCircuit:
    """Return `block` with the values that its drives have in one step."""
    is_tiny = any(0 < abs(value) < _SMALLEST_FACTOR for value in values.values())
    if is_tiny and values.keys() >= set(block.parameters):
        return _bound_block(block, {p.name: value for p, value in values.items()}, values)
    return block.assign_parameters(values, strict=False) if values else block


def bound_step(step: Step, symbols: Iterable[sp.Expr], values: SymbolValues) -> Step:
    """Return `step` with real `values` for some of its free `symbols`."""
    substitute = Substitution(values)
    angles = {}
    for symbol in symbols:
        if (value := substitute(symbol)) != symbol:
            if not is_number(value) or to_plain(value).imag:
                raise ValueError(f"`{symbol}` must be a real number, but is {value}")
            angles[str(symbol)] = to_plain(value).real
    parts: dict[str, Any] = {name: getattr(step, name) for name in ("blocks", "opening", "closing")}
    distinct = {id(block): block for blocks in parts.values() for block in blocks}
    bound = {key: _bound_block(block, angles, step.drives) for key, block in distinct.items()}
    parts = {name: tuple(bound[id(block)] for block in blocks) for name, blocks in parts.items()}
    return replace(step, **parts)


def _bound_block(
    block: QuantumCircuit, values: Mapping[str, float], drives: Iterable[Parameter]
) -> QuantumCircuit:
    """Return `block` with values for some parameters, by name.

    SymPy does the arithmetic, because Qiskit takes any factor below 2e-15 for zero as it binds.
    """
    symbols = {sp.Symbol(parameter.name): parameter for parameter in block.parameters}
    numbers = {symbol: sp.Float(values[symbol.name]) for symbol in symbols if symbol.name in values}
    free = symbols.keys() - {sp.Symbol(drive.name) for drive in drives}

    @cache
    def bound(expression: sp.Expr) -> Angle:
        expression = expression.xreplace(numbers)
        if expression.is_number:
            return float(expression)
        factor, rest = expression.as_coeff_Mul()
        if abs(factor) <= 1 / _LARGEST_FACTOR and not rest.free_symbols & free:
            return 0.0  # an amplitude that is round-off, such as the middle of a `linspace`
        return _scaled(_in_qiskit(rest, symbols, float), float(factor), expression)

    result = block.copy_empty_like()
    if isinstance(block.global_phase, ParameterExpression):
        result.global_phase = bound(block.global_phase.sympify())
    for gate in block.data:
        if gate.is_parameterized():
            getattr(result, gate.name)(bound(gate.params[0].sympify()), *gate.qubits)
        else:
            result.append(gate, copy=False)
    return result


def _in_qiskit(
    expression: sp.Expr, symbols: Mapping[sp.Expr, Parameter], bound: Callable[[sp.Expr], Angle]
) -> Angle:
    """Rebuild `expression` from the parameters of its `symbols`, with the rest from `bound`."""
    if expression in symbols:
        return symbols[expression]
    if not parameters([expression]) & symbols.keys():
        value = bound(expression)
        if isinstance(value, float) and not _SMALLEST_FACTOR < abs(value) < _LARGEST_FACTOR:
            raise _out_of_range(value, expression)
        return value
    if expression.is_Add or expression.is_Mul:
        operands = (_in_qiskit(operand, symbols, bound) for operand in expression.args)
        return reduce(add if expression.is_Add else mul, operands)
    if expression.is_Pow and expression.exp.is_Integer:
        base = _in_qiskit(expression.base, symbols, bound)
        power = reduce(mul, [base] * abs(int(expression.exp)))
        return power if expression.exp > 0 else 1 / power
    raise ValueError(
        "a symbol can stay free in a circuit only under +, −, * and /, which is all that "
        f"Qiskit reads back from OpenQASM, but a coefficient holds {expression}; "
        "give it a value with `.bind`"
    )


def _scaled(angle: Angle, factor: float, term: sp.Expr) -> Angle:
    if not 1 / _LARGEST_FACTOR < abs(factor) < _LARGEST_FACTOR:
        raise _out_of_range(factor, term)
    return angle * factor if abs(factor) > _SMALLEST_FACTOR else angle / round(1 / factor)


def _out_of_range(number: float, expression: sp.Expr) -> ValueError:
    return ValueError(
        f"Qiskit would lose the number {number:.3g} beside a free symbol, in the angle for "
        f"{expression}; choose a unit of energy nearer to 1, or give the symbol a value"
    )
