"""Find the unit that a table gives a column, and convert the column to the problem's units."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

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
    spelling_hint,
    symbol,
)

BRACKETED = re.compile(r"\[([^\]]{2,}|[^xyzXYZ\]])\]|\(((?:[^()]|\([^()]*\))+)\)")
# A name's last words, as in "time_ms", "t/s" or "Temp, °F". They count only if they are a unit of the right dimension.
SUFFIX = re.compile(r"(?=(?:[_/,]| )\s*([^_,]+)$)")
BARE_WORD = re.compile(r"(?!(?i:deg))[A-Za-z]+")  # "°F", "degF" and "W/m2" can only be units
NO_UNIT = ("", "-", "1")


class Label(NamedTuple):
    """What a file says about a column or a band: its `name`, and its `unit` apart from that name, or ""."""

    name: str
    unit: str

    @classmethod
    def of(cls, cells: TableCells, index: int) -> "Label":
        return cls(cells.header[index].strip("#% "), cells.units[index])

    @property
    def stated(self) -> list[str]:
        """The texts that stand where a unit does: in brackets, or apart from the name."""
        texts = [*("".join(parts) for parts in BRACKETED.findall(self.name)), self.unit]
        return [text.strip() for text in texts if text.strip()]


class FoundUnit(NamedTuple):
    """A label's `unit`, the `text` that names it, and whether that `is_bare`: a word that may mean something else."""

    unit: Unit
    text: str
    is_bare: bool


def find_unit(label: Label, likes: Sequence[Unit]) -> FoundUnit | None:
    """Return the unit in a label, or None. `likes` has a unit of each dimension that it may well have."""
    stated = [text for text in label.stated if text not in NO_UNIT]
    in_lower_case = [text.lower() for text in stated if text.isupper()]  # as a header in capitals has [MM] for [mm]
    suffixes = SUFFIX.findall(BRACKETED.sub("", label.name).strip())
    if len(likes) > 1:  # then the m of "q W/m" is no length, and a column K need not be a temperature
        suffixes = [text for text in suffixes if not _is_divisor(text, suffixes)]
    if len(likes) == 1 or len(label.name) > 1:
        suffixes.append(label.name)
    known = [
        FoundUnit(unit, text, text not in (*stated, *in_lower_case) and bool(BARE_WORD.fullmatch(text)))
        for text in (*stated, *in_lower_case, *suffixes)
        if (unit := _unit_or_none(text)) is not None
    ]
    fitting = [found for found in known if any(same_dimension(found.unit, like) for like in likes)]
    plainly = [found for found in known if found.text in stated]
    ranked = plainly + fitting if len(likes) > 1 else fitting + plainly
    return ranked[0] if ranked else None


def _is_divisor(text: str, suffixes: Sequence[str]) -> bool:
    """Return whether a suffix is a length that only divides the unit in a longer one."""
    unit = _unit_or_none(text)
    is_length = unit is not None and same_dimension(unit, parse_unit("m"))
    return is_length and any(other.endswith(f"/{text}") and _unit_or_none(other) is not None for other in suffixes)


def column_unit(cells: TableCells, index: int, like: Unit, notices: list[str]) -> Unit | None:
    """Return the unit in a column's name or in the row of units, or None. It should have the dimension of `like`."""
    label = Label.of(cells, index)
    if found := find_unit(label, [like]):
        return found.unit
    for text in [text for text in label.stated if text not in NO_UNIT][:1]:
        subject = f"the numbers of the column '{label.name}'"
        notices.append(f"{text!r} is no known unit, so {subject} were taken in {symbol(like)}")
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
        hint = spelling_hint(unit, difference_unit(wanted.unit))
        raise InputError(f"{subject} has {described(unit)}, but the key needs {described(wanted.unit)}{hint}")
    if wanted.is_reading and not is_difference(unit) and not is_difference(wanted.unit):
        return converted(values, unit, wanted.unit)
    return converted(values, difference_unit(unit), difference_unit(wanted.unit))
