"""Read the cells of a table. pandas reads the body of a long one, once its two ends have shown the layout."""

import re
from collections.abc import Callable
from dataclasses import replace
from io import BytesIO
from itertools import chain, islice

import numpy as np

from alfire.inputs.data import layout
from alfire.inputs.data.cells import TableCells
from alfire.inputs.data.columns import LABELS, matches, normalised_name
from alfire.inputs.data.dates import PLAIN_MOMENT
from alfire.inputs.data.numbers import decimal_mark
from alfire.inputs.data.source import Source

LONG_TABLE = 5000  # from this many lines on, pandas is faster than Python, even with its import
PROBED_LINES = 2 * layout.MAX_TITLE_LINES  # at each end of a long table
WORDED_LINE = re.compile(r"\n([#%A-Za-z].*)")  # among rows of numbers: a comment, a total or the header once more
PADDED = re.compile(r"0\d")
Span = tuple[int, int]  # where a line starts and stops in the text


def read_cells(
    text: str,
    split: Callable[[list[str], list[str]], layout.TextLayout],
    source: Source,
    notices: list[str],
) -> TableCells:
    """Return the cells of those `rows` of a table that the source asks for.

    `split` takes the table's lines and a list for notices, and finds its header and rows.
    """
    if (count := text.count("\n") + 1) > LONG_TABLE:
        spans, lines, found = _probed_spans(text, count), [""] * count, list[str]()
        for number, (start, stop) in spans.items():
            lines[number - 1] = text[start:stop]
        for end in (slice(PROBED_LINES), slice(-PROBED_LINES, None)):
            lines[end] = layout.lines_of("\n".join(lines[end]))
        probed = split(lines, found)
        kept = [number for number, _ in probed.rows]
        spans_all = probed.separator and kept and kept[0] <= PROBED_LINES and kept[-1] > count - PROBED_LINES
        if spans_all and (cells := _read_in_bulk(_body(text, spans, kept), probed, source)):
            notices += found
            return cells.with_rows(source.rows or {})
    return TableCells.of(split(layout.lines_of(text), notices)).with_rows(source.rows or {})


def _probed_spans(text: str, count: int) -> dict[int, Span]:
    """Return the spans of the lines from which the layout is judged, by their numbers, among `count` lines.

    They are those at both ends, and between them those that begin with a word or a comment, unless there are many.
    """
    spans, start, stop = {}, 0, len(text)
    for number in range(PROBED_LINES):
        after, before = text.index("\n", start), text.rindex("\n", 0, stop)
        spans[number + 1], spans[count - number] = (start, after), (before + 1, stop)
        start, stop = after + 1, before
    worded, number = list(islice(WORDED_LINE.finditer(text, start - 1, stop), PROBED_LINES)), PROBED_LINES + 1
    for match in worded if len(worded) < PROBED_LINES else ():
        number, start = number + text.count("\n", start, match.start(1)), match.start(1)
        spans[number] = match.span(1)
    return spans


def _body(text: str, spans: dict[int, Span], kept: list[int]) -> bytes:
    """Return the text from the first to the last of the lines `kept`, in which the other probed lines are empty."""
    emptied = sorted(spans[number] for number in spans.keys() - kept if kept[0] < number < kept[-1])
    cuts = [spans[kept[0]][0], *chain.from_iterable(emptied), spans[kept[-1]][1]]
    return "".join(text[start:stop] for start, stop in zip(cuts[::2], cuts[1::2])).encode()


def _read_in_bulk(body: bytes, probed: layout.TextLayout, source: Source) -> TableCells | None:
    """Return the cells of `body`, which runs from the first to the last of the `probed` rows.

    Return None if any row needs a closer look.
    """
    try:
        sample = TableCells.of(probed)
        parsed = _parsed(body, probed, sample, source)
    except ValueError:  # which an InputError is too
        return None
    columns = parsed.columns
    lines, width = np.arange(sample.lines[0], sample.lines[-1] + 1), len(sample.columns)
    is_filled = [column != "" if column.dtype == object else ~np.isnan(column) for column in columns]
    if len(columns[0]) != len(lines) or np.any(is_filled[width:]):
        return None
    if columns[0].dtype == object:
        labels = set(columns[0][~np.char.isdigit(columns[0].astype("U1"))])
        if any(map(layout.is_no_data, labels)):
            return None
    cells = replace(parsed, lines=lines, columns=columns[:width])
    return cells if (kept := np.any(is_filled, axis=0)).all() else cells[kept]


def _parsed(body: bytes, probed: layout.TextLayout, sample: TableCells, source: Source) -> TableCells:
    """Return the `sample` with the columns of `body`: numbers or dates where it has only those, and otherwise texts."""
    import pandas

    indices = range(max(len(probed.header), *(len(row) for _, row in probed.rows)))
    given = dict(enumerate(sample.columns))
    numeric = [i for i in indices if all(layout.is_number(c) or layout.MISSING.fullmatch(c) for c in given.get(i, ()))]
    names = {i for name in source.rows or {} for i in matches(probed.header, name)}
    names |= {i for i in given if normalised_name(probed.header[i]) in LABELS and any(map(PADDED.match, given[i]))}
    numeric = [i for i in numeric if i not in names]  # as a number, the name 01 would be 1
    dated = [i for i in indices if i not in numeric and all(map(PLAIN_MOMENT.fullmatch, given[i]))]
    frame = pandas.read_csv(
        BytesIO(body),
        sep=r"\s+" if probed.separator == " " else probed.separator,
        names=indices,
        dtype={i: float if i in numeric else object for i in indices if i not in dated},
        parse_dates=dated,
        date_format="ISO8601",
        decimal=source.decimal or decimal_mark([given[i] for i in numeric if i in given], sample.lines),
        na_values={i: layout.MISSING_WORDS if i in numeric else [] for i in indices},
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    offsets = {}
    for i in dated:
        if frame[i].dtype.kind != "M":  # a cell is no date, or the zone changes
            frame[i] = frame[i].fillna("").astype(str)
        elif frame[i].dt.tz is not None:
            offsets[i], frame[i] = frame[i].dt.tz.utcoffset(None).total_seconds(), frame[i].dt.tz_localize(None)
    columns = [
        column.to_numpy() if column.dtype.kind in "fM" else column.to_numpy(object, na_value="")
        for _, column in frame.items()
    ]
    return replace(sample, columns=columns, offsets=offsets)
