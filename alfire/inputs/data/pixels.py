"""Read a camera's matrix of pixels as measured data."""

from collections.abc import Sequence

import numpy as np

from alfire.inputs.data import layout
from alfire.inputs.data.cells import TableCells
from alfire.inputs.data.numbers import without_marks
from alfire.inputs.data.samples import Samples
from alfire.inputs.data.source import Source
from alfire.inputs.data.table_formats import table_text
from alfire.support.errors import InputError
from alfire.support.parallel import Array


def read_pixels(source: Source, extent: Sequence[Sequence[float]], notices: list[str]) -> Samples:
    """Return a pixel matrix as piecewise linear Samples, with each value at the centre of its pixel.

    The image covers `extent`, `[[left, right], [bottom, top]]`, with its first row at the top.
    """
    with table_text(source, notices) as text:
        if (rows := layout.matrix(layout.lines_of(text))) is None:
            raise InputError("has an `extent`, but is no matrix of numbers")
        width = max(len(row) for _, row in rows[:2])
        if len(rows[0][1]) == width - 1:  # a row of column indices, with no cell above the row indices
            rows[0] = (rows[0][0], ["", *rows[0][1]])
        for line, row in (item for item in rows if len(item[1]) != width):
            raise InputError(f"line {line} has {len(row)} pixels, and the rows above it have {width}")
        values = np.column_stack(
            TableCells.of(layout.TextLayout([""] * width, rows)).numbers([*range(width)], source.decimal)
        )
        values = without_marks(_without_indices(values, notices), source.missing, notices)
        if np.isnan(values).all():
            raise InputError("no pixel has a value")
    if missing := np.isnan(values).sum():
        notices.append(f"{missing} pixel(s) without a value were left out")
    return pixel_samples(values, extent)


def pixel_samples(values: Array, extent: Sequence[Sequence[float]] | Array) -> Samples:
    """Return Samples that are linear between the centres of an image's pixels, and leave out those that are NaN."""
    # Repeat the border pixels at the edge of the extent, so that their outer halves are constant.
    values = np.pad(values[::-1], 1, mode="edge")
    x, y = (
        np.concatenate([[low], np.linspace(low, high, 2 * count - 3)[1::2], [high]])
        for (low, high), count in zip(extent, values.shape[::-1])
    )
    corners = np.arange(values.size).reshape(values.shape)[:-1, :-1].reshape(-1, 1)
    triangles = (corners + [0, 1, len(x) + 1, 0, len(x) + 1, len(x)]).reshape(-1, 3)
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return Samples(points, triangles[~np.isnan(values.ravel()[triangles]).any(axis=1)], values.ravel())


def _without_indices(values: Array, notices: list[str]) -> Array:
    """Drop the first column, and perhaps the first row, if they only number the pixels from 0 or 1."""

    def is_index_sequence(line: Array) -> bool:
        return len(line) > 2 and line[0] in (0, 1) and bool((np.diff(line) == 1).all())

    if is_index_sequence(values[1:, 0]) and (is_index_sequence(values[0, 1:]) or is_index_sequence(values[:, 0])):
        has_index_row = is_index_sequence(values[0, 1:]) and not is_index_sequence(values[:, 0])
        notices.append(f"its first column{' and row' * has_index_row} only count the pixels, and were left out")
        return values[int(has_index_row) :, 1:]
    return values
