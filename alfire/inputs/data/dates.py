"""Read the dates and the times of day in a log, through pandas."""

import datetime
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from alfire.support.errors import InputError
from alfire.support.parallel import Array

MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}(?![\d.,])|\d\d?[-. ]*{MONTH}[-, ]+\d|{MONTH} \d\d?,? \d|\d{{8}}T\d"
)
CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?[Mm]\.?)?")
DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2\d")
# A date and its time that can be read in only one way, so that pandas may parse it as it goes.
PLAIN_MOMENT = re.compile(r"(?P<clock>\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?:Z|[-+]\d\d:\d\d)?")
SECONDS_IN_A_DAY = 86400.0


@dataclass(frozen=True)
class Instant:
    """A moment, as a clock on the wall shows it.

    Attributes:
        seconds: those since 1970 began on that clock, or without a date since midnight.
        offset: the seconds by which that clock is ahead of UTC, or None if that is unknown.
        has_date: whether the day is known.
    """

    seconds: float
    offset: float | None = None
    has_date: bool = True

    def since(self, origin: "Instant") -> float:
        """Return the seconds from `origin` to this. If one lacks its zone or its day, it has the other's."""
        if self.has_date != origin.has_date:
            return self.seconds % SECONDS_IN_A_DAY - origin.seconds % SECONDS_IN_A_DAY
        zones = 0.0 if self.offset is None or origin.offset is None else self.offset - origin.offset
        return self.seconds - origin.seconds - zones

    def __str__(self) -> str:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=self.seconds)
        return str(moment if self.has_date else moment.time())


def is_moment(text: str) -> bool:
    """Return whether a cell holds a date, a time of day, or both."""
    return bool(DATE.match(text) or CLOCK.fullmatch(text))


def instant_of(source: Any) -> Instant | None:
    """Return the moment that a TOML date, a TOML time or a text names, or None if the value is none of those."""
    text = source.isoformat() if isinstance(source, datetime.date | datetime.time) else source
    if not (isinstance(text, str) and is_moment(text)):
        return None
    if DAY_AND_MONTH.match(text):
        raise InputError("must have the year first, as in 2030-03-01 08:00:00")
    return read_moments(np.array([text], object), np.array([1]), None)[0]


def read_moments(texts: Array, lines: Array, order: str | None) -> tuple[Instant, Array]:
    """Return the earliest moment of a column, and each row's seconds since then, which are NaN for an empty cell.

    `order` is the user's "day first" or "month first", or None.
    """
    import pandas

    first = next(filter(None, texts), "")
    if CLOCK.fullmatch(first):
        seconds = np.array([_clock_seconds(text, line) for text, line in zip(texts, lines)])
        return Instant(np.nanmin(seconds), has_date=False), seconds - np.nanmin(seconds)
    day_first = bool(DAY_AND_MONTH.match(first)) and _is_day_first(texts, lines, order)
    with warnings.catch_warnings(action="ignore"):  # pandas warns whenever it looks at each cell alone
        moments = pandas.to_datetime(texts, dayfirst=day_first, utc=True, errors="coerce")
        microseconds = _microseconds(moments.tz_localize(None).to_numpy())
        for row in np.flatnonzero(moments.isna() & (texts != "")):  # these have another format than the first
            microseconds[row] = 1e6 * _single_moment(texts[row], lines[row], day_first).timestamp()
        zone = _single_moment(first, lines[0], day_first).utcoffset()
    return _since_earliest(microseconds, None if zone is None else zone.total_seconds())


def parsed_moments(moments: Array, offset: float | None) -> tuple[Instant, Array]:
    """Return what `read_moments` does, for the `datetime64` of a clock that is `offset` seconds ahead of UTC."""
    return _since_earliest(_microseconds(moments) - 1e6 * (offset or 0.0), offset)


def _microseconds(moments: Array) -> Array:
    """Return the microseconds since 1970 of an array of `datetime64`, with NaN where it has no date."""
    return np.where(np.isnat(moments), np.nan, moments.astype("datetime64[us]", copy=False).view(np.int64))


def _since_earliest(microseconds: Array, offset: float | None) -> tuple[Instant, Array]:
    """Return the earliest of some moments in UTC, on a clock that is `offset` seconds ahead, and the seconds since."""
    earliest = np.nanmin(microseconds)
    return Instant(earliest / 1e6 + (offset or 0.0), offset), (microseconds - earliest) / 1e6


def _single_moment(text: str, line: int, day_first: bool) -> Any:
    """Return one cell as a `pandas.Timestamp`. Loggers write the end of a day as 24:00."""
    import pandas

    midnight, ends_day = re.subn(r"(?<=[ T])24:00", "00:00", text)
    moment = pandas.to_datetime(midnight, dayfirst=day_first, errors="coerce") if DATE.match(text) else pandas.NaT
    if moment is pandas.NaT:
        raise InputError(f"line {line}: {text!r:.40} is no date; write one as in 2030-03-01 08:00:00")
    return moment + pandas.Timedelta(days=ends_day)


def _clock_seconds(text: str, line: int) -> float:
    """Return the seconds in a time of day or a duration, as hours, minutes and perhaps seconds."""
    if not text:
        return np.nan
    if not (match := CLOCK.fullmatch(text)):
        raise InputError(f"line {line}: {text!r:.40} is no time of day; write one as in 08:00:00")
    hours = int(match[1]) % 12 + 12 * (match[4] in "Pp") if match[4] else int(match[1])
    return 3600.0 * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))


def _is_day_first(texts: Array, lines: Array, order: str | None) -> bool:
    """Return whether dates such as 01/02/2030 begin with the day. Raise an InputError if nothing settles that."""
    days = {day: match for day in np.unique(texts.astype("U10")) if (match := DAY_AND_MONTH.match(day))}
    witnesses = {
        name: next((day for day, match in days.items() if int(match[place]) > 12), None)
        for name, place in (("day first", 1), ("month first", 3))
    }
    shown = [name for name, day in witnesses.items() if day]
    if len(shown) == 2:
        raise InputError("has dates of both orders, such as {} and {}".format(*witnesses.values()))
    if order and shown and shown != [order]:
        raise InputError(f'has dates = "{order}", but {witnesses[shown[0]]} is a date with the {shown[0]}')
    if order or shown:
        return (order or shown[0]) == "day first"
    for day, match in days.items():
        if match[2] != "." and int(match[1]) != int(match[3]):  # with points, the day comes first everywhere
            raise InputError(
                f"line {lines[np.flatnonzero(texts.astype('U10') == day)[0]]}: {day.split()[0]} may have its day "
                'or its month first; set dates = "day first" or "month first"'
            )
    return True
