"""Identify the columns of a table by their names. A column's role is what it holds, such as "x" or "weight"."""

import re
from collections.abc import Mapping, Sequence

from alfire.support.errors import InputError, suggestion

# The name of a coordinate column: x, y or z, as Fluent, CFX, Ansys, STAR-CCM+ or a map has it, or ParaView's index.
COORDINATE = re.compile(
    r"(?:(?:coord(?:inate)?s?|pos(?:ition)?|centroid|initial|utm)[ .:\[-]?)?(?P<axis>[xyz])\]?"
    r"(?:[ -]?(?:coord(?:inate)?|location|pos(?:ition)?)| (?:utm|[kcmuµ]?m|ft|in))?"
    r"|(?:points|coordinates|coords)[ :](?:(?P<index>[012])|(?P<letter>[xyz]))"
)
MAP_AXES = {"easting": "x", "northing": "y"}
# Columns that number or flag the rows. They are taken as values only if the user names them.
BOOKKEEPING = re.compile(r"(?:node|cell|point|element) ?(?:number|id|label)|vtk\w*|arc length|")
ROW_COUNTERS = ("record", "scan", "sample", "index", "no", "no.", "nr", "nr.")  # as loggers call them
# Columns that name the rows, in order of preference.
LABELS = ("name", "label", "sensor", "device", "well", "electrode", "station", "id")
# What may follow a column's name: a unit in brackets, or a qualifier after "@".
UNIT = r"\s*(?:\(.*\)|\[[^\]]{2,}\]|\[[^xyzXYZ]\])(?:\s*@.*)?$|\s*@.*$"
ColumnChoices = Mapping[str, str | int]  # the user's `columns`: maps a role to a column's name, or its number from 1


def without_unit(name: str) -> str:
    """Return a column's name without a comment sign or a unit: "# X [m]" gives "X"."""
    return re.sub(UNIT, "", name.strip("#% \xa0"))


def normalised_name(name: str) -> str:
    """Return the `without_unit` name in lower case, with a single space for each run of spaces and underscores."""
    return re.sub(r"[\s_]+", " ", without_unit(name)).casefold()


def counts_rows(name: str) -> bool:
    """Return whether a column's name says that it only numbers or flags the rows."""
    return bool(BOOKKEEPING.fullmatch(normalised_name(name))) or normalised_name(name) in ROW_COUNTERS


def axis_of(name: str) -> str | None:
    """Return the coordinate that a column's name denotes, "x", "y" or "z", or else None."""
    match = COORDINATE.fullmatch(normalised_name(name))
    return (
        match["axis"] or match["letter"] or "xyz"[int(match["index"])] if match else MAP_AXES.get(normalised_name(name))
    )


def listing(header: Sequence[str]) -> str:
    """Return the column names as a list in text, for a message."""
    names = [name.strip("#% ") for name in header if name.strip("#% ")]
    return ", ".join(names) or f"{len(header)} without names, since no row names them"


def matches(header: Sequence[str], wanted: str | int) -> list[int]:
    """Return the indices of the columns with the name, or the number from 1, that is `wanted`.

    Names are compared exactly first, then without units, then also without regard to case, and then up to a comma.
    """
    if isinstance(wanted, int):
        return [wanted - 1] * (0 < wanted <= len(header))
    candidates = (
        [i for i, name in enumerate(header) if name and form(name) == form(wanted)]
        for form in (str, without_unit, normalised_name, lambda name: normalised_name(name).partition(",")[0])
    )
    return next(filter(None, candidates), [])


def find(header: Sequence[str], wanted: str | int) -> list[int]:
    """Return the indices that `matches` gives, and raise an InputError if there are none."""
    if not (indices := matches(header, wanted)):
        raise InputError(f"has no column {wanted!r}{suggestion(str(wanted), header)}; its columns: {listing(header)}")
    return indices


def axes_of(header: Sequence[str], chosen: ColumnChoices, dimension: int) -> dict[str, list[int]]:
    """Return the indices of the columns that may hold each coordinate.

    In 2D, columns `r` and `z` are taken as the mesh's `x` and `y`, as on the section of a body of revolution.
    `chosen` holds the user's choices, which take precedence. A coordinate without a column is left out.
    """
    taken = {i for wanted in chosen.values() for i in matches(header, wanted)}
    axes: dict[str, list[int]] = {}
    for axis in "xyz":
        candidates = [i for i, name in enumerate(header) if axis_of(name) == axis and i not in taken]
        indices = (
            matches(header, chosen[axis])
            if axis in chosen
            else [i for i in candidates if normalised_name(header[i]) == axis] or candidates
        )
        axes |= {axis: indices} if indices else {}
    radii = [i for i, name in enumerate(header) if normalised_name(name) == "r" and i not in taken]
    if dimension == 2 and radii and set(axes) == {"z"}:
        return {"x": radii, "y": axes["z"]}
    return axes


def value_columns(header: Sequence[str], taken: set[int]) -> list[int]:
    """Return the indices of the one column of values that is not `taken` by another role.

    There are several indices only if columns have the same name.
    """
    remaining = [i for i, name in enumerate(header) if i not in taken]
    values = [i for i in remaining if not counts_rows(header[i]) and normalised_name(header[i]) not in LABELS]
    values = values or [i for i in remaining if normalised_name(header[i]) in ("", *ROW_COUNTERS)][-1:]
    if not values:
        raise InputError(f"has no column of values; its columns: {listing(header)}")
    if len({header[i] for i in values}) > 1:
        raise InputError(
            f"say with `field` which one column to use; its value columns: {listing([header[i] for i in values])}"
        )
    return values
