"""The devices and the sensors of a problem file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np

from alfire.inputs import schema
from alfire.inputs.data.placing import Target
from alfire.inputs.data.tables import VALUE, Source, Table, read_table
from alfire.inputs.expressions import Scope
from alfire.model.devices import Device, Sensors
from alfire.model.settings import check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import InputError, Mistakes
from alfire.support.parallel import on_root

DEVICE_COLUMNS = ("radius", "lower", "upper")


class Reader(Protocol):
    """What is needed of the problem file's reader."""

    mesh: Mesh | None
    folder: Path
    scope: Scope
    mistakes: Mistakes
    notify: Notify

    def get(self, key: str, read: Callable[[Any], Any], default: Any = None, table: Any = None) -> Any: ...

    def field(self, source: Any) -> Any: ...

    def region(self, source: Any) -> Any: ...

    def tagged(self, kind: str, source: Any) -> Any: ...


def _table(reader: Reader, stated: schema.DataTable | schema.DeviceTable, roles: Sequence[str]) -> Table:
    """It is read on one rank."""
    mesh, notices = cast(Mesh, reader.mesh), list[str]()
    scale = None if stated.scale is None else check_range(reader.scope.number(stated.scale), 0)
    path = reader.folder / cast(str, stated.file)
    source, target = (
        Source(path, getattr(stated, "field", None), stated.decimal, scale, stated.columns),
        Target.of(mesh),
    )
    table, notices = on_root(mesh.comm, lambda: (read_table(source, target, roles, notices), notices))
    for notice in notices:
        reader.notify(f"{path}: {notice}")
    return table


def sensors(reader: Reader, source: Any) -> Sensors | None:
    if not isinstance(source, dict):
        raise InputError('must be a table such as { file = "readings.csv" }')
    data = schema.data_table(source)
    if data.extent is not None:
        raise InputError("extent: a matrix of pixels is a `target`; sensors need a row each")
    if reader.mesh is None:
        return None
    table = _table(reader, data, [VALUE, "weight"])
    return Sensors(table.points, table.values[VALUE], np.nan_to_num(table.values.get("weight", 1.0), nan=1.0))


def _rows(reader: Reader, key: str, stated: schema.DeviceTable) -> list[dict[str, Any]]:
    """Each row's own keys. An empty cell leaves the entry's value."""
    table, file, rows = _table(reader, stated, DEVICE_COLUMNS), Path(cast(str, stated.file)), []
    for n, (point, name, line) in enumerate(zip(table.points.tolist(), table.names, table.lines)):
        own = {role: float(values[n]) for role, values in table.values.items() if not np.isnan(values[n])}
        own |= {"radius": table.scale * own["radius"]} if "radius" in own else {}
        named = {"name": name or f"{stated.name or file.stem} {n + 1}", "_key": f"{key}, {file} line {line}"}
        rows.append(own | named | {"at": point})
    return rows


def devices(reader: Reader, key: str, table: schema.DeviceTable) -> list[Device]:
    """One, or one for each row of a file."""
    before, number = len(reader.mistakes.found), reader.scope.number
    readers: dict[str, Callable[[Any], Any]] = dict.fromkeys(DEVICE_COLUMNS, number) | {
        "name": str,
        "region": reader.region,
        "boundary": lambda source: reader.tagged("facet", source),
        "at": lambda source: [number(x) for x in (source if isinstance(source, list) else [source])],
        "profile": reader.field,
    }
    given = {
        name: value
        for name, read in readers.items()
        if (value := reader.get(f"{key}.{name}", read, table=table)) is not None
    }
    rows: list[dict[str, Any]] = [{"_key": key}]
    if table.file is not None and reader.mesh is not None:
        with reader.mistakes.at(f"{key}.file"):
            if "at" in given:
                raise InputError("cannot be given together with `at`")
            rows = _rows(reader, key, table)
    elif table.file is None and table.columns is not None:
        reader.mistakes.add(f"{key}.columns", "needs a `file`")
    devices = [Device(**given | row) for row in rows]
    for device in devices if reader.mesh is not None and len(reader.mistakes.found) == before else []:
        with reader.mistakes.at(device.key(0)):
            device.check(reader.mesh)
    return devices if len(reader.mistakes.found) == before else []
