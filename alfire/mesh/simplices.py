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
NOT_DENORMAL = 1e-290  # a tiny shift that moves coordinates of 0 away from the denormal numbers: see `search_tree`
DEGENERATE = -1e300  # the barycentric coordinate that puts every point outside a degenerate simplex
POSITION_DIGITS = 12  # points coincide if they agree to this many digits of the extent of all points
RADIUS_MARGIN = 1e-6  # the relative margin on a cell's radius, so that rounding loses no point on its corners
BATCH = 1_000_000  # pairs of a simplex and a point that are tried at once


def as_simplices(name: str, cells: Array) -> Array:
    """Split cells of the kind `name` into simplices, for evaluating a field. Neighbouring cells need not match."""
    return cells[:, SPLITS[name]].reshape(-1, len(SPLITS[name][0])) if name in SPLITS else cells


def barycentric(corners: Array, points: Array) -> Array:
    """Return each point's barycentric coordinates in its simplex.

    `corners` has the shape (points, dimension + 1, dimension).
    """
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    is_degenerate = np.linalg.det(edges) == 0
    edges[is_degenerate] = np.eye(edges.shape[1])
    trailing = np.linalg.solve(edges, (points - corners[:, 0])[..., None])[..., 0]
    trailing[is_degenerate] = DEGENERATE
    return np.column_stack([1 - trailing.sum(axis=1), trailing])


def position_numbers(points: Array) -> Array:
    """Number points in lexicographic order of position. Points that coincide to POSITION_DIGITS share a number."""
    scaled = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0), POSITION_DIGITS)
    order = np.lexsort(scaled.T)
    numbers = np.empty(len(points), int)
    numbers[order] = np.cumsum(np.append(0, (np.diff(scaled[order], axis=0) != 0).any(axis=1)))
    return numbers


def search_tree(points: Array) -> Any:
    """Return SciPy's KDTree of the points, shifted by NOT_DENORMAL.

    Without the shift, it recurses for ever on coordinates of 0 once a kernel has made denormal numbers flush to zero.
    """
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points + NOT_DENORMAL)


def candidate_simplices(corners: Array, points: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield batches of candidate pairs: simplex indices, point indices, and the points' barycentric coordinates."""
    for simplex, point in near_pairs(corners, points):
        yield simplex, point, barycentric(corners[simplex], points[point])


def near_pairs(corners: Array, points: Array, margin: float = RADIUS_MARGIN) -> Iterator[tuple[Array, Array]]:
    """Yield batches of cell indices and point indices, for the pairs in which the cell may contain the point.

    Each cell is enlarged by the fraction `margin` of its size.
    """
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
    """Return the number of connected components of a graph with `size` vertices, and each vertex's component."""
    return connected_components(sp.coo_matrix((np.ones(len(edges), bool), edges.T), shape=(size, size)), directed=False)


def edge_pairs(corner_count: int) -> Array:
    """Return the pairs of corners that form a simplex's edges, a row each."""
    return np.column_stack(np.triu_indices(corner_count, 1))


def best_of_each(owners: Array, scores: Array) -> Array:
    """Return for each of the distinct `owners`, in ascending order, the index of its entry with the highest score."""
    order = np.lexsort([-scores, owners])
    return order[np.unique(owners[order], return_index=True)[1]]
