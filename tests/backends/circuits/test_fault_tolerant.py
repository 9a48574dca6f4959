import math
from functools import cache

import pytest
import sympy as sp
from qiskit.synthesis import gridsynth_rz

import dqme
from dqme.backends.circuits import qite_trotter, qsvt, variational
from tests.backends.circuits.programs import HAMILTONIAN, RHO0, S, small_model

DECAY = dqme.embed(HAMILTONIAN) + 0.5 * dqme.dissipator(S.minus)
PULSE = sp.exp(-4 * (dqme.t - 1) ** 2) * S.x
PROGRAMS = {
    "lcu": lambda: dqme.lcu_trotter(small_model(), RHO0, dt=0.001, steps=5),
    "driven": lambda: dqme.dilated_trotter(small_model(PULSE), RHO0, dt=0.05, steps=70),
    "amplified": lambda: dqme.amplify(
        dqme.dilated_trotter(small_model(), RHO0, dt=0.5, steps=3), rounds=1
    ),
    "reset": lambda: dqme.reset_trotter(DECAY, RHO0, dt=0.25, steps=4),
    "variational": lambda: variational(small_model(), RHO0, [1]),
    "qite": lambda: qite_trotter(small_model(), RHO0, dt=0.25, steps=4),
    "qsvt": lambda: qsvt(dqme.encode(DECAY), RHO0, 0.5, tol=0.1),
}
SLOW = ("driven", "qite", "qsvt")


def synthesised_t_gates(circuit, error):
    """Put every rotation of the unrolled circuit through Qiskit's synthesis."""
    angles = [gate.params[0] for gate in circuit.data if gate.name in ("rx", "ry", "rz")]
    inexact = sum(abs(math.sin(4 * angle)) > 1e-10 for angle in angles)

    @cache
    def t_gates(angle):
        gates = gridsynth_rz(angle, error / inexact).count_ops()
        return gates.get("t", 0) + gates.get("tdg", 0)

    return sum(map(t_gates, angles))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in PROGRAMS]
)
def test_the_counts_are_those_of_the_synthesised_circuit(name):
    program = PROGRAMS[name]()
    resources = program.resources(clifford_t=True)
    assert resources.t_count == pytest.approx(synthesised_t_gates(program.circuit, 0.01), rel=0.05)
    assert resources.toffoli_count == program.circuit.count_ops().get("ccx", 0)
    assert f"{resources.t_count:,} for an error of 0.01" in repr(resources)


def test_a_huge_run_with_a_free_symbol_takes_three_t_gates_for_each_bit():
    encoded = dqme.encode(dqme.embed(sp.Symbol("g", real=True) * S.x))
    program = dqme.dilated_trotter(encoded, [1, 0], dt=1, steps=10**12)
    resources = program.resources(clifford_t=True, synthesis_error=1e-6)
    bits = math.log2(resources.rotations / 1e-6)
    assert resources.t_count == pytest.approx(3 * bits * resources.rotations, rel=0.1)
    assert program.resources().t_count is None
    with pytest.raises(ValueError, match="clifford_t"):
        program.resources(synthesis_error=1e-6)
