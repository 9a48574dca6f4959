"""What the columns of a table mean: a spectral density, a correlation function, or exponents."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.tables.text import Table, read_table

PathLike = str | os.PathLike[str]
Columns = tuple[int, ...] | None

_IMAGINARY = re.compile(r"(?<![a-z])im|imag|_i$")
_REAL = re.compile(r"re(?:al)?(?![a-z])")
_AXIS = re.compile(r"omega|ω|freq|energy|wavenumber|time|[wt](?![a-z])")
_RATE = re.compile(r"gamma|γ|vk|rate")
_MINUS = re.compile(r"minus|⁻|-(?![\w])")


def read_density(path: PathLike, columns: Columns, decimal: str | None) -> tuple[Reals, Reals]:
    """Return the ascending frequencies and J of a file with the columns ω, J."""
    table = _axis_first(read_table(path, columns, decimal))
    _require_width(table, (2,), "ω and J")
    _require_real(table.rows, table.place)
    omega, values = _ascending("ω", table.rows[:, 0].real, table.rows[:, 1:], table.place)
    return omega, values[:, 0].real


def read_correlation(
    path: PathLike, functions: int, columns: Columns, decimal: str | None
) -> tuple[Reals, Complexes]:
    """Return the ascending times and the values of a file with the columns t, C or t, C⁺, C⁻."""
    table = _axis_first(read_table(path, columns, decimal))
    meaning = "t and C" if functions == 1 else "t, C⁺ and C⁻"
    values = _complex_columns(table, 1, functions, meaning)
    _require_real(table.rows[:, :1], table.place)
    return _ascending("t", table.rows[:, 0].real, values, table.place)


def read_exponents(
    path: PathLike, functions: int, columns: Columns, decimal: str | None
) -> list[Complexes]:
    """Return the columns of a file of η, γ or of η⁺, γ⁺, η⁻, γ⁻."""
    table = read_table(path, columns, decimal)
    meaning = "η and γ" if functions == 1 else "η⁺, γ⁺, η⁻ and γ⁻"
    values = _complex_columns(table, 0, 2 * functions, meaning)
    for row, column in np.argwhere(values[:, 1::2].real <= 0)[:1]:
        raise ValueError(
            f"{table.place(row)}: γ must have a positive real part, but is "
            f"{values[row, 2 * column + 1]:g}; the columns are {meaning}"
        )
    return list(values.T)


def checked_table(
    name: str, points: ArrayLike, *columns: ArrayLike, real: bool
) -> tuple[Reals, Any]:
    """Return arrays of points and of values as `read_density` or `read_correlation` would."""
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
    place = "entry {} of the table".format
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise ValueError(f"{place(row)}: values must be finite, but one is {rows[row, column]}")
    _require_real(rows if real else rows[:, :1], place)
    ascending, values = _ascending(name, rows[:, 0].real, rows[:, 1:], place)
    return ascending, values[:, 0].real if real else values


def _axis_first(table: Table) -> Table:
    """Move the one column that the header calls a frequency or a time to the front."""
    axes = [k for k, name in enumerate(table.names) if _AXIS.match(name.lower())]
    if len(axes) != 1 or len(np.unique(np.sign(np.diff(table.rows[:, axes[0]].real)))) > 1:
        return table
    order = sorted(range(len(table.names)), key=lambda k: k not in axes)
    return replace(table, rows=table.rows[:, order], names=[table.names[k] for k in order])


def _require_width(table: Table, widths: tuple[int, ...], meaning: str) -> None:
    width = table.rows.shape[1]
    if width not in widths:
        hint = ": choose them with `columns`; a comma cannot be both separator and decimal mark"
        raise ValueError(
            f"{table.place(0)}: there must be {' or '.join(map(str, widths))} columns, for "
            f"{meaning}, but there are {width}{hint * (width > widths[0])}"
        )


def _require_real(rows: Complexes, place: Callable[[int], str]) -> None:
    for row, column in np.argwhere(rows.imag != 0)[:1]:
        raise ValueError(f"{place(row)}: {rows[row, column]:g} must be real, but is complex")


def _complex_columns(table: Table, first: int, count: int, meaning: str) -> Complexes:
    """Return `count` quantities, each given as one column or as its real and imaginary parts."""
    _require_width(table, (first + count, first + 2 * count), f"{meaning} (complex, or Re and Im)")
    values = table.rows[:, first:]
    # A header that tells the columns apart overrules their order.
    roles = [
        tuple(bool(pattern.search(name.lower())) for pattern in (_MINUS, _RATE, _IMAGINARY))
        for name in table.names[first:]
    ]
    if len(set(roles)) == values.shape[1]:
        values = values[:, sorted(range(len(roles)), key=roles.__getitem__)]
    if values.shape[1] == count:
        for name in filter(_REAL.match, map(str.lower, table.names[first:])):
            raise ValueError(
                f"{table.place(0)}: the column {name!r} has no imaginary part beside it"
            )
        return values
    _require_real(values, table.place)
    return np.asarray(values[:, ::2] + 1j * values[:, 1::2])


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
            f"{place(row)}: {name}, the first column, must run steadily up or down, but "
            f"{points[row]:g} follows {points[row - 1]:g}"
        )
    fresh = np.append(True, steps != 0)
    return points[fresh][::direction], values[fresh][::direction]
