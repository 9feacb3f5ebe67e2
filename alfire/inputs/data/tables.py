"""Read text tables for measured data, sensors and devices. Each row has a point, and perhaps values and a name.

A column's *role* is what it holds, such as "x" or "weight". `chosen` maps roles to the columns that the user named.
"""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from alfire.inputs.data import columns, layout
from alfire.inputs.data.columns import ColumnChoices
from alfire.inputs.data.gridded import MASK
from alfire.inputs.data.numbers import numbers
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.text import read_text
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array

MAX_BYTES = 1_000_000_000
MAX_COLUMNS = 1000  # a table without a header, whose columns are chosen by number, must be narrower than this
VALUE = "value"  # the role of the column that holds measured data or a sensor's reading
BOUNDS = ("lower", "upper")  # the roles whose values may be infinite


@dataclass(frozen=True)
class Source:
    """A data file, and the user's options for reading it.

    Attributes:
        path: the file.
        field: the name of the field or the column of values.
        decimal: the decimal mark, or None to detect it.
        scale: multiplies the coordinates. With None, the mesh's scale is used if the points fit only with that.
        columns: the columns that the user has assigned to roles.
    """

    path: Path
    field: str | None = None
    decimal: str | None = None
    scale: float | None = None
    columns: ColumnChoices | None = None


@dataclass(frozen=True)
class NumberTable:
    """The parsed rows of a table.

    Attributes:
        points: each row's point, in the mesh's coordinates.
        scale: the factor that was applied to the file's coordinates.
        values: the column of each numeric role that the table has, with NaN for a missing value.
        names: each row's name, or "".
        lines: each row's line number in the file.
        numbered: whether a column holds node numbers or the like, as in a solver's export.
        texts: the column of each text role.
    """

    points: Array
    scale: float
    values: dict[str, Array]
    names: list[str]
    lines: Array
    numbered: bool
    texts: dict[str, list[str]]


@contextmanager
def table_lines(path: Path) -> Iterator[list[str]]:
    """Yield the lines of a file that is not empty, and prefix its path to an InputError or CSV error of the block."""
    lines = layout.lines_of(read_text(path, MAX_BYTES))
    try:
        if not any(map(str.strip, lines)):
            raise InputError("is empty")
        yield lines
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def read_table(
    source: Source, target: TargetMesh, roles: Sequence[str], notices: list[str], text_roles: Sequence[str] = ()
) -> NumberTable:
    """Read a table of points, and transform the points into the mesh's coordinates.

    Args:
        source: the file and the user's options.
        target: the geometry of the mesh.
        roles: the numeric columns to look for beside the coordinates. All are optional, except for `VALUE`.
        notices: the list to which notices are appended.
        text_roles: the columns of text to look for, beside the name.
    """
    chosen, known = dict(source.columns or {}), (*"xyz", "name", *roles, *text_roles)
    for role in set(chosen) - set(known):
        raise InputError(f"columns: '{role}' is not one of {', '.join(known)}{suggestion(role, known)}")
    for role in (
        role for role, wanted in chosen.items() if not isinstance(wanted, str | int) or isinstance(wanted, bool)
    ):
        raise InputError(f"columns.{role}: must be a column's name in quotes, or its number")
    chosen |= {} if source.field is None else {VALUE: source.field}
    with table_lines(source.path) as lines:
        text_layout = _find_layout(lines, chosen, target.dimension, VALUE in roles, notices)
        header, rows = text_layout.header, text_layout.rows
        axes = _coordinate_columns(text_layout, chosen, target.dimension)
        role_columns = _role_columns(
            header, chosen, [*roles, *text_roles], {i for indices in axes.values() for i in indices}
        )
        text_columns = {role: role_columns.pop(role, [])[:1] for role in ("name", *text_roles)}
        role_columns = {
            axis: indices
            for axis, indices in axes.items()
            if _has_values(rows, indices[0]) or len(axes) <= target.dimension
        } | role_columns
        role_columns |= {MASK: [header.index(MASK)]} if MASK in header else {}
        _report_unused(
            header, {i for indices in (role_columns | text_columns).values() for i in indices}, rows, known, notices
        )
        values = _numbers_by_role(header, rows, role_columns, source.decimal)
        line_numbers, axes_read = np.array([line for line, _ in rows]), [axis for axis in "xyz" if axis in values]
        kept = _complete_rows(header, role_columns, values, axes_read, line_numbers, notices)
        points, scale = target.to_mesh_coordinates(
            {axis: values.pop(axis)[kept] for axis in axes_read}, source.scale, notices
        )
    texts = {
        role: ["".join(row[i] for i in indices if i < len(row)) for (_, row), keep in zip(rows, kept) if keep]
        for role, indices in text_columns.items()
    }
    numbered = any(name and columns.BOOKKEEPING.fullmatch(columns.normalised_name(name)) for name in header)
    return NumberTable(
        points,
        scale,
        {role: values[role][kept] for role in roles if role in values},
        texts.pop("name"),
        line_numbers[kept],
        numbered,
        texts,
    )


def _find_layout(
    lines: list[str], chosen: ColumnChoices, dimension: int, has_value: bool, notices: list[str]
) -> layout.TextLayout:
    """Split the table into header and rows, or raise an InputError that says how to identify the columns.

    `has_value` says whether the table must have a column of values beside its `dimension` coordinates.
    """
    by_number = {role: wanted for role, wanted in chosen.items() if isinstance(wanted, int)}

    def is_header(row: list[str]) -> bool:
        may_be_names = not any(map(layout.is_number, row)) or not by_number
        return (
            may_be_names
            and len(row) >= dimension + has_value
            and len(columns.axes_of(row, chosen, dimension)) >= dimension
        )

    widths = (
        range(max(by_number.values()), MAX_COLUMNS)
        if by_number
        else range(dimension + has_value, dimension + has_value + 1)
    )
    try:
        return layout.split(lines, is_header, widths, notices)
    except LookupError:
        header, pixels = layout.guess_header(lines), layout.matrix(lines)
    if pixels and len(pixels[0][1]) >= layout.LEAST_PIXELS and not any(header):
        raise InputError(
            f"is a matrix of numbers, {len(pixels[0][1])} wide, with no coordinates, such as a camera's pixels. "
            "As data it needs the `extent` that it covers, [[left, right], [bottom, top]]; "
            "or else one row for each point, under a header"
        )
    for wanted in chosen.values() if any(header) else ():
        columns.find(header, wanted)
    wanted = ", ".join("xyz"[:dimension]) + " and a value" * has_value
    columns_text = f"; its columns: {columns.listing(header)}" * bool(header)
    raise InputError(
        f'no row names the columns {wanted}{columns_text}. Say which they are with columns = {{ x = "...", ... }}'
    )


def _coordinate_columns(text_layout: layout.TextLayout, chosen: ColumnChoices, dimension: int) -> dict[str, list[int]]:
    """Return the column indices of each coordinate. Without a header, they are the first columns not chosen."""
    for wanted in chosen.values():
        columns.find(text_layout.header, wanted)
    axes = columns.axes_of(text_layout.header, chosen, dimension)
    if text_layout.names:
        return axes
    unassigned = (i for i, name in enumerate(text_layout.header) if not name and i + 1 not in chosen.values())
    return axes | {axis: [i] for axis, i in zip([axis for axis in "xyz"[:dimension] if axis not in axes], unassigned)}


def _role_columns(
    header: list[str], chosen: ColumnChoices, roles: Sequence[str], taken: set[int]
) -> dict[str, list[int]]:
    """Return the column indices of "name" and of each role: the user's choice, or else a match by name.

    Columns that are `taken` are not matched by name.
    """
    role_columns = {role: columns.find(header, chosen[role]) for role in ("name", *roles) if role in chosen}
    taken = taken | {i for indices in role_columns.values() for i in indices}
    for role, names in {
        "name": columns.LABELS,
        **{role: (columns.normalised_name(role),) for role in roles if role != VALUE},
    }.items():
        indices = [
            [i for i, name in enumerate(header) if columns.normalised_name(name) == wanted and i not in taken]
            for wanted in names
        ]
        if role not in role_columns and any(indices):
            role_columns[role] = next(filter(None, indices))
            taken |= set(role_columns[role])
    if VALUE in roles and VALUE not in role_columns:
        role_columns[VALUE] = columns.value_columns(header, None, taken)
    return role_columns


def _has_values(rows: layout.Rows, column: int) -> bool:
    return any(not layout.MISSING.fullmatch("".join(row[column : column + 1])) for _, row in rows)


def _report_unused(
    header: list[str], used: set[int], rows: layout.Rows, known: Sequence[str], notices: list[str]
) -> None:
    """Add a notice of the unused columns, except for those that are empty or only number the rows.

    `known` holds the roles, which are suggested for a misspelt name.
    """
    is_bookkeeping = [
        bool(name) and columns.BOOKKEEPING.fullmatch(columns.normalised_name(name) or "?") for name in header
    ]
    unused = [
        name or f"number {i + 1}"
        for i, name in enumerate(header)
        if not (i in used or is_bookkeeping[i]) and _has_values(rows, i)
    ]
    if len(unused) == 1:
        notices.append(
            f"the column '{unused[0]}' was not used{suggestion(unused[0], [k for k in known if len(k) > 1])}"
        )
    elif unused:
        notices.append(f"the columns {columns.listing(unused)} were not used")


def _numbers_by_role(
    header: list[str], rows: layout.Rows, role_columns: Mapping[str, list[int]], decimal: str | None
) -> dict[str, Array]:
    """Return the numbers of each role. A role may have several columns only if they are equal."""
    used = sorted({i for indices in role_columns.values() for i in indices})
    table = dict(
        zip(used, numbers(header, rows, used, decimal, [i for role in BOUNDS for i in role_columns.get(role, [])]).T)
    )
    for role, (first, *others) in role_columns.items():
        for other in (other for other in others if not np.array_equal(table[first], table[other], equal_nan=True)):
            pair = f"'{header[first]}' and '{header[other]}'"
            raise InputError(
                f"has two columns for {role}, {pair}, that differ; choose one with columns = {{ {role} = {first + 1} }}"
            )
    return {role: table[indices[0]] for role, indices in role_columns.items()}


def _complete_rows(
    header: list[str],
    role_columns: Mapping[str, list[int]],
    values: dict[str, Array],
    axes: list[str],
    lines: Array,
    notices: list[str],
) -> Array:
    """Return a mask of the rows that have a position and, if one is needed, a value.

    The other rows get a notice. An InputError is raised if a row has only some of its coordinates, or no row is kept.
    """
    no_coordinate = np.isnan([values[axis] for axis in axes])
    for axis, row in zip(*np.nonzero(no_coordinate & ~no_coordinate.all(axis=0))):
        raise InputError(
            f"line {lines[row]}, column '{header[role_columns[axes[axis]][0]]}': the cell is empty, or has no value"
        )
    missing = {"a position": no_coordinate[0]}
    if VALUE in values:
        missing["a value (NaN)"] = (np.isnan(values[VALUE]) | (values.get(MASK, 1) == 0)) & ~no_coordinate[0]
    kept = ~np.any(list(missing.values()), axis=0)
    if not kept.any():
        what = (
            "a position" if no_coordinate.all() else f"a finite number in the column '{header[role_columns[VALUE][0]]}'"
        )
        raise InputError(f"no row has {what}")
    notices += [
        f"{layout.lines_text(lines[mask])} left out for lack of {what}" for what, mask in missing.items() if mask.any()
    ]
    return kept
