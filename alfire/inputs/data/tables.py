"""Scattered points from a text table, as spreadsheets and solvers save it."""

import csv
import re
from pathlib import Path

import numpy as np

from alfire.inputs.data import layout
from alfire.inputs.data.gridded import MASK
from alfire.inputs.data.numbers import numbers
from alfire.inputs.meshes.frames import Frame, constant_axes, frame_of
from alfire.inputs.text import read_text
from alfire.support.errors import InputError
from alfire.support.parallel import Array

SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|average|mean):?")
MAX_BYTES = 1_000_000_000
# Two values at one point are one if they differ by less than this share of the greatest. Solvers print such twins.
SAME_VALUE = 1e-9


def read_table(
    path: Path, dimension: int, field: str | None, decimal: str | None, notices: list[str], frame: Frame | None = None
) -> tuple[Array, Array]:
    """The points and their values. `frame` is that of the mesh, if it came from a file."""
    lines = read_text(path, MAX_BYTES).split("\n")
    try:
        header, rows = layout.split(lines, dimension)
        if SUMMARY.fullmatch(rows[-1][1][0] if rows else ""):
            notices.append(f"line {rows.pop()[0]} sums up the others, and was left out")
        value = layout.value_column(header, field)
        axes = layout.coordinates(header)
        # A further coordinate counts only if it is filled in.
        places = [
            axes[axis]
            for n, axis in enumerate("xyz")
            if axis in axes
            and (n < dimension or (axes[axis] != value and all(any(row[axes[axis] :][:1]) for _, row in rows)))
        ]
        masks = [header.index(MASK)] if MASK in header else []
        table, line = numbers(header, rows, [*places, *masks, value], decimal, value), np.array([n for n, _ in rows])
        known = ~np.isnan(table[:, -1]) & (table[:, -2] != 0 if masks else True)
        if not known.any():
            raise InputError(
                f"line {line[0]}, column '{header[value]}': NaN is not a finite number, and no row has one"
            )
        if not known.all():
            notices.append(
                f"{(~known).sum()} row(s) without a value (NaN) were left out, the first on line {line[~known][0]}"
            )
        return _distinct(
            _flat(table[known, : len(places)], dimension, frame, notices), table[known, -1], line[known], notices
        )
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _flat(points: Array, dimension: int, frame: Frame | None, notices: list[str]) -> Array:
    """A table may have more coordinates than the mesh."""
    constant = constant_axes(points)
    if constant[dimension:].all():
        return points[:, :dimension]
    if frame is not None and frame.notices and points.shape[1] == 3:
        return frame.flatten(points)
    if (~constant).sum() == dimension:
        frame = frame_of(points, dimension)
        notices += frame.notices
        return frame.flatten(points)
    notices.append(
        f"{'z' if constant[1] or dimension == 2 else 'y'} varies, but the mesh is {dimension}D, so it was ignored"
    )
    return points[:, :dimension]


def _distinct(points: Array, values: Array, lines: Array, notices: list[str]) -> tuple[Array, Array]:
    """Each point once, in an order that does not depend on the file's."""
    unique, first, index = np.unique(points, axis=0, return_index=True, return_inverse=True)
    clash = np.flatnonzero(np.abs(values - values[first][index.ravel()]) > SAME_VALUE * np.abs(values).max())
    if len(clash):
        pair = f"lines {lines[first[index.ravel()[clash[0]]]]} and {lines[clash[0]]}"
        raise InputError("; ".join([f"{pair} give one point two values", *notices]))
    return unique, values[first]
