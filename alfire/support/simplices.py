"""Cells as simplices, and points within simplices."""

import numpy as np

from alfire.support.parallel import Array

# Simplices that fill a cell, by meshio's name and vertex order.
SPLITS = {
    "quad": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
    "wedge": [[0, 1, 2, 5], [0, 1, 5, 4], [0, 4, 5, 3]],
    "pyramid": [[0, 1, 2, 4], [0, 2, 3, 4]],
}


def as_simplices(name: str, cells: Array) -> Array:
    """For evaluating a field: the pieces of neighbouring cells need not match."""
    return cells[:, SPLITS[name]].reshape(-1, len(SPLITS[name][0])) if name in SPLITS else cells


def barycentric(corners: Array, points: Array) -> Array:
    """The coordinates of each point in its simplex. `corners` has the shape (points, dimension + 1, dimension)."""
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    flat = np.linalg.det(edges) == 0
    edges[flat] = np.eye(edges.shape[1])
    rest = np.linalg.solve(edges, (points - corners[:, 0])[..., None])[..., 0]
    rest[flat] = -1e300
    return np.column_stack([1 - rest.sum(axis=1), rest])
