"""Read the cells of a table. pandas reads the body of a long one, once its two ends have shown the layout."""

from collections.abc import Callable
from dataclasses import replace
from io import BytesIO

import numpy as np

from alfire.inputs.data import layout
from alfire.inputs.data.cells import Cells
from alfire.inputs.data.dates import PLAIN_MOMENT
from alfire.inputs.data.numbers import decimal_mark
from alfire.support.parallel import Array

LONG_TABLE = 5000  # from this many lines on, pandas is faster than Python, even with its import
PROBED_LINES = 2 * layout.MAX_TITLE_LINES  # at each end of a long table


def read_cells(
    text: str,
    split: Callable[[list[str], list[str]], layout.TextLayout],
    decimal: str | None,
    notices: list[str],
) -> Cells:
    """Return the cells of a table. `split` takes its lines and a list for notices, and finds its header and rows."""
    if (count := text.count("\n") + 1) > LONG_TABLE:
        head, tail = text.split("\n", PROBED_LINES)[:-1], text.rsplit("\n", PROBED_LINES)[1:]
        lines, found = [""] * count, list[str]()
        lines[:PROBED_LINES], lines[-PROBED_LINES:] = (layout.lines_of("\n".join(end)) for end in (head, tail))
        ends = split(lines, found)
        if ends.separator and ends.rows and (first := ends.rows[0][0]) <= PROBED_LINES < (last := ends.rows[-1][0]):
            above, below = head[: first - 1], tail[PROBED_LINES - (count - last) :]
            start, cut = (sum(len(line) + 1 for line in part) for part in (above, below))
            if cells := _read_in_bulk(text[start : len(text) - cut].encode(), ends, decimal):
                notices += found
                return cells
    return Cells.of(split(layout.lines_of(text), notices))


def _read_in_bulk(body: bytes, ends: layout.TextLayout, decimal: str | None) -> Cells | None:
    """Return the cells of `body`, which runs from the first to the last of the rows `ends`.

    Return None if any row needs a closer look.
    """
    try:
        sample = Cells.of(ends)
        columns = _parsed_columns(body, ends, sample, decimal)
    except ValueError:  # which an InputError is too
        return None
    lines, width = np.arange(sample.lines[0], sample.lines[-1] + 1), len(sample.columns)
    is_filled = [column != "" if column.dtype == object else ~np.isnan(column) for column in columns]
    if len(columns[0]) != len(lines) or np.any(is_filled[width:]):
        return None
    if columns[0].dtype == object:
        labels = set(columns[0][~np.char.isdigit(columns[0].astype("U1"))])
        if any(map(layout.is_no_data, labels)):
            return None
    cells = replace(sample, lines=lines, columns=columns[:width])
    return cells if (kept := np.any(is_filled, axis=0)).all() else cells[kept]


def _parsed_columns(body: bytes, ends: layout.TextLayout, sample: Cells, decimal: str | None) -> list[Array]:
    """Return each column of `body` as numbers or as dates if the `sample` has only those, and otherwise as texts."""
    import pandas

    indices = range(max(len(ends.header), *(len(row) for _, row in ends.rows)))
    given = dict(enumerate(sample.columns))
    numeric = [i for i in indices if all(layout.is_number(c) or layout.MISSING.fullmatch(c) for c in given.get(i, ()))]
    dated = [i for i in indices if i not in numeric and all(map(PLAIN_MOMENT.fullmatch, given[i]))]
    frame = pandas.read_csv(
        BytesIO(body),
        sep=r"\s+" if ends.separator == " " else ends.separator,
        names=indices,
        dtype={i: float if i in numeric else object for i in indices if i not in dated},
        parse_dates=dated,
        date_format="ISO8601",
        decimal=decimal or decimal_mark([given[i] for i in numeric if i in given], sample.lines),
        na_values={i: layout.MISSING_WORDS if i in numeric else [] for i in indices},
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    is_parsed = [i in numeric or pandas.api.types.is_datetime64_dtype(frame[i]) for i in indices]
    return [frame[i].to_numpy() if is_parsed[i] else frame[i].to_numpy(object, na_value="") for i in indices]
