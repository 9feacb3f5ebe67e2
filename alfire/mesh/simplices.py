"""Cells as simplices, and points within simplices."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from alfire.support.parallel import Array

# Simplices that fill a cell, in VTK's vertex order.
SPLITS = {
    "quad": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
    "wedge": [[0, 1, 2, 5], [0, 1, 5, 4], [0, 4, 5, 3]],
    "pyramid": [[0, 1, 2, 4], [0, 2, 3, 4]],
}
NOT_DENORMAL = 1e-290
BATCH = 1_000_000  # pairs of a simplex and a point that are tried at once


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


def position_numbers(points: Array) -> Array:
    """Ranks the points by position. Those that coincide, to twelve digits of the whole extent, share a rank."""
    places = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0), 12)
    order = np.lexsort(places.T)
    numbers = np.empty(len(points), int)
    numbers[order] = np.cumsum(np.append(0, (np.diff(places[order], axis=0) != 0).any(axis=1)))
    return numbers


def search_tree(points: Array) -> Any:
    """SciPy's KDTree. It recurses for ever on coordinates of 0 once a kernel has made denormal numbers count as 0."""
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points + NOT_DENORMAL)


def holders(corners: Array, points: Array) -> Iterator[tuple[Array, Array, Array]]:
    """In batches: simplices, points that they may hold, and those points' barycentric coordinates."""
    for simplex, point in near_pairs(corners, points):
        yield simplex, point, barycentric(corners[simplex], points[point])


def near_pairs(corners: Array, points: Array, margin: float = 1e-6) -> Iterator[tuple[Array, Array]]:
    """In batches: cells, and points that may lie between their `corners`, or within a `margin` of their size."""
    if not len(corners) or not len(points):
        return
    # A cell can hold only the points within its own radius of its centre. That is tightest where cells are round.
    centres, sizes = corners.mean(axis=1), np.median(np.ptp(corners, axis=1), axis=0)
    sizes[sizes == 0] = 1.0
    radii = np.linalg.norm((corners - centres[:, None]) / sizes, axis=2).max(axis=1) * (1 + margin)
    tree = search_tree(points / sizes)
    counts = tree.query_ball_point(centres / sizes, radii, return_length=True)
    near = np.flatnonzero(counts)
    for batch in np.split(near, np.flatnonzero(np.diff(np.cumsum(counts[near]) // BATCH)) + 1):
        if len(batch):
            point = np.concatenate(tree.query_ball_point(centres[batch] / sizes, radii[batch])).astype(int)
            yield np.repeat(batch, counts[batch]), point


def components(size: int, edges: Array) -> tuple[int, Array]:
    """The number of a graph's connected pieces, and each vertex's piece."""
    return connected_components(sp.coo_matrix((np.ones(len(edges), bool), edges.T), shape=(size, size)), directed=False)
