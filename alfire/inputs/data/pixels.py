"""A camera's matrix of pixels as measured data."""

from collections.abc import Sequence

import numpy as np

from alfire.inputs.data import layout
from alfire.inputs.data.numbers import numbers
from alfire.inputs.data.samples import Samples
from alfire.inputs.data.tables import Source, reading
from alfire.support.errors import InputError
from alfire.support.parallel import Array


def read_pixels(source: Source, extent: Sequence[Sequence[float]], notices: list[str]) -> Samples:
    """The picture covers the `extent`, with its first row at the top. Each value is that of its pixel's middle."""
    with reading(source.path) as lines:
        if (rows := layout.matrix(lines)) is None:
            raise InputError("has an `extent`, but is no matrix of numbers")
        width = max(len(row) for _, row in rows[:2])
        if len(rows[0][1]) == width - 1:  # the columns' numbers, with an empty cell above those of the rows
            rows[0] = (rows[0][0], ["", *rows[0][1]])
        for line, row in (item for item in rows if len(item[1]) != width):
            raise InputError(f"line {line} has {len(row)} pixels, and the rows above it have {width}")
        values = _without_indices(numbers([""] * width, rows, list(range(width)), source.decimal), notices)
        if np.isnan(values).all():
            raise InputError("no pixel has a value")
    if missing := np.isnan(values).sum():
        notices.append(f"{missing} pixel(s) without a value were left out")
    # The outer half of each outer pixel has that pixel's value.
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
    """Some programs number the rows and the columns, from 0 or 1."""

    def counts(line: Array) -> bool:
        return len(line) > 2 and line[0] in (0, 1) and bool((np.diff(line) == 1).all())

    if counts(values[1:, 0]) and (counts(values[0, 1:]) or counts(values[:, 0])):
        across = counts(values[0, 1:]) and not counts(values[:, 0])
        notices.append(f"its first column{' and row' * across} only count the pixels, and were left out")
        return values[int(across) :, 1:]
    return values
