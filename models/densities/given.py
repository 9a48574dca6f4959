"""Correlation functions that the user gives in time, as functions or as a table."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.files import PathLike
from dqme.models.densities.arrays import Complexes, Reals, evaluate
from dqme.models.densities.correlations import Correlation
from dqme.models.densities.piecewise import Piecewise
from dqme.models.tables.columns import Columns, Unit, checked_table, read_correlation

CorrelationLike: TypeAlias = (
    Callable[[Any], Any] | Sequence[Callable[[Any], Any]] | Sequence[ArrayLike] | PathLike
)
"""C, or C⁺ and C⁻: as functions, as arrays that follow their times, or in a file."""


class GivenCorrelation(Correlation):
    """A correlation function from the user: C, or C⁻ and C⁺.

    Args:
        functions: The functions of time.
        knots: For tables, the times at which they are known.
    """

    def __init__(
        self, functions: Sequence[Callable[[Any], Any]], knots: Reals | None = None
    ) -> None:
        self._functions = functions
        self.knots = knots
        self.is_paired = len(functions) == 1
        self.end = np.inf if knots is None else knots[-1]

    @classmethod
    def tabulated(cls, times: Reals, values: Complexes) -> "GivenCorrelation":
        """Interpolate ascending times and their columns by cubic splines."""
        from scipy.interpolate import make_interp_spline

        if times[-1] <= 0 or times[0] > max(1.01 * (times[1] - times[0]), 1e-3 * times[-1]):
            raise ValueError(
                f"a table of C(t) must start at t = 0, but runs from {times[0]:g} to {times[-1]:g}"
            )
        if not values[times >= 0].any():
            raise ValueError("a table of C(t) must not be zero throughout, but is")
        # C(t) may have a kink at 0, across which a spline would ring.
        first = min(np.searchsorted(times, 0, side="right") - (times[0] <= 0), len(times) - 2)
        times = times[first:]
        values = values[first:]
        splines = [make_interp_spline(times, y, k=min(3, len(times) - 1)) for y in values.T]
        return cls(splines, np.maximum(times, 0))

    @cached_property
    def probes(self) -> Reals:  # type: ignore[override]
        """Times that cover C. A function that does not decay has none, and is refused."""
        if self.knots is None:
            return self._scan()
        # Of a huge table the start is checked in full, and the rest in strides.
        return np.union1d(self.knots[:5000], self.knots[:: -(len(self.knots) // 10_000 + 1)])

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The inverse of the time in which C changes by half."""
        values = self(self.probes)
        has_changed = np.abs(values - values[0]).max(axis=1) > 0.5 * np.abs(values).max()
        return float(1 / self.probes[has_changed.argmax() or -1])

    def unchecked(self, times: Reals) -> Complexes:
        """Return the columns at these times, finite or not."""
        values = np.column_stack([evaluate(function, times) for function in self._functions])
        values[:, 1:] = values[:, 1:].conj()
        return values

    def __call__(self, times: Reals) -> Complexes:
        """Return the columns at these times."""
        values = self.unchecked(np.maximum(times, 1e-40))  # a formula may be 0/0 at t = 0
        broken = np.argwhere(~np.isfinite(values))
        if len(broken):
            row, column = broken[0]
            raise ValueError(
                f"`C` must be finite, but C({times[row]:.4g}) is {values[row, column]}"
            )
        return values

    def _scan(self) -> Reals:
        """Find the time at which C first changes, then go on until it has long stayed small."""
        initial = self(np.zeros(1))
        peak = np.abs(initial).max()
        if peak == 0:
            raise ValueError("`C` must not vanish at t = 0, where it is ⟨F²⟩, but does")
        for scale in np.logspace(-39, 40, 80):
            if np.abs(self(np.array([scale])) - initial).max() > 0.05 * peak:
                break
        else:
            raise ValueError("`C` must decay, but is constant")
        if scale < 1e-33:
            raise ValueError(
                "`C` must be finite and not zero at t = 0, but is not: "
                "for a bath whose C(0) diverges, give the spectral density"
            )
        probes = [np.zeros(1), scale * np.logspace(-12, -1, 110, endpoint=False)]
        quiet = 0
        for decade in range(-1, 14):
            times = scale * np.logspace(decade, decade + 1, 400, endpoint=False)
            sizes = np.abs(self.unchecked(times)).max(axis=1)
            finite = np.logical_and.accumulate(np.isfinite(sizes))
            probes.append(times[finite])
            peak = sizes[finite].max(initial=peak)
            quiet = quiet + 1 if sizes[finite].max(initial=0) < 1e-11 * peak else 0
            if quiet == 2 or not finite.all():  # a formula may overflow once it has decayed
                break
        times = np.concatenate(probes)
        late = np.abs(self(times[-20:])).max()
        if late > 0.01 * peak:
            raise ValueError(f"`C` must decay, but |C| is still {late:.3g} at t = {times[-1]:.3g}")
        return times

    def _probes_above(self, floor: float) -> Reals:
        """Return the probes up to where C has fallen to `floor` times its peak for good."""
        sizes = np.abs(self(self.probes)).max(axis=1)
        return self.probes[: np.flatnonzero(sizes > floor * sizes.max())[-1] + 2]

    @cached_property
    def _panels(self) -> Piecewise:
        times = self._probes_above(1e-7)
        return Piecewise(self, np.append(times[: -1 : max(len(times) // 200, 1)], times[-1]), 1e-7)

    def spectrum(self, omega: Reals) -> Reals:
        """Return the noise spectrum of each column."""
        return 2 * self._panels.fourier(-omega).real

    @cached_property
    def _fine_panels(self) -> Piecewise:
        times = self._probes_above(1e-12)
        edges = np.union1d(times[:: max(len(times) // 100, 1)], [0, times[-1]])
        return Piecewise(self, edges, 1e-9)

    def transform(self, z: Complexes) -> Complexes:
        """Return K(z) of each column, from the times at which C is known."""
        return self._fine_panels.fourier(-z)


def given_correlation(
    C: CorrelationLike,
    count: int,
    columns: Columns = None,
    decimal: str | None = None,
    unit: Unit = None,
) -> Callable[[], GivenCorrelation]:
    """Read the `count` functions that `C` holds, and return what makes their correlation."""
    parts: list[Any] = list(C) if isinstance(C, tuple | list) else [C]
    if len(parts) == count and all(map(callable, parts)):
        if unit is not None:
            raise ValueError("`unit` must come with a table, but `C` is a function")
        return partial(GivenCorrelation, parts[::-1])
    if isinstance(C, str | os.PathLike):
        times, values = read_correlation(C, count, columns, decimal, unit)
    elif len(parts) == count + 1:
        times, values = checked_table("times", *parts, real=False, unit=unit)
    else:
        forms = "a function, (times, values)", "(C⁺, C⁻) as functions, (times, C⁺, C⁻) as arrays"
        raise TypeError(
            f"`C` must be {forms[count - 1]} or a file's path, but is a {type(C).__name__}"
        )
    return partial(GivenCorrelation.tabulated, times, values[:, ::-1])
