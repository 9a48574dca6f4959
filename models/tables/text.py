"""Numbers out of a text table, however it was saved."""

import cmath
import codecs
import csv
import json
import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from dqme._support.files import PathLike
from dqme.models.densities.arrays import Complexes
from dqme.models.tables.header import is_unit, split_names

MAX_BYTES = 50_000_000
_MAX_LINE = 10_000
# That are searched for a header.
_MAX_COMMENT = 1000
_MAX_HEADER_LINES = 50
_SEPARATORS = (";", "\t", "|", ",", " ")
# A spreadsheet's error values, such as #N/A, are broken numbers and not comments.
_COMMENT = re.compile(
    r'^"?(?:#(?!N/A|[A-Z/0]+[!?])|[%!@]|//|```).*|\s(?:#(?!N/A|[A-Z/0]+[!?])|!|//|% *\w).*'
)
_RULE = re.compile(r"(?=.*[-=_*~]{3})[-=_*~+:|,; \t]+|&")
_ROW_NUMBER = re.compile(r"|index|idx|[ikn#]|n[or]\.?|mode|term", re.IGNORECASE)
_COLUMN_LINE = re.compile(r"col(?:umn|\.)? *(\d+) *[:=] *(.+)", re.IGNORECASE)
_BROKEN = re.compile(r"[-+.,]?\d.*|[-+]?(?:nan|inf\w*)|n/?a|null|none|[-*?]*|#.*", re.IGNORECASE)
_PLAIN = r"[-+]?(?:\d+\.\d*|\.\d+|\d+)(?:[eEdD][-+]?\d+)?"
_FORTRAN_COMPLEX = re.compile(rf"\( *({_PLAIN}) *, *({_PLAIN}) *\)")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.])")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)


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


@dataclass(frozen=True)
class _Dialect:
    separator: str
    decimal: str
    columns: tuple[int, ...] | None

    def cells(self, line: str) -> list[str]:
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
        cells = self.cells(line)
        while self.separator != " " and cells and _is_remark(cells[-1]):
            cells.pop()
        numbers = [self.number(cell) for cell in cells]
        row = [number for number in numbers if number is not None]
        return row if len(row) == len(numbers) > 1 else None


def _is_remark(cell: str) -> bool:
    return cell[:1].isalpha() and not _BROKEN.fullmatch(cell) and not re.search(r"\d", cell)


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


def read_table(path: PathLike, columns: tuple[int, ...] | None, decimal: str | None) -> TextTable:
    """Read the rows of numbers in a file, below any title and header.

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
    lines, comments = _content(path)
    dialect = _detect(path, lines, columns, decimal)
    rows: list[list[complex]] = []
    numbers: list[int] = []
    for number, line in lines.items():
        row = dialect.row(line)
        if row is not None and (not rows or len(row) == len(rows[0])):
            rows.append(row)
            numbers.append(number)
        elif rows:
            raise _fault(
                path, number, dialect, dialect.cells(line), f"line {numbers[0]} has {len(rows[0])}"
            )

    width = len(rows[0])
    above = {n: line for n, line in lines.items() if n < numbers[0]}
    for number in list(above)[-1:]:  # a broken first row must not pass for a header
        cells = dialect.cells(above[number])
        found = sum(dialect.number(cell) is not None for cell in cells)
        numeric = all(_BROKEN.fullmatch(cell) or re.search(r"\d", cell) for cell in cells)
        has_gap = dialect.separator != " " and dialect.separator in above[number]
        if (found and numeric and (len(cells) > 1 or has_gap)) or found == width == len(cells) - 1:
            raise _fault(path, number, dialect, cells, f"line {numbers[0]} has {width}")
    for number in comments.keys() & range(numbers[0], numbers[-1]):
        if _RULE.fullmatch(comments[number]):
            raise ValueError(f"{path}, line {number}: a rule divides the rows into two tables")
    above |= {n: line for n, line in comments.items() if n < numbers[0]}
    texts = [above[number] for number in sorted(above)[-_MAX_HEADER_LINES:]]
    table = np.array(rows)
    counts = np.array(rows)[:, 0] - np.arange(len(rows))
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


def _headers(texts: list[str], dialect: _Dialect, width: int) -> list[list[str]]:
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


def _content(path: Path) -> tuple[dict[int, str], dict[int, str]]:
    """Return the lines that may be rows, and the comments and rules, by their numbers."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB for a table")
    text = _decode(data).translate(_TYPOGRAPHY).rstrip("\0")
    if re.search("[\0-\x08]", text):
        raise ValueError(f"{path} is not a text file: save the table as CSV or plain text")
    lines = {}
    comments = {}
    for number, raw in enumerate(re.split("\r*\n|\r", _json_as_text(text, path)), start=1):
        raw = raw.replace("\t# ", "\t") if raw[:1].isalpha() else raw.strip(" ")  # in a header
        line = _COMMENT.sub("", raw, count=1)
        if len(line) > _MAX_LINE:
            raise ValueError(f"{path}, line {number}: too long; a table needs a row for each point")
        if _RULE.fullmatch(line):
            comments[number] = line
        elif line.strip(' \t\f,;|"'):
            line = line[1:] if line[0] == line[-1] == "|" else line  # a table in Markdown
            line = _FORTRAN_COMPLEX.sub(lambda m: f"{m[1]}+{m[2].lstrip('+')}j", line)
            lines[number] = _SPACED_COMPLEX.sub(r"\1", line)
        elif re.search(r"\w", raw) and len(raw) < _MAX_COMMENT:
            comments[number] = raw.strip().lstrip('"#%!@/').strip()
    return lines, comments


def _json_as_text(text: str, path: Path) -> str:
    """Rewrite JSON rows, records or named columns with a line for each row."""
    if not re.match(r'\s*(?:\[\s*[\[{]|\{\s*")', text):
        return text
    try:
        content = json.loads(text)
        if isinstance(content, dict):
            content = [content, *zip(*content.values(), strict=True)]
        elif isinstance(content[0], dict):
            content = [content[0], *([row[name] for name in content[0]] for row in content)]
        return "\n".join("\t".join(map(str, row)) for row in content)
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise ValueError(
            f"{path} looks like JSON, but is not a list of rows, a list of records or a set of "
            f"named columns of one length: {error}"
        ) from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if data[offset::2].count(0) > len(data) / 4:
            return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:  # numbers are the same in all code pages, so any will do
        return data.decode("cp1252", "replace")


def _detect(
    path: Path, lines: dict[int, str], columns: tuple[int, ...] | None, decimal: str | None
) -> _Dialect:
    """Return the separator and decimal mark that make the most lines rows of numbers."""
    sample = list(lines.items())[:: len(lines) // 200 + 1]
    dialects = [_Dialect(s, mark, columns) for s in _SEPARATORS for mark in decimal or ".,"]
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
    other = _Dialect(best.separator, ",", columns)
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


def _fault(path: Path, line: int, dialect: _Dialect, cells: list[str], expected: str) -> ValueError:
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
