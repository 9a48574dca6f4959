"""A Pauli sum as the corner of a unitary, by a linear combination of unitaries."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

from qiskit import QuantumCircuit

from dqme.algebra.coefficients import parameters, refuse_unbound
from dqme.algebra.scalars import to_plain
from dqme.backends.circuits.synthesis.gates import append_word
from dqme.backends.circuits.synthesis.preparation import prepare
from dqme.compile import PauliSum
from dqme.compile.qubits.words import word_of_string

_Term = tuple[int, complex]
"""A word and its coefficient."""


@dataclass(frozen=True, eq=False)
class BlockEncoding:
    """A unitary whose corner, with all ancillas at 0, is a Pauli sum divided by `alpha`.

    Attributes:
        circuit: PREPARE, SELECT and the inverse of PREPARE. The qubits of the sum come first.
        alpha: The one-norm Σ|c| of the sum.
        prepare: The gates that take the index qubits from 0 to Σ √(|cⱼ|/α)|j⟩.
        select: The gates that apply string j, with the phase of cⱼ, where the index is j.
        index_qubits: The ancillas that number the terms.
        work_qubits: The other ancillas, which SELECT takes from 0 and returns to 0.
    """

    circuit: QuantumCircuit
    alpha: float
    prepare: QuantumCircuit
    select: QuantumCircuit
    index_qubits: range
    work_qubits: range


def block_encoding(pauli_sum: PauliSum) -> BlockEncoding:
    """Return a circuit U with ⟨0|U|0⟩ = Σ cⱼPⱼ / Σ|cⱼ| on its ancillas, phase included.

    L terms take ⌈log₂L⌉ index qubits and one work qubit less. SELECT runs through the terms by
    unary iteration (Babbush et al., arXiv:1805.03662), with 2(L − 2) Toffoli gates.

    Args:
        pauli_sum: Any sum with numbers as its coefficients. It need not be Hermitian.

    Returns:
        The block encoding, with its `circuit` and its `alpha`.

    Raises:
        ValueError: If the sum is 0, or holds a symbol or the time.

    Examples:
        >>> import dqme
        >>> from qiskit.quantum_info import Operator
        >>> lowering = dqme.PauliSum({((0, "X"),): 1, ((0, "Y"),): 1j}, num_qubits=1)
        >>> encoding = dqme.block_encoding(lowering)
        >>> abs(encoding.alpha * Operator(encoding.circuit).data[:2, :2]).round(12)
        array([[0., 2.],
               [0., 0.]])
    """
    if not isinstance(pauli_sum, PauliSum):
        raise TypeError(
            "`pauli_sum` must be a `PauliSum`, such as `encoded.generator`, but is of type "
            f"{type(pauli_sum).__name__}"
        )
    refuse_unbound(parameters(pauli_sum.terms.values()), "`.bind(name=value)`")
    if not pauli_sum.terms:
        raise ValueError("`pauli_sum` must have a term, but is 0")
    terms = [(word_of_string(s), complex(to_plain(c))) for s, c in pauli_sum.terms.items()]
    index_bits = (len(terms) - 1).bit_length()
    index = range(pauli_sum.num_qubits, pauli_sum.num_qubits + index_bits)
    work = range(index.stop, index.stop + max(index_bits - 1, 0))
    moduli = [abs(coefficient) for _, coefficient in terms]
    amplitudes = {j << index.start: complex(math.sqrt(size)) for j, size in enumerate(moduli)}
    preparation = prepare([amplitudes], work.stop)
    select = QuantumCircuit(work.stop)
    _select(select, terms, None, index, work)
    return BlockEncoding(
        circuit=preparation.compose(select).compose(preparation.inverse()),
        alpha=sum(moduli),
        prepare=preparation,
        select=select,
        index_qubits=index,
        work_qubits=work,
    )


def _select(
    circuit: QuantumCircuit, terms: Sequence[_Term], control: int | None, index: range, work: range
) -> None:
    """Apply the term that the low bits of the `index` number, if the `control` is 1 or None."""
    if len(terms) == 1:
        _apply(circuit, *terms[0], control)
        return
    place = (len(terms) - 1).bit_length() - 1
    bit = index[place]
    lower = terms[: 1 << place]
    upper = terms[1 << place :]
    if control is None:
        circuit.x(bit)
        _select(circuit, lower, bit, index, work)
        circuit.x(bit)
        _select(circuit, upper, bit, index, work)
        return
    flag = work[place]
    circuit.ccx(control, bit, flag)
    _select(circuit, upper, flag, index, work)
    circuit.cx(control, flag)  # from "control and bit" to "control and not bit"
    _select(circuit, lower, flag, index, work)
    circuit.cx(control, flag)
    circuit.ccx(control, bit, flag)


def _apply(circuit: QuantumCircuit, word: int, coefficient: complex, control: int | None) -> None:
    append_word(circuit, word, control)
    phase = cmath.phase(coefficient)
    if control is None:
        circuit.global_phase += phase
    elif phase:
        circuit.rz(phase, control)
        circuit.global_phase += phase / 2
