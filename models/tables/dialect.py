"""How a table separates its cells and writes its numbers."""

import cmath
import csv
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_SEPARATORS = (";", "\t", "|", ",", " ")
_SAMPLED_LINES = 200  # enough to tell the dialect of a table of any length
BROKEN = re.compile(r"[-+.,]?\d.*|[-+]?(?:nan|inf\w*)|n/?a|null|none|[-*?]*|#.*", re.IGNORECASE)
"""A cell that was meant as a number."""


@dataclass(frozen=True)
class Dialect:
    """The `separator` of the cells, the `decimal` mark, and the `columns` that were chosen."""

    separator: str
    decimal: str
    columns: tuple[int, ...] | None

    def cells(self, line: str) -> list[str]:
        """Return the chosen cells of a line, without quotes."""
        if self.separator == " ":
            cells = line.split()
        else:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        cells = [cell.strip().strip("\"'").strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if self.columns and len(cells) > 1:
            return [cells[k] if k < len(cells) else "" for k in self.columns]
        return cells

    def number(self, cell: str) -> complex | None:
        """Return the finite number in a cell, if it holds one."""
        match = _number_pattern(self.decimal).fullmatch(cell)
        if not match:
            return None
        text = re.sub(
            r"[ '’()*,]" if self.decimal == "." else r"[ '’()*.]", "", cell.replace("*^", "e")
        )
        text = text.lower().replace("im", "j").translate(_TO_PYTHON).replace("+-", "-")
        if match["bare_exponent"]:  # Fortran leaves out the letter before three digits
            text = f"{text[:-4]}e{text[-4:]}"
        value = complex(text)
        return value if cmath.isfinite(value) else None

    def row(self, line: str) -> list[complex] | None:
        """Return the numbers in a line, if it has two or more and at most remarks after them."""
        cells = self.cells(line)
        while self.separator != " " and cells and _is_remark(cells[-1]):
            cells.pop()
        numbers = [self.number(cell) for cell in cells]
        row = [number for number in numbers if number is not None]
        return row if len(row) == len(numbers) > 1 else None


def _is_remark(cell: str) -> bool:
    return cell[:1].isalpha() and not BROKEN.fullmatch(cell) and not re.search(r"\d", cell)


_TO_PYTHON = str.maketrans(",di", ".ej")


@cache
def _number_pattern(decimal: str) -> re.Pattern[str]:
    mark, group = (r"\.", "[,'’ ]") if decimal == "." else (",", r"[.'’ ]")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    digits = r"\d*" if decimal == "." else r"\d+"  # "1," is a number and a separator
    real = rf"(?:{whole}(?:{mark}{digits})?|{mark}\d+)(?:(?:[ed]|\*\^)[-+]?\d+)?"
    imaginary = rf"{real} ?\*?(?:im|[ij])"
    number = rf"[-+]?(?:{real}(?:(?:\+-|[-+]){imaginary})?|{imaginary})"
    bare = rf"(?P<bare_exponent>[-+]?\d?{mark}\d+[-+]\d{{3}})"
    # NumPy brackets complex numbers. A real one in brackets may be a spreadsheet's negative.
    return re.compile(rf"{number}|\((?=.*[ij]){number}\)|{bare}", re.IGNORECASE | re.ASCII)


def detect_dialect(
    path: Path, lines: dict[int, str], columns: tuple[int, ...] | None, decimal: str | None
) -> Dialect:
    """Return the separator and decimal mark that make the most lines rows of numbers."""
    sample = list(lines.items())[:: len(lines) // _SAMPLED_LINES + 1]
    dialects = [Dialect(s, mark, columns) for s in _SEPARATORS for mark in decimal or ".,"]
    scores = {d: sum(d.row(line) is not None for _, line in sample) for d in dialects}
    best = max(dialects, key=scores.__getitem__)
    if not scores[best]:
        last = f"; line {sample[-1][0]} reads {sample[-1][1][:60]!r}" if sample else ""
        wanted = (
            f"numbers in columns {columns}"
            if columns
            else "two or more numbers and nothing else (`columns` can choose some)"
        )
        raise ValueError(f"{path} has no row of {wanted}{last}")
    other = Dialect(best.separator, ",", columns)
    if other == best or scores.get(other) != scores[best]:
        return best
    doubt = None
    for number, line in lines.items():
        with_point = best.row(line)
        with_comma = other.row(line)
        if (with_point is None) != (with_comma is None):
            return other if with_point is None else best
        if doubt is None and with_point != with_comma:
            doubt = number, next(c for c in best.cells(line) if best.number(c) != other.number(c))
    # Only among semicolons may a point as well be grouping thousands.
    if doubt and ("," in doubt[1] or best.separator == ";"):
        raise ValueError(
            f"{path}, line {doubt[0]}: {doubt[1]!r} may have a decimal mark or a thousands "
            'separator: pass decimal="," or decimal="."'
        )
    return best


def row_fault(
    path: Path, line: int, dialect: Dialect, cells: list[str], expected: str
) -> ValueError:
    """Return the error for `cells` that are no row. `expected` says how many there should be."""
    wrong = [cell for cell in cells if dialect.number(cell) is None]
    if not wrong:
        cause = f"{len(cells)} column{'s' * (len(cells) != 1)}, but {expected}"
    elif not wrong[0]:
        cause = "a value is missing"
    else:
        cause = (
            f"{wrong[0][:40]!r} is not a finite number with the decimal mark {dialect.decimal!r}"
        )
    return ValueError(f"{path}, line {line}: {cause}")
