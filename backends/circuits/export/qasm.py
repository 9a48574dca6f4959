"""OpenQASM 2 and 3 text, with each block of a run defined once.

Qiskit's exporters round small angles, and write names and gates that readers refuse.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression

from dqme._support.memory import require_memory
from dqme.backends.circuits.schedule import Block, Schedule

_RESERVED = re.compile(
    r"OPENQASM|include|defcalgrammar|def|cal|defcal|gate|extern|box|let|break|continue|if|else|end"
    r"|return|for|while|in|switch|case|default|nop|pragma|input|output|const|readonly|mutable|qreg"
    r"|qubit|creg|bool|bit|int|uint|float|angle|complex|array|void|duration|stretch|gphase|inv|pow"
    r"|ctrl|negctrl|dim|durationof|delay|reset|measure|barrier|true|false|im|dt|ns|us|µs|ms|sizeof"
    r"|pi|π|tau|τ|euler|ℇ|arccos|arcsin|arctan|ceiling|cos|exp|floor|log|mod|popcount|real|imag"
    r"|rotl|rotr|sin|sqrt|tan|U|CX|c?[pxyzh]|[st](dg)?|sx|c?r[xyz]|c?swap|ccx|cu|c?phase|id|u[123]"
    r"|q|(check|data|[ap])\d+|(un)?(prepare|(step|open|close)\d+)(_\d+)?|gather|readout|reflect_\w+"
)


def to_qasm(schedule: Schedule, header: Iterable[str], version: int) -> str:
    """Return `schedule` as OpenQASM, under the lines of `header` as comments.

    Raises:
        ValueError: If `version` is not 2 or 3, or cannot express the free parameters.
    """
    if version not in (2, 3):
        raise ValueError(f"`version` must be 2 or 3, but is {version!r}")
    census = schedule.census()
    require_memory(
        sum(count * (300 + 30 * len(block.qubits)) for block, count in census.items()),
        f"OpenQASM with {census.total():,} calls",
        "export fewer steps",
    )
    present = {parameter for block in census for parameter in block.circuit.parameters}
    free = {parameter.name for parameter in present - schedule.drives}
    if free and version == 2:
        raise ValueError(
            f"OpenQASM 2 has no inputs, but these symbols are free: {', '.join(sorted(free))}; "
            "give them values with `bind`, or use `version=3`"
        )
    inputs = _input_names(free)
    renamed = [f"The input {new} is {old}." for old, new in inputs.items() if new != old]
    registers = schedule.registers()
    lines = [f"OPENQASM {int(version)}.0;", *(f"// {_one_line(x)}" for x in [*header, *renamed])]
    if version == 2:
        lines += ['include "qelib1.inc";', f"qreg q[{schedule.num_qubits}];"]
        lines += [f"creg {name}[{size}];" for name, size in registers]
    else:
        lines += ['include "stdgates.inc";', *(f"input float[64] {x};" for x in inputs.values())]
        lines += [f"qubit[{schedule.num_qubits}] q;"]
        lines += [f"bit[{size}] {name};" for name, size in registers]
    segments = {block: list(_segments(block)) for block in census}
    gates = [part for parts in segments.values() for part in parts if isinstance(part, Block)]
    arguments = {}
    for gate in gates:
        definition, arguments[gate] = _definition(gate)
        lines += definition
    bits = (f"{name}[{index}]" for name, size in registers for index in range(size))
    measure = "measure q[{0}] -> {1};" if version == 2 else "{1} = measure q[{0}];"
    operands = {gate: ",".join(f"q[{qubit}]" for qubit in gate.qubits) for gate in gates}
    calls: dict[Block, str] = {}
    for blocks, values in schedule.stages():
        names = inputs | {p.name: f"({_number(value)})" for p, value in values.items()}
        statements = []
        for block in blocks:
            for part in segments[block]:
                if isinstance(part, int):
                    statements.append(f"reset q[{part}];")
                    continue
                if values or part not in calls:  # only drives change a call
                    angles = [_arithmetic(angle, names) for angle in arguments[part]]
                    calls[part] = f"{_call(part.name, angles)} {operands[part]};"
                statements.append(calls[part])
            statements += [measure.format(q, next(bits)) for q in block.measured + block.checked]
        lines += [" ".join(statements)] if statements else []
    return "\n".join(lines) + "\n"


def _segments(block: Block) -> Iterator[Block | int]:
    """Yield the gates between resets, which a defined gate cannot hold, and each reset's qubit."""
    runs = [list(run) for _, run in groupby(block.circuit.data, lambda gate: gate.name == "reset")]
    for number, run in enumerate(runs):
        if run[0].name == "reset":
            yield from (block.circuit.find_bit(gate.qubits[0]).index for gate in run)
        elif len(runs) == 1:
            yield block
        else:
            circuit = QuantumCircuit.from_instructions(run, qubits=block.circuit.qubits)
            yield Block(f"{block.name}_{number // 2}", circuit)


def _one_line(text: str) -> str:
    """Escape whatever could end a comment, or trip a reader that scans it."""
    return re.sub(r'[^ -~]|[;{}"]|(?<=/)\*', lambda match: f"<U+{ord(match[0]):04X}>", text)


def _input_names(symbols: set[str]) -> dict[str, str]:
    """Keep each name that OpenQASM 3 allows, and make the others safe and distinct."""
    names: dict[str, str] = {}
    for symbol in sorted(symbols):
        name = "".join(c if c.isalpha() or c in "0123456789" else "_" for c in symbol)
        if not name or name[0].isdigit() or _RESERVED.fullmatch(name):
            name = f"_{name}"
        while name != symbol and (name in symbols or name in names.values()):
            name += "_"
        names[symbol] = name
    return names


def _definition(block: Block) -> tuple[list[str], list[Any]]:
    """Return the lines that define `block`, and the symbolic angles that a call must pass.

    Whole angles are passed, as OpenQASM 3 may wrap an argument at 2π and cannot multiply two.
    """
    # Padded, because Qiskit's importer binds a gate's arguments in the order of their names.
    formal = f"p{{:0{len(str(len(block.circuit)))}}}".format
    body: list[str] = []
    arguments: list[Any] = []
    for gate, wire in zip(block.circuit.data, block.wires, strict=True):
        angles = []
        for angle in gate.params:
            if not isinstance(angle, ParameterExpression):
                angles.append(_number(angle))
                continue
            if (expression := angle.sympify()) not in arguments:
                arguments.append(expression)
            angles.append(formal(arguments.index(expression)))
        body.append(f"  {_call(gate.name, angles)} {','.join(f'a{qubit}' for qubit in wire)};")
    signature = _call(block.name, [formal(index) for index in range(len(arguments))])
    operands = ",".join(f"a{qubit}" for qubit in block.qubits)
    return [f"gate {signature} {operands} {{", *body, "}"] if body else [], arguments


def _call(name: str, angles: Sequence[str]) -> str:
    return f"{name}({','.join(angles)})" if angles else name


def _number(value: float) -> str:
    """Return every digit of `value`, with the decimal point that OpenQASM 2 requires."""
    return re.sub(r"^(-?\d+)e", r"\1.0e", repr(float(value)))


def _arithmetic(expression: Any, names: dict[str, str]) -> str:
    """Print a SymPy expression with + * / alone, which is all that Qiskit's importer reads."""
    if expression.is_Symbol:
        return names[expression.name]
    if expression.is_number:
        return f"({_number(expression)})"
    if expression.is_Add or expression.is_Mul:
        operands = (_arithmetic(part, names) for part in expression.args)
        return f"({('+' if expression.is_Add else '*').join(operands)})"
    base, power = expression.args  # a step's angles hold nothing else but whole powers
    factor = ("*" if power > 0 else "/") + _arithmetic(base, names)
    return f"(1.0{factor * abs(int(power))})"
