"""The goals, the limits and the probes of a problem file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np

from alfire.inputs import schema
from alfire.inputs.device_tables import TableContext, keys_of, numbers, table_of
from alfire.statement.observables import OBSERVABLES
from alfire.statement.quantities import Goal, Limit, Probe, Quantity
from alfire.support.errors import InputError

KINDS: dict[str, type[Quantity]] = {"goal": Goal, "limit": Limit, "probe": Probe}
# The columns of a table of points, and what holds where neither a cell nor the entry gives a value.
COLUMNS = {"goal": {"target": np.nan, "weight": 1.0}, "limit": {"lower": -np.inf, "upper": np.inf}, "probe": {}}


def quantities(reader: TableContext, kind: str, tables: list[Any]) -> list[Quantity]:
    """Those of one `kind` that have no mistake."""
    found = (_quantity(reader, kind, f"{kind}[{number}]", table) for number, table in enumerate(tables, 1))
    return [quantity for quantity in found if quantity is not None]


def _quantity(reader: TableContext, kind: str, key: str, table: schema.ProbeTable) -> Quantity | None:
    before, mesh = len(reader.mistakes.found), reader.mesh
    is_length = table.of in OBSERVABLES and OBSERVABLES[table.of].is_vector and table.along is None
    vector: Any = [(mesh.geometric_dimension,)] if mesh and is_length else None
    readers: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys(("of", "take", "minimise", "maximise"), str),
        **dict.fromkeys(("lower", "upper"), reader.field),
        "target": lambda source: reader.field(source, vector),
        "weight": reader.scope.number,
        "when": lambda source: source if isinstance(source, str) else numbers(reader, source),
        "cases": lambda source: [source] if isinstance(source, str) else source,
        "along": lambda source: numbers(reader, source),
    }
    given = keys_of(reader, key, table, {name: read for name, read in readers.items() if hasattr(table, name)})
    if mesh is None or len(reader.mistakes.found) > before:
        return None
    with reader.mistakes.at(key):
        if table.file is not None:
            given |= _rows(reader, kind, table, given)
        quantity = KINDS[kind](**given, key=key)
        quantity.check(mesh)
        return quantity
    return None


def _rows(reader: TableContext, kind: str, stated: schema.ProbeTable, given: dict[str, Any]) -> dict[str, Any]:
    """A list for each key that has a column. An empty cell leaves the entry's value."""
    table, file = table_of(reader, stated, list(COLUMNS[kind])), Path(cast(str, stated.file))
    found: dict[str, Any] = {"at": table.points}
    if kind != "goal" and given.get("take", "each") == "each":
        found["name"] = [name or f"{stated.name or file.stem} {n}" for n, name in enumerate(table.names, 1)]
    for role, values in table.values.items():
        usual, empty = given.get(role, COLUMNS[kind][role]), np.isnan(values)
        if empty.any() and (not isinstance(usual, float) or np.isnan(usual)):
            raise InputError(
                f"{file}, line {table.lines[empty][0]}: has no {role}, and the entry gives no number for it"
            )
        found[role] = np.where(empty, usual, values) if empty.any() else values
    return found
