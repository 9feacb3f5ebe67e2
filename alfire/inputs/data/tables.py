"""Read text tables for measured data, sensors and devices. Each row has a point, and perhaps values and a name.

A column's *role* is what it holds, such as "x" or "weight". `chosen` maps roles to the columns that the user named.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from alfire.inputs.data import columns, layout
from alfire.inputs.data.bulk import read_cells
from alfire.inputs.data.cells import TableCells
from alfire.inputs.data.columns import ColumnChoices
from alfire.inputs.data.gridded import MASK
from alfire.inputs.data.header_units import Label, column_unit, find_unit, in_problem_units
from alfire.inputs.data.measured import notices_of_bare_unit, readings, stated_unit
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.source import Source
from alfire.inputs.data.table_formats import table_text
from alfire.statement.dimensions import LENGTH
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array
from alfire.support.unit_names import WantedUnit

MAX_COLUMNS = 1000  # a table without a header, whose columns are chosen by number, must be narrower than this
VALUE = "value"  # the role of the column that holds measured data or a sensor's reading
BOUNDS = ("lower", "upper")  # the roles whose values may be infinite
LENGTHS = (*"xyz", "radius")  # the roles that `scale` multiplies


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
    chosen = column_choices(source, (*"xyz", "name", *roles, *text_roles))
    with table_text(source, notices) as text:
        split = partial(find_layout, chosen=chosen, dimension=target.dimension, has_value=VALUE in roles)
        cells = read_cells(text, split, source, notices)
        return parse_table(cells, source, chosen, target, roles, notices, text_roles)


def column_choices(source: Source, known: Sequence[str]) -> ColumnChoices:
    """Return the columns that the user has assigned to roles, which must be among the `known` ones."""
    chosen = dict(source.columns or {})
    for role, wanted in chosen.items():
        if role not in known:
            raise InputError(f"columns: '{role}' is not one of {', '.join(known)}{suggestion(role, known)}")
        if not isinstance(wanted, str | int) or isinstance(wanted, bool):
            raise InputError(f"columns.{role}: must be a column's name in quotes, or its number")
    return chosen | ({} if source.field is None else {VALUE: source.field})


def parse_table(
    cells: TableCells,
    source: Source,
    chosen: ColumnChoices,
    target: TargetMesh | None,
    roles: Sequence[str],
    notices: list[str],
    text_roles: Sequence[str] = (),
    *,
    taken: Collection[int] = (),
) -> NumberTable:
    """Give the columns of a table their roles, and parse them. The arguments are as for `read_table`.

    Without a `target`, the table has no coordinates. The columns `taken` have a role already.
    """
    header, dimension = cells.header, target.dimension if target else 0
    axes = _coordinate_columns(cells, chosen, dimension, taken) if target else {}
    role_columns = _role_columns(cells, chosen, [*roles, *text_roles], {*taken, *sum(axes.values(), [])})
    text_columns = {role: role_columns.pop(role, [])[:1] for role in ("name", *text_roles)}
    axes = {axis: indices for axis, indices in axes.items() if len(axes) <= dimension or cells.has_values(indices[0])}
    role_columns = axes | role_columns | ({MASK: [header.index(MASK)]} if MASK in header else {})
    if target or VALUE not in chosen:  # a logger has many channels, and the user has chosen one
        used = {*taken, *sum((role_columns | text_columns).values(), [])}
        _report_unused(cells, used, ["name", *roles, *text_roles], notices)
    values = _numbers_by_role(cells, role_columns, source.decimal)
    values = {role: _converted(values[role], role, cells, role_columns[role][0], source, notices) for role in values}
    kept = _complete_rows(header, role_columns, values, list(axes), cells.lines, notices)
    cells, values = (cells, values) if kept.all() else (cells[kept], {role: v[kept] for role, v in values.items()})
    points, scale = np.zeros((len(cells.lines), 0)), 1.0
    if target:
        points, scale = target.to_mesh_coordinates({axis: values[axis] for axis in axes}, source.scale, notices)
    texts = {
        role: [text.strip() for text in cells.texts(indices[0])] if indices else [""] * len(cells.lines)
        for role, indices in text_columns.items()
    }
    numbered = any(name and columns.BOOKKEEPING.fullmatch(columns.normalised_name(name)) for name in header)
    numbers = {role: values[role] for role in roles if role in values}
    return NumberTable(points, scale, numbers, texts.pop("name"), cells.lines, numbered, texts)


def _converted(values: Array, role: str, cells: TableCells, index: int, source: Source, notices: list[str]) -> Array:
    """Return a role's numbers in the problem's units. A `scale` takes the place of the coordinates' units."""
    units, wanted = source.units, (source.wanted or {}).get(role)
    if role in LENGTHS and units and source.scale is None:
        wanted = WantedUnit(units.unit(LENGTH))
    label = Label.of(cells, index)
    if role == VALUE:
        return readings(values, label, source, wanted, notices)
    if wanted is None:
        return values
    if role not in LENGTHS and (found := find_unit(label, [wanted.unit])):  # the end of "x_mm" can only be a unit
        notices += notices_of_bare_unit(label, found, source, wanted)
    unit = column_unit(cells, index, wanted.unit, notices)
    return in_problem_units(values, unit, wanted, units, f"the column '{cells.header[index]}'")


def with_stated_unit(values: Array, source: Source) -> Array:
    """Return measured values in the problem's units, if the user has said in which `unit` the file has them."""
    return in_problem_units(values, stated_unit(source), (source.wanted or {}).get(VALUE), source.units, "its `unit`")


def find_layout(
    lines: list[str], notices: list[str], chosen: ColumnChoices, dimension: int, has_value: bool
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
    if found := layout.below_header(lines, is_header, notices) or layout.without_header(lines, widths, notices):
        return found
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
    as_log = '. A log needs a problem with [time], and a column `time` or columns = { t = "..." }' * has_value
    advice = f'Say which they are with columns = {{ x = "...", ... }}{as_log}'
    raise InputError(f"no row names the columns {wanted}{columns_text}. {advice}")


def _coordinate_columns(
    cells: TableCells, chosen: ColumnChoices, dimension: int, taken: Collection[int]
) -> dict[str, list[int]]:
    """Return the column indices of each coordinate. Without a header, they are the first columns without a role."""
    for wanted in chosen.values():
        columns.find(cells.header, wanted)
    axes = columns.axes_of(cells.header, chosen, dimension)
    if cells.has_names:
        return axes
    free = (i for i, name in enumerate(cells.header) if not name and i + 1 not in chosen.values() and i not in taken)
    axes |= {axis: [i] for axis, i in zip([axis for axis in "xyz"[:dimension] if axis not in axes], free)}
    return dict(sorted(axes.items()))


def _role_columns(
    cells: TableCells, chosen: ColumnChoices, roles: Sequence[str], taken: set[int]
) -> dict[str, list[int]]:
    """Return the column indices of "name" and of each role: the user's choice, or else a match by name.

    Columns that are `taken` are not matched by name. One of remarks is not taken for the values beside another.
    """
    header = cells.header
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
        free = {i for i, name in enumerate(header) if i not in taken and not columns.counts_rows(name)}
        remarks = {i for i in free if cells.has_only_words(i)}
        role_columns[VALUE] = columns.value_columns(header, taken | (remarks if remarks < free else set()))
    return role_columns


def _report_unused(cells: TableCells, used: set[int], known: Sequence[str], notices: list[str]) -> None:
    """Add a notice of the unused columns, except for those that are empty or only number the rows.

    `known` holds the roles, which are suggested for a misspelt name.
    """
    unused = [
        name or f"number {i + 1}"
        for i, name in enumerate(cells.header)
        if i not in used and not (name and columns.counts_rows(name)) and cells.has_values(i)
    ]
    if len(unused) == 1:
        notices.append(f"the column '{unused[0]}' was not used{suggestion(unused[0], known)}")
    elif unused:
        notices.append(f"the columns {columns.listing(unused)} were not used")


def _numbers_by_role(cells: TableCells, role_columns: Mapping[str, list[int]], decimal: str | None) -> dict[str, Array]:
    """Return the numbers of each role. A role may have several columns only if they are equal."""
    used, header = sorted({i for indices in role_columns.values() for i in indices}), cells.header
    table = dict(zip(used, cells.numbers(used, decimal, [i for role in BOUNDS for i in role_columns.get(role, [])])))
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
    no_coordinate = np.isnan([values[axis] for axis in axes] or np.zeros((1, len(lines))))
    for axis, row in zip(*np.nonzero(no_coordinate & ~no_coordinate.all(axis=0))):
        raise InputError(
            f"line {lines[row]}, column '{header[role_columns[axes[axis]][0]]}': the cell is empty, or has no value"
        )
    missing = {"a position": no_coordinate[0]}
    if VALUE in values:
        missing["a value"] = (np.isnan(values[VALUE]) | (values.get(MASK, 1) == 0)) & ~no_coordinate[0]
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
