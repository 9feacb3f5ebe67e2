"""What the columns of a table mean."""

import re
from collections.abc import Mapping, Sequence

from alfire.support.errors import InputError, suggestion

# A coordinate's name: plain, as Fluent, CFX, Ansys or STAR-CCM+ write it, on a map, or by its index as ParaView does.
COORDINATE = re.compile(
    r"(?:(?:coord(?:inate)?s?|pos(?:ition)?|centroid|initial|utm)[ .:\[-]?)?(?P<axis>[xyz])\]?"
    r"(?:[ -]?(?:coord(?:inate)?|location|pos(?:ition)?)| (?:utm|[kcmuµ]?m|ft|in))?"
    r"|(?:points|coordinates|coords)[ :](?:(?P<index>[012])|(?P<letter>[xyz]))"
)
ON_A_MAP = {"easting": "x", "northing": "y"}
# Columns that count the rows or mark them. They are values only when they are asked for.
BOOKKEEPING = re.compile(r"(?:node|cell|point|element) ?(?:number|id|label)|vtk\w*|arc length|")
# Columns that name the rows, the most telling first.
LABELS = ("name", "label", "sensor", "device", "well", "electrode", "station", "id")
UNIT = r"\s*(?:\(.*\)|\[[^\]]{2,}\]|\[[^xyzXYZ]\])(?:\s*@.*)?$|\s*@.*$"
Chosen = Mapping[str, str | int]  # the user's `columns`: for a role, a column's name or its number from 1


def bare(name: str) -> str:
    """A column's name without a comment sign or a unit: "# X [m]" is X."""
    return re.sub(UNIT, "", name.strip("#% \xa0"))


def plain(name: str) -> str:
    return re.sub(r"[\s_]+", " ", bare(name)).casefold()


def axis_of(name: str) -> str | None:
    found = COORDINATE.fullmatch(plain(name))
    return found["axis"] or found["letter"] or "xyz"[int(found["index"])] if found else ON_A_MAP.get(plain(name))


def listing(header: Sequence[str]) -> str:
    names = [name.strip("#% ") for name in header if name.strip("#% ")]
    return ", ".join(names) or f"{len(header)} without names, since no row names them"


def matches(header: Sequence[str], wanted: str | int) -> list[int]:
    """The columns of that name: as it is written, or without its unit, or in any case."""
    if isinstance(wanted, int):
        return [wanted - 1] * (0 < wanted <= len(header))
    found = ([i for i, name in enumerate(header) if name and form(name) == form(wanted)] for form in (str, bare, plain))
    return next(filter(None, found), [])


def find(header: Sequence[str], wanted: str | int) -> list[int]:
    if not (found := matches(header, wanted)):
        raise InputError(f"has no column {wanted!r}{suggestion(str(wanted), header)}; its columns: {listing(header)}")
    return found


def axes_of(header: Sequence[str], chosen: Chosen, dimension: int) -> dict[str, list[int]]:
    """The columns that may hold each coordinate. On a section, `r` and `z` are the mesh's `x` and `y`."""
    taken = {i for wanted in chosen.values() for i in matches(header, wanted)}
    found: dict[str, list[int]] = {}
    for axis in "xyz":
        alike = [i for i, name in enumerate(header) if axis_of(name) == axis and i not in taken]
        own = (
            matches(header, chosen[axis]) if axis in chosen else [i for i in alike if plain(header[i]) == axis] or alike
        )
        found |= {axis: own} if own else {}
    radii = [i for i, name in enumerate(header) if plain(name) == "r" and i not in taken]
    if dimension == 2 and radii and set(found) == {"z"}:
        return {"x": radii, "y": found["z"]}
    return found


def value_columns(header: Sequence[str], field: str | None, taken: set[int]) -> list[int]:
    """Of those that are not `taken`. There are several only if they have the same name."""
    if field is not None:
        return find(header, field)
    left = [i for i, name in enumerate(header) if i not in taken]
    values = [i for i in left if not BOOKKEEPING.fullmatch(plain(header[i])) and plain(header[i]) not in LABELS]
    values = values or [i for i in left if not plain(header[i])][-1:]
    if not values:
        raise InputError(f"has no column of values; its columns: {listing(header)}")
    if len({header[i] for i in values}) > 1:
        raise InputError(
            f"say with `field` which one column to use; its value columns: {listing([header[i] for i in values])}"
        )
    return values
