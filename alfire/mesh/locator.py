"""Finds the simplex that holds a point, or the nearest point of a surface."""

from itertools import combinations

import numpy as np
from mpi4py import MPI

from alfire.mesh.simplices import holders, search_tree
from alfire.support.parallel import Array

NEAREST, NEAR = 6, 48  # so many simplices whose centres are nearest are tried first, and next
ROUNDING = 1e-12  # of a barycentric coordinate


class Locator:
    def __init__(self, corners: Array) -> None:
        self.corners, self.tree = corners, search_tree(corners.mean(axis=1))
        self.inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])

    def within(self, simplices: Array, points: Array) -> Array:
        """The barycentric coordinates of points in given simplices."""
        rest = np.einsum("...x,...xc->...c", points - self.corners[simplices, 0], self.inverses[simplices])
        return np.concatenate([1 - rest.sum(axis=-1, keepdims=True), rest], axis=-1)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Each point's simplex and its barycentric coordinates. Outside the mesh, some of those are negative."""
        simplices, weights = self._among_nearest(points, 1)
        if len(lost := np.flatnonzero(weights.min(axis=1) < 0)):
            simplices[lost], weights[lost] = self._among_nearest(points[lost], NEAREST)
        return simplices, weights

    def thoroughly(self, points: Array) -> tuple[Array, Array]:
        """Among stretched or graded cells, the one that holds a point need not be near it."""
        simplices, weights = self(points)
        if len(lost := np.flatnonzero(weights.min(axis=1) < -ROUNDING)):
            simplices[lost], weights[lost] = self._among_nearest(points[lost], NEAR)
        lost = np.flatnonzero(weights.min(axis=1) < -ROUNDING)
        for simplex, point, found in holders(self.corners, points[lost]) if len(lost) else ():
            depth = weights[lost].min(axis=1)
            np.maximum.at(depth, point, found.min(axis=1))
            best = found.min(axis=1) >= depth[point]
            simplices[lost[point[best]]], weights[lost[point[best]]] = simplex[best], found[best]
        return simplices, weights

    def _among_nearest(self, points: Array, count: int) -> tuple[Array, Array]:
        near = self.tree.query(points, list(range(1, min(count, len(self.corners)) + 1)))[1]
        weights = self.within(near, points[:, None])
        best = (np.arange(len(points)), weights.min(axis=2).argmax(axis=1))
        return near[best], weights[best]


def interpolate(comm: MPI.Comm, corners: Array, values: Array, points: Array) -> Array:
    """At this rank's `points`, the `values` at the `corners` of all ranks' simplices. It is rough near a boundary."""
    if comm.size > 1:
        reach = np.ptp(corners, axis=1)
        low, high = corners.min(axis=1) - reach, corners.max(axis=1) + reach
        boxes = comm.allgather((points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)))
        near = [((high >= least) & (low <= most)).all(axis=1) for least, most in boxes]
        corners, values = (np.concatenate(comm.alltoall([part[mask] for mask in near])) for part in (corners, values))
    if not len(corners):
        return np.zeros((len(points), values.shape[2]))
    simplices, weights = Locator(corners)(points)
    weights = np.maximum(weights, 0)
    return np.einsum("pc,pcv->pv", weights / weights.sum(axis=1)[:, None], values[simplices])


def closest(corners: Array, points: Array) -> Array:
    """The point of each simplex that is nearest to its point. The leading axes of the two broadcast."""
    if corners.shape[-2] == 1:
        return corners[..., 0, :] + 0 * points
    edges = corners[..., 1:, :] - corners[..., :1, :]
    rest = np.linalg.solve(edges @ edges.swapaxes(-1, -2), edges @ (points - corners[..., 0, :])[..., None])
    inside = (rest >= 0).all(axis=-2) & (rest.sum(axis=-2) <= 1)
    sides = combinations(range(corners.shape[-2]), corners.shape[-2] - 1)
    around = np.stack([closest(corners[..., list(side), :], points) for side in sides])
    nearest = ((around - points) ** 2).sum(axis=-1, keepdims=True).argmin(axis=0)[None]
    return np.where(inside, corners[..., 0, :] + (rest * edges).sum(axis=-2), np.take_along_axis(around, nearest, 0)[0])


class Surface:
    """Simplices of a lower dimension than their space."""

    TRIED = 12  # those whose centres are nearest

    def __init__(self, corners: Array) -> None:
        self.corners, self.tree = corners, search_tree(corners.mean(axis=1))
        # No point of a simplex is farther from its centre.
        self.reach = np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2).max()

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """For each point, the nearest one of the surface, and that one's simplex."""
        near = self.tree.query(points, list(range(1, min(self.TRIED, len(self.corners)) + 1)))[1]
        found = closest(self.corners[near], points[:, None])
        best = (np.arange(len(points)), ((found - points[:, None]) ** 2).sum(axis=2).argmin(axis=1))
        return found[best], near[best]
