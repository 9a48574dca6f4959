import numpy as np
import pyqasm
import pytest
import pytket.qasm
import sympy as sp
from qiskit import qasm2, qasm3

from dqme.algebra import Equation, Spin, commutator, rho, t
from dqme.backends.circuits import amplify, dilated_trotter, lcu_trotter
from dqme.compile import encode
from tests.backends.circuits.programs import (
    HAMILTONIAN,
    OBSERVABLES,
    RHO0,
    S,
    assert_parallel,
    post_selected,
    small_model,
)

VERSIONS = pytest.mark.parametrize("version", [2, 3])


def load(text):
    return qasm2.loads(text, strict=True) if text.startswith("OPENQASM 2") else qasm3.loads(text)


def independent_counts(text):
    """The CX gates and measurements that a reader other than Qiskit finds."""
    if text.startswith("OPENQASM 2"):
        from pytket import OpType
        from pytket.passes import DecomposeBoxes

        circuit = pytket.qasm.circuit_from_qasm_str(text)
        DecomposeBoxes().apply(circuit)
        return circuit.n_gates_of_type(OpType.CX), circuit.n_gates_of_type(OpType.Measure)
    module = pyqasm.loads(text)
    module.unroll()
    unrolled = pyqasm.dumps(module)
    return unrolled.count("\ncx "), unrolled.count("measure ")


def closed(hamiltonian):
    return encode(Equation(-sp.I * commutator(hamiltonian, rho)))


@VERSIONS
@pytest.mark.parametrize("build", [lcu_trotter, dilated_trotter])
@pytest.mark.parametrize("drive", [0, sp.sin(t) * S.x + t * S.y])
def test_the_loaded_file_gives_the_same_state(version, build, drive):
    program = build(small_model(HAMILTONIAN + drive), RHO0, dt=0.2, steps=2)
    text = program.to_qasm(version)
    expected = post_selected(program.circuit, 3)
    loaded = post_selected(load(text), 3)
    assert_parallel(loaded, expected)
    assert np.linalg.norm(loaded) == pytest.approx(np.linalg.norm(expected))
    gates = program.circuit.count_ops()
    assert independent_counts(text) == (gates["cx"], gates["measure"])


@VERSIONS
def test_amplified_and_readout_circuits_are_exported(version):
    program = lcu_trotter(small_model(HAMILTONIAN + t * S.x), RHO0, dt=0.2, steps=2, epsilon=0.7)
    readout = amplify(program, rounds=1).readout(OBSERVABLES)
    text = readout.to_qasm(version)[-1]
    circuit = readout.circuits[-1]
    assert load(text).cregs == circuit.cregs
    assert abs(post_selected(load(text), 0)) == pytest.approx(abs(post_selected(circuit, 0)))


@pytest.mark.parametrize("build", [lcu_trotter, dilated_trotter])
def test_a_file_grows_by_about_a_line_a_step(build):
    short, long = (build(small_model(), RHO0, dt=0.1, steps=n).to_qasm(2) for n in (1, 41))
    assert len(long.splitlines()) - len(short.splitlines()) < 2 * 40
    assert long.count("cx ") == short.count("cx ")
    assert len(pytket.qasm.circuit_from_qasm_str(long).bits) > 40
    assert "// q[1]: s right" in long
    assert "reads 0" in long


@VERSIONS
def test_a_tiny_angle_survives(version):
    a = Spin("a")
    b = Spin("b")
    encoded = closed(1e-7 * a.x * b.x)
    program = lcu_trotter(encoded, [1, 0, 0, 0], dt=1, steps=1)
    state = encoded.reduced(post_selected(load(program.to_qasm(version)), 4))
    assert state[3, 0] == pytest.approx(-1e-7j, rel=1e-7, abs=0)


@VERSIONS
def test_two_qubit_rotations_need_no_legacy_gates(version):
    a = Spin("a")
    b = Spin("b")
    encoded = closed(0.2 * a.x * b.x + 0.5 * a.y * b.y)
    program = lcu_trotter(encoded, [1, 0, 0, 0], dt=1, steps=1, order=1)
    state = encoded.reduced(post_selected(load(program.to_qasm(version)), 4))
    assert state[3, 3] == pytest.approx(np.sin(0.3) ** 2)


def test_a_first_order_step_is_the_product_formula():
    encoded = closed(S.x + S.z)
    program = lcu_trotter(encoded, [1, 0], dt=1, steps=1, order=1)
    state = encoded.reduced(post_selected(load(program.to_qasm(2)), 2))
    assert state[1, 1] == pytest.approx(0.70807, abs=1e-5)


def test_free_symbols_become_inputs_with_safe_names():
    names = [
        "z",
        "im",
        "pi",
        "γ",
        "a b",
        "a_b",
        "x;\nreset q",
        "2nd",
        "step0",
        "p0",
        "Delta",
        "lam",
    ]
    symbols = [sp.Symbol(name, real=True) for name in names]
    hamiltonian = sum(x * (S.x, S.y, S.z)[i % 3] for i, x in enumerate(symbols))
    hamiltonian += symbols[0] ** 2 / (symbols[1] - symbols[2]) * S.y
    program = lcu_trotter(small_model(hamiltonian), RHO0, dt=0.2, steps=2)
    with pytest.raises(ValueError, match="OpenQASM 2 has no inputs"):
        program.to_qasm(2)
    text = program.to_qasm(3)
    safe = ["_z", "_im", "_pi", "γ", "a_b_", "a_b", "x__reset_q", "_2nd", "_step0", "_p0"]
    values = np.random.default_rng(0).normal(size=len(names))
    loaded = load(text).assign_parameters(dict(zip(safe + names[-2:], values, strict=True)))
    bound = program.bind(dict(zip(names, values, strict=True)))
    assert_parallel(post_selected(loaded, 3), post_selected(bound.circuit, 3))
    assert "// The input _im is im." in text
    pyqasm.loads(text)


@VERSIONS
def test_a_modes_name_stays_in_its_comment(version):
    s = Spin('σ\nx q[0];\r"} /* \u2028')
    text = lcu_trotter(closed(s.x), [1, 0], dt=1, steps=1).to_qasm(version)
    assert text.isascii()
    assert set(load(text).count_ops()) == {"step0", "measure"}
    assert independent_counts(text)[1] == 1


def test_an_unknown_version_is_refused():
    with pytest.raises(ValueError, match="`version` must be 2 or 3"):
        lcu_trotter(closed(S.x), [1, 0], dt=1, steps=1).to_qasm(4)
