"""Small tables that print as text, and as LaTeX in a notebook."""

from abc import abstractmethod

from dqme.algebra.printing import MAX_TERMS, latex_text


class Listing:
    """A table under a row of headings. A long one is abridged."""

    @abstractmethod
    def _table(self) -> list[tuple[str, ...]]:
        """Return the headings and then the rows."""

    def _abridged(self) -> list[tuple[str, ...]]:
        rows = self._table()
        if len(rows) <= MAX_TERMS + 1:
            return rows
        blanks = [""] * (len(rows[0]) - 1)
        gap = (f"({len(rows) - MAX_TERMS:,} more)", *blanks)
        return [*rows[: MAX_TERMS - 2], gap, *rows[-2:]]

    def __repr__(self) -> str:
        rows = self._abridged()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_latex_(self) -> str:
        headings, *rows = (" & ".join(map(latex_text, row)) for row in self._abridged())
        columns = "l" * (headings.count(" & ") + 1)
        body = r" \\ ".join(rows)
        return rf"$\begin{{array}}{{{columns}}} {headings} \\ \hline {body} \end{{array}}$"
