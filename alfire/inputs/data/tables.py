"""Scattered points from a CSV file, as spreadsheets save it."""

import csv
import re
from pathlib import Path

import numpy as np

from alfire.inputs.text import read_text
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array

MAX_BYTES = 1_000_000_000
Rows = list[tuple[int, list[str]]]


def read_table(path: Path, dimension: int, field: str | None, decimal: str | None) -> tuple[Array, Array]:
    """The points and their values. The header is the first row that names the coordinates; rows above it are titles."""
    lines = read_text(path, MAX_BYTES).split("\n")
    try:
        header, rows = _split(lines, "xyz"[:dimension])
        columns = _columns(header, dimension, field)
        numbers = _numbers(header, rows, columns, decimal)
        return _distinct(numbers[:, :dimension], numbers[:, dimension], [line for line, _ in rows])
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _plain(name: str) -> str:
    """A column's name without case, spacing, a comment sign or a unit: "# X [m]" is x."""
    return re.sub(r"[\s_]+", " ", re.sub(r"\s*[(\[].*[)\]]$", "", name.strip("#% \xa0"))).casefold()


def _split(lines: list[str], axes: str) -> tuple[list[str], Rows]:
    def rows(separator: str, chosen: list[str]) -> Rows:
        reader = csv.reader(
            (line.strip() if separator == " " else line for line in chosen), delimiter=separator, skipinitialspace=True
        )
        split = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        return [(line, row) for line, row in split if any(row)]

    def data(found: Rows) -> Rows:
        """Without comments. #N/A is none."""
        return [(line, row) for line, row in found if not re.match(r"#(?![A-Z/0]+[!?]?$|#+$)", row[0])]

    separators = "\t;,| "
    for separator in separators:
        for line, row in rows(separator, lines[:200]):
            if len(row) > len(axes) and set(axes) <= {_plain(cell) for cell in row}:
                row = row[1:] if separator == " " and row[0] in "#%" else row
                body = data([(n, cells) for n, cells in rows(separator, lines) if n > line and cells != row])
                units = body and not any(re.match(r"[-+.,]*\d|#|nan|inf", cell.lower()) for cell in body[0][1])
                return row, body[1:] if units else body
    for separator in separators:  # no header: the coordinates, then the value
        first = data(rows(separator, lines[:200]))[:3]
        if first and all(
            len(row) == len(axes) + 1 and all(re.fullmatch(r"[-+\d.,eE]+", c) for c in row) for _, row in first
        ):
            return [*axes, ""], data(rows(separator, lines))
    raise InputError(f"no row names the columns {', '.join(axes)} and a value")


def _columns(header: list[str], dimension: int, field: str | None) -> list[int]:
    names = [_plain(name) for name in header]
    others = [i for i, name in enumerate(names) if name and name not in ("x", "y", "z")] or [
        i for i, name in enumerate(names) if not name
    ][-1:]
    listing = ", ".join(header[i] for i in others)
    if field is not None and listing:
        chosen = [i for i, name in enumerate(header) if name == field] or [
            i for i, name in enumerate(names) if name == _plain(field)
        ]
        if not chosen:
            raise InputError(f"has no column '{field}'{suggestion(field, header)}; its value columns: {listing}")
    else:
        chosen = others
    if len(chosen) != 1:
        raise InputError(f"say with `field` which one column to use; its value columns: {listing or 'none'}")
    for axis in "xyz"[:dimension]:
        if names.count(axis) > 1:
            raise InputError(f"has two columns named {axis}")
    return [names.index(axis) for axis in "xyz"[:dimension]] + chosen


def _numbers(header: list[str], rows: Rows, columns: list[int], decimal: str | None) -> Array:
    if not rows:
        raise InputError("has no rows of numbers")
    cells = []
    for line, row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"line {line} has more cells than the header; with decimal commas, separate cells by semicolons"
            )
        cells += [
            (line, i, re.sub(r"[\s'\u2019]", "", row[i]).replace("\u2212", "-") if i < len(row) else "")
            for i in columns
        ]
    decimal = decimal or _decimal_mark(cells)
    group = "," if decimal == "." else "."
    values = []
    for line, column, text in cells:
        try:
            if "_" in text or (group in text and not _grouped(text, group)):
                raise ValueError
            values.append(float(text.replace(group, "").replace(decimal, ".")))
        except ValueError:
            values.append(np.nan)
        if not np.isfinite(values[-1]):
            what = f"{text!r:.40} is not a finite number" if text else "the cell is empty"
            raise InputError(f"line {line}, column '{header[column]}': {what}")
    return np.reshape(values, (len(rows), -1))


def _grouped(text: str, mark: str) -> bool:
    """Whether `mark` can be separating thousands."""
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}eE]\d*)?", text))


def _decimal_mark(cells: list[tuple[int, int, str]]) -> str:
    """The mark that some number proves to be decimal. 1,234 proves nothing."""
    proofs = {
        mark: next(((line, text) for line, _, text in cells if mark in text and not _grouped(text, mark)), None)
        for mark in ".,"
    }
    if proofs["."] and proofs[","]:
        raise InputError("mixes decimal marks: line {} has {} and line {} has {}".format(*proofs["."], *proofs[","]))
    doubtful = next(((line, text) for line, _, text in cells if text.count(",") == 1), None)
    if doubtful and not any(proofs.values()):
        raise InputError(
            'line {}: {} may have a decimal comma or a thousands separator; set decimal = "," or "."'.format(*doubtful)
        )
    return "," if proofs[","] else "."


def _distinct(points: Array, values: Array, lines: list[int]) -> tuple[Array, Array]:
    """Each point once, in an order that does not depend on the file's."""
    unique, first, index = np.unique(points, axis=0, return_index=True, return_inverse=True)
    clash = np.flatnonzero(values != values[first][index.ravel()])
    if len(clash):
        raise InputError(
            f"lines {lines[first[index.ravel()[clash[0]]]]} and {lines[clash[0]]} give one point two values"
        )
    return unique, values[first]
