"""What a table's header says: which quantity each column holds, and in which unit."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

Vocabulary = Mapping[str, str]
"""For each quantity that a table may hold, a pattern of the words that name it."""

_UNIT = re.compile(
    r"(?:1/|(?<![a-z]))cm ?(?:\^|\*\*)?[{(]?-[12]\b[})]?|1/cm\b(?:\^?2)?"
    r"|(?:1/|rad/|(?<![a-z]))(?:m?ev|[fpn]s|[tg]?hz|hartrees?|ry(?:dberg)?|a\.u\.|kelvin)(?![a-z])"
    r"(?:(?:\^|\*\*)?[{(]?-?[12]\b[})]?)?|(?<=[(\[/])(?-i:K|s)(?:\^?-?[12])?(?=[)\]]|$)",
    re.IGNORECASE,
)
_BRACKETS = r"\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}"
_LEAD_IN = re.compile(r"^(?:[^\W\d]| )+(?<![ \d]):|^(?:columns?|variables) *=", re.IGNORECASE)
_COLUMN_NUMBER = re.compile(r"(?:^|(?<=\s))(?:\(\d\)|\[\d\]|\d[:.)])\s*(?=[^\W\d])")
# Where blanks separate, these words still belong to the name before or after them.
_JOINS_LEFT = re.compile(rf"{_BRACKETS}|/.*|in|of|factors?|part|function|rhys", re.I)
_JOINS_RIGHT = re.compile(
    r"in|of|/|re|im|real|imag|imaginary|spectral|decay|line|reorgani[sz]ation", re.I
)
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_]")
# J/ω, −Im C or log J is not the quantity that it mentions.
_DERIVED = re.compile(r"^[-|]|\b(?:abs|log|ln)|/ *\(?2?(?:w|ω|omega|pi|π)\b|\)\^?2", re.I)
_PARTS = {"re": "Re", "real": "Re", "r": "Re", "im": "Im", "imag": "Im", "imaginary": "Im"}
_SIGNS = {"plus": "⁺", "p": "⁺", "minus": "⁻", "m": "⁻"}
_LONGEST_NAME = 4  # words; anything longer is a sentence about the table


@dataclass(frozen=True)
class Heading:
    """What one name in a header says. Whatever it leaves open is empty.

    Attributes:
        quantity: A key of the vocabulary.
        sign: "⁺" or "⁻", for the two correlation functions of a fermionic bath.
        part: "Re" or "Im".
    """

    quantity: str = ""
    sign: str = ""
    part: str = ""

    def allows(self, column: "Heading") -> bool:
        """Return whether a column under this name may be `column`."""
        ours = vars(self).values()
        theirs = vars(column).values()
        return all(said in ("", true) for said, true in zip(ours, theirs, strict=True))

    def __str__(self) -> str:
        return f"{self.part} {self.quantity}{self.sign}".strip()


def split_names(line: str, width: int, separator: str) -> list[str] | None:
    """Return the names of `width` columns, if `line` can be read as such."""
    line = _COLUMN_NUMBER.sub("", _LEAD_IN.sub("", line).strip(" "))
    if separator != " " and separator in line:  # any further names are those of remarks
        splittings: Iterable[list[str]] = [_split_at(separator, line)[:width]]
    else:
        splittings = _splittings(line)
    for names in splittings:
        names = [name.strip().strip("\"'").strip() for name in names]
        while names and not names[-1]:
            names.pop()
        if len(names) == width:
            return names
    return None


def _split_at(mark: str, line: str) -> list[str]:
    return re.split(rf"{re.escape(mark)}(?![^()]*\))", line)


def _splittings(line: str) -> Iterator[list[str]]:
    yield from (_split_at(mark, line) for mark in "\t;,|")
    yield re.split(r"\s{2,}", line.strip())
    words = re.findall(rf'"[^"]*"|(?:{_BRACKETS}|\S)+', line)
    yield _joined(words, re.compile("in|of|/"))
    yield _joined(words, _JOINS_RIGHT)
    yield words


def opening_names(line: str, width: int) -> list[str]:
    """Return the first `width` names of a line that goes on, as "gamma eta for T = 0" does."""
    words = re.findall(rf"(?:{_BRACKETS}|[^\s,;])+", _LEAD_IN.sub("", line))
    return _joined(words, _JOINS_RIGHT)[:width]


def _joined(words: list[str], joins_right: re.Pattern[str]) -> list[str]:
    names: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        attached = _JOINS_LEFT.fullmatch(word) or _UNIT.fullmatch(word)
        if names and (attached or joins_right.fullmatch(before)):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def unit_in(name: str) -> str:
    """Return the unit that `name` holds, as it is written, or an empty string."""
    found = _UNIT.findall(_plain(name))
    return found[-1] if found else ""


def is_unit(name: str) -> bool:
    """Return whether `name` is nothing but a unit."""
    return bool(unit_in(name)) and not _words(name)


def is_sentence(names: Sequence[str]) -> bool:
    """Return whether `names` are more likely the pieces of a title."""
    bare = [re.sub(rf"{_BRACKETS}|\bin\b", "", _UNIT.sub("", _plain(name))) for name in names]
    return any(len(name.split()) > _LONGEST_NAME or re.search(r"=|\b\d", name) for name in bare)


def headings(names: Sequence[str], vocabulary: Vocabulary) -> list[Heading]:
    """Return what each of the `names` says."""
    words = [_words(name, "|".join(vocabulary.values())) for name in names]
    # The i of eta_i is an index, unless there is an eta_r beside it.
    has_real = any(_PARTS.get(word) == "Re" for name in words for word in name)
    parts = _PARTS | ({"i": "Im"} if has_real else {})

    def heading(name: list[str]) -> Heading:
        quantities = (q for w in name for q, known in vocabulary.items() if re.fullmatch(known, w))
        return Heading(
            next(quantities, ""),
            next((_SIGNS[word] for word in name if word in _SIGNS), ""),
            next((parts[word] for word in name if word in parts), ""),
        )

    return [
        Heading() if _DERIVED.search(_plain(name)) else heading(own)
        for name, own in zip(names, words, strict=True)
    ]


def _plain(name: str) -> str:
    """Spell superscripts and accented letters in ASCII."""
    letters = unicodedata.normalize("NFKD", name).replace("\u2212", "-")
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _words(name: str, known: str = "") -> list[str]:
    """Split a name into lower-case words, and a word such as "imc" or "etap" into its two."""
    name = re.sub(r"_[jkn]\b", "", _UNIT.sub("", _plain(name)))  # an index is not J
    name = re.sub(r"-(?!\w)", " minus ", name).replace("+", " plus ")
    words: list[str] = []
    for word in map(str.lower, _WORDS.findall(name)):
        joined = re.fullmatch(rf"(re|im)({known})|({known})(re|im|[ripm])", word)
        is_whole = word in _PARTS or re.fullmatch(known, word)
        words += filter(None, joined.groups()) if joined and not is_whole else [word]
    return words
