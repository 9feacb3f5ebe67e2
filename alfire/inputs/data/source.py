"""A data file, with the user's options for reading it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from alfire.inputs.data.columns import ColumnChoices
from alfire.statement.units import NO_UNITS, Units
from alfire.support.unit_names import WantedUnit


@dataclass(frozen=True)
class Source:
    """A data file, and the user's options for reading it.

    Attributes:
        path: the file.
        field: the name of the field or the column of values.
        decimal: the decimal mark, or None to detect it.
        scale: multiplies the coordinates. With None, the mesh's scale is used if the points fit only with that.
        columns: the columns that the user has assigned to roles.
        sheet: the name of a workbook's sheet.
        rows: maps columns to values. Only the rows that have those are read.
        missing: the numbers that mean no value, or None for the usual ones.
        unit, time_unit: the units of the values and of the times, in place of those in the header.
        dates: "day first" or "month first", for dates that may be either.
        between: "linear", or "hold" if a row's value holds until the next.
        units: the problem's units.
        wanted: the unit to which each role's numbers are converted, as far as it is known.
    """

    path: Path
    field: str | None = None
    _: KW_ONLY
    decimal: str | None = None
    scale: float | None = None
    columns: ColumnChoices | None = None
    sheet: str | None = None
    rows: Mapping[str, str | int] | None = None
    missing: float | Sequence[float] | None = None
    unit: str | None = None
    time_unit: str | None = None
    dates: str | None = None
    between: str = "linear"
    units: Units = NO_UNITS
    wanted: Mapping[str, WantedUnit] | None = None
