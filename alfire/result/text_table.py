"""A table of texts, which the terminal, the report and a notebook each show in their own way."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class TextTable:
    """A table of texts.

    Attributes:
        key: identifies its kind, such as "limits".
        header: the heading of each column.
        rows: the cells.
        bad: the indices of the rows that show a fault.
        has_user_headings: whether the headings are the user's names, which keep their case in the terminal.
    """

    key: str
    header: list[str]
    rows: list[list[str]]
    bad: list[int] = field(default_factory=list)
    has_user_headings: bool = False

    @classmethod
    def of(cls, key: str, rows: Sequence[dict[str, str]], bad: Sequence[int] = ()) -> "TextTable":
        """Return the table of rows that map headings to cells, without the columns that no row fills."""
        header = [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]
        return cls(key, header, [[row[name] for name in header] for row in rows], list(bad))

    def lines(self, most: int) -> list[str]:
        """Return the table as aligned text, with at most `most` rows. Those with a fault are kept."""
        kept = sorted(sorted(range(len(self.rows)), key=lambda row: row not in self.bad)[:most])
        header = self.header if self.has_user_headings else [name.lower()[:1] + name[1:] for name in self.header]
        cells = [header, *(self.rows[row] for row in kept)]
        widths = [max(map(len, column)) for column in zip(*cells)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]
        return lines + [f"and {len(self.rows) - most} more in summary.json"] * (len(self.rows) > most)
