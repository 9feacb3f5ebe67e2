"""Read the `[time]` table and the parameters of the `[[case]]` entries of a problem file."""

import re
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
            "time.initial", lambda source: source if source in INITIAL_KEYWORDS else reader.field(source), 0.0
        ),
        shortest=document.time.shortest,
        **counts,
    )


def parameters_of(
    document: schema.Document, key: str, table: schema.CaseTable, mistakes: ErrorCollector
) -> dict[str, Any]:
    """Return the file's parameters in their order of definition, with the values of one case substituted.

    Record an error if the case sets an unknown parameter, or one on which the mesh depends.
    """
    shaping = [document.mesh.model_dump(exclude={"file", "facet_file", "shape"})]
    shaping += [entry.model_dump(exclude={"name"}) for entry in (*document.body, *document.face)]
    shaping += [contact.between for contact in document.contact if set(str(contact.between)) & set("<>")]
    defaults, used_by_mesh = document.parameters, _names_in(shaping)
    for name in reversed(defaults):
        used_by_mesh |= _names_in(defaults[name]) if name in used_by_mesh else set()
    for name in table.parameters:
        if name not in defaults:
            hint = suggestion(name, defaults) or "; give it a usual value in [parameters]"
            mistakes.add(f"{key}.parameters.{name}", f"is no parameter of this file{hint}")
        elif name in used_by_mesh:
            mistakes.add(f"{key}.parameters.{name}", "shapes the mesh, which all cases share")
    return {name: table.parameters.get(name, source) for name, source in defaults.items()}


def _names_in(source: Any) -> set[str]:
    """Return the identifiers in an expression, or in nested lists and tables of expressions."""
    if isinstance(source, dict | list):
        return set().union(*map(_names_in, source.values() if isinstance(source, dict) else source))
    return set(re.findall(r"[^\W\d]\w*", source)) if isinstance(source, str) else set()
