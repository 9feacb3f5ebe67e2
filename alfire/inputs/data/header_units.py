"""Find the unit that a table gives a column, and convert the column to the problem's units."""

import re
from contextlib import suppress

from alfire.inputs.data.cells import TableCells
from alfire.statement.units import Units
from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.unit_names import (
    Unit,
    WantedUnit,
    converted,
    described,
    difference_unit,
    is_difference,
    parse_unit,
    same_dimension,
    symbol,
)

BRACKETED = re.compile(r"\[([^\]]{2,}|[^xyzXYZ\]])\]|\(((?:[^()]|\([^()]*\))+)\)")
# A name's last words, as in "time_ms", "t/s" or "Temp, °F". They count only if they are a unit of the right dimension.
SUFFIX = re.compile(r"(?=(?:[_/,]| )\s*([^_,]+)$)")
NO_UNIT = ("", "-", "1")


def column_unit(cells: TableCells, index: int, like: Unit | None, notices: list[str]) -> Unit | None:
    """Return the unit in a column's name or in the row of units, or None.

    `like` is a unit of the dimension that the column should have, if that is known.
    """
    name = cells.header[index].strip("#% ")
    stated = [*("".join(parts) for parts in BRACKETED.findall(name)), cells.units[index]]
    stated = [text.strip() for text in stated if text.strip() not in NO_UNIT]
    suffixes = [] if like is None else [*SUFFIX.findall(BRACKETED.sub("", name).strip()), name]
    in_lower_case = [text.lower() for text in stated if text.isupper()]  # as a header in capitals has [MM] for [mm]
    known = [(text, unit) for text in (*stated, *in_lower_case, *suffixes) if (unit := _unit_or_none(text)) is not None]
    fitting = [unit for _, unit in known if like is not None and same_dimension(unit, like)]
    if units := fitting or [unit for text, unit in known if text in stated]:
        return units[0]
    if stated:
        taken = "as they are" if like is None else f"in {symbol(like)}"
        notices.append(f"{stated[0]!r} is no known unit, so the numbers of the column '{name}' were taken {taken}")
    return None


def _unit_or_none(text: str) -> Unit | None:
    with suppress(InputError):
        return parse_unit(text)
    return None


def in_problem_units(values: Array, unit: Unit | None, wanted: WantedUnit | None, units: Units, subject: str) -> Array:
    """Convert values from their `unit`, if they have one, to the `wanted` one, or else to the problem's own.

    Raises:
        InputError: if the dimensions differ. The message begins with `subject`.
    """
    if unit is None:
        return values
    wanted = wanted or WantedUnit(units.of_readings(unit), not is_difference(unit))
    if not same_dimension(unit, wanted.unit):
        raise InputError(f"{subject} has {described(unit)}, but the key needs {described(wanted.unit)}")
    if wanted.is_reading and not is_difference(unit) and not is_difference(wanted.unit):
        return converted(values, unit, wanted.unit)
    return converted(values, difference_unit(unit), difference_unit(wanted.unit))
