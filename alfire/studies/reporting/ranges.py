"""Finds where a design's state leaves the range of a tabulated law."""

from collections.abc import Callable

import numpy as np

from alfire.discretisation.model import Model
from alfire.statement.dimensions import READING
from alfire.statement.laws import TableRange
from alfire.support.parallel import Array, ends

NOTABLE_EXCURSION = 1e-3  # a state is beyond a table once it passes an end by this fraction of the table's range


def range_notices(model: Model, fields: Callable[[], dict[str, Array]]) -> list[str]:
    """Return a notice for each table whose range the state leaves, where its law acts. Collective."""
    if model.equation.linear or not any(case.equation.laws.tables for case in model.stages.cases):
        return []
    states, reached = model.stages.split(fields()["state"]), dict[TableRange, list[float]]()
    for number, case in enumerate(model.stages.cases):
        for table, nodes in case.equation.laws.tables:
            reached.setdefault(table, []).extend(ends(model.comm, states[model.grid.case == number][:, nodes]))
    units, notices = model.problem.units, []
    for table, values in reached.items():
        room, finite = NOTABLE_EXCURSION * (table.high - table.low), np.compress(np.isfinite(values), values)
        low, high = finite.min(initial=table.low), finite.max(initial=table.high)
        beyond = [low] * bool(low < table.low - room) + [high] * bool(high > table.high + room)
        if beyond:
            notices.append(
                f"{table.name} has data from {table.low:g} to {units.text(table.high, READING)}, but the "
                f"{units.words.state} reaches {' and '.join(units.text(value, READING) for value in beyond)}, "
                "where the law is only continued"
            )
    return notices
