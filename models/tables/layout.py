"""Matching the columns of a table to the quantities that a reader wants."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, product

import numpy as np

from dqme._support.checks import warn
from dqme.models.densities.arrays import Complexes
from dqme.models.tables.header import Heading, Vocabulary, headings, is_sentence, opening_names
from dqme.models.tables.text import TextTable


@dataclass(frozen=True)
class TableKind:
    """The quantities of one kind of table.

    Attributes:
        vocabulary: The words for them.
        real: The real ones, in their order in a table without a header.
        complex: Those that follow, each of which is one complex column, or Re and Im.
    """

    vocabulary: Vocabulary
    real: list[Heading]
    complex: list[Heading] = field(default_factory=list)

    def header(self, table: TextTable) -> list[str]:
        """Return the names in the line that reads most like a header, or none."""

        def recognised(names: list[str]) -> tuple[bool, int]:
            count = sum(found != Heading() for found in headings(names, self.vocabulary))
            return count == len(names) and not is_sentence(names), count

        def openings(count: int) -> list[list[str]]:
            found = (opening_names(line, count) for line in table.above[::-1])
            return [names for names in found if recognised(names) == (True, count)]

        def with_parts(names: list[str]) -> Iterator[str]:
            for name, heading in zip(names, headings(names, self.vocabulary), strict=True):
                yield from [name] if heading in self.real else [f"Re {name}", f"Im {name}"]

        width = table.rows.shape[1]
        candidates = list(table.headers)
        if not table.chosen:
            candidates += openings(width)
        if not table.chosen and not candidates:  # one name may stand over both Re and Im
            spread = (list(with_parts(names)) for names in openings(len(self.real + self.complex)))
            candidates += [names for names in spread if len(names) == width]
        return max(candidates, key=recognised, default=[])

    def read(self, table: TextTable) -> tuple[Complexes, list[str]]:
        """Return a column for each quantity, and its name in the header.

        A header overrules the order of the columns. One that is not understood draws a warning.
        """
        names = self.header(table)
        columns = self._columns(table, names)
        values = []
        labels = []
        for quantity in (*self.real, *self.complex):
            own = [k for k, column in enumerate(columns) if quantity.allows(column)]
            if len(own) > 1 or quantity in self.real:
                table.require_real(own)
            factors = [1j if columns[k].part == "Im" else 1 for k in own]
            values.append(table.rows[:, own] @ np.array(factors))
            labels.append(names[own[0]] if names else "")
        return np.column_stack(values), labels

    def _arrangements(self) -> Iterator[list[Heading]]:
        """Yield the ways to spread the quantities over columns, in their usual order."""
        forms = [([q], [replace(q, part="Re"), replace(q, part="Im")]) for q in self.complex]
        for choice in product(*forms):
            yield [*self.real, *(column for form in choice for column in form)]

    def _columns(self, table: TextTable, names: list[str]) -> list[Heading]:
        """Return what each column holds."""
        width = table.rows.shape[1]
        arrangements = list(self._arrangements())
        usual = [a for a in (arrangements[0], arrangements[-1]) if len(a) == width]
        said = [] if table.chosen else headings(names, self.vocabulary)
        fitting = (a for a in arrangements if len(a) == width == len(said))
        readings = list(islice((r for a in fitting for r in _matchings(said, a)), 2))
        is_clear = len(readings) == 1 and Heading() not in said
        if is_clear and not is_sentence(names):
            return readings[0]
        if not usual:
            widths = dict.fromkeys(str(len(a)) for a in (arrangements[0], arrangements[-1]))
            hint = ": choose them with `columns`; a comma cannot be both separator and decimal mark"
            raise ValueError(
                f"{table.place(0)}: there must be {' or '.join(widths)} columns, for "
                f"{', '.join(map(str, arrangements[0]))}"
                f"{' (complex, or Re and Im)' * bool(self.complex)}, but there are {width}"
                f"{hint * (width > len(arrangements[0]))}"
            )
        if not said:
            return usual[0]
        if is_sentence(names):  # a title is no header, unless it reads like one and disagrees
            if not is_clear or readings == usual[:1]:
                return usual[0]
            readings = []
        elif self.complex and usual[0] == arrangements[0]:
            _refuse_lone_parts(table, names, said)
        taken = (readings or usual)[0]
        pairs = ", ".join(f"{name!r} as {c}" for name, c in zip(names, taken, strict=True))
        warn(
            f"the header of {table.path} is not understood, so the columns were taken thus: "
            f"{pairs}. Pass `columns` with their numbers, in the order "
            f"{', '.join(map(str, usual[0]))}, to confirm or to change that"
        )
        return taken


def _matchings(said: Sequence[Heading], columns: Sequence[Heading]) -> Iterator[list[Heading]]:
    """Yield the orders of `columns` that agree with the header, the least changed one first."""
    if not said:
        yield []
    for column in filter(said[0].allows, columns) if said else ():
        rest = [other for other in columns if other != column]
        yield from ([column, *tail] for tail in _matchings(said[1:], rest))


def _refuse_lone_parts(table: TextTable, names: list[str], said: list[Heading]) -> None:
    for name, heading in zip(names, said, strict=True):
        if heading.part:
            other = "imaginary" if heading.part == "Re" else "real"
            raise ValueError(
                f"{table.place(0)}: the column {name!r} has no {other} part beside it; if the "
                "columns are whole, pass their numbers as `columns`"
            )
