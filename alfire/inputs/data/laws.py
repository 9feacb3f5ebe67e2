"""Read a law from a table with a column of states and a column of values, as a data sheet gives it."""

from dataclasses import replace
from functools import partial

import numpy as np

from alfire.inputs.data import columns, layout
from alfire.inputs.data.bulk import read_cells
from alfire.inputs.data.cells import TableCells
from alfire.inputs.data.source import Source
from alfire.inputs.data.table_formats import table_text
from alfire.inputs.data.tables import MAX_COLUMNS, VALUE, column_choices, parse_table
from alfire.statement.dimensions import READING
from alfire.statement.laws import MAX_KNOTS, TabulatedLaw
from alfire.support.errors import InputError
from alfire.support.unit_names import WantedUnit

# The names of the column of states, by preference: beside any of the others, "t" is the time.
STATE_NAMES = ("state", "temperature", "temp", "head", "potential", "concentration", "t")


def read_law(source: Source, *, is_flux: bool, is_positive: bool) -> tuple[TabulatedLaw, list[str]]:
    """Return the law in a table, and the notices.

    Args:
        source: the file and the user's options.
        is_flux: whether the law is a flux or a loss, which goes on beyond the table, and no coefficient.
        is_positive: whether its values must be positive.
    """
    notices, chosen = list[str](), dict(column_choices(source, ("state", VALUE)))
    if (unit := source.units.unit(READING)) is not None:
        source = replace(source, wanted={**(source.wanted or {}), "state": WantedUnit(unit, is_reading=True)})
    with table_text(source, notices) as text:
        cells = read_cells(text, partial(_split, chosen=chosen), source, notices)
        chosen.setdefault("state", _state_column(cells, chosen) + 1)
        table = parse_table(cells, source, chosen, None, ["state", VALUE], notices)
        states, values = table.values["state"], table.values[VALUE]
        for line in table.lines[np.isnan(states)]:
            raise InputError(f"line {line}: has a value, but no state")
        for line, value in zip(table.lines[values <= 0], values[values <= 0]) if is_positive else ():
            raise InputError(f"line {line}: the value must be positive, not {value:g}")
        order = np.argsort(states, kind="stable")
        for row in np.flatnonzero((np.diff(states[order]) == 0) & (np.diff(values[order]) != 0))[:1]:
            first, second = table.lines[order[row : row + 2]]
            raise InputError(f"is no function of the state: lines {first} and {second} give one state two values")
        law = TabulatedLaw(states, values, extrapolate=is_flux, name=source.path.name)
    if law.deviation:
        notices.append(
            f"the curve takes at most {MAX_KNOTS} of its rows, and is within {law.deviation:.2g} of the others"
        )
    return law, notices


def _split(lines: list[str], notices: list[str], chosen: columns.ColumnChoices) -> layout.TextLayout:
    """Split the table into header and rows. A row that names the state or a chosen column is preferred."""
    names = [wanted for wanted in chosen.values() if isinstance(wanted, str)]

    def names_a_column(row: list[str]) -> bool:
        is_known = any(columns.matches(row, name) for name in names or STATE_NAMES)
        return len(row) > 1 and is_known and not any(map(layout.is_number, row))

    guess = layout.guess_header(lines)
    for is_header in [names_a_column, *[guess.__eq__] * any(guess)]:
        if found := layout.below_header(lines, is_header, notices):
            return found
    if found := layout.without_header(lines, range(2, MAX_COLUMNS), notices):
        return found
    raise InputError("has no rows with a state and a value")


def _state_column(cells: TableCells, chosen: columns.ColumnChoices) -> int:
    """Return the index of the column that is named as the state, or else of the first that has no other use."""
    taken = {index for wanted in chosen.values() for index in columns.find(cells.header, wanted)}
    free = [i for i, name in enumerate(cells.header) if i not in taken and not (name and columns.counts_rows(name))]
    named = [index for name in STATE_NAMES for index in free if columns.normalised_name(cells.header[index]) == name]
    if not free:
        raise InputError("has no column of states beside that of the values")
    return (named or free)[0]
