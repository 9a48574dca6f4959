"""Numbers out of a text table, however it was saved."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dqme._support.checks import warn
from dqme._support.files import PathLike
from dqme.models.densities.arrays import Complexes
from dqme.models.tables.decoding import RULE, read_content
from dqme.models.tables.dialect import BROKEN, Dialect, detect_dialect, row_fault
from dqme.models.tables.header import is_unit, split_names

_MAX_HEADER_LINES = 50
_ROW_NUMBER = re.compile(r"|index|idx|[ikn#]|n[or]\.?|mode|term", re.IGNORECASE)
_COLUMN_LINE = re.compile(r"col(?:umn|\.)? *(\d+) *[:=] *(.+)", re.IGNORECASE)
_OPENS_WITH_A_WORD = re.compile(r"""[\s"'*=(\[<-]*([^\W\d_][^\s,;|"']*)""")


@dataclass(frozen=True)
class TextTable:
    """The numbers of a file.

    Attributes:
        path: The file.
        rows: The numbers.
        lines: The line of each row, counted from 1.
        above: The lines of text above the rows, comments included.
        headers: Those of them that have a name for each column, the nearest first.
        chosen: Whether the user chose the columns, and with that their order.
    """

    path: Path
    rows: Complexes
    lines: list[int]
    above: list[str]
    headers: list[list[str]]
    chosen: bool

    def place(self, row: int) -> str:
        """Return the file and line of a row, for a message."""
        return f"{self.path}, line {self.lines[row]}"

    def require_real(self, columns: list[int]) -> None:
        """Refuse a complex number in one of the `columns`."""
        for row, k in np.argwhere(self.rows[:, columns].imag != 0)[:1]:
            number = self.rows[row, columns[k]]
            raise ValueError(f"{self.place(row)}: {number:g} must be real, but is complex")


def read_table(path: PathLike, columns: tuple[int, ...] | None, decimal: str | None) -> TextTable:
    """Read the rows of numbers in a file, between any title and header and any closing text.

    Args:
        path: The file.
        columns: The columns to read, counted from 0, or None for all.
        decimal: The decimal mark, or None to detect it.

    Raises:
        ValueError: If the file is missing, too large, broken or ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'`decimal` must be "." or ",", but is {decimal!r}')
    if columns is not None:
        chosen = np.asarray(columns)
        if chosen.ndim != 1 or chosen.dtype.kind != "i" or len(chosen) < 2 or chosen.min() < 0:
            raise ValueError(f"`columns` must be column numbers from 0 up, but is {columns!r}")
        columns = tuple(chosen.tolist())
    path = Path(path)
    lines, comments = read_content(path)
    dialect = detect_dialect(path, lines, columns, decimal)
    rows = _rows(path, lines, dialect)
    numbers = list(rows)
    table = np.array(list(rows.values()))
    width = table.shape[1]

    above = {n: line for n, line in lines.items() if n < numbers[0]}
    for number in list(above)[-1:]:
        if _is_broken_row(above[number], dialect, width):  # it must not pass for a header
            cells = dialect.cells(above[number])
            raise row_fault(path, number, dialect, cells, f"line {numbers[0]} has {width}")
    for number in comments.keys() & range(numbers[0], numbers[-1]):
        if RULE.fullmatch(comments[number]):
            raise ValueError(f"{path}, line {number}: a rule divides the rows into two tables")
    above |= {n: line for n, line in comments.items() if n < numbers[0]}
    texts = [above[number] for number in sorted(above)[-_MAX_HEADER_LINES:]]
    counts = table[:, 0] - np.arange(len(table))
    whole = replace(dialect, columns=None).cells(lines[numbers[0]])
    headers = _headers(texts, dialect, len(whole) if columns else width)
    if columns:
        headers = [[names[k] for k in columns] for names in headers]
    elif counts[0] in (0, 1) and not np.ptp(counts) and width > 2:  # perhaps the rows' numbers
        if headers and _ROW_NUMBER.fullmatch(headers[0][0]):
            table = table[:, 1:]
            headers = [names[1:] for names in headers]
        elif not headers and texts and counts[0] and lines[numbers[0]].startswith('"'):
            # R quotes them, and leaves them out of its header.
            table = table[:, 1:]
            headers = _headers(texts, dialect, width - 1)
    return TextTable(path, table, numbers, texts, headers, chosen=columns is not None)


def _rows(path: Path, lines: dict[int, str], dialect: Dialect) -> dict[int, list[complex]]:
    """Return the rows by their lines. Text may follow the last one, and is reported."""
    parsed = {number: row for number, line in lines.items() if (row := dialect.row(line))}
    first = min(parsed)
    width = len(parsed[first])
    rows = {number: row for number, row in parsed.items() if len(row) == width}
    last = max(rows)
    others = [number for number in lines if number > first and number not in rows]
    if not others:
        return rows
    line = lines[others[0]]
    if others[0] < last or not _is_text(line, lines[last], dialect):
        raise row_fault(path, others[0], dialect, dialect.cells(line), f"line {first} has {width}")
    more = f" and the {len(others) - 1} after it" if others[1:] else ""
    warn(
        f"{path}: the table ends at line {last}, so line {others[0]}{more} "
        f"{'were' if more else 'was'} skipped: {line.strip()[:60]!r}"
    )
    return rows


def _is_text(line: str, row: str, dialect: Dialect) -> bool:
    """Return whether `line` is a remark, and not a damaged line of the same kind as `row`."""
    word = _OPENS_WITH_A_WORD.match(line)
    if not word or BROKEN.fullmatch(word[1]):
        return False
    if not _OPENS_WITH_A_WORD.match(row):
        return True
    # Each row opens with a label, so a remark must show that it is one.
    return "=" in line or all(dialect.number(cell) is None for cell in dialect.cells(line))


def _is_broken_row(line: str, dialect: Dialect, width: int) -> bool:
    cells = dialect.cells(line)
    found = sum(dialect.number(cell) is not None for cell in cells)
    if found == width == len(cells) - 1:
        return True
    is_numeric = all(BROKEN.fullmatch(cell) or re.search(r"\d", cell) for cell in cells)
    has_gap = dialect.separator != " " and dialect.separator in line
    return found > 0 and is_numeric and (len(cells) > 1 or has_gap)


def _headers(texts: list[str], dialect: Dialect, width: int) -> list[list[str]]:
    """Return the names in each line that has one for each column, from the lowest line up."""
    numbered = {int(m[1]): m[2] for text in texts if (m := _COLUMN_LINE.fullmatch(text))}
    found = [[numbered[k] for k in sorted(numbered)]] if len(numbered) == width else []
    for text in texts[::-1]:
        names = split_names(text, width, dialect.separator)
        if names and any(re.search(r"[^\W\d]", name) for name in names):
            found.append(names)
    if len(found) > 1 and any(map(is_unit, found[0])):  # a line of units below the names
        found[:2] = [[f"{name} ({unit})" for unit, name in zip(*found[:2], strict=True)]]
    return found
