"""The warning for results that have left the physical range."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqme._support.checks import warn
from dqme.backends.common.result import Result

# A usable truncation or product formula leaves probabilities negative by about 1e-2 at worst.
_SLACK = 0.05
_STANDARD_ERRORS = 5
_EIGENVALUE_BUDGET = 10**8  # operations, so that the check never rivals the run


class UnphysicalWarning(UserWarning):
    """A result is not that of any density matrix, as happens when the truncation is too low.

    Examples:
        >>> import warnings
        >>> import dqme
        >>> negative_rate = dqme.Equation(-dqme.dissipator(dqme.Spin("s").minus))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = dqme.solve(negative_rate, [1, 0], [1])
        >>> caught[0].category is dqme.UnphysicalWarning
        True
    """


def warn_if_unphysical(
    result: Result,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    cure: str = "raise `n_max` or `depth` until the result settles",
) -> None:
    """Warn if a reduced state has an eigenvalue, or an observable a value, out of its range.

    Args:
        result: The result to check. Its error bars count in its favour.
        ranges: The least and greatest possible value of some of its observables, for results
            that hold no states.
        cure: What the user should change.
    """
    faults = [] if result.states is None else _state_faults(result.states)
    for name, (low, high) in (ranges or {}).items():
        values = result.expect[name].real
        slack = _SLACK * max(high - low, abs(low), abs(high))
        slack += _STANDARD_ERRORS * np.real(result.errors.get(name, 0.0))
        for i in np.flatnonzero((values < low - slack) | (values > high + slack))[:1]:
            faults.append((int(i), f"{name!r} is {values[i]:.3g}, outside [{low:.3g}, {high:.3g}]"))
    if faults:
        index, fault = min(faults)
        warn(
            f"the result leaves the physical range at t = {result.times[index]:.6g}, where "
            f"{fault}: {cure}. If that does not help, the bath's exponentials or the equation "
            "itself are unphysical",
            UnphysicalWarning,
        )


def _state_faults(states: NDArray[Any]) -> list[tuple[int, str]]:
    """Return the first time index of each kind of fault, with its description."""
    rows = states.reshape(len(states), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        is_bounded = np.vecdot(rows, rows).real <= (1 + _SLACK) ** 2  # and so is each eigenvalue
    finite = is_bounded if is_bounded.all() else np.isfinite(rows).all(axis=1)
    faults = [(int(i), "the state is not finite") for i in np.flatnonzero(~finite)[:1]]
    stride = 1 + len(states) * states.shape[1] ** 3 // _EIGENVALUE_BUDGET
    checked = np.flatnonzero(finite)[::-stride][::-1]
    halves = states[checked] / 2
    hermitian = halves + halves.conj().swapaxes(1, 2)
    if is_bounded.all():
        with suppress(np.linalg.LinAlgError):  # Cholesky's test is far cheaper than eigenvalues
            np.linalg.cholesky(hermitian + _SLACK * np.eye(states.shape[1]))
            return []
    spectra = np.linalg.eigvalsh(hermitian)
    distances = np.abs(spectra - 0.5)
    for i in np.flatnonzero((distances > 0.5 + _SLACK).any(axis=1))[:1]:
        worst = spectra[i, distances[i].argmax()]
        faults.append((int(checked[i]), f"the reduced state has the eigenvalue {worst:.3g}"))
    return faults
