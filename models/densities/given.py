"""Correlation functions that the user gives in time, as functions or as a table."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.files import PathLike
from dqme.models.densities.arrays import Complexes, Reals, evaluate
from dqme.models.densities.correlations import SAME, Correlation
from dqme.models.densities.piecewise import Piecewise
from dqme.models.densities.shapes import NEAR_ZERO
from dqme.models.densities.tabulated import scatter
from dqme.models.tables.columns import Columns, Unit, checked_table, read_correlation

CorrelationLike: TypeAlias = (
    Callable[[Any], Any] | Sequence[Callable[[Any], Any]] | Sequence[ArrayLike] | PathLike
)
"""C, or C⁺ and C⁻: as functions, as arrays that follow their times, or in a file."""

_LATEST_START = 1e-3  # of a table's length, unless that is less than its first step
_ROWS_IN_FULL = 5000  # at the start of a huge table, which are all checked
_ROWS_IN_STRIDES = 10_000  # that are checked beyond those

_CHANGED = 0.05  # of C(0): the change that marks the first time scale
_SHORTEST_SCALE = 1e-33  # a C that changes sooner is infinite or 0/0 at t = 0, in any unit
_EARLY_PROBES = np.logspace(-12, -1, 110, endpoint=False)  # in units of that scale
_LAST_DECADE = 14  # after that scale
_PROBES_PER_DECADE = 400  # steps of 0.6%, so that a revival shows
_QUIET = 1e-11  # of the peak: after two decades below this, C has decayed for good
_NOT_DECAYED = 0.01  # of the peak, within the last 12% of the time scanned
_LAST_PROBES = 20

_ROUGH_ACCURACY = 1e-7  # of the spectrum, which serves first guesses and plots
_ROUGH_PANELS = 200
_ACCURACY = 1e-12  # of K(z) from a function
_TABLE_ACCURACY = 1e-9  # of K(z) from a spline, whose every knot would otherwise be resolved
_NEGLIGIBLE = 1e-14  # of the peak: where the integral for K(z) ends
_FIRST_PANELS = 100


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
        self.is_data = knots is not None
        self.end = np.inf if knots is None else knots[-1]

    @classmethod
    def tabulated(cls, times: Reals, values: Complexes) -> "GivenCorrelation":
        """Interpolate ascending times and their columns by cubic splines."""
        from scipy.interpolate import make_interp_spline

        step = times[1] - times[0]
        starts_late = times[0] > max(step, _LATEST_START * times[-1])
        if times[-1] <= 0 or (starts_late and not np.isclose(times[0] / step, 1, rtol=0.01)):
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
        stride = len(self.knots) // _ROWS_IN_STRIDES + 1
        return np.union1d(self.knots[:_ROWS_IN_FULL], self.knots[::-stride])

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The inverse of the time in which C changes by half."""
        values = self(self.probes)
        has_changed = np.abs(values - values[0]).max(axis=1) > np.abs(values).max() / 2
        return float(1 / self.probes[has_changed.argmax() or -1])

    def unchecked(self, times: Reals) -> Complexes:
        """Return the columns at these times, finite or not."""
        values = np.column_stack([evaluate(function, times) for function in self._functions])
        values[:, 1:] = values[:, 1:].conj()
        return values

    def __call__(self, times: Reals) -> Complexes:
        """Return the columns at these times."""
        values = self.unchecked(np.maximum(times, NEAR_ZERO))  # a formula may be 0/0 at t = 0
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
            if np.abs(self(np.array([scale])) - initial).max() > _CHANGED * peak:
                break
        else:
            raise ValueError("`C` must decay, but is constant")
        if scale < _SHORTEST_SCALE:
            raise ValueError(
                "`C` must be finite and not zero at t = 0, but is not: "
                "for a bath whose C(0) diverges, give the spectral density"
            )
        probes = [np.zeros(1), scale * _EARLY_PROBES]
        quiet = 0
        for decade in range(-1, _LAST_DECADE):
            times = scale * np.logspace(decade, decade + 1, _PROBES_PER_DECADE, endpoint=False)
            sizes = np.abs(self.unchecked(times)).max(axis=1)
            finite = np.logical_and.accumulate(np.isfinite(sizes))
            probes.append(times[finite])
            peak = sizes[finite].max(initial=peak)
            quiet = quiet + 1 if sizes[finite].max(initial=0) < _QUIET * peak else 0
            if quiet == 2 or not finite.all():  # a formula may overflow once it has decayed
                break
        times = np.concatenate(probes)
        late = np.abs(self(times[-_LAST_PROBES:])).max()
        if late > _NOT_DECAYED * peak:
            raise ValueError(f"`C` must decay, but |C| is still {late:.3g} at t = {times[-1]:.3g}")
        return times

    def _probes_above(self, floor: float) -> Reals:
        """Return the probes up to where C has fallen to `floor` times its peak for good."""
        sizes = np.abs(self(self.probes)).max(axis=1)
        return self.probes[: np.flatnonzero(sizes > floor * sizes.max())[-1] + 2]

    @cached_property
    def _panels(self) -> Piecewise:
        times = self._probes_above(_ROUGH_ACCURACY)
        stride = max(len(times) // _ROUGH_PANELS, 1)
        return Piecewise(self, np.append(times[:-1:stride], times[-1]), _ROUGH_ACCURACY)

    def spectrum(self, omega: Reals) -> Reals:
        """Return the noise spectrum of each column."""
        return 2 * self._panels.fourier(-omega).real

    @cached_property
    def _fine_panels(self) -> Piecewise:
        times = self._probes_above(_NEGLIGIBLE)
        stride = max(len(times) // _FIRST_PANELS, 1)
        edges = np.union1d(times[::stride], [0, times[-1]])
        return Piecewise(self, edges, _TABLE_ACCURACY if self.is_data else _ACCURACY)

    def transform(self, z: Complexes) -> Complexes:
        """Return K(z) of each column, from the times at which C is known."""
        return self._fine_panels.fourier(-z)

    @cached_property
    def noise(self) -> float:
        """The scatter of a table or the round-off of a formula, relative to the peak."""
        if self.knots is None:
            return self._fine_panels.unresolved
        values = self(self.knots)
        largest = max(scatter(self.knots, column) for column in values.T)
        return largest / float(np.abs(values).max())

    def equals(self, other: Correlation) -> bool:
        """Return whether both end together, and agree at the times that either looks at."""
        if not isinstance(other, GivenCorrelation):
            return False
        if (self.is_paired, self.end) != (other.is_paired, other.end):
            return False
        times = np.concatenate([self._telling_times(), other._telling_times()])
        ours = self.unchecked(times)
        theirs = other.unchecked(times)
        floor = _NEGLIGIBLE * np.nanmax(np.abs(ours))
        return np.allclose(ours, theirs, rtol=SAME, atol=floor, equal_nan=True)

    def _telling_times(self) -> Reals:
        if self.knots is not None:
            return self.knots
        return np.append(self.probes[1:], self._fine_panels.centres)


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
