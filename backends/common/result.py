"""What a run returns, from either backend."""

import csv
import io
import sys
from dataclasses import dataclass, field, replace
from itertools import count
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dqme._support.archive import read_archive, write_archive
from dqme._support.files import PathLike, atomic_write
from dqme.compile.truncation import Depth, in_brief, largest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dqme.algebra import Equation

_FORMAT = "dqme.Result"
_VERSION = 2
_ARRAYS = ("times", "states", "shots", "accepted_shots")
_TABLES = ("expect", "errors", "auxiliaries")
_SCALARS = ("method", "n_max", "depth", "log10_success", "note")
_UNSET: Any = object()


@dataclass(frozen=True, eq=False)
class SolverDetails:
    """What only a run of a classical solver has.

    Attributes:
        settings: The truncation, method and `rtol` of the run, as keyword arguments.
        equation: The equation that was solved, with its baths as they were fitted.
        unknowns: How many numbers the state held.
        reached: The sizes to which an MPS has grown: its bond dimension `rank`, and `n_max`.
        auxiliaries: The operators of the hierarchy that were asked for, shaped like `states`.
        final_state: The whole hierarchy at the last time, if it was kept.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    equation: "Equation | None" = None
    unknowns: int | None = None
    reached: dict[str, Any] = field(default_factory=dict)
    auxiliaries: dict[str, NDArray[np.complex128]] = field(default_factory=dict)
    final_state: Any = None


@dataclass(frozen=True, eq=False)
class CircuitDetails:
    """What only a run of a circuit has.

    Attributes:
        n_max: The cutoff of the bosonic modes, for all or by name.
        log10_success: log₁₀ of the probability that every post-selection up to the last time
            succeeds.
        shots: For a sampled run, the shots taken at each time, over all readout circuits.
        accepted_shots: How many of those passed every post-selection.
    """

    n_max: int | dict[str, int] | None = None
    log10_success: float | None = None
    shots: NDArray[np.int64] | None = None
    accepted_shots: NDArray[np.int64] | None = None


_Details = TypeVar("_Details", SolverDetails, CircuitDetails)


def _detail(part: str, name: str) -> Any:
    """Return the property that reads `name` from the details in `part`, or gives its default."""
    blank = SolverDetails if part == "solver" else CircuitDetails

    def read(result: "Result") -> Any:
        return getattr(getattr(result, part) or blank(), name)

    return property(read, doc=f"The same as `{part}.{name}`.")


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Result:
    """Expectation values ⟨O⟩(t) = tr_S ⟨0|O ρ̃(t)|0⟩ and reduced states on a grid of times.

    The attributes of `solver` and `circuit` can also be read from the result itself.
    `dqme.solve(result.equation, …, **result.settings)` repeats a run without a new search.

    Attributes:
        times: The times.
        expect: Each observable's values: real if it is Hermitian, complex otherwise.
        states: The system's density matrices, of shape (times, d, d). None where they were not
            computed, as in a sampled run.
        errors: Standard errors of a sampled run, or estimated errors of a converged or
            extrapolated one. For a complex observable the real and imaginary parts of an entry
            may be the errors of the real and imaginary parts of the value. An error that could
            not be estimated is infinite.
        method: What produced the result.
        note: Advice on reading the result.
        solver: The `SolverDetails`, if a classical solver produced it.
        circuit: The `CircuitDetails`, if a circuit did.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> result = dqme.solve(dqme.embed(s.x), [1, 0], [0, 1], observables={"z": s.z})
        >>> result.expect["z"].round(3), result.states.shape
        (array([ 1.   , -0.416]), (2, 2, 2))
    """

    times: NDArray[np.float64]
    expect: dict[str, NDArray[Any]]
    states: NDArray[np.complex128] | None
    errors: dict[str, NDArray[Any]]
    method: str
    note: str
    solver: SolverDetails | None
    circuit: CircuitDetails | None

    settings = _detail("solver", "settings")
    equation = _detail("solver", "equation")
    auxiliaries = _detail("solver", "auxiliaries")
    final_state = _detail("solver", "final_state")
    log10_success = _detail("circuit", "log10_success")
    shots = _detail("circuit", "shots")
    accepted_shots = _detail("circuit", "accepted_shots")

    def __init__(
        self,
        times: NDArray[np.float64],
        expect: dict[str, NDArray[Any]],
        states: NDArray[np.complex128] | None = None,
        errors: dict[str, NDArray[Any]] | None = None,
        method: str = "",
        n_max: int | dict[str, int] | None = _UNSET,
        depth: Depth = _UNSET,
        log10_success: float | None = _UNSET,
        shots: NDArray[np.int64] | None = _UNSET,
        accepted_shots: NDArray[np.int64] | None = _UNSET,
        note: str = "",
        auxiliaries: dict[str, NDArray[np.complex128]] = _UNSET,
        final_state: Any = _UNSET,
        *,
        solver: SolverDetails | None = None,
        circuit: CircuitDetails | None = None,
    ) -> None:
        counts = {"shots": shots, "accepted_shots": accepted_shots}
        circuit = _amended(CircuitDetails, circuit, log10_success=log10_success, **counts)
        if circuit:
            circuit = _amended(CircuitDetails, circuit, n_max=n_max)
            n_max = _UNSET
        limits = {k: v for k, v in (("n_max", n_max), ("depth", depth)) if v is not _UNSET}
        limits = (solver.settings if solver else {}) | limits
        settings = {name: value for name, value in limits.items() if value is not None}
        kept = {"auxiliaries": auxiliaries, "final_state": final_state}
        solver = _amended(SolverDetails, solver, settings=settings, **kept)
        values = times, expect, states, errors or {}, method, note, solver, circuit
        vars(self).update(zip(self.__dataclass_fields__, values, strict=True))
        self._check_shapes()

    @property
    def n_max(self) -> int | dict[str, int] | None:
        """The cutoff of the bosonic dissipatons, for all or by name."""
        return self.circuit.n_max if self.circuit else self.settings.get("n_max")

    @property
    def depth(self) -> int | None:
        """The highest tier of the hierarchy. A depth for each dissipaton is in `settings`."""
        return largest(self.settings.get("depth"))

    def _check_shapes(self) -> None:
        if np.ndim(self.times) != 1 or not len(self.times):
            raise ValueError(f"`times` must be a non-empty list of times, but is {self.times}")
        for name, values in (*self.expect.items(), *self.errors.items()):
            if np.shape(values) != np.shape(self.times):
                raise ValueError(
                    f"{name!r} must have one value for each of {len(self.times)} times, "
                    f"but has the shape {np.shape(values)}"
                )

    def __repr__(self) -> str:
        first = self.times[0]
        last = self.times[-1]
        span = f"t = {last:.6g}"
        if len(self.times) > 1:
            span = f"{len(self.times)} times from {first:.6g} to {last:.6g}"
        limits = {"n_max": self.n_max, **self.settings, "method": None, "rtol": None}
        lines = [f"Result({', '.join(filter(None, [self.method, span, *in_brief(limits)]))})"]
        for name, values in self.expect.items():
            error = _plus_or_minus(self.errors[name][-1]) if name in self.errors else ""
            lines.append(f"{name}({last:.6g}) = {values[-1]:.6g}{error}")
        if self.solver and "rank" in self.solver.reached:
            lines.append(f"largest bond dimension {self.solver.reached['rank']}")
        if self.log10_success is not None:
            lines.append(f"success probability {power_of_ten(self.log10_success)}")
        if self.shots is not None and self.accepted_shots is not None:
            lines.append(f"{self.accepted_shots.sum():,} of {self.shots.sum():,} shots accepted")
        return "\n  ".join(filter(None, [*lines, self.note]))

    def save(self, path: PathLike) -> None:
        """Write the result, atomically, as a NumPy `.npz` archive with a JSON header.

        The `equation` and the `final_state` are left out.

        Raises:
            ValueError: If no file can be written at `path`.
        """
        header = {key: getattr(self, key) for key in (*_SCALARS, "settings")}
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
            if settings := header.get("settings"):  # version 1 has none
                fields |= {"solver": SolverDetails(settings), "depth": settings.get("depth")}
            return cls(**fields)

    def to_csv(self, path: PathLike) -> None:
        """Write the times, values and errors at full precision, one row for each time.

        A complex observable takes the columns `Re name` and `Im name`, and errors `name error`.
        A name that a spreadsheet would take for a formula gets an apostrophe before it, and
        a name that is taken gets a number, as in `t (2)`.

        Raises:
            ValueError: If no file can be written at `path`.
        """
        columns = [("t", self.times)]
        for label, values, errors in self._real_series():
            columns.append((label, values))
            if errors is not None:
                columns.append((f"{label} error", errors))
        labels = _distinct([_spreadsheet_text(label) for label, _ in columns])
        text = io.StringIO()
        # With "\r\n", its default, the writer quotes both kinds of line break inside a name.
        writer = csv.writer(text)
        writer.writerow(labels)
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


def _amended(kind: type[_Details], details: _Details | None, **given: Any) -> _Details | None:
    """Return `details` with the attributes that were `given`, or `None` if there are none."""
    given = {name: value for name, value in given.items() if value is not _UNSET}
    unset = (value is None or (isinstance(value, dict) and not value) for value in given.values())
    if details is None and all(unset):
        return None
    return replace(details or kind(), **given)


def power_of_ten(exponent: float) -> str:
    """Return 10**`exponent` as text, also beyond the range of a float."""
    return f"{10**exponent:.3g}" if abs(exponent) < sys.float_info.dig else f"10^{exponent:.1f}"


def _plus_or_minus(error: complex) -> str:
    return f" ± {abs(error):.2g}" if np.isfinite(error) else " ± unknown"


def _distinct(labels: list[str]) -> list[str]:
    """Return `labels` with a number after each one that repeats an earlier one."""
    taken: list[str] = []
    for label in labels:
        numbered = (f"{label} ({number})" for number in count(2))
        free = (name for name in numbered if name not in taken and name not in labels)
        taken.append(next(free) if label in taken else label)
    return taken


def _spreadsheet_text(name: str) -> str:
    """Keep a spreadsheet from running a cell, also where it splits at semicolons or tabs."""
    marked = []
    at_start = True
    for character in name:
        marked.append("'" + character if at_start and character in "=+-@" else character)
        at_start = character in ";\t\r\n" or (at_start and character in ' "')
    return "".join(marked)
