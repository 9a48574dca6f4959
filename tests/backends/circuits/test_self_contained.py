from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from qiskit.quantum_info import Statevector

from dqme import block_encoding, dilated_trotter, embed, encode, simulate, t
from dqme.backends.circuits.qasm import to_qasm
from dqme.backends.circuits.schedule import Block, Schedule
from tests.backends.circuits.direct.collisions import A, B, collisions
from tests.backends.circuits.programs import RHO0, S, assert_parallel, small_model

DIRECT = collisions(0.4, 2)
OBSERVABLES = {"z": A.z, "y": B.y}


def closed_program():
    """A program in every kind of gate, with a drive and an input."""
    bias = sp.Symbol("bias", real=True)
    hamiltonian = bias * A.z + sp.cos(t) * A.y * B.x + B.y
    program = dilated_trotter(encode(embed(hamiltonian)), [0, 0, 0.6, 0.8j], dt=0.3, steps=1)
    preparation = program.preparation.copy()
    preparation.rx(0.4, 0)
    preparation.s(0)
    preparation.sdg(1)
    preparation.h(2)
    preparation.cx(2, 0)
    preparation.cx(1, 3)
    program = replace(program, preparation=preparation)
    assert set(program.circuit.count_ops()) == {"rx", "ry", "rz", "h", "s", "sdg", "x", "cx"}
    return program.to_qasm(self_contained=True), Statevector(program.bind(bias=0.7).circuit)


def on_braket(text, **options):
    braket = pytest.importorskip("braket.default_simulator")
    from braket.ir.openqasm import Program

    program = Program(source=text, inputs=options.pop("inputs", None))
    return braket.StateVectorSimulator().run_openqasm(program, **options)


def test_the_file_has_no_include_and_every_gate():
    text = DIRECT.to_qasm(self_contained=True)
    assert "include" not in text
    assert text.count("\ncx ") == DIRECT.resources().cx


def test_only_version_3_is_self_contained():
    with pytest.raises(ValueError, match="`version` must be 3"):
        DIRECT.to_qasm(2, self_contained=True)


@pytest.mark.slow
def test_braket_gives_the_same_state():
    text, expected = closed_program()
    result = on_braket(text + "#pragma braket result state_vector", inputs={"bias": 0.7})
    assert_parallel(result.resultTypes[0].value, expected.reverse_qargs().data)


@pytest.mark.slow
@pytest.mark.parametrize("has_resets", [True, False])
def test_brakets_shots_give_the_observables(has_resets):
    program = DIRECT if has_resets else dilated_trotter(small_model(), RHO0, dt=0.5, steps=1)
    observables = OBSERVABLES if has_resets else {"y": S.y}
    readout = program.readout(observables)
    runs = (on_braket(text, shots=2000) for text in readout.to_qasm(self_contained=True))
    result = readout.result([Counter(tuple(map(int, m)) for m in run.measurements) for run in runs])
    for name, values in simulate(program, observables=observables).expect.items():
        assert abs(result.expect[name][0] - values[-1]) < 5 * result.errors[name][0] < 0.25


@pytest.mark.slow
def test_pennylane_gives_the_same_state_and_resets():
    qml = pytest.importorskip("pennylane")
    text, expected = closed_program()
    matrix = qml.matrix(qml.from_qasm3(text), wire_order=["q3", "q2", "q1", "q0"])(bias=0.7)
    assert_parallel(matrix[:, 0], expected.data)

    @qml.qnode(qml.device("default.qubit"), mcm_method="tree-traversal")
    def run():
        qml.from_qasm3(DIRECT.to_qasm(self_contained=True))()
        return qml.expval(qml.Z("q0")), qml.expval(qml.Y("q1"))

    exact = simulate(DIRECT, observables=OBSERVABLES).expect
    np.testing.assert_allclose(run(), [exact["z"][-1], exact["y"][-1]], atol=1e-10)


@pytest.mark.slow
def test_toffoli_gates_are_read_by_both():
    qml = pytest.importorskip("pennylane")
    circuit = block_encoding(encode(embed(S.x + 0.3 * S.y)).generator).circuit
    assert "ccx" in circuit.count_ops()
    text = to_qasm(Schedule((Block("query", circuit),)), [], 3, self_contained=True)
    expected = Statevector(circuit)
    result = on_braket(text + "#pragma braket result state_vector")
    assert_parallel(result.resultTypes[0].value, expected.reverse_qargs().data)
    wires = [f"q{qubit}" for qubit in reversed(range(circuit.num_qubits))]
    assert_parallel(qml.matrix(qml.from_qasm3(text), wire_order=wires)()[:, 0], expected.data)
