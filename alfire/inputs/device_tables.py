"""The devices and the sensors of a problem file."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np

from alfire.inputs import schema
from alfire.inputs.data import lists
from alfire.inputs.expressions import Scope
from alfire.model.devices import Device, Sensors
from alfire.model.settings import check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import InputError, Mistakes
from alfire.support.parallel import on_root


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


def _table(reader: Reader, read: Callable[[list[str]], Any]) -> Any:
    """What `read` makes of a file on one rank. It may add to a list of notices."""
    notices: list[str] = []
    content, notices = on_root(cast(Mesh, reader.mesh).comm, lambda: (read(notices), notices))
    for notice in notices:
        reader.notify(notice)
    return content


def sensors(reader: Reader, source: Any) -> Sensors | None:
    if not isinstance(source, dict):
        raise InputError('must be a table such as { file = "readings.csv" }')
    data = schema.data_table(source)
    if reader.mesh is None:
        return None
    read = partial(
        lists.read_sensors, reader.folder / data.file, reader.mesh.geometric_dimension, data.field, data.decimal
    )
    points, *more = _table(reader, read)
    return Sensors(check_range(reader.scope.number(data.scale), 0) * points, *more)


def devices(reader: Reader, key: str, table: schema.DeviceTable) -> list[Device]:
    """One, or one for each row of a file."""
    before, number = len(reader.mistakes.found), reader.scope.number
    readers: dict[str, Callable[[Any], Any]] = dict.fromkeys(("radius", "lower", "upper"), number) | {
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
    rows: list[dict[str, Any]] = [{}]
    if table.file is not None and reader.mesh is not None:
        with reader.mistakes.at(f"{key}.file"):
            if "at" in given:
                raise InputError("cannot be given together with `at`")
            scale = check_range(number(table.scale), 0)
            rows = _table(
                reader,
                partial(lists.read_devices, reader.folder / table.file, reader.mesh.geometric_dimension, table.decimal),
            )
            for n, row in enumerate(rows, 1):
                row |= {name: (scale * np.array(row[name])).tolist() for name in ("at", "radius") if name in row}
                row.setdefault("name", f"{table.name or Path(table.file).stem} {n}")
    devices = [Device(**{"_key": key} | given | row) for row in rows]
    for device in devices if reader.mesh is not None and len(reader.mistakes.found) == before else []:
        with reader.mistakes.at(key if table.file is None else f"{key}, '{device.name}'"):
            device.check(reader.mesh)
    return devices if len(reader.mistakes.found) == before else []
