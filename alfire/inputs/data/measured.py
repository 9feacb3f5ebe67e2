"""Convert measured values to the problem's units, and say what was assumed about them."""

import numpy as np

from alfire.inputs.data.header_units import NO_UNIT, FoundUnit, Label, find_unit, in_problem_units
from alfire.inputs.data.numbers import without_marks
from alfire.inputs.data.source import Source
from alfire.statement.dimensions import (
    CAPACITY,
    DIFFUSION,
    FILM,
    FLUX,
    LENGTH,
    REACTION,
    READING,
    SOURCE,
    STRENGTH,
    TIME,
)
from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.unit_names import Unit, WantedUnit, is_difference, parse_unit, same_dimension, symbol

# The use of a parameter is not known as it is read, so the end of its column's name may be a unit of any of these.
USUAL_DIMENSIONS = (READING, STRENGTH, FLUX, SOURCE, FILM, DIFFUSION, REACTION, CAPACITY, LENGTH, LENGTH / TIME)
TWO_VALUES = np.array([0.0, 1.0])  # two conversions are the same if they agree on these


def readings(values: Array, label: Label, source: Source, wanted: WantedUnit | None, notices: list[str]) -> Array:
    """Return measured values in the problem's units, with NaN for a mark and for a temperature below absolute zero.

    `label` is what the file says about them, and `wanted` the unit of their use if that is known.
    """
    unit, units = _unit_of_values(label, source, wanted, notices), source.units
    results = in_problem_units(values, unit, wanted, units, "its `unit`" if source.unit else _subject(label))
    if _are_temperatures(unit, source, wanted) and (impossible := units.is_below_absolute_zero(results)).any():
        impossible &= ~np.isnan(without_marks(values, source.missing, []))
        if impossible.any():
            found = f"{np.count_nonzero(impossible)} value(s) below absolute zero, such as {values[impossible][0]:g}"
            notices.append(f"{_subject(label)} has {found}, which were taken to mean no value")
            values = np.where(impossible, np.nan, values)
    return np.where(np.isnan(without_marks(values, source.missing, notices)), np.nan, results)


def stated_unit(source: Source) -> Unit | None:
    """Return the `unit` that the user has stated for a file's values, or None."""
    if source.unit is not None and not source.units:
        raise InputError("has a `unit`, which needs the problem's `physics` or its [units]")
    return None if source.unit is None else parse_unit(source.unit)


def _subject(label: Label) -> str:
    return f"the column '{label.name}'" if label.name else "the file"


def _are_temperatures(unit: Unit | None, source: Source, wanted: WantedUnit | None) -> bool:
    """Return whether values in `unit` are temperatures, and no differences of those."""
    if not source.units.is_heat or (unit is not None and is_difference(unit)):
        return False
    if wanted is not None:
        return wanted.is_reading and wanted.unit == source.units.unit(READING)
    return unit is not None and same_dimension(unit, parse_unit("K"))


def _unit_of_values(label: Label, source: Source, wanted: WantedUnit | None, notices: list[str]) -> Unit | None:
    """Return the unit that the user or the file gives some values, or None if they are to be taken as they are."""
    units, subject = source.units, _subject(label)
    if (unit := stated_unit(source)) is not None:
        if (found := find_unit(label, [unit])) and not _is_same(found.unit, unit, source):
            notices.append(f"{subject} is labelled {found.text!r}, but was taken in {symbol(unit)}, as `unit` says")
        return unit
    if wanted is None and units.unit(READING) is None:
        return None
    usual = [each for each in map(units.unit, USUAL_DIMENSIONS) if each is not None and not each.dimensionless]
    if (found := find_unit(label, usual if wanted is None else [wanted.unit])) is None:
        notices += _notices_of_no_unit(label, wanted)
        return None
    if wanted is None and not found.unit.dimensionless and not units.is_coherent:
        advice = f'state unit = "{found.unit:~C}" beside its `file`, so that each use of it can be converted'
        raise InputError(f"{subject} has a unit that may stand for more than one of the [units]; {advice}")
    notices += notices_of_bare_unit(label, found, source, wanted)
    return found.unit


def _is_same(first: Unit, second: Unit, source: Source) -> bool:
    """Return whether numbers mean the same in two units."""
    if not same_dimension(first, second):
        return False
    in_second = in_problem_units(TWO_VALUES, first, WantedUnit(second, is_reading=True), source.units, "")
    return np.allclose(in_second, TWO_VALUES)


def _notices_of_no_unit(label: Label, wanted: WantedUnit | None) -> list[str]:
    """Return the notice for values whose unit is unknown or not stated. Pure numbers need none."""
    taken = "in the problem's own units" if wanted is None else f"in {symbol(wanted.unit) or 'no unit'}"
    if unknown := [text for text in label.stated if text not in NO_UNIT]:
        return [f"{unknown[0]!r} is no known unit, so the numbers of {_subject(label)} were taken {taken}"]
    if label.stated or (wanted is not None and wanted.unit.dimensionless):
        return []
    return [f"{_subject(label)} names no unit, so its numbers were taken {taken}; if they have another, set `unit`"]


def notices_of_bare_unit(label: Label, found: FoundUnit, source: Source, wanted: WantedUnit | None) -> list[str]:
    """Return a notice if the last word of a name, as in "Channel F", was taken as a unit that changes the numbers."""
    if not found.is_bare:
        return []
    if np.allclose(in_problem_units(TWO_VALUES, found.unit, wanted, source.units, _subject(label)), TWO_VALUES):
        return []
    return [
        f"the {found.text!r} in the name of {_subject(label)} was taken as the unit {symbol(found.unit)}, and its "
        "numbers were converted; if that is wrong, state their unit"
    ]
