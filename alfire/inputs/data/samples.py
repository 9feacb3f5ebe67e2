"""Interpolate data that are given at the vertices or on the cells of a simplicial mesh."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, QhullError

from alfire.mesh.simplices import candidate_simplices, search_tree
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# A point is inside a simplex if no barycentric coordinate is below this. The slack allows for single precision files.
MIN_BARYCENTRIC = -1e-5


@dataclass(frozen=True)
class Samples:
    """Piecewise linear or piecewise constant data on simplices.

    Attributes:
        points: the coordinates, one row for each point.
        simplices: the point indices, one row for each simplex.
        values: one value for each point, or with `by_cell` for each simplex.
        by_cell: whether the data are piecewise constant.
    """

    points: Array
    simplices: Array
    values: Array
    by_cell: bool = False

    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the values at `points`, and a mask of those outside all simplices, which get the nearest value."""
        values, depth = np.zeros(len(points)), np.full(len(points), MIN_BARYCENTRIC)
        outside = np.ones(len(points), bool)
        for simplex, point, weights in candidate_simplices(self.points[self.simplices], points):
            np.maximum.at(depth, point, weights.min(axis=1))
            best = weights.min(axis=1) >= depth[point]
            simplex, point, weights = simplex[best], point[best], weights[best]
            interpolated = (
                self.values[simplex] if self.by_cell else (weights * self.values[self.simplices[simplex]]).sum(axis=1)
            )
            values[point], outside[point] = interpolated, False
        if outside.any():
            used = np.arange(len(self.simplices)) if self.by_cell else np.unique(self.simplices)
            locations = self.points[self.simplices].mean(axis=1) if self.by_cell else self.points[used]
            values[outside] = self.values[used[search_tree(locations).query(points[outside])[1]]]
        return values, outside


def triangulated_samples(points: Array, values: Array) -> Samples:
    """Return Samples on the Delaunay triangulation of scattered points, or in 1D on the intervals between them."""
    if points.shape[1] == 1 and len(points) > 1:
        order = np.argsort(points[:, 0])
        return Samples(points, np.column_stack([order[:-1], order[1:]]), values)
    try:
        return Samples(points, Delaunay(points - points.mean(axis=0)).simplices, values)
    except (QhullError, ValueError):
        raise InputError(
            f"its points do not span {points.shape[1]} dimension(s), so nothing lies between them"
        ) from None
