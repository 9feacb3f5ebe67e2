"""Replace each `[[case]]` entry that names a `file` by a case for each of that table's rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from alfire.inputs import schema
from alfire.inputs.data import columns, layout
from alfire.inputs.data.bulk import read_cells
from alfire.inputs.data.cells import TableCells
from alfire.inputs.data.header_units import NO_UNIT, Label
from alfire.inputs.data.source import Source
from alfire.inputs.data.table_formats import table_text
from alfire.statement.stages import MAX_CASES
from alfire.support.aliases import Notify
from alfire.support.errors import ErrorCollector, InputError, suggestion
from alfire.support.parallel import on_root
from alfire.support.wording import listed

NAME, WEIGHT = "name", "weight"
# A table has few lines beside its rows: titles, a header, units and comments. One with more is refused unparsed.
MAX_LINES = 2 * MAX_CASES + layout.MAX_TITLE_LINES


def expand_cases(
    document: schema.Document, folder: Path, comm: MPI.Comm, notify: Notify, mistakes: ErrorCollector
) -> None:
    """Give the document a case for each row of its tables of cases, and each case its key in messages. Collective.

    A cell becomes an expression with its column's unit, so that it is converted as a value in the file is.
    """
    cases = []
    for number, entry in enumerate(document.case, 1):
        entry.key = f"case[{number}]"
        if entry.file is None:
            cases.append(entry)
            for name in (name for name in ("decimal", "sheet") if getattr(entry, name) is not None):
                mistakes.add(f"{entry.key}.{name}", "needs a `file`")
            continue
        with mistakes.at(f"{entry.key}.file"):
            source = Source(folder / entry.file, decimal=entry.decimal, sheet=entry.sheet)
            rows, notices = on_root(comm, partial(_read_cases, source, entry, list(document.parameters)))
            cases += rows
            for notice in notices:
                notify(f"{source.path}: {notice}")
    if len(cases) > MAX_CASES:
        mistakes.add("case", f"there are {len(cases)}, and the limit is {MAX_CASES}")
    if len(cases) > MAX_CASES or any(text.startswith("case[") and ".file: " in text for text in mistakes.messages):
        mistakes.raise_any()  # without the cases, other keys would seem wrong
    document.case = cases


def _read_cases(
    source: Source, entry: schema.CaseTable, parameters: list[str]
) -> tuple[list[schema.CaseTable], list[str]]:
    """Return the cases in an entry's table, and the notices. An empty cell leaves the entry's value, or the file's."""
    notices, roles = list[str](), [*parameters, NAME, WEIGHT]
    with table_text(source, notices) as text:
        if (lines := text.strip().count("\n") + 1) > MAX_LINES:
            raise InputError(f"has {lines} lines, and the limit is {MAX_CASES} cases")
        cells = read_cells(text, partial(_find_layout, roles=roles), source, notices)
        if len(cells.lines) > MAX_CASES:
            raise InputError(f"has {len(cells.lines)} rows, and the limit is {MAX_CASES} cases")
        indices = _role_columns(cells, roles)
        names = cells.texts(indices.pop(NAME)) if NAME in indices else [""] * len(cells.lines)
        numbers = dict(zip(indices, cells.numbers(list(indices.values()), source.decimal)))
    units = {role: _unit(cells, index) for role, index in indices.items()}
    cases = []
    for row, (name, line) in enumerate(zip(names, cells.lines)):
        given: dict[str, float | str] = {
            role: f"({float(values[row])!r})[{units[role]}]" if units[role] else float(values[row])
            for role, values in numbers.items()
            if not np.isnan(values[row])
        }
        case = schema.CaseTable(
            name=name.strip() or f"{entry.name or source.path.stem} {row + 1}",
            weight=entry.weight if WEIGHT in parameters else given.pop(WEIGHT, entry.weight),
            parameters=entry.parameters | given,
        )
        case.key = f"{entry.key}, {entry.file} line {line}"
        cases.append(case)
    return cases, notices


def _roles_of(heading: str, roles: list[str]) -> Iterator[str]:
    """Yield the roles that a heading may name. Parameters may differ in case alone, so the closest come first."""
    return (roles[index] for index in columns.matches(roles, columns.without_unit(heading)))


def _find_layout(lines: list[str], notices: list[str], roles: list[str]) -> layout.TextLayout:
    def is_header(row: list[str]) -> bool:
        return not any(map(layout.is_number, row)) and any(
            any(_roles_of(cell, roles)) for cell in row if "," not in cell
        )

    if found := layout.below_header(lines, is_header, said := list[str]()):
        if not columns.matches(found.header[:1], NAME):
            notices += said
            return found
        # A case may well be named "average". In other tables such a row sums up the rest, and is left out.
        rows = layout.split_rows(found.separator, lines)
        named = [(n, row) for n, row in rows if layout.SUMMARY.fullmatch(row[0]) and any(map(layout.is_number, row))]
        notices += [text for text in said if not text.endswith(layout.SUMS_UP)]
        return replace(found, rows=sorted([*found.rows, *named]))
    header = layout.guess_header(lines) or lines[:1]
    hint = next(filter(None, (suggestion(columns.without_unit(name), roles) for name in header)), "")
    raise InputError(f"no row names a column {listed(roles).replace(' and ', ' or ')}{hint}")


def _role_columns(cells: TableCells, roles: list[str]) -> dict[str, int]:
    """Return the column of each role that has one. A column without a role is an error: it may be misspelt."""
    indices, mistakes = dict[str, int](), ErrorCollector()
    for index, heading in enumerate(cells.header):
        role = next(_roles_of(heading, roles), NAME if columns.normalised_name(heading) == "case" else None)
        if role in indices:
            mistakes.add("", f"has two columns for {role}")
        elif role is not None:
            indices[role] = index
        elif cells.has_values(index) and not columns.counts_rows(heading):
            hint = suggestion(columns.without_unit(heading), roles) or f"; the columns may be {listed(roles)}"
            mistakes.add("", f"the column {heading!r} is no parameter of this file{hint}")
    mistakes.raise_any()
    return indices


def _unit(cells: TableCells, index: int) -> str:
    """Return the text of a column's unit, in brackets in its heading or in a row of units, or ""."""
    return next((text for text in Label.of(cells, index).stated if text not in NO_UNIT), "")
