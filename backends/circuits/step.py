"""One time step in gates: what the step builders make and a `Program` repeats."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter


@dataclass(frozen=True)
class Step:
    """One time step in gates.

    In a post-selected program the ancillas are measured after each block. If all read 0, the
    blocks together apply about exp(`log_scale`) · exp(−iΛ `dt`) to the data qubits. In a direct
    program the blocks reset their ancillas themselves.

    Attributes:
        blocks: Circuits without measurements, in `rx ry rz h s sdg x cx`, over the data qubits and
            then the ancillas. A block that is applied twice appears twice as the same object.
        num_ancillas: How many qubits follow the data qubits.
        dt: The length of the step.
        order: The error after a fixed time is of order `dt**order`.
        log_scale: The natural logarithm of the factor that one step leaves on the amplitudes.
            Where the dissipation changes with time, it is the mean over the steps of the run.
        drives: For a time-dependent equation, each parameter of the blocks that changes from
            step to step, with its real value as a function of the time at which the step starts.
            Any other parameter is a free symbol of the equation, under the symbol's name.
        opening: In a direct program, blocks that replace `blocks` in the first step.
        closing: In a direct program, blocks that follow the last step, with that step's drives.
            Together the two let the halves of a symmetric formula merge between steps.
    """

    blocks: tuple[QuantumCircuit, ...]
    num_ancillas: int
    dt: float
    order: int
    log_scale: float = 0.0
    drives: Mapping[Parameter, Callable[[float], float]] = field(default_factory=dict)
    opening: tuple[QuantumCircuit, ...] = ()
    closing: tuple[QuantumCircuit, ...] = ()
