"""Running readout circuits on a Qiskit sampler or backend, in jobs that its provider accepts."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from dqme._support.progress import progress
from dqme.backends.circuits.running import folding
from dqme.backends.circuits.running.layout import expected_faults, fit_to_device
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.running.sampling import next_seed

_IBM_EXECUTIONS = 10_000_000  # circuits times shots, in one job

_Counts = dict[str, int]


class Device:
    """A `sampler`, a `backend`, or a sampler with the backend that circuits are fitted to.

    Attributes:
        backend: The one that was given, or else the sampler's own, if it has one.
        noise: The noise model that a simulator was given, if any.
    """

    def __init__(self, sampler: BaseSamplerV2 | None, backend: BackendV2 | None) -> None:
        if not isinstance(sampler, BaseSamplerV2 | None):
            raise TypeError(f"`sampler` must be a Qiskit `BaseSamplerV2`, but is {sampler!r}")
        if not isinstance(backend, BackendV2 | None):
            raise TypeError(f"`backend` must be a Qiskit `BackendV2`, but is {backend!r}")
        self._sampler = sampler
        self.backend = _backend_of(sampler) if backend is None else backend
        runner = backend if sampler is None else _backend_of(sampler)
        model = _noise_model_of(sampler) or _noise_model_of(runner)
        self.noise = None if model is None or model.is_ideal() else Noise(model)

    @property
    def note(self) -> str:
        """What a result says of where it was run."""
        name = type(self._sampler).__name__ if self.backend is None else self.backend.name
        return f"run on {name}" + (f", {self.noise.note}" if self.noise else "")

    def fitted(
        self, circuits: Sequence[QuantumCircuit], rng: np.random.Generator
    ) -> list[QuantumCircuit]:
        """Return `circuits` in the gates and the connectivity of the device.

        Raises:
            ValueError: If the device would not run them as they are meant.
        """
        has_resets = any("reset" in circuit.count_ops() for circuit in circuits)
        if has_resets and isinstance(self._sampler, StatevectorSampler):
            raise ValueError(
                "`sampler` must reset a qubit anew in each shot, but Qiskit's `StatevectorSampler` "
                "draws one outcome for all shots; leave `sampler` out, or use Aer's `SamplerV2`"
            )
        if self.noise and not self._is_routed:
            circuits = [self.noise.translated(circuit) for circuit in circuits]
        elif self.backend is not None:
            circuits = fit_to_device(circuits, self.backend, next_seed(rng))
        if self.noise:
            self.noise.require_effect_on(circuits, is_routed=self._is_routed)
        return list(circuits)

    def faults(self, circuit: QuantumCircuit) -> float:
        """Return the mean number of errors in a shot of a fitted circuit, as far as it is known."""
        if self.noise:
            return self.noise.faults(circuit)
        return 0.0 if self.backend is None else expected_faults(circuit, self.backend.target)

    def counts(
        self, circuits: Sequence[QuantumCircuit], shots: int, rng: np.random.Generator
    ) -> list[_Counts]:
        """Return the counts of fitted circuits."""
        sampler = self._sampler
        if sampler is None and _is_ibm(self.backend):  # it has no `run` of its own
            from qiskit_ibm_runtime import SamplerV2

            sampler = SamplerV2(mode=self.backend)
        # All jobs are sent before any is awaited, so that they wait in the queue together.
        jobs = [
            (batch, _submit([circuits[i] for i in batch], count, rng, sampler, self.backend))
            for batch, count in batches(len(circuits), shots, sampler, self.backend)
        ]
        counts = [Counter[str]() for _ in circuits]
        with progress(len(jobs), "waiting for jobs") as advance:
            for batch, job in jobs:
                result = job.result()
                for place, index in enumerate(batch):
                    if sampler is None:
                        counts[index].update(result.get_counts(place))
                    else:
                        counts[index].update(result[place].join_data().get_counts())
                advance(1)
        return list(counts)

    def counts_with_more_noise(
        self,
        circuits: Sequence[QuantumCircuit],
        scales: Sequence[int],
        shots: int,
        rng: np.random.Generator,
    ) -> list[list[_Counts]]:
        """Return the counts of fitted circuits with the noise times each of the odd `scales`."""
        if list(scales) == [1]:
            return [self.counts(circuits, shots, rng)]
        # A device does a turn about z in software, and only a noise model can give it an error.
        exact = {"rz"} - (self.noise.gates if self.noise else set())
        native = self._native_gates
        measured = [folding.measured_qubits(circuit) for circuit in circuits]
        qubits = sorted({qubit for own in measured for qubit in own})
        checks = folding.calibration_circuits(qubits, max(c.num_qubits for c in circuits))
        job = [folding.in_native_gates(circuit, native) for circuit in checks]
        job += [folding.folded(c, scale, native, exact) for scale in scales for c in circuits]

        tables = iter(self.counts(job, shots, rng))
        misreadings = folding.calibrated(qubits, [next(tables) for _ in checks])
        counts = []
        for scale in scales:
            further = {q: np.linalg.matrix_power(misreadings[q], scale - 1) for q in qubits}
            counts.append(
                [folding.misread(next(tables), [further[q] for q in own], rng) for own in measured]
            )
        return counts

    @cached_property
    def _is_routed(self) -> bool:
        return self.backend is not None and self.backend.target.build_coupling_map() is not None

    @property
    def _native_gates(self) -> set[str]:
        if self.noise and not self._is_routed:
            return self.noise.basis
        standard = set(get_standard_gate_name_mapping())
        return standard if self.backend is None else standard & {*self.backend.operation_names}


def _backend_of(sampler: Any) -> Any:
    # A method in IBM's runtime, and a private attribute in Aer.
    own = getattr(sampler, "backend", getattr(sampler, "_backend", None))
    return own() if callable(own) else own


def _noise_model_of(runner: Any) -> Any:
    """Return the noise model in the options of Aer's simulator or sampler, or of IBM's sampler."""
    options = getattr(runner, "options", None)
    candidates = (
        getattr(options, "run_options", None) or {},
        {"noise_model": getattr(getattr(options, "simulator", options), "noise_model", None)},
    )
    models = (candidate.get("noise_model") for candidate in candidates)
    return next((model for model in models if hasattr(model, "is_ideal")), None)


def _submit(
    circuits: list[QuantumCircuit], shots: int, rng: np.random.Generator, sampler: Any, backend: Any
) -> Any:
    if sampler is not None:
        return sampler.run(circuits, shots=shots)
    options = {"seed_simulator": next_seed(rng)} if _is_simulator(backend) else {}
    return backend.run(circuits, shots=shots, **options)


def _is_ibm(backend: Any) -> bool:
    runtime = sys.modules.get("qiskit_ibm_runtime")  # imported by whoever has such a backend
    return runtime is not None and isinstance(backend, runtime.IBMBackend)


def _is_simulator(backend: Any) -> bool:
    return "seed_simulator" in backend.options and not _is_ibm(backend)


def batches(circuits: int, shots: int, sampler: Any, backend: Any) -> Iterator[tuple[range, int]]:
    """Yield the circuits and the shots of each job, within the limits of the backend."""
    # A sampler with a seed would draw the same shots in every job, and a simulator needs no split.
    if backend is None or (sampler is not None and _is_simulator(backend)):
        yield range(circuits), shots
        return
    if _is_ibm(backend):  # it still states a `max_shots`, which its service no longer enforces
        executions = _IBM_EXECUTIONS
        most_shots = min(shots, executions)
    else:
        executions = circuits * shots
        most_shots = min([shots, *_stated_shot_limits(backend)])
    for done in range(0, shots, most_shots):
        count = min(most_shots, shots - done)
        size = min(backend.max_circuits or circuits, executions // count)
        for start in range(0, circuits, size):
            yield range(start, min(start + size, circuits)), count


def _stated_shot_limits(backend: Any) -> Iterator[int]:
    if isinstance(allowed := backend.options.validator.get("shots"), tuple):
        yield allowed[1]
    if hasattr(backend, "configuration") and (
        limit := getattr(backend.configuration(), "max_shots", None)
    ):
        yield limit
