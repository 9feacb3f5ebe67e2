"""Read a table of sensors whose rows may each have a time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from alfire.inputs.data import columns
from alfire.inputs.data.bulk import read_cells
from alfire.inputs.data.logs import TIME_ROLES, Log, time_columns
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.source import Source
from alfire.inputs.data.table_formats import table_text
from alfire.inputs.data.tables import VALUE, NumberTable, column_choices, find_layout, parse_table
from alfire.inputs.data.time_columns import read_times
from alfire.support.errors import InputError


def read_sensor_log(
    source: Source, target: TargetMesh, roles: Sequence[str], notices: list[str], text_roles: Sequence[str]
) -> tuple[NumberTable, Log | None]:
    """Return the table, and its times as a Log in the order of the rows, or None if it has no time column.

    The arguments are as for `read_table`.
    """
    chosen = column_choices(source, (*"xyz", "name", *roles, *text_roles, *TIME_ROLES))
    others = {role: wanted for role, wanted in chosen.items() if role not in TIME_ROLES}
    with table_text(source, notices) as text:
        split = partial(find_layout, chosen=chosen, dimension=target.dimension, has_value=True)
        cells = read_cells(text, split, source, notices)
        found = {role: columns.find(cells.header, wanted) for role, wanted in chosen.items()}
        indices = time_columns(cells, chosen, is_field=True) if cells.has_names or "t" in chosen else []
        indices = [index for index in indices if index not in found.get(VALUE, [])]
        table = parse_table(cells, source, others, target, roles, notices, text_roles, taken=indices)
        if not indices:
            return table, None
        origin, times = read_times(cells, indices, replace(source, scale=None), notices)
        times = times[np.searchsorted(cells.lines, table.lines)]
    for line in table.lines[np.isnan(times)]:
        raise InputError(f"line {line}: has no time")
    return table, Log(origin, times, table.values[VALUE], [])
