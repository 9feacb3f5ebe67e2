"""Read the `[time]` table and the parameters of the `[[case]]` entries of a problem file."""

from typing import Any

from alfire.inputs import schema
from alfire.inputs.device_tables import TableContext
from alfire.inputs.mesh_table import whole_number
from alfire.statement.settings import check_range
from alfire.statement.stages import Time
from alfire.support.errors import ErrorCollector, suggestion

INITIAL_KEYWORDS = ("steady", "periodic")


def is_transient(document: schema.Document) -> bool:
    """Return whether the problem is transient, which it is if the file has a `[time]` table."""
    return "time" in document.model_fields_set


def time_of(reader: TableContext, document: schema.Document) -> Time | None:
    """Return the Time, or None for a steady problem. An invalid `end` becomes 1, so that the rest can be checked."""
    if not is_transient(document):
        return None
    if document.time.end is None:
        reader.mistakes.add("time.end", "is required")
    counts = {
        name: reader.get(f"time.{name}", lambda source: whole_number(reader.scope, source, 1))
        for name in ("steps", "intervals")
    }
    return Time(
        reader.get("time.end", lambda source: check_range(reader.scope.number(source), 0), 1.0),
        initial=reader.get(
            "time.initial",
            lambda source: source if source in INITIAL_KEYWORDS else reader.with_formula(reader.field, source),
            0.0,
        ),
        shortest=document.time.shortest,
        **counts,
    )


def parameters_of(
    document: schema.Document, table: schema.CaseTable, used_by_mesh: set[str], mistakes: ErrorCollector
) -> dict[str, Any]:
    """Return the file's parameters in their order of definition, with the values of one case substituted.

    Record an error if the case sets an unknown parameter, or one on which the mesh depends.
    """
    defaults, key = document.parameters, table.key
    for name in table.parameters:
        if name not in defaults:
            hint = suggestion(name, defaults) or "; give it a usual value in [parameters]"
            mistakes.add(f"{key}.parameters.{name}", f"is no parameter of this file{hint}")
        elif name in used_by_mesh:
            mistakes.add(f"{key}.parameters.{name}", "shapes the mesh, which all cases share")
    return {name: table.parameters.get(name, source) for name, source in defaults.items()}
