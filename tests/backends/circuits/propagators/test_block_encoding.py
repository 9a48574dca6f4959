import numpy as np
import pytest
import sympy as sp
from qiskit.quantum_info import Statevector

from dqme import PauliSum, t
from dqme.backends.circuits import block_encoding


def random_sum(rng, num_qubits, size):
    terms = {}
    for number in rng.choice(4**num_qubits, size, replace=False):
        letters = ((qubit, "IXYZ"[number // 4**qubit % 4]) for qubit in range(num_qubits))
        string = tuple((qubit, letter) for qubit, letter in letters if letter != "I")
        terms[string] = complex(*rng.normal(size=2)) * 10 ** rng.uniform(-3, 1)
    return PauliSum(terms, num_qubits)


@pytest.mark.parametrize("unit", [1, 1e-20])
@pytest.mark.parametrize(("num_qubits", "size"), [(2, 1), (1, 2), (1, 4), (2, 5), (3, 11), (3, 19)])
def test_the_corner_is_the_sum(num_qubits, size, unit):
    rng = np.random.default_rng(size)
    pauli_sum = random_sum(rng, num_qubits, size)
    encoding = block_encoding(unit * pauli_sum)
    state = np.zeros(2**encoding.circuit.num_qubits, complex)
    state[: 2**num_qubits] = vector = rng.normal(size=(2**num_qubits, 2)) @ [1, 1j]
    image = Statevector(state).evolve(encoding.circuit).data[: 2**num_qubits]
    expected = pauli_sum.to_qiskit().to_matrix() @ vector
    np.testing.assert_allclose(encoding.alpha / unit * image, expected, atol=1e-10, rtol=0)
    assert encoding.alpha / unit == pytest.approx(sum(map(abs, pauli_sum.terms.values())))
    assert encoding.circuit.count_ops().get("ccx", 0) == max(2 * (size - 2), 0)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        (PauliSum({}, 1), "is 0"),
        (PauliSum({(): sp.Symbol("g")}, 1), "unbound: g"),
        (PauliSum({(): sp.cos(t)}, 1), "unbound: t"),
        (np.eye(2), "must be a `PauliSum`"),
    ],
)
def test_refusals(argument, message):
    with pytest.raises((ValueError, TypeError), match=message):
        block_encoding(argument)
