"""One time step in gates: what the step builders make and a `Program` repeats."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter


@dataclass(frozen=True)
class Step:
    """A block encoding of one time step.

    With every ancilla reading 0 after every block, the blocks together apply about
    exp(`log_scale`) · exp(−iΛ `dt`) to the encoded qubits, up to a global phase.

    Attributes:
        blocks: Circuits without measurements, in `rx ry rz h s sdg cx`, over the encoded qubits
            and then the ancillas. The ancillas are measured after each block. A block that is
            applied twice appears twice as the same object.
        num_ancillas: How many qubits follow the encoded ones.
        dt: The length of the step.
        order: The error after a fixed time is of order `dt**order`.
        log_scale: The natural logarithm of the factor that one step leaves on the amplitudes.
            Where the dissipation changes with time, it is the mean over the steps of the run.
        drives: For a time-dependent equation, each parameter of the blocks that changes from
            step to step, with its real value as a function of the time at which the step starts.
            Any other parameter is a free symbol of the equation, under the symbol's name.
    """

    blocks: tuple[QuantumCircuit, ...]
    num_ancillas: int
    dt: float
    order: int
    log_scale: float
    drives: Mapping[Parameter, Callable[[float], float]] = field(default_factory=dict)
