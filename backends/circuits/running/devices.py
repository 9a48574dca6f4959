"""Running readout circuits on a Qiskit sampler or backend, in jobs that its provider accepts."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from dqme._support.progress import progress
from dqme.backends.circuits.readout import Counts
from dqme.backends.circuits.running.layout import fit_to_device
from dqme.backends.circuits.running.sampling import next_seed

_IBM_EXECUTIONS = 10_000_000  # circuits times shots, in one job


def backend_of(sampler: BaseSamplerV2 | None, backend: BackendV2 | None) -> BackendV2 | None:
    """Return the `backend` if one is given, and else that of the `sampler`, if it has one."""
    if not isinstance(sampler, BaseSamplerV2 | None):
        raise TypeError(f"`sampler` must be a Qiskit `BaseSamplerV2`, but is {sampler!r}")
    if backend is not None:
        return backend
    # A method in IBM's runtime, and a private attribute in Aer.
    own = getattr(sampler, "backend", getattr(sampler, "_backend", None))
    return own() if callable(own) else own


def sample_on_device(
    circuits: Sequence[QuantumCircuit],
    shots: int,
    rng: np.random.Generator,
    sampler: BaseSamplerV2 | None,
    backend: BackendV2 | None,
) -> list[Counts]:
    """Return the counts of each circuit, fitted to the backend's gates and connectivity."""
    if backend is not None:
        circuits = fit_to_device(circuits, backend, next_seed(rng))
    if sampler is None and _is_ibm(backend):  # it has no `run` of its own
        from qiskit_ibm_runtime import SamplerV2

        sampler = SamplerV2(mode=backend)
    # All jobs are sent before any is awaited, so that they wait in the queue together.
    jobs = [
        (batch, _submit([circuits[i] for i in batch], count, rng, sampler, backend))
        for batch, count in _batches(len(circuits), shots, sampler, backend)
    ]
    counts: list[Any] = [Counter() for _ in circuits]
    with progress(len(jobs), "waiting for jobs") as advance:
        for batch, job in jobs:
            result = job.result()
            for place, index in enumerate(batch):
                table = (
                    result[place].join_data().get_counts() if sampler else result.get_counts(place)
                )
                counts[index].update(table)
            advance(1)
    return counts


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


def _batches(circuits: int, shots: int, sampler: Any, backend: Any) -> Iterator[tuple[range, int]]:
    """Yield the circuits and the shots of each job, within the limits of the backend."""
    # A sampler with a seed would draw the same shots in every job, and a simulator needs no split.
    if backend is None or (sampler is not None and _is_simulator(backend)):
        yield range(circuits), shots
        return
    executions = _IBM_EXECUTIONS if _is_ibm(backend) else circuits * shots
    allowed = backend.options.validator.get("shots")
    limits = [shots, executions, allowed[1] if isinstance(allowed, tuple) else None]
    if hasattr(backend, "configuration"):
        limits.append(getattr(backend.configuration(), "max_shots", None))
    most_shots = min(filter(None, limits))
    for done in range(0, shots, most_shots):
        count = min(most_shots, shots - done)
        size = min(backend.max_circuits or circuits, executions // count)
        for start in range(0, circuits, size):
            yield range(start, min(start + size, circuits)), count
