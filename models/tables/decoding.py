"""The lines of a file, whatever its encoding, with its comments set apart."""

import codecs
import json
import re
from pathlib import Path

MAX_BYTES = 50_000_000
_MAX_LINE = 10_000  # characters
_MAX_COMMENT = 1000  # characters; a longer one is not searched for a header
# A spreadsheet's error values, such as #N/A, are broken numbers and not comments.
_COMMENT = re.compile(
    r'^"?(?:#(?!N/A|[A-Z/0]+[!?])|[%!@]|//|```).*|\s(?:#(?!N/A|[A-Z/0]+[!?])|!|//|% *\w).*'
)
RULE = re.compile(r"(?=.*[-=_*~]{3})[-=_*~+:|,; \t]+|&")
_PLAIN = r"[-+]?(?:\d+\.\d*|\.\d+|\d+)(?:[eEdD][-+]?\d+)?"
_FORTRAN_COMPLEX = re.compile(rf"\( *({_PLAIN}) *, *({_PLAIN}) *\)")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.])")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)


def read_content(path: Path) -> tuple[dict[int, str], dict[int, str]]:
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
        if RULE.fullmatch(line):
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
        if data[offset::2].count(0) > len(data) / 4:  # half of the high bytes, as for digits
            return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:  # numbers are the same in all code pages, so any will do
        return data.decode("cp1252", "replace")
