"""The kinds of table: a spectral density, lines, a correlation function, and exponents."""

import os
import re
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme._support.checks import listed, warn
from dqme._support.files import PathLike
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.tables.header import Heading, headings, is_sentence
from dqme.models.tables.layout import TableKind
from dqme.models.tables.scaling import Unit as Unit, factors
from dqme.models.tables.text import TextTable, read_table

Columns: TypeAlias = tuple[int, ...] | None
"""The columns of a file to read, counted from 0, in the order that the reader expects."""
LineWeight: TypeAlias = Literal["huang-rhys", "coupling", "reorganisation"]
"""How the strength of a line is given: as S, as g = ω√S, or as λ = Sω."""

_FREQUENCY = {"ω": r"omegas?|ω|w|freq\w*|f|nu|ν|energ\w+|e|eps\w*|ε|wavenumbers?|wellenzahl|x"}
_WEIGHTS = {
    "huang-rhys": r"huang\w*|hrf?|s",
    "coupling": r"couplings?|g",
    "reorganisation": r"reorg\w*|lam|lambda|λ",
}
_DENSITY = TableKind(
    _FREQUENCY | {"J": r"jw?|spectral|densi\w+|\w*dichte|hyb\w*|gamma|γ|delta|δ|values?|y"},
    [Heading("ω"), Heading("J")],
)
_CORRELATION = {"t": r"t|times?|tau|τ|zeit|temps|x", "C": r"ct?|corr\w*|[abt]cf|alpha|α|values?|y"}
_EXPONENTS = {
    "η": r"etas?|η|ck?|coef\w*|amp\w*|prefactors?|weights?|residues?",
    "γ": r"gam|gammas?|γ|vk?|nu|ν|rates?|decay|exp|expn|expon\w*",
}
# QuTiP writes Re C and Im C as two separate sums of exponentials.
_QUTIP_NAMES = [f"{x}k[-_ ]?({part})" for part in ("real|ar", "imag|ai") for x in "cv"]
# The three acoustic modes of a cell have no frequency, and a program gives them its own error,
# of either sign. These are the largest such errors, as fractions of the highest frequency.
_ACOUSTIC_MODES = 3
_NEGATIVE_ERROR = 0.01
_POSITIVE_ERROR = 0.001  # smaller, since a soft mode is as likely
_NOISE = 0.01  # of the peak: a J that is nowhere higher above 0 has the wrong sign
_SIGN_HINT = (
    "A retarded hybridisation Δ has J = −Im Δ: from a file of ω, Re Δ and Im Δ read it with "
    "`columns=(0, 2), unit=(1, -1)`, and from arrays with `from_table(omega, -delta.imag)`"
)


def read_density(
    path: PathLike, columns: Columns, decimal: str | None, unit: Unit = None
) -> tuple[Reals, Reals]:
    """Return the ascending frequencies and J of a file with the columns ω, J."""
    table = read_table(path, columns, decimal)
    _refuse_other_spectra(table)
    values, names = _DENSITY.read(table)
    values = values * factors(unit, (1, 1), names, path)
    omega, J = _ascending("ω", values[:, 0].real, values[:, 1:], table.place)
    return omega, _not_negated(J[:, 0].real, str(path))


def _refuse_other_spectra(table: TextTable) -> None:
    """Refuse a list of lines or a hybridisation function, which both look like a density."""
    names = _DENSITY.header(table)
    said = [] if is_sentence(names) else headings(names, {**_DENSITY.vocabulary, **_WEIGHTS})
    for name, heading in zip(names, said, strict=False):
        # S(ω) or "coupling" may be a curve, so the user's choice of columns settles it.
        is_line = not table.chosen and not re.search(r"\((?:w|ω|omega)\)", name)
        if heading.quantity in _WEIGHTS and (is_line or "huang" in name.lower()):
            raise ValueError(
                f"{table.path} has the column {name!r}, so it lists lines and not the values of a "
                "smooth J: read it with `SpectralDensity.from_lines(path, width=…)`. If it does "
                "hold J, pass the numbers of the columns of ω and J as `columns`"
            )
    has_imaginary_part = any(heading.part == "Im" for heading in said)
    if table.rows.shape[1] == 3 and (has_imaginary_part or table.rows[:, 2].real.max() <= 0):
        raise ValueError(f"{table.path} must have 2 columns, ω and J, but has 3. {_SIGN_HINT}")


def _not_negated(J: Reals, source: str) -> Reals:
    if J.min() < 0 and J.max() < -_NOISE * J.min():
        raise ValueError(f"J must not be negative, but in {source} it is. {_SIGN_HINT}")
    return J


def read_lines(
    lines: Any, weights: LineWeight | None, columns: Columns, decimal: str | None, unit: Unit
) -> tuple[Reals, Reals]:
    """Return the frequencies and reorganisation energies of lines in a file or in two arrays."""
    if weights is not None and weights not in _WEIGHTS:
        raise ValueError(f"`weights` must be one of {list(_WEIGHTS)}, but is {weights!r}")
    place = _entry
    names = ["", ""]
    named = ""
    if isinstance(lines, tuple | list) and len(lines) == 2:
        values = _stacked("frequencies", *lines, real=True)
    elif isinstance(lines, str | os.PathLike):
        table = read_table(lines, columns, decimal)
        vocabulary = _FREQUENCY | {"the weight": "|".join([*_WEIGHTS.values(), "weights?"])}
        values, names = TableKind(vocabulary, [Heading("ω"), Heading("the weight")]).read(table)
        place = table.place
        named = headings(names[1:], _WEIGHTS)[0].quantity
    else:
        raise TypeError(
            f"`lines` must be (frequencies, weights) or a file's path, but is {lines!r:.60}"
        )
    if not (kind := weights or named):
        raise ValueError(f"`weights` must say what the lines' weights are: one of {list(_WEIGHTS)}")
    if named not in (kind, "") and columns is None:
        raise ValueError(f"`weights` is {weights!r}, but {lines} has the column {names[1]!r}")
    omega, weight = (values.real * factors(unit, (1, int(kind != "huang-rhys")), names, lines)).T
    is_acoustic = _is_acoustic(omega, weight)
    is_wrong = (omega <= 0) | ((weight < 0) & (kind != "coupling"))
    for row in np.flatnonzero(is_wrong & ~is_acoustic)[:1]:
        raise ValueError(
            f"{place(row)}: a line must have a positive frequency and a weight that is not "
            f"negative, but has {values[row, 0].real:g} and {values[row, 1].real:g}"
        )
    if len(skipped := np.flatnonzero(is_acoustic)):
        frequencies = listed(f"{frequency:g}" for frequency in values[skipped, 0].real)
        warn(
            f"{place(skipped[0])}: the modes at ω = {frequencies} were skipped, as acoustic "
            "modes have no frequency"
        )
    omega = omega[~is_acoustic]
    weight = weight[~is_acoustic]
    energies = {"huang-rhys": weight * omega, "coupling": weight**2 / omega}
    return omega, energies.get(kind, weight)


def _is_acoustic(omega: Reals, weight: Reals) -> NDArray[np.bool_]:
    """Return which lines have no frequency but for an error. None has, if all are positive."""
    highest = omega.max()
    is_zero = (omega <= 0) & ((omega >= -_NEGATIVE_ERROR * highest) | (weight == 0))
    if highest <= 0 or not is_zero.any():
        return np.zeros(len(omega), dtype=bool)
    is_among_lowest = omega.argsort().argsort() < _ACOUSTIC_MODES
    is_tiny = abs(omega) <= _POSITIVE_ERROR * highest
    return np.asarray(is_zero | (is_among_lowest & is_tiny))


def read_correlation(
    path: PathLike, functions: int, columns: Columns, decimal: str | None, unit: Unit = None
) -> tuple[Reals, Complexes]:
    """Return the ascending times and the values of a file with the columns t, C or t, C⁺, C⁻."""
    table = read_table(path, columns, decimal)
    wanted = [Heading("C", sign) for sign in _signs(functions)]
    values, names = TableKind(_CORRELATION, [Heading("t")], wanted).read(table)
    time, energy_squared = factors(unit, (-1, 2), names, path)
    return _ascending("t", time * values[:, 0].real, energy_squared * values[:, 1:], table.place)


def read_exponents(
    path: PathLike, functions: int, columns: Columns, decimal: str | None, unit: Unit = None
) -> list[Complexes]:
    """Return the columns of a file of η, γ or of η⁺, γ⁺, η⁻, γ⁻."""
    table = read_table(path, columns, decimal)
    wanted = [Heading(name, sign) for sign in _signs(functions) for name in "ηγ"]
    layout = TableKind(_EXPONENTS, [], wanted)
    names = layout.header(table)
    order = [k for q in _QUTIP_NAMES for k, n in enumerate(names) if re.match(q, n.lower())]
    if as_qutip := functions == 1 and not table.chosen and len(order) == len(names) == 4:
        values = table.rows[:, order] * [1, 1, 1j, 1]
        names = [names[k] for k in order]
        meaning = "QuTiP's: the amplitudes and rates of Re C, and those of Im C"
    else:
        values, names = layout.read(table)
        meaning = ", ".join(map(str, wanted))
    is_padding = as_qutip & (values[:, ::2] == 0)
    for row, column in np.argwhere((values[:, 1::2].real <= 0) & ~is_padding)[:1]:
        raise ValueError(
            f"{table.place(row)}: γ must have a positive real part, but is "
            f"{values[row, 2 * column + 1]:g}; the columns are {meaning}, unless `columns` is given"
        )
    values = values * np.resize(factors(unit, (2, 1), names, path), values.shape[1])
    if not as_qutip:
        return list(values.T)
    merged: dict[complex, complex] = {}
    for eta, gamma in values.reshape(-1, 2)[~is_padding.ravel()]:
        merged[gamma] = merged.get(gamma, 0) + eta
    return [np.array(list(merged.values())), np.array(list(merged))]


def checked_table(
    name: str, points: ArrayLike, *columns: ArrayLike, real: bool, unit: Unit = None
) -> tuple[Reals, Any]:
    """Return arrays as `read_density` would if they are `real`, and else as `read_correlation`."""
    rows = _stacked(name, points, *columns, real=real)
    first, rest = factors(unit, (1, 1) if real else (-1, 2))
    ascending, values = _ascending(name, first * rows[:, 0].real, rest * rows[:, 1:], _entry)
    return ascending, _not_negated(values[:, 0].real, "the table") if real else values


def _signs(functions: int) -> list[str]:
    return [""] if functions == 1 else ["⁺", "⁻"]


def _entry(row: int) -> str:
    return f"entry {row} of the table"


def _stacked(name: str, points: ArrayLike, *columns: ArrayLike, real: bool) -> Complexes:
    try:
        arrays = [np.asarray(array, dtype=complex) for array in (points, *columns)]
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` and the values that go with it must be arrays of numbers"
        ) from None
    if any(array.ndim != 1 or len(array) != arrays[0].size for array in arrays):
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ValueError(f"`{name}` and its values must be of one length, but have shapes {shapes}")
    if not arrays[0].size:
        raise ValueError(f"`{name}` must have at least two points, but is empty")
    rows = np.column_stack(arrays)
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise ValueError(f"{_entry(row)}: values must be finite, but one is {rows[row, column]}")
    for row, column in np.argwhere((rows if real else rows[:, :1]).imag != 0)[:1]:
        hint = f". {_SIGN_HINT}" * bool(column and rows[:, column].imag.max() <= 0)
        raise ValueError(f"{_entry(row)}: {rows[row, column]:g} must be real, but is complex{hint}")
    return rows


def _ascending(
    name: str, points: Reals, values: Complexes, place: Callable[[int], str]
) -> tuple[Reals, Complexes]:
    """Order a table that runs up or down. Any other order hints at two tables, or wrong columns."""
    steps = np.sign(points[1:] / 2 - points[:-1] / 2)
    for row in 1 + np.flatnonzero((steps == 0) & (values[1:] != values[:-1]).any(axis=1))[:1]:
        raise ValueError(
            f"{place(row)}: {name} = {points[row]:g} comes twice, with different values"
        )
    if not steps.any():
        raise ValueError(f"{place(0)}: a table needs at least two different values of {name}")
    direction = 1 if steps.sum() >= 0 else -1
    for row in 1 + np.flatnonzero(steps == -direction)[:1]:
        raise ValueError(
            f"{place(row)}: {name}, the first column unless the header names another, must run "
            f"steadily up or down, but {points[row]:g} follows {points[row - 1]:g}"
        )
    fresh = np.append(True, steps != 0)
    return points[fresh][::direction], values[fresh][::direction]
