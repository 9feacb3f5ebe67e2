"""Values at points or on cells, and what they are between those."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, QhullError

from alfire.mesh.simplices import holders, search_tree
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# A point counts as within a simplex while no barycentric coordinate is below this. Files in single precision need it.
EDGE = -1e-5


@dataclass(frozen=True)
class Samples:
    """`values` belong to the `points`, or with `by_cell` to the `simplices`."""

    points: Array
    simplices: Array
    values: Array
    by_cell: bool = False

    def at(self, points: Array) -> tuple[Array, Array]:
        """The values at the points, and which of those no simplex holds. They take the nearest value."""
        values, depth = np.zeros(len(points)), np.full(len(points), EDGE)
        outside = np.ones(len(points), bool)
        for simplex, point, weights in holders(self.points[self.simplices], points):
            np.maximum.at(depth, point, weights.min(axis=1))
            best = weights.min(axis=1) >= depth[point]
            simplex, point, weights = simplex[best], point[best], weights[best]
            found = (
                self.values[simplex] if self.by_cell else (weights * self.values[self.simplices[simplex]]).sum(axis=1)
            )
            values[point], outside[point] = found, False
        if outside.any():
            used = np.arange(len(self.simplices)) if self.by_cell else np.unique(self.simplices)
            places = self.points[self.simplices].mean(axis=1) if self.by_cell else self.points[used]
            values[outside] = self.values[used[search_tree(places).query(points[outside])[1]]]
        return values, outside


def scattered(points: Array, values: Array) -> Samples:
    if points.shape[1] == 1 and len(points) > 1:
        order = np.argsort(points[:, 0])
        return Samples(points, np.column_stack([order[:-1], order[1:]]), values)
    try:
        return Samples(points, Delaunay(points - points.mean(axis=0)).simplices, values)
    except (QhullError, ValueError):
        raise InputError(
            f"its points do not span {points.shape[1]} dimension(s), so nothing lies between them"
        ) from None
