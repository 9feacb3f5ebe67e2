"""Read the goals, limits and probes of a problem file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np

from alfire.inputs import schema
from alfire.inputs.device_tables import TableContext, keys_of, numbers, place_readers, table_of
from alfire.statement.observables import OBSERVABLES
from alfire.statement.quantities import Goal, Limit, Probe, Quantity
from alfire.support.errors import InputError

KINDS: dict[str, type[Quantity]] = {"goal": Goal, "limit": Limit, "probe": Probe}
# The columns of a table of points, each with its default where neither the row nor the entry has a value (NaN: none).
COLUMNS = {"goal": {"target": np.nan, "weight": 1.0}, "limit": {"lower": -np.inf, "upper": np.inf}, "probe": {}}


def quantities(reader: TableContext, kind: str, tables: list[Any]) -> list[Quantity]:
    """Return the quantities of one `kind` ("goal", "limit" or "probe"), leaving out the entries with errors."""
    results = (_quantity(reader, kind, f"{kind}[{number}]", table) for number, table in enumerate(tables, 1))
    return [quantity for quantity in results if quantity is not None]


def _quantity(reader: TableContext, kind: str, key: str, table: schema.ProbeTable) -> Quantity | None:
    """Return the quantity of one entry, or None if the entry has an error or there is no mesh."""
    errors_before, mesh = len(reader.mistakes.messages), reader.mesh
    is_vector_norm = table.of in OBSERVABLES and OBSERVABLES[table.of].is_vector and table.along is None
    target_shapes: Any = [(mesh.geometric_dimension,)] if mesh and is_vector_norm else None
    readers: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys(("of", "take", "minimise", "maximise"), str),
        **dict.fromkeys(("lower", "upper"), reader.field),
        "target": lambda source: reader.field(source, target_shapes),
        "weight": reader.scope.number,
        "when": lambda source: source if isinstance(source, str) else numbers(reader, source),
        "cases": lambda source: [source] if isinstance(source, str) else source,
        "along": lambda source: numbers(reader, source),
        "devices": lambda source: _devices(reader, source),
        "minus": lambda source: _other_place(reader, source),
    }
    given = keys_of(reader, key, table, {name: read for name, read in readers.items() if hasattr(table, name)})
    if mesh is None or len(reader.mistakes.messages) > errors_before:
        return None
    with reader.mistakes.at(key):
        if table.file is not None:
            given |= _arguments_from_file(reader, kind, table, given)
        quantity = KINDS[kind](**given, key=key)
        quantity.check(mesh)
        return quantity
    return None


def _devices(reader: TableContext, source: Any) -> Any:
    """Read the devices of a sum of strengths: a name, a list of names, or a table of their factors."""
    if isinstance(source, dict):
        return {name: reader.scope.number(factor) for name, factor in source.items()}
    return [source] if isinstance(source, str) else source


def _other_place(reader: TableContext, source: Any) -> Any:
    """Read the place of `minus`. What is no place is left for the quantity's check."""
    readers = place_readers(reader)
    if not isinstance(source, dict):
        return source
    return {name: readers[name](value) if name in readers else value for name, value in source.items()}


def _arguments_from_file(
    reader: TableContext, kind: str, entry: schema.ProbeTable, given: dict[str, Any]
) -> dict[str, Any]:
    """Return the points in an entry's file, and a value per point for each key that has a column.

    An empty cell takes the entry's value from `given`, or else the default in `COLUMNS`.
    """
    table, file = table_of(reader, kind, entry, list(COLUMNS[kind])), Path(cast(str, entry.file))
    arguments: dict[str, Any] = {"at": table.points}
    if kind != "goal" and given.get("take", "each") == "each":
        arguments["name"] = [name or f"{entry.name or file.stem} {n}" for n, name in enumerate(table.names, 1)]
    for role, values in table.values.items():
        default, empty = given.get(role, COLUMNS[kind][role]), np.isnan(values)
        if empty.any() and (not isinstance(default, float) or np.isnan(default)):
            raise InputError(
                f"{file}, line {table.lines[empty][0]}: has no {role}, and the entry gives no number for it"
            )
        arguments[role] = np.where(empty, default, values) if empty.any() else values
    return arguments
