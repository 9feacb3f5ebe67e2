"""The kinds of cell, their sides, and their splitting into simplices."""

import numpy as np

from alfire.support.parallel import Array

# The dimension and the number of corners of each kind of cell.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
    "wedge": (3, 6),
    "pyramid": (3, 5),
}
# The local corners of the sides of each kind, in Exodus's order.
SIDES = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 4, 3], [0, 3, 2, 1]],
}
# A side's kind, by its number of corners.
SIDE_KINDS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


def sides_of(kind: str, cells: Array) -> list[Array]:
    """Return for each local side of a kind of cell that side's vertices in all `cells`."""
    return [cells[:, corners] for corners in SIDES[kind]]


def distinct_rows(rows: Array) -> tuple[Array, Array, Array]:
    """Find the distinct rows of an integer array, ignoring the order within each row.

    Returns:
        The index of the first occurrence of each distinct row, each row's number among the distinct ones, and how often
            each distinct row occurs.
    """
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T[::-1])
    new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))[: len(rows)]
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers, np.bincount(numbers)


def pulling_triangulation(kind: str, cells: Array) -> tuple[Array, Array]:
    """Split cells into simplices by the pulling triangulation. Return the simplices and each one's parent cell.

    Every face and every cell is split from its lowest-numbered vertex, so neighbouring cells match.
    """
    numbers = np.arange(len(cells))
    if kind == "quad":
        rotated = np.take_along_axis(cells, (cells.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
        return np.concatenate([rotated[:, [0, 1, 2]], rotated[:, [0, 2, 3]]]), np.tile(numbers, 2)
    if kind not in ("hexahedron", "wedge", "pyramid"):
        return cells, numbers
    apex, pieces, parents = cells.min(axis=1), [], []
    for side in SIDES[kind]:
        opposite = numbers[(cells[:, side] != apex[:, None]).all(axis=1)]
        triangles, faces = pulling_triangulation("quad" if len(side) == 4 else "triangle", cells[opposite][:, side])
        pieces.append(np.column_stack([triangles, apex[opposite[faces]]]))
        parents.append(opposite[faces])
    return np.concatenate(pieces), np.concatenate(parents)
