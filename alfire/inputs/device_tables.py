"""The devices and the sensors of a problem file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np

from alfire.inputs import schema
from alfire.inputs.data.placing import Target
from alfire.inputs.data.tables import VALUE, NumberTable, Source, read_table
from alfire.inputs.expressions import Scope
from alfire.statement.devices import Device, Sensors
from alfire.statement.settings import check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import on_root

DEVICE_COLUMNS = ("radius", "lower", "upper", "strength", "cost", "fixed_cost", "least", "ramp")
DEVICE_WORDS = ("group", "enters", "snap")


class TableContext(Protocol):
    """What is needed of the problem file's reader."""

    mesh: Mesh | None
    folder: Path
    scope: Scope
    mistakes: ErrorCollector
    notify: Notify

    def get(self, key: str, read: Callable[[Any], Any], default: Any = None, table: Any = None) -> Any: ...

    def field(self, source: Any, shapes: list[tuple[int, ...]] | None = None) -> Any: ...

    def time_series(self, source: Any) -> Any: ...

    def region(self, source: Any) -> Any: ...

    def tagged(self, kind: str, source: Any) -> Any: ...


def table_of(
    reader: TableContext, stated: schema.DataTable | schema.PlacedTable, roles: Sequence[str], words: Sequence[str] = ()
) -> NumberTable:
    """It is read on one rank."""
    mesh, notices = cast(Mesh, reader.mesh), list[str]()
    scale = None if stated.scale is None else check_range(reader.scope.number(stated.scale), 0)
    path = reader.folder / cast(str, stated.file)
    source, target = (
        Source(path, getattr(stated, "field", None), stated.decimal, scale, stated.columns),
        Target.of(mesh),
    )
    table, notices = on_root(mesh.comm, lambda: (read_table(source, target, roles, notices, words), notices))
    for notice in notices:
        reader.notify(f"{path}: {notice}")
    return table


def sensors(reader: TableContext, source: Any) -> Sensors | None:
    if not isinstance(source, dict):
        raise InputError('must be a table such as { file = "readings.csv" }')
    data = schema.data_table(source)
    if data.extent is not None:
        raise InputError("extent: a matrix of pixels is a `target`; sensors need a row each")
    if reader.mesh is None:
        return None
    table = table_of(reader, data, [VALUE, "weight"])
    return Sensors(table.points, table.values[VALUE], np.nan_to_num(table.values.get("weight", 1.0), nan=1.0))


def _rows(reader: TableContext, key: str, stated: schema.DeviceTable) -> list[dict[str, Any]]:
    """Each row's own keys. An empty cell leaves the entry's value."""
    table, file, rows = table_of(reader, stated, DEVICE_COLUMNS, DEVICE_WORDS), Path(cast(str, stated.file)), []
    for n, (point, name, line) in enumerate(zip(table.points.tolist(), table.names, table.lines)):
        own = {role: float(values[n]) for role, values in table.values.items() if not np.isnan(values[n])}
        own |= {"radius": table.scale * own["radius"]} if "radius" in own else {}
        named = {role: words[n].strip() for role, words in table.texts.items() if words[n].strip()}
        named |= {"name": name or f"{stated.name or file.stem} {n + 1}", "source_key": f"{key}, {file} line {line}"}
        rows.append(own | named | {"at": point})
    return rows


def keys_of(
    reader: TableContext, key: str, table: schema.PlacedTable, readers: dict[str, Callable[[Any], Any]]
) -> dict[str, Any]:
    """The values that an entry gives: its name and its place, and those that `readers` read."""
    readers = readers | {
        "name": str,
        "region": reader.region,
        "boundary": lambda source: reader.tagged("facet", source),
        "at": lambda source: numbers(reader, source),
    }
    for name in ("columns", "decimal", "scale")[: 1 if isinstance(table, schema.DeviceTable) else 3]:
        if table.file is None and getattr(table, name) is not None:
            reader.mistakes.add(f"{key}.{name}", "needs a `file`")
    if table.file is not None and table.at is not None:
        reader.mistakes.add(f"{key}.file", "cannot be given together with `at`")
    found = {name: reader.get(f"{key}.{name}", read, table=table) for name, read in readers.items()}
    return {name: value for name, value in found.items() if value is not None}


def numbers(reader: TableContext, source: Any) -> list[Any]:
    """A point or a vector, or a list of them."""
    items = source if isinstance(source, list) else [source]
    return [numbers(reader, item) if isinstance(item, list) else reader.scope.number(item) for item in items]


def devices(reader: TableContext, key: str, table: schema.DeviceTable) -> list[Device]:
    """One, or one for each row of a file."""
    before = len(reader.mistakes.found)
    readers: dict[str, Callable[[Any], Any]] = dict.fromkeys(DEVICE_COLUMNS, reader.scope.number)
    readers |= dict.fromkeys(("lower", "upper", "strength"), reader.time_series)
    readers |= {"profile": reader.field, "group": str, "enters": str, "snap": lambda on: reader.tagged("facet", on)}
    given = keys_of(reader, key, table, readers)
    rows: list[dict[str, Any]] = [{"source_key": key}]
    if table.file is not None and reader.mesh is not None:
        with reader.mistakes.at(f"{key}.file"):
            rows = _rows(reader, key, table)
    devices = [Device(**given | row) for row in rows]
    for device in devices if reader.mesh is not None and len(reader.mistakes.found) == before else []:
        with reader.mistakes.at(device.key(0)):
            device.check(reader.mesh)
    return devices if len(reader.mistakes.found) == before else []
