"""Read a table with a time column as a time-dependent number or field, piecewise linear in time."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np

from alfire.inputs.data import columns, layout
from alfire.inputs.data.fields import TABLE_ENDINGS, interpolate, merge_duplicate_points
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.samples import Samples, triangulated_samples
from alfire.inputs.data.tables import VALUE, Source, read_table, table_lines
from alfire.inputs.formats.reading import file_extension, reporting_read_errors
from alfire.statement.clock import TimeSeries, bind_to_time_series
from alfire.support.aliases import Expression, Mesh, Notify
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root

TIME_COLUMN_NAMES = ("t", "time")
# A field's history is monitored at no more than this many points, since each costs a search for its simplex.
MAX_MONITORED_POINTS = 8


def read_record(source: Source, mesh: Mesh, notify: Notify) -> Expression | None:
    """Return a Constant or Function that follows the table in time, or None without a time column. Collective."""
    target = TargetMesh.of(mesh, fill=True)
    if (record := on_root(mesh.comm, lambda: _read_time_table(source, target))) is None:
        return None
    times, values, notices = record
    for notice in dict.fromkeys(notices):
        notify(f"{source.path}: {notice}")
    if isinstance(values, list):
        return _transient_field(source.path.name, times, values, mesh, 1)
    return bind_to_time_series(fd.Constant(0.0), TimeSeries(source.path.name, times, values, values[:, None]))


def _transient_field(name: str, times: Array, samples: list[Samples], mesh: Mesh, degree: int) -> fd.Function:
    """Return a Function on `mesh` that interpolates in time between `samples`, one for each of `times`.

    `name` is the data file's name, and `degree` that of the Function in space.
    """
    frames = [interpolate(frame, mesh, degree)[0] for frame in samples]
    function = fd.Function(frames[0].function_space())
    function.alfire_source = partial(_transient_field, name, times, samples), None
    return bind_to_time_series(
        function, TimeSeries(name, times, np.array([frame.dat.data_ro for frame in frames]), _frame_summaries(samples))
    )


def _frame_summaries(samples: list[Samples]) -> Array:
    """Return a row for each time: the minimum, the mean, the maximum, and the values at some monitored points.

    The points are where a few of the frames, the Samples of single times, deviate most from their mean. They reveal a
    peak that moves without changing its shape.
    """
    chosen = [
        samples[number] for number in np.unique(np.linspace(0, len(samples) - 1, MAX_MONITORED_POINTS).astype(int))
    ]
    peaks = np.unique([frame.points[np.abs(frame.values - frame.values.mean()).argmax()] for frame in chosen], axis=0)
    return np.array(
        [[frame.values.min(), frame.values.mean(), frame.values.max(), *frame.at(peaks)[0]] for frame in samples]
    )


def _read_time_table(source: Source, target: TargetMesh) -> tuple[Array, Array | list[Samples], list[str]] | None:
    """Return the times, the values and the notices, or None if the file is not a table with a time column.

    The values are an array if the table has no coordinates, and otherwise a list with Samples for each time.
    """
    if file_extension(source.path) not in TABLE_ENDINGS:
        return None
    with table_lines(source.path) as lines:
        header = layout.guess_header(lines)
    chosen, notices = dict(source.columns or {}), list[str]()
    # Only a lower-case `t` is the time, since `T` is most often a temperature.
    time_columns = [
        name
        for name in header
        if columns.without_unit(name) == TIME_COLUMN_NAMES[0] or columns.normalised_name(name) == TIME_COLUMN_NAMES[1]
    ]
    if (column := chosen.pop("t", time_columns[0] if time_columns else None)) is None:
        return None
    if not columns.axes_of(header, chosen, target.dimension):
        time_as_x = replace(source, scale=1.0, columns=chosen | {"x": column})
        table = read_table(time_as_x, TargetMesh(np.array([[0.0, 1.0]])), [VALUE], notices)
        order = np.argsort(table.points[:, 0], kind="stable")  # two rows with the same time give a jump
        return table.points[order, 0], table.values[VALUE][order], notices
    table = read_table(replace(source, columns=chosen | {"t": column}), target, [VALUE, "t"], notices)
    if (empty := np.isnan(table.values["t"])).any():
        raise InputError(f"{source.path}, line {table.lines[empty][0]}: has no time")
    times, samples = np.unique(table.values["t"]), []
    for rows in (table.values["t"] == time for time in times):
        part = replace(
            table, points=table.points[rows], values={VALUE: table.values[VALUE][rows]}, lines=table.lines[rows]
        )
        with reporting_read_errors(source.path):
            samples.append(triangulated_samples(*merge_duplicate_points(part, notices)))
    return times, samples, notices
