"""Rivara's longest-edge bisection of simplicial meshes. The mesh stays conforming, and its angles stay bounded."""

import numpy as np

from alfire.mesh.simplices import edge_pairs
from alfire.support.parallel import Array

SHIFT = 32  # an edge's key is one integer, with its lower vertex number shifted left by this many bits


def edge_keys(first: Array, second: Array) -> Array:
    """Return an integer key for each edge between the vertices `first` and `second`, independent of their order."""
    return np.minimum(first, second) << SHIFT | np.maximum(first, second)


def edge_ends(keys: Array) -> Array:
    """Return the two vertices of each edge key, a row each."""
    return np.column_stack([keys >> SHIFT, keys & (1 << SHIFT) - 1])


class Bisection:
    """Bisects cells, and appends the new vertices to `points`.

    The first `dimension` columns of `points` are coordinates. Further columns are interpolated along with them.
    """

    def __init__(self, points: Array, dimension: int) -> None:
        self.points, self.dimension = points, dimension
        self.keys, self.midpoints = np.array([-1]), np.array([-1])  # the bisected edges, sorted, and their midpoints

    def refine(self, cells: Array, times: Array) -> tuple[Array, Array]:
        """Bisect each cell as often as its entry in `times` says, and its neighbours as conformity requires.

        Returns:
            The new cells, and for each the index of its ancestor in `cells`.
        """
        ancestors, pending = np.arange(len(cells)), np.flatnonzero(times > 0)
        cells, times = cells.copy(), times.copy()
        while len(pending):
            ends, keys = self._longest_edges(cells[pending])
            is_new_end = self._add_midpoints(keys)
            times[pending] -= 1
            children = np.append(pending, len(cells) + np.arange(len(pending)))
            cells = self._bisect(cells, pending, ends, keys)
            ancestors, times = np.append(ancestors, ancestors[pending]), np.append(times, times[pending])
            # Only a child, or a cell that has both ends of a newly bisected edge, can have a hanging node.
            suspect = is_new_end[cells].sum(axis=1) > 1
            suspect[children] = True
            near = np.flatnonzero(suspect)
            pending = near[(times[near] > 0) | (self._midpoint(edges_of(cells[near])[1]) >= 0).any(axis=1)]
        return cells, ancestors

    def split_facets(self, facets: Array) -> Array:
        """Return the pieces into which `refine` has cut the given facets."""
        while facets.shape[1] > 1:
            ends, keys = self._longest_edges(facets)
            if not len(pending := np.flatnonzero(self._midpoint(keys) >= 0)):
                break
            facets = self._bisect(facets.copy(), pending, ends[pending], keys[pending])
        return facets

    def _longest_edges(self, cells: Array) -> tuple[Array, Array]:
        """Return the two local corners and the key of each cell's longest edge.

        Among edges whose lengths agree to seven digits, the oldest (with the least key) is taken.
        """
        pairs, keys = edges_of(cells)
        corners = self.points[:, : self.dimension][cells]
        squares = ((corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]]) ** 2).sum(axis=2)
        lengths = np.sqrt(squares).astype(np.float32)
        chosen = np.where(lengths == lengths.max(axis=1, keepdims=True), keys, np.iinfo(int).max).argmin(axis=1)
        return pairs[chosen], keys[np.arange(len(cells)), chosen]

    def _midpoint(self, keys: Array) -> Array:
        """Return the vertex at the midpoint of each edge, or -1 if the edge is not bisected."""
        positions = np.searchsorted(self.keys, keys, side="right") - 1
        return np.where(self.keys[positions] == keys, self.midpoints[positions], -1)

    def _add_midpoints(self, keys: Array) -> Array:
        """Add a midpoint to each edge that has none yet. Return a mask of the vertices at those edges' ends."""
        new = np.unique(keys[self._midpoint(keys) < 0])
        ends, positions = edge_ends(new), np.searchsorted(self.keys, new)
        self.keys = np.insert(self.keys, positions, new)
        self.midpoints = np.insert(self.midpoints, positions, len(self.points) + np.arange(len(new)))
        self.points = np.concatenate([self.points, self.points[ends].mean(axis=1)])
        return np.bincount(ends.ravel(), minlength=len(self.points)) > 0

    def _bisect(self, cells: Array, pending: Array, ends: Array, keys: Array) -> Array:
        """Bisect the `pending` cells at the given edges. One half replaces its parent, and the other is appended."""
        midpoints, others = self._midpoint(keys), cells[pending]
        others[np.arange(len(pending)), ends[:, 0]] = midpoints
        cells[pending, ends[:, 1]] = midpoints
        return np.concatenate([cells, others])


def edges_of(simplices: Array) -> tuple[Array, Array]:
    """Return the pairs of corners that form a simplex's edges, and the keys of each simplex's edges."""
    pairs = edge_pairs(simplices.shape[1])
    return pairs, edge_keys(simplices[:, pairs[:, 0]], simplices[:, pairs[:, 1]])
