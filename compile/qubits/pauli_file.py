"""The JSON file of a Pauli sum.

A symbolic coefficient is stored as a tree of named operations, and is rebuilt from a fixed list
of them. No text from the file is ever evaluated.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from dqme._support.files import PathLike, atomic_write
from dqme.algebra import Coefficient
from dqme.algebra.scalars import as_coefficient
from dqme.compile.qubits.words import PauliString, spell

FORMAT = "dqme.PauliSum"
VERSION = 1

_CONSTANTS = {
    "I": sp.I,
    "pi": sp.pi,
    "E": sp.E,
    "oo": sp.oo,
    "-oo": -sp.oo,
    "true": sp.true,
    "false": sp.false,
}
_CONSTANT_NAMES = {constant: name for name, constant in _CONSTANTS.items()}
_OPERATIONS = {
    operation.__name__: operation
    for group in (
        (sp.Add, sp.Mul, sp.Pow, sp.Mod, sp.Min, sp.Max, sp.floor, sp.ceiling),
        (sp.conjugate, sp.re, sp.im, sp.Abs, sp.arg, sp.sign, sp.exp, sp.log, sp.erf, sp.erfc),
        (sp.sin, sp.cos, sp.tan, sp.cot, sp.sinc, sp.asin, sp.acos, sp.atan, sp.atan2),
        (sp.sinh, sp.cosh, sp.tanh, sp.coth, sp.sech, sp.csch, sp.asinh, sp.acosh, sp.atanh),
        (sp.Heaviside, sp.KroneckerDelta, sp.Piecewise, ExprCondPair, sp.And, sp.Or, sp.Not),
        (sp.Eq, sp.Ne, sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Indexed, sp.IndexedBase, sp.Tuple),
    )
    for operation in group
}
_QUOTED_LENGTH = 60  # of what a message repeats from the file
_LARGEST_EXPONENT = 10_000  # SymPy would work out 9**9**9 in full


def _tree(node: sp.Basic) -> Any:
    if node.is_Integer:
        return int(node)
    if node.is_Rational:
        return ["Rational", node.p, node.q]
    if node.is_Float:
        sign, mantissa, exponent, _ = node._mpf_
        return ["Float", (-1) ** sign * int(mantissa), int(exponent), node._prec]
    if type(node) is sp.Symbol:
        return ["Symbol", node.name, node.assumptions0]
    if node in _CONSTANT_NAMES:
        return [_CONSTANT_NAMES[node]]
    if _OPERATIONS.get(type(node).__name__) is not type(node):
        raise ValueError(
            f"a coefficient with {node} cannot be saved, as a file holds only standard functions "
            "and no Python code; bind its symbols first, and the time as in `.bind(t=0.5)`"
        )
    return [type(node).__name__, *map(_tree, node.args)]


def _expression(tree: Any) -> Any:
    match tree:
        case int() if not isinstance(tree, bool):
            return sp.Integer(tree)
        case ["Rational", int(p), int(q)] if q > 0:
            return sp.Rational(p, q)
        case ["Float", int(mantissa), int(exponent), int(bits)]:
            if max(abs(exponent), bits) <= _LARGEST_EXPONENT and bits > 0:
                return sp.Float(mantissa * sp.Integer(2) ** exponent, precision=bits)
        case ["Symbol", str(name), dict(assumptions)]:
            if all(isinstance(value, bool) for value in assumptions.values()):
                return sp.Symbol(name, **assumptions)
        case [str(name)] if name in _CONSTANTS:
            return _CONSTANTS[name]
        case [str(name), *branches] if name in _OPERATIONS and branches:
            arguments = [_expression(branch) for branch in branches]
            if name == "IndexedBase":
                return sp.IndexedBase(*arguments, **arguments[0].assumptions0)
            if _is_modest(name, arguments):
                value = _OPERATIONS[name](*arguments)
                if not _is_huge(value):
                    return value
            raise ValueError(
                f"{json.dumps(tree)[:_QUOTED_LENGTH]} is too large: "
                f"numbers may reach 2^{_LARGEST_EXPONENT}"
            )
    raise ValueError(f"{json.dumps(tree)[:_QUOTED_LENGTH]} is not a known expression")


def _is_modest(name: str, arguments: list[sp.Expr]) -> bool:
    """Return whether SymPy can make this power at once. It turns exp(n·log 2) into 2**n too."""
    if name not in ("Pow", "exp"):
        return True
    exponent = arguments[-1]
    whole = sp.Tuple(*arguments)
    if exponent.has(sp.log):
        return all(abs(number) <= _LARGEST_EXPONENT for number in whole.atoms(sp.Number))
    rationals = arguments[0].atoms(sp.Rational)
    bits = max((max(abs(n.p), n.q).bit_length() for n in rationals), default=1)
    power = exponent.as_coeff_Add(rational=True)[0] if name == "Pow" else 0
    return bool(abs(power) * bits <= _LARGEST_EXPONENT)


def _is_huge(value: sp.Basic) -> bool:
    """Return whether `value` is a number, or a sum with one, that no function should be given."""
    if not isinstance(value, sp.Expr):
        return False
    sizes = (abs(term.evalf(3)) for term in sp.Add.make_args(value) if term.is_number)
    return any(size.is_Float and size > sp.Float(2) ** _LARGEST_EXPONENT for size in sizes)


def _stored(value: Coefficient) -> Any:
    if isinstance(value, complex):
        return {"re": value.real, "im": value.imag}
    return value if isinstance(value, int | float) else _tree(value)


def _coefficient(stored: Any) -> Coefficient:
    if isinstance(stored, dict) and stored.keys() == {"re", "im"}:
        return as_coefficient(complex(_coefficient(stored["re"]), _coefficient(stored["im"])))
    return as_coefficient(stored if isinstance(stored, float) else _expression(stored))


def write(path: PathLike, terms: Mapping[PauliString, Coefficient], num_qubits: int) -> None:
    """Write the file, with one term a line."""
    head = json.dumps({"format": FORMAT, "version": VERSION, "num_qubits": num_qubits})
    lines = ",\n".join(json.dumps([spell(s), _stored(value)]) for s, value in terms.items())
    with atomic_write(path) as file:
        file.write(f'{head[:-1]}, "terms": [\n{lines}\n]}}\n'.encode())


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise ValueError("a key stands twice in one object")
    return members


def _string(text: Any, num_qubits: int) -> PauliString:
    parts = [re.fullmatch(r"([XYZ])([0-9]+)", part) for part in text.split()]
    pairs = [(int(part[2]), part[1]) for part in parts if part]
    letters = {qubit: letter for qubit, letter in pairs if qubit < num_qubits}
    if len(letters) < len(parts):
        raise ValueError(f"{text[:_QUOTED_LENGTH]!r} is not a Pauli string on {num_qubits} qubits")
    return tuple(sorted(letters.items()))


def read(path: PathLike) -> tuple[dict[PauliString, Coefficient], int]:
    """Return the terms and the number of qubits."""
    try:
        content = json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is cut short or is not JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved Pauli sum: it lacks "format": "{FORMAT}"')
    members: list[Any] = [content.get(name) for name in ("version", "num_qubits", "terms")]
    version, num_qubits, entries = members
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than {VERSION}: upgrade dqme to read it"
        )
    for name, value in (("version", version), ("num_qubits", num_qubits)):
        if type(value) is not int or value < 1:
            raise ValueError(f'{path}: "{name}" must be a whole number from 1 up, but is {value!r}')
    if not isinstance(entries, list):
        raise ValueError(f'{path}: "terms" must be a list, but is {entries!r:.{_QUOTED_LENGTH}}')
    terms = {}
    for number, entry in enumerate(entries, 1):
        try:
            if not (isinstance(entry, list) and len(entry) == 2 and isinstance(entry[0], str)):
                raise ValueError("it must be a Pauli string and a coefficient")
            string = _string(entry[0], num_qubits)
            if string in terms:
                raise ValueError(f"the string {entry[0]!r} stands twice")
            terms[string] = _coefficient(entry[1])
        except Exception as error:  # SymPy raises all kinds on operands of the wrong type
            raise ValueError(f"{path}: term {number} is broken: {error}") from None
    return terms, num_qubits
