"""OpenQASM 2 and 3 text, with each block of a run defined once.

Qiskit's exporters round small angles, and write names and gates that readers refuse.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import Any, NamedTuple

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
    r"|rotl|rotr|sin|sqrt|tan|U|CX|c?[pxyzh]|[st](dg)?|sx|c?r[xyz]|c?swap|ccx|c?cnot|si|cu|c?phase|id|u[123]"
    r"|[cq]|(check|data|[apq])\d+|(un)?(prepare|(step|open|close)\d+)(_\d+)?|gather|readout|reflect_\w+"
)
# PennyLane knows all our gates, and Braket all but these three. They cannot be defined from U:
# Braket's simulators apply `ctrl @` wrongly to some pairs of qubits.
_GATE_DEFINITIONS = ["gate cx a0, a1 { cnot a0, a1; }", "gate sdg a0 { si a0; }"]
_TOFFOLI_DEFINITION = "gate ccx a0, a1, a2 { ccnot a0, a1, a2; }"
# The memory that writing takes: for a call, for each of its qubits, and for a gate spelled out.
_BYTES_PER_CALL = 300
_BYTES_PER_OPERAND = 30
_BYTES_PER_GATE = 200


def to_qasm(schedule: Schedule, header: Iterable[str], version: int, self_contained: bool) -> str:
    """Return `schedule` as OpenQASM, under the lines of `header` as comments.

    Raises:
        ValueError: If `version` is not 2 or 3, or cannot express the free parameters.
    """
    if version not in (2, 3):
        raise ValueError(f"`version` must be 2 or 3, but is {version!r}")
    if self_contained and version != 3:
        raise ValueError(f"`version` must be 3 for a self-contained file, but is {version}")
    census = schedule.census()
    size = sum(count * _bytes_per_run(block, self_contained) for block, count in census.items())
    require_memory(size, f"OpenQASM with {census.total():,} calls", "export fewer steps")
    present = {parameter for block in census for parameter in block.circuit.parameters}
    free = {parameter.name for parameter in present - schedule.drives}
    if free and version == 2:
        raise ValueError(
            f"OpenQASM 2 has no inputs, but these symbols are free: {', '.join(sorted(free))}; "
            "give them values with `bind`, or use `version=3`"
        )
    inputs = _input_names(free)
    renamed = [f"The input {new} is {old}." for old, new in inputs.items() if new != old]
    dialect = _dialect(schedule, version, self_contained, inputs.values())
    lines = [f"OPENQASM {int(version)}.0;"]
    lines += [f"// {_one_line(line)}" for line in [*header, *renamed]]
    lines += dialect.declarations
    segments = {block: list(_segments(block)) for block in census}
    if not self_contained:
        gates = (part for part in chain(*segments.values()) if isinstance(part, _Gate))
        lines += [line for gate in gates for line in gate.definition()]
    bits = (f"{name}[{index}]" for name, size in dialect.registers for index in range(size))
    calls: dict[_Gate, str] = {}
    for blocks, values in schedule.stages():
        names = inputs | {drive.name: f"({_number(value)})" for drive, value in values.items()}
        statements = []
        for block in blocks:
            for part in segments[block]:
                if isinstance(part, int):
                    statements.append(dialect.reset.format(qubit=part))
                    continue
                if part.arguments or part not in calls:  # only its arguments change a call
                    angles = [_arithmetic(angle, names) for angle in part.arguments]
                    calls[part] = part.inlined(angles) if self_contained else part.call(angles)
                statements.append(calls[part])
            for qubit in block.measured + block.checked:
                statements.append(dialect.measure.format(qubit=qubit, bit=next(bits)))
        if statements:
            lines.append(("\n" if self_contained else " ").join(statements))
    return "\n".join(lines) + "\n"


def _bytes_per_run(block: Block, self_contained: bool) -> int:
    spelled_out = len(block.circuit) if self_contained else 0
    return _BYTES_PER_CALL + _BYTES_PER_OPERAND * len(block.qubits) + _BYTES_PER_GATE * spelled_out


class _Dialect(NamedTuple):
    """How a file begins, its classical registers, and the patterns of two statements."""

    declarations: list[str]
    registers: list[tuple[str, int]]
    measure: str
    reset: str


def _dialect(
    schedule: Schedule, version: int, self_contained: bool, inputs: Iterable[str]
) -> _Dialect:
    registers = schedule.registers()
    if version == 2:
        lines = ['include "qelib1.inc";', f"qreg q[{schedule.num_qubits}];"]
        lines += [f"creg {name}[{size}];" for name, size in registers]
        return _Dialect(lines, registers, "measure q[{qubit}] -> {bit};", "reset q[{qubit}];")
    input_lines = [f"input float[64] {name};" for name in inputs]
    if not self_contained:
        lines = ['include "stdgates.inc";', *input_lines, f"qubit[{schedule.num_qubits}] q;"]
        lines += [f"bit[{size}] {name};" for name, size in registers]
        return _Dialect(lines, registers, "{bit} = measure q[{qubit}];", "reset q[{qubit}];")
    # Braket reports one register only, and PennyLane resets and measures only single qubits.
    width = max(1, schedule.num_measurements)
    toffoli = [_TOFFOLI_DEFINITION] if schedule.count_ops()["ccx"] else []
    lines = [*_GATE_DEFINITIONS, *toffoli, *input_lines]
    lines += [f"qubit q{index};" for index in range(schedule.num_qubits)]
    lines.append(f"bit[{width}] c;")
    # Braket's `reset` is wrong on an entangled qubit. The last bit is overwritten at the end.
    reset = f"c[{width - 1}] = measure q{{qubit}}; reset q{{qubit}};"
    return _Dialect(lines, [("c", width)], "{bit} = measure q{qubit};", reset)


def _segments(block: Block) -> Iterator["_Gate | int"]:
    """Yield the gates between resets, which a defined gate cannot hold, and each reset's qubit."""
    runs = [list(run) for _, run in groupby(block.circuit.data, lambda gate: gate.name == "reset")]
    for number, run in enumerate(runs):
        if run[0].name == "reset":
            yield from (block.circuit.find_bit(gate.qubits[0]).index for gate in run)
        elif len(runs) == 1:
            yield _Gate(block)
        else:
            circuit = QuantumCircuit.from_instructions(run, qubits=block.circuit.qubits)
            yield _Gate(Block(f"{block.name}_{number // 2}", circuit))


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


class _Gate:
    """A block as one gate of OpenQASM, whose `arguments` are the angles that are not numbers.

    Whole angles are passed, as OpenQASM 3 may wrap an argument at 2π and cannot multiply two.
    """

    def __init__(self, block: Block) -> None:
        self.block = block
        self.arguments = dict[Any, int]()
        self._body = [
            (gate.name, list(map(self._angle, gate.params)), wire)
            for gate, wire in zip(block.circuit.data, block.wires, strict=True)
        ]

    def _angle(self, angle: Any) -> str | int:
        """Return a number as text, and anything else as its position among the arguments."""
        if isinstance(angle, ParameterExpression):
            return self.arguments.setdefault(angle.sympify(), len(self.arguments))
        return _number(angle)

    def definition(self) -> list[str]:
        """Return the block as a defined gate."""
        # Padded, because Qiskit's importer binds a gate's arguments in the order of their names.
        digits = len(str(len(self._body)))
        formal = [f"p{index:0{digits}}" for index in range(len(self.arguments))]
        operands = ",".join(f"a{qubit}" for qubit in self.block.qubits)
        body = (f"  {statement}" for statement in self._statements(formal, "a{}"))
        return [f"gate {_call(self.block.name, formal)} {operands} {{", *body, "}"]

    def call(self, angles: Sequence[str]) -> str:
        """Return a call of that gate."""
        operands = ",".join(f"q[{qubit}]" for qubit in self.block.qubits)
        return f"{_call(self.block.name, angles)} {operands};"

    def inlined(self, angles: Sequence[str]) -> str:
        """Return the gates themselves, on qubits that are declared one by one."""
        return "\n".join(self._statements(angles, "q{}"))

    def _statements(self, arguments: Sequence[str], operand: str) -> Iterator[str]:
        for name, angles, wire in self._body:
            texts = [arguments[angle] if isinstance(angle, int) else angle for angle in angles]
            yield f"{_call(name, texts)} {','.join(map(operand.format, wire))};"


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
