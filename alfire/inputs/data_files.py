"""Read the data files that a problem file refers to, each once, and lay their logs on one axis of time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from alfire.inputs import schema
from alfire.inputs.data.dates import Instant, instant_of
from alfire.inputs.data.fields import read_field
from alfire.inputs.data.laws import read_law
from alfire.inputs.data.logs import Log
from alfire.inputs.data.records import earliest, in_time, shared_log
from alfire.inputs.data.source import Source
from alfire.inputs.data.tables import VALUE
from alfire.inputs.validation import data_table
from alfire.statement.laws import TabulatedLaw
from alfire.statement.units import Units
from alfire.support.aliases import Expression, Mesh, Notify
from alfire.support.errors import InputError
from alfire.support.parallel import on_root

LOG_KEYS = ("time_unit", "dates", "between")  # the keys of a reference that only a log has a use for


def source_of(entry: schema.DataTable | schema.PlacedTable, folder: Path, scale: float | None, units: Units) -> Source:
    """Return the file that an entry names, with its options. `scale` is the value of the entry's."""
    options = {name: getattr(entry, name) for name in Source.__dataclass_fields__ if hasattr(entry, name)}
    wanted = {VALUE: options["wanted"]} if options.get("wanted") else {}
    options |= {"scale": scale, "units": units, "wanted": wanted}
    return Source(folder / str(entry.file), **options)


class DataFiles:
    """The measured data of one problem file. All methods are collective.

    Args:
        document: the problem file.
        folder: the folder to which its file names are relative.
        mesh: the problem's mesh.
        units: the problem's units.
        notify: called with each notice.
    """

    def __init__(
        self,
        document: schema.Document,
        folder: Path,
        mesh: Mesh,
        units: Units,
        notify: Notify,
    ) -> None:
        self.document, self.folder, self.mesh, self.units = document, folder, mesh, units
        self.notify = notify
        self.number: Callable[[Any], float] = float
        self._logs: dict[str, Log | None] = {}
        self._values: dict[str, Expression] = {}
        self._laws: dict[str, TabulatedLaw] = {}

    def value(self, reference: dict[str, Any], number: Callable[[Any], float]) -> Expression:
        """Return the field, or the number or field in time, that a reference such as `{ file = "a.csv" }` gives.

        `number` evaluates an expression with the parameters of the case that is being read.
        """
        data, self.number = data_table(reference), number
        source, extent = self._source(data), data.extent and [list(map(self.number, side)) for side in data.extent]
        if (key := repr((source, extent))) not in self._values:
            if (log := self._log(data)) is not None:
                self._values[key] = in_time(log, source, self.mesh, self._start(log), self._end, self.notify)
            else:
                for name in (name for name in LOG_KEYS if name in data.model_fields_set):
                    raise InputError(f"{name}: is for a table with a time column, in a problem with [time]")
                self._values[key] = read_field(source, self.mesh, extent, self.notify)
        return self._values[key]

    def law(self, reference: dict[str, Any], *, is_flux: bool, is_positive: bool) -> TabulatedLaw:
        """Return the law that a reference with `of = "state"` gives. The options are those of `read_law`."""
        data = data_table(reference)
        for name in (name for name in (*LOG_KEYS, "extent", "scale") if name in data.model_fields_set):
            raise InputError(f"{name}: is not for a table in the state, whose values are taken as they are")
        source = self._source(data)
        if (key := repr((source, is_flux, is_positive))) not in self._laws:
            read = partial(read_law, source, is_flux=is_flux, is_positive=is_positive)
            self._laws[key], notices = on_root(self.mesh.comm, read)
            for text in notices:
                self.notify(f"{source.path.name}: {text}")
        return self._laws[key]

    def start_of(self, log: Log, number: Callable[[Any], float]) -> Instant | float | None:
        """Return what is t = 0 for the sensors' log. Its own first row counts only if no other log has dates."""
        self.number = number
        start = self._start(log)
        return log.origin if start is None else start

    def _source(self, data: schema.DataTable) -> Source:
        return source_of(data, self.folder, None if data.scale is None else self.number(data.scale), self.units)

    def _log(self, data: schema.DataTable) -> Log | None:
        if "time" not in self.document.model_fields_set or data.extent is not None or data.of:
            return None
        if (key := repr(source := self._source(data))) not in self._logs:
            self._logs[key] = shared_log(source, self.mesh)
        return self._logs[key]

    def _start(self, log: Log) -> Instant | float | None:
        """Return what is t = 0 for a log: `time.start`, or for dates by default the earliest first row of any log."""
        if (start := self.document.time.start) is None:
            return log.origin and self._earliest
        try:
            return instant_of(start) or self.number(start)
        except InputError as error:
            raise InputError(f"time.start: {error}") from None

    @cached_property
    def _earliest(self) -> Instant | None:
        logs = []
        for reference in (each for each in _references(self.document) if each is not self.document.objective.sensors):
            with suppress(InputError):  # it is reported under its own key
                logs.append(self._log(data_table(reference)))
        return earliest(logs)

    @property
    def _end(self) -> float | None:
        with suppress(InputError):  # it may use a parameter that is defined later
            return self.number(self.document.time.end)
        return None


def _references(content: Any) -> Iterator[dict[str, Any]]:
    """Yield the references to data in a problem file, or in a part of it."""
    if isinstance(content, dict) and "file" in content:
        yield content
    elif isinstance(content, schema.Table | dict | list):
        for item in content if isinstance(content, list) else dict(content).values():
            yield from _references(item)
