"""Running readout circuits with real measurements, on a simulator."""

import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dqme._support.checks import whole_number
from dqme._support.progress import progress
from dqme.backends.circuits.readout import Counts, Readout
from dqme.backends.circuits.running.aer import require_fit, run_on_aer
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.schedule import Schedule

_METHODS = ("statevector", "density_matrix", "matrix_product_state")
_LARGEST_DENSITY_MATRIX = 10  # qubits
_SEEDS = 2**31  # simulators take a signed 32-bit integer
_SHOTS_PER_JOB = 50_000  # Aer keeps a random generator of 2.5 kB for each


def sample_locally(
    readout: Readout, shots: int, rng: np.random.Generator, method: str | None, noise: Noise | None
) -> list[Counts]:
    """Return the counts of each circuit on a simulator, with the errors of `noise`."""
    if noise:
        noise.require_effect([*readout.runs.schedules[-1].census(), *readout.endings])
    if (distributions := readout.distributions(noise, method)) is None:
        return _sample_on_aer(readout.schedules, shots, rng, method, noise)
    draws = (rng.multinomial(shots, probabilities) for probabilities in distributions)
    return [
        {f"{i:0{len(draw).bit_length() - 1}b}": int(draw[i]) for i in np.flatnonzero(draw)}
        for draw in draws
    ]


def _sample_on_aer(
    schedules: Sequence[Schedule],
    shots: int,
    rng: np.random.Generator,
    method: str | None,
    noise: Noise | None,
) -> list[Counts]:
    noise_model = noise.model if noise else None
    qubits = schedules[-1].num_qubits
    # With branching, shots share one state until a measurement tells them apart. That pays where
    # nearly all read 0, as checks do, and costs where resets or errors tell every shot apart. Aer
    # also draws a single readout error for all shots of a branch, and calls it unstable on macOS.
    is_checked = any(block.checked for block in schedules[-1].census())
    is_misread = noise_model is not None and "measure" in noise_model.noise_instructions
    branching = is_checked and not is_misread and sys.platform != "darwin"
    if method is None:
        # Under noise every shot is a state vector of its own, but all share one density matrix.
        shared = noise and branching and qubits <= _LARGEST_DENSITY_MATRIX
        method = "density_matrix" if shared and shots > 2**qubits else "statevector"
    branching &= not noise or method == "density_matrix"
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {_METHODS} with `shots`, but is {method!r}")
    require_fit(qubits, method)
    counts: list[Any] = []
    with progress(len(schedules) * shots, "sampling") as advance:
        for schedule in schedules:
            circuit = schedule.to_circuit(skip_failed=True)
            circuit = noise.translated(circuit) if noise else circuit
            counts.append(Counter())
            for start in range(0, shots, _SHOTS_PER_JOB):
                batch = min(_SHOTS_PER_JOB, shots - start)
                options = {"shot_branching_enable": branching, "seed_simulator": next_seed(rng)}
                result = run_on_aer(circuit, method, batch, noise_model=noise_model, **options)
                counts[-1].update(result.get_counts())
                advance(batch)
    return counts


def random_generator(seed: int | None) -> np.random.Generator:
    """Return the source of all the seeds of a run."""
    return np.random.default_rng(seed if seed is None else whole_number(seed, "seed", 0))


def next_seed(rng: np.random.Generator) -> int:
    """Return a seed for one job."""
    return int(rng.integers(_SEEDS))
