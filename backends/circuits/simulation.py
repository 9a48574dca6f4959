"""Running a program: exactly, or by sampling."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import warn, whole_number
from dqme._support.memory import require_memory
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.postselection import amplitudes, post_select
from dqme.backends.circuits.program import Program, require_program
from dqme.backends.circuits.readout import CURE
from dqme.backends.circuits.sampling import random_generator, sample_on_aer, sample_on_device
from dqme.backends.common.observables import resolve_observables
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.result import Result, power_of_ten


def simulate(
    program: Program,
    *,
    observables: Mapping[str, Any] | None = None,
    shots: int | None = None,
    times: ArrayLike | None = None,
    seed: int | None = None,
    method: str | None = None,
    noise_model: Any = None,
    sampler: Any = None,
    backend: Any = None,
) -> Result:
    """Run the gates of `program`, and return ⟨O⟩ = tr_S ⟨0|Oρ̃|0⟩ / tr_S ⟨0|ρ̃|0⟩ on success.

    Without `shots`, Aer projects every ancilla on 0 and the state is read directly. With `shots`,
    the circuits of `program.readout` are run with real measurements, and only their bits are used.

    Args:
        program: The program, with no free symbols.
        observables: Operators by name.
        shots: The shots for each readout circuit.
        times: Increasing multiples of the program's `dt`. By default t = 0 and the end of every
            step; but only the last time for a sampled or an amplified run, where each time is an
            experiment of its own.
        seed: Makes a sampled run repeatable. A `sampler` takes its own seed.
        method: Aer's method: "statevector" or "matrix_product_state"; "unitary" without shots, to
            multiply a step's gates only once; "density_matrix" with shots. By default the faster
            of those that hold the whole state.
        noise_model: An Aer `NoiseModel`. The circuits are translated to its basis gates.
        sampler: A Qiskit `BaseSamplerV2` to run on, in place of Aer.
        backend: A Qiskit backend whose gate set and connectivity the circuits are fitted to, by
            default the sampler's. Without a sampler the circuits run on it directly.

    Returns:
        The values and `log10_success`; the reduced states of an exact run; the standard errors
        and accepted shots of a sampled one.

    Raises:
        ValueError: If the options do not go together, the state does not fit in memory, or the
            program succeeds too rarely for `shots` to measure anything.
    """
    require_program(program)
    _warn_if_unreliable(program, method)
    on_device = sampler is not None or backend is not None
    if shots is None:
        if on_device or noise_model is not None:
            raise ValueError("`shots` must be given with a `noise_model`, `sampler` or `backend`")
        result = exact_run(program, observables, times, method)
        warn_if_unphysical(result, cure=CURE)
        return result
    shots = whole_number(shots, "shots", 1)
    if on_device and (method is not None or noise_model is not None):
        raise ValueError("`method` and `noise_model` must be set on the `sampler` or `backend`")
    rng = random_generator(seed)
    readout = program.readout({} if observables is None else observables, times=times)
    _require_signal(program, readout._stops[-1], shots)
    if on_device:
        counts = sample_on_device(readout.circuits, shots, rng, sampler, backend)
    else:
        qubits = program.encoded.num_qubits
        counts = sample_on_aer(readout._schedules, qubits, shots, rng, method, noise_model)
    return readout.result(counts)


def _warn_if_unreliable(program: Program, method: str | None) -> None:
    # Aer drops singular values below 1e-8 whatever its options, and an LCU step keeps only ε.
    drift = 1e-10 * program.steps / (program.epsilon or 1)
    if method == "matrix_product_state" and drift > 1e-4:
        warn(
            f"a matrix product state may be off by {drift:.0e} over this run: "
            "use fewer steps, a larger `epsilon`, or `dilated_trotter`",
        )
    if program.epsilon is not None:
        # A string cP spreads D by 2c. The norm of D would also count states that are never reached.
        terms = program.encoded.generator.terms.items()
        rate = 2 * max((abs(to_plain(c).imag) for p, c in terms if p and is_number(c)), default=0)
        if program.dt * rate > 0.5:
            warn(
                f"the LCU step takes 1 + dt·D for exp(dt·D), which fails at dt = {program.dt:g} "
                f"with a rate of {rate:.3g}: use a `dt` well below {0.5 / rate:.2g}, "
                "or `dilated_trotter`"
            )


def _require_signal(program: Program, steps: int, shots: int) -> None:
    if (log10_signal := program._log10_signal(steps)) + np.log10(float(shots)) < 0:
        raise ValueError(
            f"`shots` must be well above {power_of_ten(-log10_signal)} to measure anything, but is "
            f"{shots}: {program._success_text(steps)}; "
            + (program._advice or "`amplify` raises it")
        )


def exact_run(
    program: Program, observables: Mapping[str, Any] | None, times: ArrayLike | None, method: Any
) -> Result:
    """Return the result of exact post-selection, with no warning if it is unphysical."""
    encoded, size = program.encoded, program.encoded.space.dimension
    resolved = resolve_observables(encoded.equation, observables)
    if times is not None:
        stops: Any = program._steps_at(times)
    else:
        stops = range(program.steps + 1) if program.rounds is None else [program.steps]
    require_memory(
        (32 * len(stops) + 200) * size**2,
        f"{len(stops):,} reduced states of dimension {size}",
        "ask for fewer `times`, or use a smaller system",
    )
    runs = post_select(program, stops, method)
    readouts = {name: encoded.readout((observables or {})[name]) for name in resolved}
    vacuum = encoded.layout.index({}, {})
    left, right = encoded.layout.flipped_bits(encoded.space.modes)
    entries = [vacuum ^ i ^ j for i in left for j in right]
    position = {
        index: i for i, index in enumerate(dict.fromkeys(chain(entries, *readouts.values())))
    }
    indices, rows = list(position), []
    for state, log10_success in runs:  # noqa: B007 (the last one is the whole run's)
        rows.append(amplitudes(state, indices))
    table = np.array(rows)
    table /= table[:, : size**2 : size + 1].sum(axis=1, keepdims=True)
    expect = {
        name: resolved[name].cast(table[:, [position[i] for i in w]] @ np.array([*w.values()]))
        for name, w in readouts.items()
    }
    states = table[:, : size**2].reshape(-1, size, size)
    return program._result(list(stops), expect=expect, states=states, log10_success=log10_success)
