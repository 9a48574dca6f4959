import json
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import QubitProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

from dqme import dissipator, embed, reset_trotter, simulate
from dqme.backends.circuits.running import devices
from tests.backends.circuits.direct.collisions import A, B, collisions

PROGRAM = collisions(0.4, 2)
OBSERVABLES = {"z": A.z, "x": A.x, "y": B.y}
STAR = [pair for q in (1, 2, 3, 4) for pair in ([0, q], [q, 0])]


def star(**options):
    """A device on which the program needs swaps."""
    return GenericBackendV2(5, ["rz", "sx", "x", "cz"], coupling_map=STAR, seed=1, **options)


def assert_near_exact(result, slack=0.0):
    exact = simulate(PROGRAM, observables=OBSERVABLES, times=result.times)
    for name, values in exact.expect.items():
        assert all(abs(result.expect[name] - values) <= 4 * result.errors[name] + slack)


def test_aers_sampler_is_fitted_to_its_own_backend():
    backend = star()
    backend.target["measure"].update(
        {qubits: type(old)(old.duration, 0.25) for qubits, old in backend.target["measure"].items()}
    )
    sampler = SamplerV2.from_backend(backend, seed=1)
    result = simulate(PROGRAM, observables={"z": A.z}, shots=2000, times=[0], sampler=sampler)
    assert result.expect["z"][0] == pytest.approx(-0.5, abs=0.08)
    noisy = simulate(PROGRAM, observables={"z": A.z}, shots=500, sampler=sampler)
    assert noisy.shots == [500]
    assert backend.name in noisy.note


def test_a_sampler_that_resets_once_for_all_shots_is_refused():
    decay = reset_trotter(embed(0 * A.z) + dissipator(A.minus), [1, 0], dt=1, steps=1)
    options = {"observables": {"z": A.z}, "shots": 4000}
    with pytest.raises(ValueError, match="StatevectorSampler"):
        simulate(decay, sampler=StatevectorSampler(), **options)
    sampler = BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1})
    result = simulate(decay, sampler=sampler, **options)
    assert result.expect["z"][0] == pytest.approx(2 / np.e - 1, abs=0.05)
    rotation = reset_trotter(embed(A.x), [1, 0], dt=1, steps=1)
    result = simulate(rotation, sampler=StatevectorSampler(seed=1), **options)
    assert result.expect["z"][0] == pytest.approx(np.cos(2), abs=0.05)
    assert result.note.startswith("run on StatevectorSampler")


def test_jobs_are_split_at_the_backends_limits():
    class Limited(AerSimulator):
        max_circuits = 3

        def run(self, circuits, shots, **options):
            jobs.append((len(circuits), shots, options["seed_simulator"]))
            return super().run(circuits, shots=shots, **options)

    backend = Limited(target=star().target)
    jobs = []
    backend.options.set_validator("shots", (1, 400))
    options = {"observables": OBSERVABLES, "times": [0.4, 0.8], "seed": 2}
    result = simulate(PROGRAM, shots=1000, backend=backend, **options)
    assert [job[:2] for job in jobs] == [(n, shots) for shots in (400, 400, 200) for n in (3, 1)]
    assert len({job[2] for job in jobs}) == 6
    assert list(result.shots) == [2000, 2000]
    assert f"run on {backend.name}" in repr(result)
    assert_near_exact(result)


def test_resources_on_a_device_are_those_of_the_fitted_circuit():
    backend = star()
    resources = PROGRAM.resources(backend=backend)
    device = resources.device
    assert set(device.gates) <= {"rz", "sx", "x", "cz", "reset"}
    assert device.two_qubit_gates == device.gates["cz"] >= device.depth > resources.cx / 2
    durations = [own.duration for own in backend.target["cz"].values()]
    assert device.depth * min(durations) < device.duration < device.t2
    assert device.t1 == min(backend.target.qubit_properties[q].t1 for q in device.qubits)
    assert "shortest T1" in repr(resources)


def test_a_qubit_that_dephases_quickly_is_avoided():
    ring = [[q, (q + step) % 8] for q in range(8) for step in (1, -1)]
    backend = GenericBackendV2(8, ["rz", "sx", "x", "cz"], coupling_map=ring, seed=1)
    first = PROGRAM.resources(backend=backend).device
    properties = backend.target.qubit_properties
    properties[first.qubits[0]] = QubitProperties(t1=1e-4, t2=first.duration)
    backend.target.qubit_properties = properties
    second = PROGRAM.resources(backend=backend).device
    assert first.qubits[0] not in second.qubits
    assert first.two_qubit_gates == second.two_qubit_gates
    quiet = AerSimulator(target=backend.target)
    assert_near_exact(simulate(PROGRAM, observables=OBSERVABLES, shots=300, seed=1, backend=quiet))


@pytest.mark.slow
def test_a_long_run_is_costed_from_its_first_steps():
    backend = AerSimulator(target=Target.from_configuration(["u", "cx", "reset"], 4))
    resources = collisions(1e-2, 10**9).resources(backend=backend)
    assert resources.device.is_extrapolated
    assert resources.device.duration is None
    assert 0.7 < resources.device.two_qubit_gates / resources.cx < 1.1


def test_a_device_without_resets_is_refused():
    backend = AerSimulator(target=Target.from_configuration(["u", "cx", "measure"], 5))
    with pytest.raises(ValueError, match="must be able to reset"):
        simulate(PROGRAM, observables=OBSERVABLES, shots=10, backend=backend)


@pytest.mark.slow
def test_an_ibm_backend_runs_through_its_service():
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService

    fake = FakeManilaV2()
    local = QiskitRuntimeLocalService()
    jobs = []

    def run(backend, options, program, **rest):
        jobs.append((len(program.items), program.shots))
        return local._run_executor(fake, options, program, **rest)

    configuration = fake.configuration()
    configuration.max_shots = 1500
    calibration = json.loads(Path(fake.dirname, fake.props_filename).read_text())
    client = Mock(backend_properties=lambda *args, **options: calibration)
    backend = runtime.IBMBackend(configuration, Mock(_run_executor=run), client)
    result = simulate(PROGRAM, observables=OBSERVABLES, shots=2000, backend=backend, seed=3)
    assert jobs == [(2, 2000)]  # `max_shots` is not enforced
    split = [(len(batch), shots) for batch, shots in devices.batches(3, 14 * 10**6, None, backend)]
    assert split == [(1, 10**7)] * 3 + [(2, 4 * 10**6), (1, 4 * 10**6)]
    assert_near_exact(result, slack=0.2)
    assert np.all(result.shots == 4000)
    assert PROGRAM.resources(backend=backend).device.t1 > 1e-5

    # A remote service gets the jobs encoded, and all of them before the first is awaited.
    service = Mock(spec=runtime.QiskitRuntimeService, is_local=False)
    service._run.return_value.result.side_effect = TimeoutError
    remote = runtime.IBMBackend(configuration, service, client)
    with pytest.raises(TimeoutError):
        simulate(PROGRAM, observables=OBSERVABLES, shots=2000, backend=remote)
    sent = [call.kwargs["inputs"]["quantum_program"] for call in service._run.call_args_list]
    assert [(len(job["items"]), job["shots"]) for job in sent] == jobs
