"""Tables whose rows are things: devices and sensors."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from alfire.inputs.data import layout
from alfire.inputs.data.numbers import numbers
from alfire.inputs.data.tables import MAX_BYTES
from alfire.inputs.text import read_text
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array

DEVICE_COLUMNS = ("radius", "lower", "upper")
LABELS = ("name", "id", "sensor", "label")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _places(header: list[str], dimension: int) -> list[int]:
    return [layout.coordinates(header)[axis] for axis in "xyz"[:dimension]]


def read_devices(path: Path, dimension: int, decimal: str | None, notices: list[str]) -> list[dict[str, Any]]:
    """For each row its `at`, and those of `name` and DEVICE_COLUMNS that it fills in."""
    lines = read_text(path, MAX_BYTES).split("\n")
    with _reading(path):
        header, rows = layout.split(lines, dimension, values=0)
        names = [layout.plain(name) for name in header]
        given = {name: names.index(name) for name in DEVICE_COLUMNS if name in names}
        for name in (name for name in names if name and name not in (*given, "name") and not layout.axis_of(name)):
            notices.append(f"{path}: the column '{name}' was not used{suggestion(name, ['name', *DEVICE_COLUMNS])}")
        # An empty cell leaves the table's own value. A bound may be infinite.
        blank = {(line, i): row[i].lower() if i < len(row) else "" for line, row in rows for i in given.values()}
        blank = {key: text for key, text in blank.items() if text.lstrip("+-") in ("", "inf")}
        filled = [
            (
                line,
                ["0" if (line, i) in blank else cell for i, cell in enumerate(row + [""] * (len(header) - len(row)))],
            )
            for line, row in rows
        ]
        table = numbers(header, filled, [*_places(header, dimension), *given.values()], decimal)
    found = []
    for (line, row), values in zip(filled, table.tolist()):
        own = {name: blank.get((line, i), value) for (name, i), value in zip(given.items(), values[dimension:])}
        found.append({"at": values[:dimension]} | {name: float(value) for name, value in own.items() if value != ""})
        found[-1] |= {"name": row[names.index("name")]} if "name" in names and row[names.index("name")] else {}
    return found


def read_sensors(
    path: Path, dimension: int, field: str | None, decimal: str | None, notices: list[str]
) -> tuple[Array, Array, Array]:
    """The points, the readings and the weights."""
    lines = read_text(path, MAX_BYTES).split("\n")
    with _reading(path):
        header, rows = layout.split(lines, dimension)
        weights = [i for i, name in enumerate(header) if layout.plain(name) == "weight"]
        hidden = ["" if layout.plain(name) in ("weight", *LABELS) and name != field else name for name in header]
        value = layout.value_column(hidden, field)
        table = numbers(header, rows, [*_places(header, dimension), value, *weights], decimal, value)
    if not (known := ~np.isnan(table[:, dimension])).all():
        notices.append(f"{path}: {(~known).sum()} sensor(s) without a reading (NaN) were left out")
    return table[known, :dimension], table[known, dimension], table[known, -1] if weights else np.ones(known.sum())
