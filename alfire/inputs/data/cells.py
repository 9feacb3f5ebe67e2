"""The cells of a table, by column. pandas reads the body of a long table, once its ends have shown the layout."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from io import StringIO
from itertools import zip_longest

import numpy as np

from alfire.inputs.data import layout
from alfire.inputs.data.columns import find
from alfire.inputs.data.numbers import decimal_mark, not_finite, parse_numbers
from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.wording import listed

LONG_TABLE = 5000  # from this many lines on, pandas is faster than Python, even with its import
PROBED_LINES = 2 * layout.MAX_TITLE_LINES  # at each end of a long table


@dataclass(frozen=True)
class Cells:
    """The data rows of a table.

    Attributes:
        header: the name of each column.
        units: each column's cell in a row of units, or "".
        has_names: whether a row of the file names the columns.
        lines: each row's line number in the file.
        columns: each column's cells: texts, or the numbers that pandas has parsed.
    """

    header: list[str]
    units: list[str]
    has_names: bool
    lines: Array
    columns: list[Array]

    @classmethod
    def of(cls, text: layout.TextLayout) -> "Cells":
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

    def __getitem__(self, rows: Array) -> "Cells":
        return replace(self, lines=self.lines[rows], columns=[column[rows] for column in self.columns])

    def texts(self, index: int) -> Array:
        """Return a column's cells as texts."""
        column = self.columns[index]
        if column.dtype == object:
            return column
        distinct, positions = np.unique(column, return_inverse=True)
        return np.array(["" if np.isnan(value) else f"{value:.15g}" for value in distinct], object)[positions]

    def has_values(self, index: int) -> bool:
        """Return whether a column has any cell that is neither empty nor marked as missing."""
        column = self.columns[index]
        return not (all(map(layout.MISSING.fullmatch, column)) if column.dtype == object else np.isnan(column).all())

    def numbers(self, indices: list[int], decimal: str | None, may_be_infinite: Collection[int] = ()) -> list[Array]:
        """Return the numbers of some columns, with NaN for a cell that is empty or marked as missing.

        If `decimal` is None, the decimal mark is detected. Infinity is accepted only in the columns `may_be_infinite`.
        """
        texts = [self.columns[index] for index in indices if self.columns[index].dtype == object]
        decimal, results = decimal or decimal_mark(texts, self.lines), []
        for index in indices:
            values, name = self.columns[index], self.header[index] or str(index + 1)
            values = parse_numbers(values, decimal, self.lines, name) if values.dtype == object else values
            for row in np.flatnonzero(np.isinf(values) & (index not in may_be_infinite)):
                raise not_finite(self.lines[row], name, str(self.columns[index][row]))
            results.append(values)
        return results

    def with_rows(self, wanted: Mapping[str, str | int]) -> "Cells":
        """Return the rows that have the `wanted` value in each of some columns, and none of those columns' cells."""
        cells = self
        for name, value in wanted.items():
            texts = cells.texts(index := find(cells.header, name)[0])
            if not (chosen := texts == str(value)).any():
                raise InputError(f"no row has {value!r} in the column '{name}'; it has {listed(sorted(set(texts)))}")
            cells = cells[chosen]
            cells.columns[index] = np.full(len(cells.lines), np.nan)
        return cells


def read_cells(
    lines: list[str],
    split: Callable[[list[str], list[str]], layout.TextLayout],
    decimal: str | None,
    notices: list[str],
) -> Cells:
    """Return the cells of a table. `split` takes its lines and a list for notices, and finds its header and rows."""
    if len(lines) > LONG_TABLE:
        ends = [*lines[:PROBED_LINES], *[""] * (len(lines) - 2 * PROBED_LINES), *lines[-PROBED_LINES:]]
        found: list[str] = []
        if cells := _read_in_bulk(lines, split(ends, found), decimal):
            notices += found
            return cells
    return Cells.of(split(lines, notices))


def _read_in_bulk(lines: list[str], ends: layout.TextLayout, decimal: str | None) -> Cells | None:
    """Return the cells from the first to the last of the rows `ends`, or None if any row needs a closer look."""
    import pandas

    if not (ends.separator and ends.rows and ends.rows[0][0] <= PROBED_LINES < ends.rows[-1][0]):
        return None
    try:
        sample, width = Cells.of(ends), max(len(ends.header), *(len(row) for _, row in ends.rows))
        is_numeric = [all(layout.is_number(c) or layout.MISSING.fullmatch(c) for c in cs) for cs in sample.columns]
        types = [float if numeric else object for numeric in is_numeric] + [float] * (width - len(is_numeric))
        frame = pandas.read_csv(
            StringIO("\n".join(lines[sample.lines[0] - 1 : sample.lines[-1]])),
            sep=r"\s+" if ends.separator == " " else ends.separator,
            names=range(width),
            dtype=dict(enumerate(types)),
            decimal=decimal
            or decimal_mark([c for c, numeric in zip(sample.columns, is_numeric) if numeric], sample.lines),
            na_values={index: layout.MISSING_WORDS if kind is float else [] for index, kind in enumerate(types)},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except ValueError:  # which an InputError is too
        return None
    columns = [
        frame[index].to_numpy(kind, na_value=np.nan if kind is float else "") for index, kind in enumerate(types)
    ]
    is_filled = [column != "" if column.dtype == object else ~np.isnan(column) for column in columns]
    if len(frame) != sample.lines[-1] + 1 - sample.lines[0] or np.any(is_filled[len(is_numeric) :]):
        return None
    if not is_numeric[0] and any(map(layout.is_no_data, set(columns[0][~np.char.isdigit(columns[0].astype("U1"))]))):
        return None
    cells = replace(sample, lines=np.arange(sample.lines[0], sample.lines[-1] + 1), columns=columns[: len(is_numeric)])
    return cells if (kept := np.any(is_filled, axis=0)).all() else cells[kept]
