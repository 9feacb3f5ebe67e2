"""A table with a column `t`: one number that varies in time, or a field that does. It is linear between its times."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np

from alfire.inputs.data import columns, layout
from alfire.inputs.data.fields import TABLE_ENDINGS, distinct, interpolate
from alfire.inputs.data.placing import Target
from alfire.inputs.data.samples import Samples, scattered
from alfire.inputs.data.tables import VALUE, Source, read_table, reading
from alfire.inputs.formats.reading import ending, guarded
from alfire.statement.clock import TimeSeries, following
from alfire.support.aliases import Expression, Mesh, Notify
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root

NAMES = ("t", "time")
WATCHED_POINTS = 8  # a field is followed in time at so many points, each of which costs a search for its corners


def read_record(source: Source, mesh: Mesh, notify: Notify) -> Expression | None:
    """None for a file that has no such column."""
    target = Target.of(mesh, fill=True)
    if (found := on_root(mesh.comm, lambda: _read(source, target))) is None:
        return None
    times, values, notices = found
    for notice in dict.fromkeys(notices):
        notify(f"{source.path}: {notice}")
    if isinstance(values, list):
        return _field(source.path.name, times, values, mesh, 1)
    return following(fd.Constant(0.0), TimeSeries(source.path.name, times, values, values[:, None]))


def _field(name: str, times: Array, samples: list[Samples], mesh: Mesh, degree: int) -> fd.Function:
    """Return a Function on a mesh that follows the `samples` in time."""
    frames = [interpolate(frame, mesh, degree)[0] for frame in samples]
    function = fd.Function(frames[0].function_space())
    function.alfire_source = partial(_field, name, times, samples), None
    return following(
        function, TimeSeries(name, times, np.array([frame.dat.data_ro for frame in frames]), _outline(samples))
    )


def _outline(samples: list[Samples]) -> Array:
    """Return for each frame its least, mean and greatest value, and its values where a few of the frames stand out.

    The last ones show a peak that moves and keeps its shape.
    """
    chosen = [samples[number] for number in np.unique(np.linspace(0, len(samples) - 1, WATCHED_POINTS).astype(int))]
    peaks = np.unique([frame.points[np.abs(frame.values - frame.values.mean()).argmax()] for frame in chosen], axis=0)
    return np.array(
        [[frame.values.min(), frame.values.mean(), frame.values.max(), *frame.at(peaks)[0]] for frame in samples]
    )


def _read(source: Source, target: Target) -> tuple[Array, Array | list[Samples], list[str]] | None:
    if ending(source.path) not in TABLE_ENDINGS:
        return None
    with reading(source.path) as lines:
        header = layout.best_guess(lines)
    chosen, notices = dict(source.columns or {}), list[str]()
    # `T` is most often a temperature.
    own = [name for name in header if columns.bare(name) == NAMES[0] or columns.plain(name) == NAMES[1]]
    if (column := chosen.pop("t", own[0] if own else None)) is None:
        return None
    if not columns.axes_of(header, chosen, target.dimension):
        line = replace(source, scale=1.0, columns=chosen | {"x": column})
        table = read_table(line, Target(np.array([[0.0, 1.0]])), [VALUE], notices)
        order = np.argsort(table.points[:, 0], kind="stable")  # two rows of one time make a jump
        return table.points[order, 0], table.values[VALUE][order], notices
    table = read_table(replace(source, columns=chosen | {"t": column}), target, [VALUE, "t"], notices)
    if (empty := np.isnan(table.values["t"])).any():
        raise InputError(f"{source.path}, line {table.lines[empty][0]}: has no time")
    times, samples = np.unique(table.values["t"]), []
    for rows in (table.values["t"] == time for time in times):
        part = replace(
            table, points=table.points[rows], values={VALUE: table.values[VALUE][rows]}, lines=table.lines[rows]
        )
        with guarded(source.path):
            samples.append(scattered(*distinct(part, notices)))
    return times, samples, notices
