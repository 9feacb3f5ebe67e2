"""The one reader of tables, for measured data, sensors and devices: a point in each row, with values and a name."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from alfire.inputs.data import columns, layout
from alfire.inputs.data.columns import Chosen
from alfire.inputs.data.gridded import MASK
from alfire.inputs.data.numbers import numbers
from alfire.inputs.data.placing import Target
from alfire.inputs.text import read_text
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array

MAX_BYTES = 1_000_000_000
VALUE = "value"  # the role of measured data, and of a sensor's reading
BOUNDS = ("lower", "upper")


@dataclass(frozen=True)
class Source:
    """A file, and what the user has said about it. Without a `scale`, the mesh's own may be taken."""

    path: Path
    field: str | None = None
    decimal: str | None = None
    scale: float | None = None
    columns: Chosen | None = None


@dataclass(frozen=True)
class NumberTable:
    """`points` are in the mesh's coordinates, after `scale`. `values` has each role's column, with NaN for no value."""

    points: Array
    scale: float
    values: dict[str, Array]
    names: list[str]
    lines: Array
    numbered: bool  # whether a solver has written it, with the numbers of its nodes
    texts: dict[str, list[str]]


@contextmanager
def reading(path: Path) -> Iterator[list[str]]:
    """The file's lines. An error of the block names the file."""
    lines = layout.lines_of(read_text(path, MAX_BYTES))
    try:
        if not any(map(str.strip, lines)):
            raise InputError("is empty")
        yield lines
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def read_table(
    source: Source, target: Target, roles: Sequence[str], notices: list[str], words: Sequence[str] = ()
) -> NumberTable:
    """Beside the coordinates it may have columns of numbers, the `roles`, and of `words`. A VALUE is required."""
    chosen, known = dict(source.columns or {}), (*"xyz", "name", *roles, *words)
    for role in set(chosen) - set(known):
        raise InputError(f"columns: '{role}' is not one of {', '.join(known)}{suggestion(role, known)}")
    for role in (
        role for role, wanted in chosen.items() if not isinstance(wanted, str | int) or isinstance(wanted, bool)
    ):
        raise InputError(f"columns.{role}: must be a column's name in quotes, or its number")
    chosen |= {} if source.field is None else {VALUE: source.field}
    with reading(source.path) as lines:
        found = _layout(lines, chosen, target.dimension, VALUE in roles, notices)
        header, rows = found.header, found.rows
        axes = _axes(found, chosen, target.dimension)
        places = _roles(header, chosen, [*roles, *words], {i for own in axes.values() for i in own})
        labels = {role: places.pop(role, [])[:1] for role in ("name", *words)}
        places = {
            axis: own for axis, own in axes.items() if _is_filled(rows, own[0]) or len(axes) <= target.dimension
        } | places
        places |= {MASK: [header.index(MASK)]} if MASK in header else {}
        _tell_unused(header, {i for own in (places | labels).values() for i in own}, rows, known, notices)
        values = _numbers(header, rows, places, source.decimal)
        line_numbers, axes_read = np.array([line for line, _ in rows]), [axis for axis in "xyz" if axis in values]
        kept = _complete(header, places, values, axes_read, line_numbers, notices)
        points, scale = target.placed({axis: values.pop(axis)[kept] for axis in axes_read}, source.scale, notices)
    texts = {
        role: ["".join(row[i] for i in own if i < len(row)) for (_, row), keep in zip(rows, kept) if keep]
        for role, own in labels.items()
    }
    numbered = any(name and columns.BOOKKEEPING.fullmatch(columns.plain(name)) for name in header)
    return NumberTable(
        points,
        scale,
        {role: values[role][kept] for role in roles if role in values},
        texts.pop("name"),
        line_numbers[kept],
        numbered,
        texts,
    )


def _layout(lines: list[str], chosen: Chosen, dimension: int, has_value: bool, notices: list[str]) -> layout.TextLayout:
    by_number = {role: wanted for role, wanted in chosen.items() if isinstance(wanted, int)}

    def is_header(row: list[str]) -> bool:
        words = not any(map(layout.is_number, row)) or not by_number
        return words and len(row) >= dimension + has_value and len(columns.axes_of(row, chosen, dimension)) >= dimension

    widths = (
        range(max(by_number.values()), 1000) if by_number else range(dimension + has_value, dimension + has_value + 1)
    )
    try:
        return layout.split(lines, is_header, widths, notices)
    except LookupError:
        header, pixels = layout.best_guess(lines), layout.matrix(lines)
    if pixels and len(pixels[0][1]) >= layout.LEAST_PIXELS and not any(header):
        raise InputError(
            f"is a matrix of numbers, {len(pixels[0][1])} wide, with no coordinates, such as a camera's pixels. "
            "As data it needs the `extent` that it covers, [[left, right], [bottom, top]]; "
            "or else one row for each point, under a header"
        )
    for wanted in chosen.values() if any(header) else ():
        columns.find(header, wanted)
    wanted = ", ".join("xyz"[:dimension]) + " and a value" * has_value
    found = f"; its columns: {columns.listing(header)}" * bool(header)
    raise InputError(
        f'no row names the columns {wanted}{found}. Say which they are with columns = {{ x = "...", ... }}'
    )


def _axes(found: layout.TextLayout, chosen: Chosen, dimension: int) -> dict[str, list[int]]:
    """Without a header, the coordinates come first."""
    for wanted in chosen.values():
        columns.find(found.header, wanted)
    axes = columns.axes_of(found.header, chosen, dimension)
    if found.names:
        return axes
    spare = (i for i, name in enumerate(found.header) if not name and i + 1 not in chosen.values())
    return axes | {axis: [i] for axis, i in zip([axis for axis in "xyz"[:dimension] if axis not in axes], spare)}


def _roles(header: list[str], chosen: Chosen, roles: Sequence[str], taken: set[int]) -> dict[str, list[int]]:
    places = {role: columns.find(header, chosen[role]) for role in ("name", *roles) if role in chosen}
    taken = taken | {i for own in places.values() for i in own}
    for role, names in {
        "name": columns.LABELS,
        **{role: (columns.plain(role),) for role in roles if role != VALUE},
    }.items():
        own = [[i for i, name in enumerate(header) if columns.plain(name) == one and i not in taken] for one in names]
        if role not in places and any(own):
            places[role] = next(filter(None, own))
            taken |= set(places[role])
    if VALUE in roles and VALUE not in places:
        places[VALUE] = columns.value_columns(header, None, taken)
    return places


def _is_filled(rows: layout.Rows, column: int) -> bool:
    return any(not layout.MISSING.fullmatch("".join(row[column : column + 1])) for _, row in rows)


def _tell_unused(
    header: list[str], used: set[int], rows: layout.Rows, known: Sequence[str], notices: list[str]
) -> None:
    """Columns that only count the rows, or are empty, are no loss."""
    counting = [bool(name) and columns.BOOKKEEPING.fullmatch(columns.plain(name) or "?") for name in header]
    unused = [
        name or f"number {i + 1}"
        for i, name in enumerate(header)
        if not (i in used or counting[i]) and _is_filled(rows, i)
    ]
    if len(unused) == 1:
        notices.append(
            f"the column '{unused[0]}' was not used{suggestion(unused[0], [k for k in known if len(k) > 1])}"
        )
    elif unused:
        notices.append(f"the columns {columns.listing(unused)} were not used")


def _numbers(
    header: list[str], rows: layout.Rows, places: Mapping[str, list[int]], decimal: str | None
) -> dict[str, Array]:
    """A column may come twice, if it is the same."""
    read = sorted({i for own in places.values() for i in own})
    table = dict(
        zip(read, numbers(header, rows, read, decimal, [i for role in BOUNDS for i in places.get(role, [])]).T)
    )
    for role, (first, *others) in places.items():
        for other in (other for other in others if not np.array_equal(table[first], table[other], equal_nan=True)):
            pair = f"'{header[first]}' and '{header[other]}'"
            raise InputError(
                f"has two columns for {role}, {pair}, that differ; choose one with columns = {{ {role} = {first + 1} }}"
            )
    return {role: table[own[0]] for role, own in places.items()}


def _complete(
    header: list[str],
    places: Mapping[str, list[int]],
    values: dict[str, Array],
    axes: list[str],
    lines: Array,
    notices: list[str],
) -> Array:
    """Which rows have a position and, if one is needed, a value."""
    unplaced = np.isnan([values[axis] for axis in axes])
    for axis, row in zip(*np.nonzero(unplaced & ~unplaced.all(axis=0))):
        raise InputError(
            f"line {lines[row]}, column '{header[places[axes[axis]][0]]}': the cell is empty, or has no value"
        )
    missing = {"a position": unplaced[0]}
    if VALUE in values:
        missing["a value (NaN)"] = (np.isnan(values[VALUE]) | (values.get(MASK, 1) == 0)) & ~unplaced[0]
    kept = ~np.any(list(missing.values()), axis=0)
    if not kept.any():
        what = "a position" if unplaced.all() else f"a finite number in the column '{header[places[VALUE][0]]}'"
        raise InputError(f"no row has {what}")
    notices += [
        f"{layout.lines_text(lines[own])} left out for lack of {what}" for what, own in missing.items() if own.any()
    ]
    return kept
