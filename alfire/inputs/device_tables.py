"""Read the devices of a problem file, with helpers for any entry that has a location.

An *entry* is one table of the problem file, such as a `[[device]]`. A `source` is a key's value as TOML gives it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np

from alfire.inputs import schema
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.source import Source
from alfire.inputs.data.tables import NumberTable, read_table
from alfire.inputs.data_files import source_of
from alfire.inputs.expressions import Scope
from alfire.inputs.units.keys import key_dimensions, wanted_units
from alfire.statement.devices import Device
from alfire.statement.settings import check_range
from alfire.statement.units import Units
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import ErrorCollector
from alfire.support.parallel import on_root

DEVICE_NUMBER_COLUMNS = (
    "radius",
    "lower",
    "upper",
    "strength",
    "cost",
    "fixed_cost",
    "least",
    "ramp",
    "value",
    "gain",
    "pattern",
)
# To the table reader, the role "value" is a measured field, which must be there. Headers match whatever their case.
NUMBER_ROLES = {"Value" if key == "value" else key: key for key in DEVICE_NUMBER_COLUMNS}
DEVICE_TEXT_COLUMNS = ("group", "enters", "snap")


class TableContext(Protocol):
    """The interface through which a problem file's tables are read. `ValueReader` implements and describes it."""

    document: schema.Document
    units: Units
    mesh: Mesh | None
    folder: Path
    scope: Scope
    mistakes: ErrorCollector
    notify: Notify

    def get(self, key: str, read: Callable[[Any], Any], default: Any = None, table: Any = None) -> Any: ...

    def field(self, source: Any, shapes: list[tuple[int, ...]] | None = None) -> Any: ...

    def time_series(self, source: Any) -> Any: ...

    def with_formula(self, read: Callable[[Any], Any], source: Any) -> Any: ...

    def region(self, source: Any) -> Any: ...

    def tagged(self, kind: str, source: Any) -> Any: ...


def table_source(reader: TableContext, section: str, entry: schema.DataTable | schema.PlacedTable) -> Source:
    """Return the `file` of an entry in a `section`, such as "device", with the units that its columns must get."""
    scale = None if entry.scale is None else check_range(reader.scope.number(entry.scale), 0)
    source = source_of(entry, reader.folder, scale, reader.units)
    of_columns = wanted_units(reader.units, key_dimensions(reader.document, section, entry))
    return replace(source, wanted={**of_columns, **(source.wanted or {})})


def table_of(
    reader: TableContext,
    section: str,
    entry: schema.DataTable | schema.PlacedTable,
    roles: Sequence[str],
    text_roles: Sequence[str] = (),
) -> NumberTable:
    """Read the table of points that an entry names as its `file`, on rank 0, and broadcast it. Collective.

    `section` is the entry's, such as "device". `roles` are the numeric columns to look for, and
    `text_roles` the columns of text.
    """
    mesh, notices = cast(Mesh, reader.mesh), list[str]()
    source, target = table_source(reader, section, entry), TargetMesh.of(mesh)
    table, notices = on_root(mesh.comm, lambda: (read_table(source, target, roles, notices, text_roles), notices))
    for notice in notices:
        reader.notify(f"{source.path}: {notice}")
    return table


def _arguments_by_row(reader: TableContext, key: str, entry: schema.DeviceTable) -> list[dict[str, Any]]:
    """Return the Device arguments in each row of an entry's file.

    An empty cell gives no argument, so that the entry's value applies.
    """
    table, file, rows = (
        table_of(reader, "device", entry, list(NUMBER_ROLES), DEVICE_TEXT_COLUMNS),
        Path(cast(str, entry.file)),
        [],
    )
    for n, (point, name, line) in enumerate(zip(table.points.tolist(), table.names, table.lines)):
        numeric = {NUMBER_ROLES[role]: float(row[n]) for role, row in table.values.items() if not np.isnan(row[n])}
        numeric |= {"radius": table.scale * numeric["radius"]} if "radius" in numeric else {}
        textual = {role: texts[n].strip() for role, texts in table.texts.items() if texts[n].strip()}
        textual |= {"name": name or f"{entry.name or file.stem} {n + 1}", "source_key": f"{key}, {file} line {line}"}
        rows.append(numeric | textual | {"at": point})
    return rows


def place_readers(reader: TableContext) -> dict[str, Callable[[Any], Any]]:
    """Return the function that reads each of the keys that name a place."""
    return {
        "region": reader.region,
        "boundary": lambda source: reader.tagged("facet", source),
        "at": lambda source: numbers(reader, source),
    }


def keys_of(
    reader: TableContext, key: str, table: schema.PlacedTable, readers: dict[str, Callable[[Any], Any]]
) -> dict[str, Any]:
    """Return an entry's name, its location, and the keys in `readers`, each converted by its function.

    Missing and invalid keys are left out. Errors are recorded under `key`, such as "device[2]".
    """
    readers = readers | {"name": str} | place_readers(reader)
    for name in ("columns", "sheet", "decimal", "scale")[: 2 if isinstance(table, schema.DeviceTable) else 4]:
        if table.file is None and getattr(table, name) is not None:
            reader.mistakes.add(f"{key}.{name}", "needs a `file`")
    if table.file is not None and table.at is not None:
        reader.mistakes.add(f"{key}.file", "cannot be given together with `at`")
    values = {name: reader.get(f"{key}.{name}", read, table=table) for name, read in readers.items()}
    return {name: value for name, value in values.items() if value is not None}


def numbers(reader: TableContext, source: Any) -> list[Any]:
    """Evaluate a point or a vector, or a list of them. A single number becomes a list of one."""
    items = source if isinstance(source, list) else [source]
    return [numbers(reader, item) if isinstance(item, list) else reader.scope.number(item) for item in items]


def devices(reader: TableContext, key: str, table: schema.DeviceTable) -> list[Device]:
    """Return the devices of a `[[device]]` entry: one, or one for each row of its file. Return [] after an error."""
    errors_before = len(reader.mistakes.messages)
    readers: dict[str, Callable[[Any], Any]] = dict.fromkeys(DEVICE_NUMBER_COLUMNS, reader.scope.number)
    readers |= dict.fromkeys(("lower", "upper", "pattern"), reader.time_series)
    readers["strength"] = readers["gain"] = lambda source: reader.with_formula(reader.time_series, source)
    readers |= {"to": lambda source: numbers(reader, source)}
    readers |= {"profile": reader.field, "group": str, "enters": str, "snap": lambda on: reader.tagged("facet", on)}
    given = keys_of(reader, key, table, readers)
    if table.file is not None and table.to is not None:
        reader.mistakes.add(f"{key}.to", "cannot be given together with `file`; give each rod an entry")
    rows: list[dict[str, Any]] = [{"source_key": key}]
    if table.file is not None and reader.mesh is not None:
        with reader.mistakes.at(f"{key}.file"):
            rows = _arguments_by_row(reader, key, table)
    devices = [Device(**given | row) for row in rows]
    for device in devices if reader.mesh is not None and len(reader.mistakes.messages) == errors_before else []:
        with reader.mistakes.at(device.key(0)):
            device.check(reader.mesh)
    return devices if len(reader.mistakes.messages) == errors_before else []
