"""What a run returns, from either backend."""

import csv
import io
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dqme._support.archive import read_archive, write_archive
from dqme._support.files import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMAT, _VERSION = "dqme.Result", 1
_ARRAYS = ("times", "states", "shots", "accepted_shots")
_TABLES = ("expect", "errors", "auxiliaries")
_SCALARS = ("method", "n_max", "depth", "log10_success", "note")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Expectation values ⟨O⟩(t) = tr_S ⟨0|O ρ̃(t)|0⟩ and reduced states on a grid of times.

    Attributes:
        times: The times.
        expect: Each observable's values: real if it is Hermitian, complex otherwise.
        states: The system's density matrices, of shape (times, d, d). None where they were not
            computed, as in a sampled run.
        errors: Standard errors of a sampled run, or estimated errors of a converged or
            extrapolated one. For a complex observable the real and imaginary parts of an entry
            may be the errors of the real and imaginary parts of the value.
        method: What produced the result.
        n_max: The cutoff of the bosonic dissipatons, for all or by name.
        depth: The cap on the total number of dissipatons.
        log10_success: For a circuit, log₁₀ of the probability that every post-selection up to
            the last time succeeds.
        shots: For a sampled run, the shots taken at each time, over all readout circuits.
        accepted_shots: How many of those passed every post-selection.
        note: Advice on reading the result.
        auxiliaries: The operators of the hierarchy that were asked for, shaped like `states`.
        final_state: From `solve`, the whole hierarchy at the last time. It is not saved.
    """

    times: NDArray[np.float64]
    expect: dict[str, NDArray[Any]]
    states: NDArray[np.complex128] | None = None
    errors: dict[str, NDArray[Any]] = field(default_factory=dict)
    method: str = ""
    n_max: int | dict[str, int] | None = None
    depth: int | None = None
    log10_success: float | None = None
    shots: NDArray[np.int64] | None = None
    accepted_shots: NDArray[np.int64] | None = None
    note: str = ""
    auxiliaries: dict[str, NDArray[np.complex128]] = field(default_factory=dict)
    final_state: Any = None

    def __post_init__(self) -> None:
        if np.ndim(self.times) != 1 or not len(self.times):
            raise ValueError(f"`times` must be a non-empty list of times, but is {self.times}")
        for name, values in (*self.expect.items(), *self.errors.items()):
            if np.shape(values) != np.shape(self.times):
                raise ValueError(
                    f"{name!r} must have one value for each of {len(self.times)} times, "
                    f"but has the shape {np.shape(values)}"
                )

    def __repr__(self) -> str:
        first, last = self.times[0], self.times[-1]
        span = f"t = {last:.6g}"
        if len(self.times) > 1:
            span = f"{len(self.times)} times from {first:.6g} to {last:.6g}"
        cutoffs = [f"{k}={v}" for k in ("n_max", "depth") if (v := getattr(self, k)) is not None]
        lines = [f"Result({', '.join(filter(None, [self.method, span, *cutoffs]))})"]
        for name, values in self.expect.items():
            error = f" ± {abs(self.errors[name][-1]):.2g}" if name in self.errors else ""
            lines.append(f"{name}({last:.6g}) = {values[-1]:.6g}{error}")
        if self.log10_success is not None:
            lines.append(f"success probability {power_of_ten(self.log10_success)}")
        if self.shots is not None and self.accepted_shots is not None:
            lines.append(f"{self.accepted_shots.sum():,} of {self.shots.sum():,} shots accepted")
        return "\n  ".join(filter(None, [*lines, self.note]))

    def save(self, path: PathLike) -> None:
        """Write the result, atomically, as a NumPy `.npz` archive with a JSON header.

        Raises:
            ValueError: If no file can be written at `path`.
        """
        header = {key: getattr(self, key) for key in _SCALARS}
        arrays = {key: value for key in _ARRAYS if (value := getattr(self, key)) is not None}
        header["arrays"] = list(arrays)
        for key in _TABLES:  # the user's names stay in the header, out of the archive's paths
            table = getattr(self, key)
            header[key] = list(table)
            arrays |= {f"{key}_{i}": values for i, values in enumerate(table.values())}
        write_archive(path, _FORMAT, _VERSION, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a file written by `save`.

        Raises:
            ValueError: If the file is not a result, is damaged, or is from a newer version.
        """
        with read_archive(path, _FORMAT, _VERSION) as (header, archive):
            fields = {key: header[key] for key in _SCALARS}
            fields |= {key: archive[key] for key in header["arrays"]}
            for key in _TABLES:
                fields[key] = {name: archive[f"{key}_{i}"] for i, name in enumerate(header[key])}
            return cls(**fields)

    def to_csv(self, path: PathLike) -> None:
        """Write the times, values and errors at full precision, one row for each time.

        A complex observable takes the columns `Re name` and `Im name`, and errors `name error`.
        A name that a spreadsheet would take for a formula gets an apostrophe before it.

        Raises:
            ValueError: If no file can be written at `path`.
        """
        columns = [("t", self.times)]
        for label, values, errors in self._real_series():
            columns.append((label, values))
            if errors is not None:
                columns.append((f"{label} error", errors))
        text = io.StringIO()
        # With "\r\n", its default, the writer quotes both kinds of line break inside a name.
        writer = csv.writer(text)
        writer.writerow(_spreadsheet_text(label) for label, _ in columns)
        writer.writerows(np.column_stack([values for _, values in columns]).tolist())
        with atomic_write(path) as file:
            file.write(text.getvalue().encode())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot every observable against time, with its error bars.

        `second.plot(first.plot())` overlays two results: an observable keeps its colour, and
        each result has its own line style.

        Args:
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes.

        Raises:
            ValueError: If the result holds no observable.
        """
        from dqme.backends.common.plot import plot_series

        if not self.expect:
            raise ValueError("there is nothing to plot: pass `observables` to the run")
        sampled = self.shots is not None
        return plot_series(self.times, self._real_series(), self.method, sampled, ax)

    def _real_series(self) -> list[tuple[str, NDArray[Any], NDArray[Any] | None]]:
        """Return the label, values and errors of each real column."""
        series = []
        for name, values in self.expect.items():
            errors = self.errors.get(name)
            if not np.iscomplexobj(values):
                series.append((str(name), values, errors))
            elif errors is not None and np.iscomplexobj(errors):
                series.append((f"Re {name}", values.real, errors.real))
                series.append((f"Im {name}", values.imag, errors.imag))
            else:
                series += [(f"Re {name}", values.real, errors), (f"Im {name}", values.imag, errors)]
        return series


def power_of_ten(exponent: float) -> str:
    """Return 10**`exponent` as text, also beyond the range of a float."""
    return f"{10**exponent:.3g}" if abs(exponent) < 15 else f"10^{exponent:.1f}"


def _spreadsheet_text(name: str) -> str:
    """Keep a spreadsheet from running a cell, also where it splits at semicolons or tabs."""
    marked, at_start = [], True
    for character in name:
        marked.append("'" + character if at_start and character in "=+-@" else character)
        at_start = character in ";\t\r\n" or (at_start and character in ' "')
    return "".join(marked)
