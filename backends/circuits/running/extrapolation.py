"""Richardson's extrapolation to zero in the step δt, the LCU angle ε, or the noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme._support.checks import warn, whole_number
from dqme.algebra import Observables
from dqme.backends.circuits.program import Program, require_program
from dqme.backends.circuits.running.sampling import next_seed, random_generator
from dqme.backends.circuits.running.simulation import simulate, simulate_with_more_noise
from dqme.backends.common.result import Result

_MOST_RUNS = 10  # the last has 512 times the steps, and round-off outweighs what more would gain
_SIGNIFICANT = 2  # standard errors
# With more faults in a shot, the runs with tripled noise keep under 0.25% of a signal that every
# fault destroys. They then say nothing of it.
_MOST_FAULTS = 2
_FEWEST_FAULTS = 0.1  # below that, each order of the polynomial is far smaller than the last

_Reals = NDArray[np.float64]


def extrapolate(
    program: Program,
    *,
    observables: Observables | None = None,
    over: str = "both",
    runs: int | None = None,
    times: ArrayLike | None = None,
    seed: int | None = None,
    **options: Any,
) -> Result:
    """Run `program` at several settings, and extrapolate to δt = 0 and ε = 0, or to no noise.

    The error of a step of order p is a·δt^p + b·ε² + …. Each run halves δt and divides ε² by 2^p,
    so two runs cancel both terms: f = (2^p·f₂ − f₁)/(2^p − 1). A further run gains p orders.

    Over the noise, the runs have 1, 3, 5, … times as much of it, and a polynomial through them is
    read at 0 (Temme, Bravyi and Gambetta, arXiv:1612.02058): f = (15·f₁ − 10·f₃ + 3·f₅)/8. Each
    error of a `noise_model` is repeated. On a `backend` or `sampler` each gate G becomes G·G†·G and
    so on, and misreadings are measured by two more circuits. The error of a reset itself, and one
    that G† undoes, such as an angle that is too large, then stay in the result.

    Args:
        program: The coarsest run.
        observables: Operators by name.
        over: "both", "dt" or "epsilon" to halve that one alone, or "noise".
        runs: The number of runs, from 2 to 10. By default 2, and 3 over the noise.
        times: As for `simulate`.
        seed: As for `simulate`.
        options: Passed to `simulate`, such as `shots`, `noise_model` or `backend`.

    Returns:
        The extrapolated result. Its `errors` are the change that the least accurate run made,
        joined in quadrature with the standard errors of sampled runs. Over the noise that change
        is scaled up with the faults in a shot, and more than two of those draw a warning.
        `log10_success` is that of the least likely run.

    Raises:
        ValueError: If the program has no such setting, or there is no source of noise.

    Examples:
        >>> import dqme
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> s = dqme.Spin("s")
        >>> equation = dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus)
        >>> options = {"observables": {"z": s.z}, "times": [2]}
        >>> program = dqme.dilated_trotter(dqme.encode(equation), [1, 0], dt=0.25, steps=8)
        >>> dqme.extrapolate(program, **options).expect["z"].round(4)
        array([-0.2421])
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cx")
        >>> program = dqme.reset_trotter(equation, [1, 0], dt=0.25, steps=8)
        >>> limit = dqme.extrapolate(program, over="noise", noise_model=noise, **options)
        >>> ideal = dqme.simulate(program, **options)
        >>> bool(abs(limit.expect["z"] - ideal.expect["z"]) < limit.errors["z"] < 0.01)
        True
    """
    require_program(program)
    allowed = ["both", "dt", "noise"] + ([] if program.epsilon is None else ["epsilon"])
    if over not in allowed:
        raise ValueError(f"`over` must be one of {allowed} for {program.method}, but is {over!r}")
    if runs is None:
        runs = 3 if over == "noise" else 2
    if whole_number(runs, "runs", 2) > _MOST_RUNS:
        raise ValueError(f"`runs` must be at most {_MOST_RUNS}, but is {runs}")
    if over == "noise":
        return _over_noise(
            program, runs, observables=observables, times=times, seed=seed, **options
        )
    require_unamplified(program)
    order = program.time_step.order
    shrink = {"both": 2 ** (order / 2), "dt": 1, "epsilon": 2}[over]
    programs = [program]
    for level in range(1, runs):
        steps = program.steps * (1 if over == "epsilon" else 2**level)
        programs.append(program.rebuilt(steps, program.epsilon and program.epsilon / shrink**level))
    rng = random_generator(seed)
    results: list[Result] = []
    for finer in programs:
        grid = results[0].times if results else times
        results.append(
            simulate(finer, observables=observables, times=grid, seed=next_seed(rng), **options)
        )
    # A second-order step is symmetric in time, so that its error has even powers only.
    sizes = 0.5 ** ((2 if over == "epsilon" else order) * np.arange(runs))
    weights = _weights(sizes)
    change = weights - np.append(0, _weights(sizes[1:]))
    biases = {name: change @ _values(results, name) for name in results[0].expect}
    return _combined(results, weights, biases, f"{program.method}, extrapolated")


def require_unamplified(program: Program) -> None:
    """Refuse a program whose steps can no longer be changed."""
    if program.rounds is not None:
        raise ValueError("`program` must not be amplified yet, as its steps are to change")


def _over_noise(program: Program, runs: int, **options: Any) -> Result:
    if all(options.get(source) is None for source in ("noise_model", "backend", "sampler")):
        raise ValueError('`over="noise"` needs a `noise_model`, a `backend` or a `sampler`')
    scales = range(1, 2 * runs, 2)
    results, faults = simulate_with_more_noise(program, scales, **options)
    if faults > _MOST_FAULTS:
        warn(
            f"a shot has about {faults:.2g} faults. Whatever signal they have erased, no "
            "extrapolation finds it, so `errors` may be too small unless the observables depend on "
            "few of the gates: use fewer or longer steps, or a better device"
        )
    times = results[0].times
    faults_by_time = faults * times / (times[-1] or 1)
    biases = {}
    for name in results[0].expect:
        values = _values(results, name)
        errors = _standard_errors(results, name)
        biases[name] = _noise_bias(values.real, errors.real, faults_by_time)
        if np.iscomplexobj(values):
            biases[name] = biases[name] + 1j * _noise_bias(values.imag, errors.imag, faults_by_time)
    weights = _weights(np.array(scales, dtype=float))
    return _combined(results, weights, biases, f"{program.method}, extrapolated to zero noise")


def _noise_bias(values: _Reals, errors: _Reals, faults: _Reals) -> _Reals:
    """Return how far the polynomial through `values` at the scales λ = 1, 3, … may be off at 0.

    The change that the noisiest run makes to it is the usual estimate. But that run has lost nearly
    all of a signal e^(−λF), which each of the F `faults` in a shot destroys. So the change is taken
    to come from such a signal, and is multiplied by the ratio of bias to change for that.

    Args:
        values: The values by scale and time.
        errors: Their standard errors.
        faults: The mean number of faults up to each time.
    """
    scales = np.arange(1.0, 2 * len(values), 2)
    weights = _weights(scales)
    differences = weights - np.append(_weights(scales[:-1]), 0)
    change = abs(differences @ values)
    scatter = np.linalg.norm(differences[:, None] * errors, axis=0)
    significant = np.sqrt(np.maximum(change**2 - (_SIGNIFICANT * scatter) ** 2, 0))
    signal = np.exp(-np.outer(scales, faults.clip(_FEWEST_FAULTS, _MOST_FAULTS)))
    ratio = abs(1 - weights @ signal) / abs(differences @ signal)
    # The change passes through 0 at some times, where the bias need not.
    return np.asarray(np.maximum(change, np.maximum.accumulate(significant * ratio)))


def _combined(
    results: Sequence[Result], weights: _Reals, biases: dict[str, NDArray[Any]], method: str
) -> Result:
    """Return the weighted sum of `results`, with the `biases` among its errors."""
    expect = {}
    errors = {}
    for name, bias in biases.items():
        expect[name] = weights @ _values(results, name)
        scatter = weights[:, None] * _standard_errors(results, name)
        errors[name] = _in_quadrature(np.vstack([bias, scatter]))
    fields: dict[str, Any] = {"log10_success": min(r.log10_success or 0.0 for r in results)}
    if results[0].states is not None:
        fields["states"] = np.tensordot(weights, [result.states for result in results], 1)
    if results[0].shots is not None:
        for key in ("shots", "accepted_shots"):
            fields[key] = sum(getattr(result, key) for result in results)
    return replace(results[0], expect=expect, errors=errors, method=method, **fields)


def _values(results: Sequence[Result], name: str) -> NDArray[Any]:
    return np.array([result.expect[name] for result in results])


def _standard_errors(results: Sequence[Result], name: str) -> NDArray[Any]:
    return np.array([result.errors.get(name, 0 * result.expect[name]) for result in results])


def _weights(points: NDArray[Any]) -> _Reals:
    """Return the weights that give the value at 0 of the polynomial through `points` (Lagrange)."""
    others = [np.delete(points, place) for place in range(len(points))]
    return np.array([np.prod(x / (x - point)) for point, x in zip(points, others, strict=True)])


def _in_quadrature(rows: NDArray[Any]) -> NDArray[Any]:
    real = np.linalg.norm(rows.real, axis=0)
    imaginary = np.linalg.norm(rows.imag, axis=0)
    return np.asarray(real + 1j * imaginary if np.iscomplexobj(rows) else real)
