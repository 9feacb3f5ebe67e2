"""Turn a log into a number or a field that follows the problem's time."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from alfire.inputs.data.columns import ColumnChoices
from alfire.inputs.data.dates import Instant, instant_of
from alfire.inputs.data.fields import coverage_notices, interpolate
from alfire.inputs.data.logs import Log, read_log_file
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.samples import Samples
from alfire.inputs.data.source import Source
from alfire.statement.clock import TimeSeries, bind_to_time_series
from alfire.statement.dimensions import TIME
from alfire.statement.settings import check_choice
from alfire.statement.units import NO_UNITS, Units
from alfire.support.aliases import Expression, Mesh, Notify
from alfire.support.annotation import untaped
from alfire.support.errors import InputError, under_key
from alfire.support.parallel import Array, on_root

# A field's history is monitored at no more than this many points, since each costs a search for its simplex.
MAX_MONITORED_POINTS = 8
# A gap in a log gets a notice if it is this many times as long as its rows' usual spacing, and that is regular.
LONG_GAP = 10
REGULAR_SHARE = 0.9  # the spacing is regular if this share of the rows have the median one
SPACING_TOL = 1e-3  # spacings that differ by less than this fraction are the same


@untaped
def read_log(
    path: str | PathLike[str],
    mesh: Mesh,
    field: str | None = None,
    *,
    start: Any = None,
    between: str = "linear",
    units: Units = NO_UNITS,
    unit: str | None = None,
    time_unit: str | None = None,
    dates: str | None = None,
    missing: float | Sequence[float] | None = None,
    rows: Mapping[str, str | int] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    scale: float | None = None,
    columns: ColumnChoices | None = None,
    notify: Notify = warnings.warn,
) -> Expression:
    """Read a table with a time column, for use wherever an expression in `Time.t` may stand. Collective.

    Args:
        path: a text table, a workbook or an EPW weather file.
        mesh: the problem's mesh.
        field: the name of the column of values. It may be left out if there is only one.
        start: the `datetime`, or the number, that is t = 0. For dates it is by default the first row's.
        between: "linear", or "hold" if a row's value holds until the next.
        units: the problem's units, to which those in the header are converted. Without them, time is in seconds.
        unit, time_unit: the units of the values and of the times, in place of those in the header.
        dates: "day first" or "month first", for dates that may be either.
        missing, rows, sheet, decimal, scale: as for `read_data`.
        columns: maps "t", "date", "x", "y" and "z" to the table's columns, by name or by number from 1.
        notify: called with the text of each notice.

    Returns:
        A Constant, or if the table has coordinates a Function, whose value follows the time.

    Raises:
        InputError: if an argument is not valid, or the file cannot be read or has no time column.
    """
    with under_key("between"):
        check_choice(between, ("linear", "hold"))
    with under_key("dates"):
        check_choice(dates or "day first", ("day first", "month first"))
    source = Source(
        Path(path),
        field,
        decimal=decimal,
        scale=scale,
        columns=columns,
        sheet=sheet,
        rows=rows,
        missing=missing,
        unit=unit,
        time_unit=time_unit,
        dates=dates,
        between=between,
        units=units,
    )
    if (log := shared_log(source, mesh)) is None:
        raise InputError(f'{path}: has no time column; say which it is with columns = {{"t": ...}}')
    return in_time(log, source, mesh, instant_of(start) or start or earliest([log]), None, notify)


def shared_log(source: Source, mesh: Mesh) -> Log | None:
    """Return a table's log on all ranks, or None if it has no time column. Collective."""
    target = TargetMesh.of(mesh, fill=True)
    return on_root(mesh.comm, lambda: read_log_file(source, target))


def earliest(logs: Iterable[Log | None]) -> Instant | None:
    """Return the earliest first row among the logs that have dates, or else among those with times of day."""
    origins = [log.origin for log in logs if log is not None and log.origin is not None]
    origins = [origin for origin in origins if origin.has_date] or origins
    return min(origins, key=lambda origin: origin.since(origins[0]), default=None)


def in_time(
    log: Log, source: Source, mesh: Mesh, start: Instant | float | None, end: float | None, notify: Notify
) -> Expression:
    """Return a Constant or a Function that follows a log. Collective.

    `start` is the moment or the number in the log that is t = 0, and `end` the problem's last time if that is known.
    """
    notices, units = list(log.notices), source.units
    times = problem_times(log, source, start, notices)
    times, rows = _covering(times, source.between == "hold", end, units, notices)
    if isinstance(log.values, list):
        value, more = _transient_field(source.path.name, times, log.values, rows, mesh, 1)
        notices += more
    else:
        series = TimeSeries(source.path.name, times, log.values[rows], log.values[rows, None])
        value = bind_to_time_series(fd.Constant(0.0), series)
    for notice in dict.fromkeys(notices):
        notify(f"{source.path}: {notice}")
    return value


def problem_times(log: Log, source: Source, start: Instant | float | None, notices: list[str]) -> Array:
    """Return a log's times as values of `t`. `start` is the moment or the number in the log that is t = 0."""
    if log.origin is None:
        return log.times - (0.0 if start is None or isinstance(start, Instant) else start)
    if not isinstance(start, Instant):
        raise InputError(f"{source.path}: has dates, so `time.start` must be one too, such as {log.origin}")
    notices.append(f"t = 0 is {start}" + ", and t counts seconds" * (not source.units))
    return (log.times + log.origin.since(start)) * (source.units.convert(1, "s") if source.units else 1.0)


def _covering(times: Array, holds: bool, end: float | None, units: Units, notices: list[str]) -> tuple[Array, Array]:
    """Return the corners of a log's curve, and the row whose value each has.

    A first row that is late by no more than the rows' spacing holds from t = 0. With `holds`, each row does so until
    the next, and the last for that spacing.
    """
    rows, steps = np.arange(len(times)), np.diff(times)
    spacing = steps.max(initial=0.0)
    usual = np.median(steps) if len(steps) else 0.0
    if 0 < LONG_GAP * usual <= spacing and np.isclose(steps, usual, rtol=SPACING_TOL, atol=0).mean() >= REGULAR_SHARE:
        begin, stop = times[steps.argmax() :][:2]
        if stop > 0 and (end is None or begin < end):
            notices.append(f"has no rows from t = {begin:g} to {units.text(stop, TIME, 6)}, and that gap was bridged")
    if holds:
        last = times[-1] + spacing if end is None else np.clip(end, times[-1], times[-1] + spacing)
        times, rows = np.append(np.repeat(times, 2)[1:], last), np.repeat(rows, 2)
    if 0 < times[0] <= spacing:
        notices.append(f"its first row is at t = {units.text(times[0], TIME, 6)}, and that value holds from 0")
        times, rows = np.append(0.0, times), np.append(0, rows)
    return times, rows


def _transient_field(
    name: str, times: Array, samples: list[Samples], rows: Array, mesh: Mesh, degree: int
) -> tuple[fd.Function, list[str]]:
    """Return a Function on `mesh` that has the values of `samples[rows[i]]` at `times[i]`, and the notices.

    `name` is the data file's name, and `degree` that of the Function in space.
    """
    frames, outside = zip(*(interpolate(frame, mesh, degree) for frame in samples))
    function = fd.Function(frames[0].function_space())
    rebuild = partial(_transient_field, name, times, samples, rows)
    function.alfire_source = (lambda *where: rebuild(*where)[0]), None
    values = np.array([frame.dat.data_ro for frame in frames])
    series = TimeSeries(name, times, values[rows], _frame_summaries(samples)[rows])
    worst = int(np.argmax(outside))
    return bind_to_time_series(function, series), coverage_notices(samples[worst], function, outside[worst])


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
