"""Read a log: a table with a time column, and with one value or a field for each time."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from alfire.inputs.data import columns, layout
from alfire.inputs.data.bulk import read_cells
from alfire.inputs.data.cells import TableCells
from alfire.inputs.data.dates import Instant, is_moment
from alfire.inputs.data.fields import merge_duplicate_points
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.rasters import is_raster
from alfire.inputs.data.samples import Samples, triangulated_samples
from alfire.inputs.data.source import Source
from alfire.inputs.data.table_formats import TABLE_ENDINGS, table_text
from alfire.inputs.data.tables import MAX_COLUMNS, VALUE, NumberTable, column_choices, parse_table
from alfire.inputs.data.time_columns import dated_columns, named_time_columns, read_times, rows_in_order
from alfire.inputs.formats.reading import file_extension
from alfire.support.errors import InputError
from alfire.support.parallel import Array

TIME_ROLES = ("t", "date")
DATE_COLUMNS = 3  # a date that no header names is looked for in so many leading columns


class NoLog(Exception):
    """The table is no log, though it may be steady data."""


@dataclass(frozen=True)
class Log:
    """Readings over time.

    Attributes:
        origin: the earliest date or time of day in the table, or None if its times are numbers.
        times: the times in ascending order: seconds since the `origin`, or else in the problem's unit.
        values: a number, or the Samples of a field, for each time.
        notices: what the user should know about how it was read.
    """

    origin: Instant | None
    times: Array
    values: Array | list[Samples]
    notices: list[str]


def read_log_file(source: Source, target: TargetMesh) -> Log | None:
    """Return a table's readings over time, or None if the file is no table with a time column."""
    if file_extension(source.path) not in TABLE_ENDINGS or is_raster(source.path):
        return None
    notices: list[str] = []
    chosen = column_choices(source, (*"xyz", VALUE, *TIME_ROLES))
    with table_text(source, notices) as text:
        try:
            split = partial(_split, chosen=chosen, dimension=target.dimension)
            cells = read_cells(text, split, source, notices)
        except NoLog:
            return None
        for wanted in chosen.values():
            columns.find(cells.header, wanted)
        is_field = len(columns.axes_of(cells.header, chosen, target.dimension)) >= target.dimension
        is_field |= not cells.has_names and "x" in chosen
        if not (indices := time_columns(cells, chosen, is_field)):
            return None
        if not is_field and source.scale not in (None, 1):
            raise InputError("`scale` multiplies coordinates, and this table has none; give a `time_unit` or a `unit`")
        origin, times = read_times(cells, indices, source, notices)
        other_choices = {role: wanted for role, wanted in chosen.items() if role not in TIME_ROLES}
        table = parse_table(cells, source, other_choices, target if is_field else None, [VALUE], notices, taken=indices)
        if len(table.lines) < len(cells.lines):
            kept = np.searchsorted(cells.lines, table.lines)
            cells, times = cells[kept], times[kept]
        for line in table.lines[np.isnan(times)]:
            raise InputError(f"line {line}: has no time")
        if is_field:
            return Log(origin, *_frames(table, times, notices), notices)
        order = rows_in_order(times, table.values[VALUE], cells, notices)
        return Log(origin, times[order], table.values[VALUE][order], notices)


def _split(lines: list[str], notices: list[str], chosen: columns.ColumnChoices, dimension: int) -> layout.TextLayout:
    """Split a log into header and rows. Raise NoLog if the table is none.

    The header is a row that names the coordinates, or else one that names the time. Failing that, the rows must begin
    with dates, or have just two numbers, which no field on a 2D or 3D mesh has.
    """

    def names_a_field(row: list[str]) -> bool:
        return len(row) > dimension and len(columns.axes_of(row, chosen, dimension)) >= dimension

    def names_the_time(row: list[str]) -> bool:
        filled = list(filter(None, row))
        is_setting = any(map(is_moment, row)) or (len(filled) == 2 and layout.is_number(filled[1]))
        is_data = isinstance(chosen.get("t"), int) and (any(map(layout.is_number, row)) or len(filled) < 2)
        return len(row) > 1 and bool(named_time_columns(row, chosen)) and not (is_setting or is_data)

    for is_header in (names_a_field, names_the_time):
        if found := layout.below_header(lines, is_header, notices):
            return found
    if found := layout.from_first_row(lines, lambda row: bool(dated_columns(row[:DATE_COLUMNS])), notices):
        return found
    if any(header := layout.guess_header(lines)) and "t" in chosen:
        columns.find(header, chosen["t"])
    widths = range(2, MAX_COLUMNS) if "t" in chosen else range(2, 2 + (dimension > 1))
    if found := layout.without_header(lines, widths, notices):
        notices += ["has no header, so its first column was taken as the time"] * ("t" not in chosen)
        return found
    raise NoLog


def time_columns(cells: TableCells, chosen: columns.ColumnChoices, is_field: bool) -> list[int]:
    """Return the columns that hold the time, if any.

    A field whose column the user has chosen may well have a column with the date of each survey. So that is no time.
    """
    strictly = is_field and VALUE in chosen
    indices = named_time_columns(cells.header, chosen, strictly=strictly)
    dated = dated_columns([cells[:1].first_text(index) for index in range(len(cells.header))])
    if "t" in chosen or (strictly and not set(indices) & set(dated)):
        return indices
    return list(dict.fromkeys(indices + dated)) or ([] if cells.has_names else [0])


def _frames(table: NumberTable, times: Array, notices: list[str]) -> tuple[Array, list[Samples]]:
    """Return the distinct times of a field's table, and the Samples of each."""
    order = np.argsort(times, kind="stable")
    distinct, starts = np.unique(times[order], return_index=True)
    parts = (
        replace(table, points=table.points[rows], values={VALUE: table.values[VALUE][rows]}, lines=table.lines[rows])
        for rows in np.split(order, starts[1:])
    )
    return distinct, [triangulated_samples(*merge_duplicate_points(part, notices)) for part in parts]
