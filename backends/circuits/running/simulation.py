"""Running a program: exactly, or by sampling."""

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from dqme._support.checks import whole_number
from dqme._support.memory import TooLargeError
from dqme.algebra import Observables
from dqme.backends.circuits.program import Program, require_program
from dqme.backends.circuits.readout import CURE, Readout
from dqme.backends.circuits.running.devices import Device
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.running.sampling import random_generator, sample_locally
from dqme.backends.common.leaks import warn_if_cut_off
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.result import Result, power_of_ten

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

_MOST_SHOTS = 10**9
_MOST_STEPS = 10**8


def simulate(
    program: Program,
    *,
    observables: Observables | None = None,
    shots: int | None = None,
    times: ArrayLike | None = None,
    seed: int | None = None,
    method: str | None = None,
    noise_model: "NoiseModel | None" = None,
    sampler: BaseSamplerV2 | None = None,
    backend: BackendV2 | None = None,
) -> Result:
    """Run the gates of `program`, and return the values ⟨O⟩ = tr(Oρ) of its successful shots.

    Without `shots` the state is read directly, with every post-selected ancilla projected on 0.
    With `shots`, the circuits of `program.readout` are measured, and only their bits are used.

    Args:
        program: The program, with no free symbols.
        observables: Operators by name.
        shots: The shots for each readout circuit.
        times: Increasing multiples of the program's `dt`. By default t = 0 and the end of every
            step; but only the last time for a sampled or an amplified run, where each time is an
            experiment of its own.
        seed: Makes a sampled run repeatable. A `sampler` takes its own seed.
        method: "statevector", "matrix_product_state", "density_matrix", or "unitary" to multiply a
            post-selected step's gates only once, or "blocks" for a `qsvt` program without
            `shots`. By default the fastest that holds the whole state.
        noise_model: An Aer `NoiseModel`. The circuits are translated to the gates that it has
            errors for. A post-selected program needs `shots` with it.
        sampler: A Qiskit `BaseSamplerV2` to run on, in place of Aer.
        backend: A Qiskit backend whose gate set and connectivity the circuits are fitted to, by
            default the sampler's. Without a sampler the circuits run on it directly. Jobs are
            split at its limits. The noise model of an `AerSimulator` acts as `noise_model` does.

    Returns:
        The values and `log10_success`; the reduced states of an exact run; the standard errors
        and accepted shots of a sampled one. Its `note` names the backend or the noisy gates.

    Raises:
        ValueError: If the options do not go together, the state does not fit in memory, errors
            of `noise_model` would not fire, or the program succeeds too rarely to measure anything.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.dilated_trotter(encoded, (1 + s.z) / 2, dt=0.25, steps=8)
        >>> dqme.simulate(program, observables={"z": s.z}, times=[0, 2]).expect["z"].round(2)
        array([ 1.  , -0.24])
        >>> sampled = dqme.simulate(program, observables={"z": s.z}, shots=1000, seed=1)
        >>> bool(abs(sampled.expect["z"][0] + 0.24) < 4 * sampled.errors["z"][0])
        True
    """
    runs = simulate_with_more_noise(
        program,
        [1],
        observables=observables,
        shots=shots,
        times=times,
        seed=seed,
        method=method,
        noise_model=noise_model,
        sampler=sampler,
        backend=backend,
    )
    return runs.results[0]


class NoisyRuns(NamedTuple):
    """The `results` at several scales of the noise, and the mean `faults` in a shot at scale 1."""

    results: list[Result]
    faults: float = 0.0


def simulate_with_more_noise(
    program: Program,
    scales: Sequence[int],
    *,
    observables: Observables | None = None,
    shots: int | None = None,
    times: ArrayLike | None = None,
    seed: int | None = None,
    method: str | None = None,
    noise_model: "NoiseModel | None" = None,
    sampler: BaseSamplerV2 | None = None,
    backend: BackendV2 | None = None,
) -> NoisyRuns:
    """Return what `simulate` gives with the noise times each of the odd `scales`.

    The faults are counted only where there are several scales.
    """
    require_program(program)
    program.warn_if_unreliable(method)
    if sampler is not None or backend is not None:
        if shots is None:
            raise ValueError("`shots` must be given with a `sampler` or `backend`")
        if method is not None or noise_model is not None:
            raise ValueError("`method` and `noise_model` must be set on the `sampler` or `backend`")
        readout = _checked_readout(program, observables, times, shots)
        return _on_device(Device(sampler, backend), readout, scales, int(shots), seed)

    noise = None if noise_model is None else Noise(noise_model)
    scaled = [noise.scaled(scale) if noise else None for scale in scales]
    if shots is None:
        results = [exact_run(program, observables, times, method, own) for own in scaled]
        warn_if_unphysical(results[0], cure=CURE)
        warn_if_cut_off(program.equation, np.asarray(results[0].states))
    else:
        rng = random_generator(seed)
        readout = _checked_readout(program, observables, times, shots)
        counts = (sample_locally(readout, int(shots), rng, method, own) for own in scaled)
        results = list(map(readout.result, counts))
    if not noise:
        return NoisyRuns(results)
    faults = 0.0
    if len(scales) > 1:
        for block, count in program.schedule(program.stops(times)[-1]).census().items():
            faults += count * noise.faults(noise.translated(block.circuit))
    return NoisyRuns([_with_note(result, noise.note) for result in results], faults)


def _on_device(
    device: Device, readout: Readout, scales: Sequence[int], shots: int, seed: int | None
) -> NoisyRuns:
    rng = random_generator(seed)
    circuits = device.fitted(readout.circuits, rng)
    counts = device.counts_with_more_noise(circuits, scales, shots, rng)
    results = [_with_note(readout.result(tables), device.note) for tables in counts]
    return NoisyRuns(results, device.faults(circuits[-1]) if len(scales) > 1 else 0.0)


def _checked_readout(
    program: Program, observables: Observables | None, times: ArrayLike | None, shots: int
) -> Readout:
    """Return the readout, unless so many `shots` are too many, or too few to measure anything."""
    if (shots := whole_number(shots, "shots", 1)) > _MOST_SHOTS:
        raise ValueError(
            f"`shots` must be at most {_MOST_SHOTS:.0e}, which take hours on a simulator and days "
            f"on a device, but is {Decimal(shots):.3g}; without `shots` the result is exact"
        )
    readout = program.readout({} if observables is None else observables, times=times)
    _require_finite_run(program, readout.runs.stops[-1])
    success = program.odds(readout.runs.stops[-1])
    if success.log10_signal + math.log10(shots) < 0:
        raise ValueError(
            f"`shots` must be well above {power_of_ten(-success.log10_signal)} to measure "
            f"anything, but is {shots}: {success}; {program.note or '`amplify` raises it'}"
        )
    return readout


def _with_note(result: Result, source: str) -> Result:
    """Say where the noise in a result comes from, since its error bars do not cover that."""
    return replace(result, note="; ".join(filter(None, [source, result.note])))


def exact_run(
    program: Program,
    observables: Observables | None,
    times: ArrayLike | None,
    method: str | None,
    noise: Noise | None = None,
) -> Result:
    """Return the result without shots, with no warning if it is unphysical."""
    stops: Sequence[int] = program.stops(times)
    _require_finite_run(program, stops[-1])
    if times is None and program.rounds is None:
        stops = range(program.steps + 1)
    return program.exact({} if observables is None else observables, stops, method, noise)


def _require_finite_run(program: Program, steps: int) -> None:
    if (total := steps * (2 * (program.rounds or 0) + 1)) > _MOST_STEPS:
        raise TooLargeError(
            f"a run must have at most {_MOST_STEPS:.0e} steps, which already take hours, but has "
            f"{Decimal(total):.3g}; use a longer `dt`, or only count the cost with `resources()`"
        )
