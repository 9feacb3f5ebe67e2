"""Point location in simplices, and projection of points onto a surface."""

from itertools import combinations

import numpy as np
from mpi4py import MPI

from alfire.mesh.simplices import candidate_simplices, search_tree
from alfire.support.parallel import Array

# If a point is not in the simplex with the nearest centre, the search widens to these numbers of simplices in turn.
FEW_CANDIDATES, MANY_CANDIDATES = 6, 48
ROUNDING = 1e-12  # a barycentric coordinate may be negative by this much at a point inside the simplex


class Locator:
    """Locates points in simplices whose `corners` have the shape (simplices, dimension + 1, dimension)."""

    def __init__(self, corners: Array) -> None:
        self.corners, self.tree = corners, search_tree(corners.mean(axis=1))
        self.inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])

    def barycentric_coordinates(self, simplices: Array, points: Array) -> Array:
        """Return the barycentric coordinates of points in the given simplices."""
        trailing = np.einsum("...x,...xc->...c", points - self.corners[simplices, 0], self.inverses[simplices])
        return np.concatenate([1 - trailing.sum(axis=-1, keepdims=True), trailing], axis=-1)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return each point's simplex and barycentric coordinates, searching only the nearest few simplices.

        If none of those contains the point, as outside the mesh, some of its coordinates are negative.
        """
        simplices, weights = self._among_nearest(points, 1)
        if len(outside := np.flatnonzero(weights.min(axis=1) < 0)):
            simplices[outside], weights[outside] = self._among_nearest(points[outside], FEW_CANDIDATES)
        return simplices, weights

    def locate_exhaustively(self, points: Array) -> tuple[Array, Array]:
        """Locate points as a call does, but fall back on a search of all simplices that might contain them.

        In a stretched or graded mesh, the simplex that contains a point need not have its centre nearby.
        """
        simplices, weights = self(points)
        if len(outside := np.flatnonzero(weights.min(axis=1) < -ROUNDING)):
            simplices[outside], weights[outside] = self._among_nearest(points[outside], MANY_CANDIDATES)
        outside = np.flatnonzero(weights.min(axis=1) < -ROUNDING)
        for simplex, point, coordinates in candidate_simplices(self.corners, points[outside]) if len(outside) else ():
            depth = weights[outside].min(axis=1)
            np.maximum.at(depth, point, coordinates.min(axis=1))
            best = coordinates.min(axis=1) >= depth[point]
            simplices[outside[point[best]]], weights[outside[point[best]]] = simplex[best], coordinates[best]
        return simplices, weights

    def _among_nearest(self, points: Array, count: int) -> tuple[Array, Array]:
        """Return each point's best simplex among the `count` with the nearest centres, and its coordinates there."""
        near = self.tree.query(points, list(range(1, min(count, len(self.corners)) + 1)))[1]
        weights = self.barycentric_coordinates(near, points[:, None])
        best = (np.arange(len(points)), weights.min(axis=2).argmax(axis=1))
        return near[best], weights[best]


def interpolate(comm: MPI.Comm, corners: Array, values: Array, points: Array) -> Array:
    """Interpolate linearly from all ranks' simplices to this rank's `points`. Collective.

    `corners` and `values` are indexed by simplex, corner, and axis or component. The result has a row for each point.
    It is only approximate near a boundary, and 0 if no simplex is near any of this rank's points.
    """
    if comm.size > 1:
        reach = np.ptp(corners, axis=1)
        low, high = corners.min(axis=1) - reach, corners.max(axis=1) + reach
        boxes = comm.allgather((points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)))
        near = [((high >= least) & (low <= most)).all(axis=1) for least, most in boxes]
        corners, values = (np.concatenate(comm.alltoall([part[mask] for mask in near])) for part in (corners, values))
    if not len(corners):
        return np.zeros((len(points), values.shape[2]))
    if points.shape[1] == 1:  # sorted points need no search tree
        order = np.argsort(corners.ravel())
        columns = values.reshape(len(order), -1)[order].T
        return np.column_stack([np.interp(points[:, 0], corners.ravel()[order], column) for column in columns])
    simplices, weights = Locator(corners)(points)
    weights = np.maximum(weights, 0)
    return np.einsum("pc,pcv->pv", weights / weights.sum(axis=1)[:, None], values[simplices])


def closest(corners: Array, points: Array) -> Array:
    """Return the point of each simplex that is nearest to the matching one of `points`. The leading axes broadcast."""
    if corners.shape[-2] == 1:
        return corners[..., 0, :] + 0 * points
    edges = corners[..., 1:, :] - corners[..., :1, :]
    coordinates = np.linalg.solve(edges @ edges.swapaxes(-1, -2), edges @ (points - corners[..., 0, :])[..., None])
    inside = (coordinates >= 0).all(axis=-2) & (coordinates.sum(axis=-2) <= 1)
    sides = combinations(range(corners.shape[-2]), corners.shape[-2] - 1)
    on_sides = np.stack([closest(corners[..., list(side), :], points) for side in sides])
    nearest = ((on_sides - points) ** 2).sum(axis=-1, keepdims=True).argmin(axis=0)[None]
    return np.where(
        inside, corners[..., 0, :] + (coordinates * edges).sum(axis=-2), np.take_along_axis(on_sides, nearest, 0)[0]
    )


class Surface:
    """A set of simplices of a lower dimension than their space, such as a *wall*: a mesh's selected facets."""

    CANDIDATES = 12  # the number of simplices, those with the nearest centres, that are searched for each point

    def __init__(self, corners: Array) -> None:
        self.corners, self.tree = corners, search_tree(corners.mean(axis=1))
        # The greatest distance of any point of a simplex from that simplex's centre.
        self.reach = np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2).max()

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Return for each point the nearest point of the surface, and the simplex that contains that one."""
        near = self.tree.query(points, list(range(1, min(self.CANDIDATES, len(self.corners)) + 1)))[1]
        projections = closest(self.corners[near], points[:, None])
        best = (np.arange(len(points)), ((projections - points[:, None]) ** 2).sum(axis=2).argmin(axis=1))
        return projections[best], near[best]
