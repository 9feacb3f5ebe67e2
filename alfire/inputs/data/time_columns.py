"""Find the columns of a log that hold the time, read them, and put the rows in order."""

import re
from collections.abc import Sequence

import numpy as np

from alfire.inputs.data import columns, layout
from alfire.inputs.data.cells import TableCells
from alfire.inputs.data.dates import CLOCK, DATE, Instant, is_moment, parsed_moments, read_moments
from alfire.inputs.data.header_units import column_unit, in_problem_units
from alfire.inputs.data.source import Source
from alfire.statement.dimensions import TIME
from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.unit_names import WantedUnit, parse_unit, symbol
from alfire.support.wording import listed

TIME_WORD = r"(?:elapsed |local )?(?:time ?stamp|date[/ &-]*time|(?:datum[/ &-]*)?(?:uhr)?zeit|time|date|datum)|elapsed"
# What may follow that word: a unit or a zone, as in "time_ms", "Time/s" or "Date Time, GMT-05:00".
TIME_NAME = re.compile(
    rf"(?:{TIME_WORD})(?:[ /,]+(?:in )?(?:[mµu]?s|sec|min|h|hr|d|seconds|minutes|hours|days|utc|gmt)\b.*)?"
)
DATE_NAME = re.compile(r"(?i)date|datum")
COUNTED_TIME = re.compile(r"(?:second|minute|hour|day)s?")  # a name that is the time's unit too
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
# Columns that say which instrument a row is from.
INSTRUMENTS = (*columns.LABELS, "channel", "tag", "probe", "sensor id", "site", "variable")
# Rows whose rising runs are this long on average come from a clock that restarts. Shuffled rows have runs of 2.
RESTART_RUN = 3


def named_time_columns(header: Sequence[str], chosen: columns.ColumnChoices, *, strictly: bool = False) -> list[int]:
    """Return the columns whose names say that they hold the time, with the user's choice alone if there is one.

    `strictly`, only `t` and `time` count. A capital `T` never does, since it is most often a temperature.
    """
    if "t" in chosen:
        return [i for role in ("date", "t") if role in chosen for i in columns.matches(header, chosen[role])[:1]]
    names = [columns.normalised_name(name) for name in header]
    plain = [i for i, name in enumerate(header) if re.fullmatch(r"t(?:[/_](?:m?s|min|h))?", columns.without_unit(name))]
    if strictly:
        return plain or [i for i, name in enumerate(names) if name == "time"]
    if set(CALENDAR[:3]) <= set(names):
        return [names.index(name) for name in CALENDAR if name in names]
    by_word = [i for i, name in enumerate(names) if TIME_NAME.fullmatch(name)]
    return plain or by_word or [i for i, name in enumerate(names) if COUNTED_TIME.fullmatch(name)][:1]


def dated_columns(row: Sequence[str]) -> list[int]:
    """Return the column of a row's first date or time of day, with the next if that has the time of that day."""
    first = next((i for i, cell in enumerate(row) if is_moment(cell)), None)
    return [] if first is None else [first, *(i for i in [first + 1] if CLOCK.fullmatch("".join(row[i : i + 1])))]


def read_times(
    cells: TableCells, indices: list[int], source: Source, notices: list[str]
) -> tuple[Instant | None, Array]:
    """Return the times in the columns `indices`, which are NaN where a row has none.

    Dates give the earliest of them, and the seconds since then. Numbers give None, and are in the problem's unit.
    """
    if [columns.normalised_name(cells.header[i]) for i in indices[:3]] == list(CALENDAR[:3]):
        year, month, day, *clock = (cells.texts(i) for i in indices)
        hour, minute, second = [*clock, *["00"] * 3][:3]
        minute, second = (np.char.zfill(np.array(part, str), 2).astype(object) for part in (minute, second))
        return read_moments(
            year + "-" + month + "-" + day + " " + hour + ":" + minute + ":" + second, cells.lines, None
        )
    firsts = [cells.first_text(i) for i in indices]
    dates, clocks = ([i for i, text in zip(indices, firsts) if test(text)] for test in (DATE.match, CLOCK.fullmatch))
    if not (dates or clocks):
        if firsts[0] and not layout.is_number(firsts[0]) and not layout.MISSING.fullmatch(firsts[0]):
            raise InputError(
                f"line {cells.lines[0]}: {firsts[0]!r:.40} is neither a number nor a date such as 2030-03-01 08:00:00"
            )
        return None, _counted_times(cells, indices[0], source, notices)
    if source.time_unit is not None:
        raise InputError("has dates or times of day, to which `time_unit` does not apply")
    if dates and cells.has_dates(dates[0]):
        return parsed_moments(cells.columns[dates[0]], cells.offsets.get(dates[0]))
    texts = cells.texts((dates or clocks)[0])
    if dates and clocks and ":" not in firsts[indices.index(dates[0])]:
        texts = np.where(texts == "", "", texts + " " + cells.texts(clocks[0]))
    elif not dates and firsts[indices.index(clocks[0])].count(":") == 1:
        notices.append("its times were taken as hours and minutes")
    return read_moments(texts, cells.lines, source.dates)


def _counted_times(cells: TableCells, index: int, source: Source, notices: list[str]) -> Array:
    """Return a column of numbers in the problem's unit of time, or in seconds if the problem has no units."""
    (times,), name = cells.numbers([index], source.decimal), cells.header[index].strip("#% ")
    if source.time_unit is None and name.lower() in ("", "t", "time") and not cells.units[index]:
        return times
    wanted = WantedUnit(source.units.unit(TIME) or parse_unit("s"))
    unit = parse_unit(source.time_unit) if source.time_unit else column_unit(cells, index, wanted.unit, notices)
    if unit is None and "t" not in (source.columns or {}) and DATE_NAME.match(name):
        raise InputError(
            f"line {cells.lines[0]}: the column '{name}' has a number, {times[0]:.15g}, in place of a date; save the "
            'dates as in 2030-03-01 08:00:00, or for a spreadsheet\'s serial numbers set time_unit = "day"'
        )
    if unit is not None and unit != wanted.unit and not source.units:
        advice = f'if the problem\'s are in {symbol(unit)} too, set units.time = "{symbol(unit)}"'
        notices.append(f"its times are in {symbol(unit)}, and were converted to seconds; {advice}")
    return in_problem_units(times, unit, wanted, source.units, f"the column '{name}'")


def rows_in_order(times: Array, values: Array, cells: TableCells, notices: list[str]) -> Array:
    """Return the indices that sort the rows of a log by time. Two rows with one time stay in order, and make a jump.

    Raises:
        InputError: if the rows come from several instruments, or the time starts again.
    """
    _refuse_mixed_instruments(cells)
    steps, order = np.diff(times), np.arange(len(times))
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # the newest row comes first
        order, steps = order[::-1], -steps[::-1]
    if (falls := np.flatnonzero(steps < 0)).size:
        _refuse_restart(times[order], values[order], cells.lines[order], falls)
        order = order[np.argsort(times[order], kind="stable")]
        notices.append("its rows are not in the order of their times, and were sorted")
    repeats, changes = np.diff(times[order]) == 0, np.diff(values[order]) != 0
    jumps = repeats & changes
    is_paired = len(times) > 2 and len(times) % 2 == 0 and jumps[::2].all()
    for row in [0] * bool(is_paired) + list(np.flatnonzero(jumps[:-1] & jumps[1:])):
        raise InputError(
            f"lists {'every time twice' if is_paired else 'one time thrice'}, with other values, as on the lines "
            f"{cells.lines[order[row]]} and {cells.lines[order[row + 1]]}. "
            "It may mix two sensors, or have lost its seconds"
        )
    return order


def _refuse_mixed_instruments(cells: TableCells) -> None:
    """Raise an InputError if a column names more than one instrument, unless it only gives each row its own name."""
    for index, name in enumerate(cells.header):
        if columns.normalised_name(name) in INSTRUMENTS and cells.has_values(index):
            labels = cells.texts(index)
            runs = labels[np.append(True, labels[1:] != labels[:-1])]
            is_counter = len(runs) == len(labels) == len(set(runs))
            if len(set(runs)) > 1 and not is_counter:
                raise InputError(
                    f"mixes the readings of {listed(list(map(repr, dict.fromkeys(runs))))}, by its column '{name}'; "
                    f'choose one with rows = {{ "{name}" = "{runs[0]}" }}'
                )


def _refuse_restart(times: Array, values: Array, lines: Array, falls: Array) -> None:
    """Raise an InputError if the time goes back, after the rows `falls`, into a span that has other readings."""
    runs = np.repeat(np.arange(len(falls) + 1), np.diff([-1, *falls, len(times) - 1]))
    order = np.argsort(times, kind="stable")
    other_run, same_time, same_value = (
        np.diff(runs[order]) != 0,
        np.diff(times[order]) == 0,
        np.diff(values[order]) == 0,
    )
    interleaved = np.count_nonzero(other_run & ~same_time) > len(falls) + 1
    is_long = len(times) >= RESTART_RUN * (len(falls) + 1)
    if (other_run & same_time & ~same_value).any() or (is_long and interleaved):
        raise InputError(
            f"its time starts again on line {lines[falls[0] + 1]}, as when a logger restarts, the clocks are put back, "
            "or the hours have no date; give each row a time of its own"
        )
