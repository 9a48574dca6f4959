import pytest

from dqme.backends.circuits import amplify, dilated_trotter, lcu_trotter, simulate
from dqme.compile import encode
from dqme.models import BosonBath, embed
from tests.backends.circuits.programs import RHO0, S, small_model


@pytest.mark.parametrize("build", [lcu_trotter, dilated_trotter])
@pytest.mark.parametrize("rounds", [None, 3])
def test_counts_are_those_of_the_unrolled_circuit(build, rounds):
    plain = build(small_model(), RHO0, dt=0.1, steps=12)
    program = plain if rounds is None else amplify(plain, rounds=rounds)
    resources = program.resources()
    circuit = program.circuit
    gates = circuit.count_ops()
    assert set(gates) <= {"rx", "ry", "rz", "h", "s", "sdg", "x", "cx", "measure"}
    assert resources.qubits == circuit.num_qubits
    assert resources.cx == gates["cx"]
    assert resources.cx_per_step == program.step.count_ops()["cx"]
    assert resources.rotations == gates["rx"] + gates["ry"] + gates["rz"]
    assert resources.measurements == gates["measure"]
    assert circuit.depth() <= resources.depth <= 1.02 * circuit.depth()
    assert resources.is_simulated


def test_a_huge_run_is_counted_at_once_and_its_success_labelled_an_estimate():
    baths = [BosonBath(S.z, [1e-3], [1 + k / 100]) for k in range(100)]
    program = lcu_trotter(encode(embed(S.x, baths), n_max=1), RHO0, dt=1e-9, steps=10**12)
    resources = program.resources()
    assert resources.cx // 10**12 == program.step.count_ops()["cx"]
    assert not resources.is_simulated
    assert "(estimate)" in repr(resources)
    for unroll in (
        lambda: program.circuit,
        program.to_qasm,
        lambda: program.resources(simulate=True),
    ):
        with pytest.raises(ValueError, match="GB of memory"):
            unroll()


@pytest.mark.parametrize("rounds", [None, 1])
def test_the_planned_shots_reach_the_error(rounds):
    program = lcu_trotter(small_model(), [1, 0], dt=0.01, steps=2, epsilon=0.6)
    program = program if rounds is None else amplify(program, rounds=rounds)
    shots = round(10 ** program.resources(error=0.06).log10_shots / 3)
    result = simulate(program, observables={"z": S.z}, shots=shots, seed=1)
    assert 0.04 < result.errors["z"][0] < 0.066
