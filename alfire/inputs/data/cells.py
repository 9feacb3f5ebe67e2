"""The cells of a table, by column."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import zip_longest

import numpy as np

from alfire.inputs.data import layout
from alfire.inputs.data.columns import find
from alfire.inputs.data.dates import PLAIN_MOMENT
from alfire.inputs.data.numbers import decimal_mark, not_finite, parse_numbers
from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.wording import listed

NUMBER_START = re.compile(r"\W*\d")


@dataclass(frozen=True)
class TableCells:
    """The data rows of a table.

    Attributes:
        header: the name of each column.
        units: each column's cell in a row of units, or "".
        has_names: whether a row of the file names the columns.
        lines: each row's line number in the file.
        columns: each column's cells: texts, or the numbers or the dates that pandas has parsed.
        offsets: for each column of such dates with a zone, the seconds by which they are ahead of UTC.
    """

    header: list[str]
    units: list[str]
    has_names: bool
    lines: Array
    columns: list[Array]
    offsets: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, text: layout.TextLayout) -> "TableCells":
        """Return the cells of split rows. Raise an InputError if there are none, or one is too long."""
        width = len(text.header)
        if not text.rows:
            raise InputError("has no rows of numbers")
        for line in (line for line, row in text.rows if any(row[width:])):
            raise InputError(
                f"line {line} has more cells than the header; with decimal commas, separate cells by semicolons"
            )
        columns = zip_longest([""] * width, *(row[:width] for _, row in text.rows), fillvalue="")
        units = [*text.units, *[""] * width][:width]
        lines = np.array([line for line, _ in text.rows])
        return cls(text.header, units, text.names, lines, [np.array(column[1:], object) for column in columns])

    def __getitem__(self, rows: Array | slice) -> "TableCells":
        return replace(self, lines=self.lines[rows], columns=[column[rows] for column in self.columns])

    def texts(self, index: int) -> Array:
        """Return a column's cells as texts."""
        column = self.columns[index]
        if column.dtype == object:
            return column
        if self.has_dates(index):
            return np.where(np.isnat(column), "", np.datetime_as_string(column, "auto")).astype(object)
        distinct, positions = np.unique(column, return_inverse=True)
        return np.array(["" if np.isnan(value) else f"{value:.15g}" for value in distinct], object)[positions]

    def first_text(self, index: int) -> str:
        """Return the first cell of a column that is not empty, or "" if pandas has parsed the column as numbers."""
        column = self.columns[index]
        if self.has_dates(index):
            return str(column[np.isnat(column).argmin()])
        return next(filter(None, column), "") if column.dtype == object else ""

    def has_dates(self, index: int) -> bool:
        """Return whether pandas has parsed a column as dates."""
        return bool(np.issubdtype(self.columns[index].dtype, np.datetime64))

    def has_values(self, index: int) -> bool:
        """Return whether a column has any cell that is neither empty nor marked as missing."""
        column = self.columns[index]
        return not (all(map(layout.MISSING.fullmatch, column)) if column.dtype == object else np.isnan(column).all())

    def has_only_words(self, index: int) -> bool:
        """Return whether a column has values, of which none begins as a number does."""
        column = self.columns[index]
        return column.dtype == object and self.has_values(index) and not any(map(NUMBER_START.match, column))

    def numbers(self, indices: list[int], decimal: str | None, may_be_infinite: Collection[int] = ()) -> list[Array]:
        """Return the numbers of some columns, with NaN for a cell that is empty or marked as missing.

        If `decimal` is None, the decimal mark is detected. Infinity is accepted only in the columns `may_be_infinite`.
        """
        texts = {index: self.texts(index) for index in indices if self.columns[index].dtype != float}
        decimal, results = decimal or decimal_mark(list(texts.values()), self.lines), []
        for index in indices:
            values, name = self.columns[index], self.header[index] or str(index + 1)
            values = parse_numbers(texts[index], decimal, self.lines, name) if index in texts else values
            for row in np.flatnonzero(np.isinf(values) & (index not in may_be_infinite)):
                raise not_finite(self.lines[row], name, str(self.columns[index][row]))
            results.append(values)
        return results

    def with_rows(self, wanted: Mapping[str, str | int]) -> "TableCells":
        """Return the rows that have the `wanted` value in each of some columns, and none of those columns' cells."""
        cells = self
        for name, value in wanted.items():
            texts = cells.texts(index := find(cells.header, name)[0])
            by_date = cells.has_dates(index) and PLAIN_MOMENT.fullmatch(str(value))
            chosen = cells.columns[index] == np.datetime64(by_date["clock"]) if by_date else texts == str(value)
            if not chosen.any():
                raise InputError(f"no row has {value!r} in the column '{name}'; it has {listed(sorted(set(texts)))}")
            cells = cells[chosen]
            cells.columns[index] = np.full(len(cells.lines), np.nan)
        return cells
