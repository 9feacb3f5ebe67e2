"""Refines a mesh of simplices by halving longest edges, as Rivara does. It stays conforming, and keeps its angles."""

from itertools import combinations

import numpy as np

from alfire.support.parallel import Array

SHIFT = 32  # an edge's key holds its two vertices' numbers


def edge_keys(first: Array, second: Array) -> Array:
    """Of the edges between these vertices, in either order."""
    return np.minimum(first, second) << SHIFT | np.maximum(first, second)


def edge_ends(keys: Array) -> Array:
    return np.column_stack([keys >> SHIFT, keys & (1 << SHIFT) - 1])


class Bisection:
    """The first `dimension` columns of `points` are coordinates. Further ones are interpolated along with them."""

    def __init__(self, points: Array, dimension: int) -> None:
        self.points, self.dimension = points, dimension
        self.keys, self.middles = np.array([-1]), np.array([-1])  # the halved edges, sorted, and their new vertices

    def refine(self, cells: Array, times: Array) -> tuple[Array, Array]:
        """Halve each cell so many `times`, and its neighbours as needed. Returns the cells and their ancestors."""
        ancestors, due = np.arange(len(cells)), np.flatnonzero(times > 0)
        cells, times = cells.copy(), times.copy()
        while len(due):
            ends, keys = self._longest(cells[due])
            fresh = self._add_middles(keys)
            times[due] -= 1
            children = np.append(due, len(cells) + np.arange(len(due)))
            cells = self._halve(cells, due, ends, keys)
            ancestors, times = np.append(ancestors, ancestors[due]), np.append(times, times[due])
            # Only a child, or a cell at both ends of an edge that was just halved, can have a vertex hanging on it.
            suspect = fresh[cells].sum(axis=1) > 1
            suspect[children] = True
            near = np.flatnonzero(suspect)
            due = near[(times[near] > 0) | (self._middle(self._edges(cells[near])[1]) >= 0).any(axis=1)]
        return cells, ancestors

    def follow(self, facets: Array) -> Array:
        """The pieces into which `refine` has cut these facets."""
        while facets.shape[1] > 1:
            ends, keys = self._longest(facets)
            if not len(due := np.flatnonzero(self._middle(keys) >= 0)):
                break
            facets = self._halve(facets.copy(), due, ends[due], keys[due])
        return facets

    def _edges(self, cells: Array) -> tuple[Array, Array]:
        pairs = np.array(list(combinations(range(cells.shape[1]), 2)))
        return pairs, edge_keys(cells[:, pairs[:, 0]], cells[:, pairs[:, 1]])

    def _longest(self, cells: Array) -> tuple[Array, Array]:
        """Each cell's two corners and the key. Among edges that are equal to seven digits, the oldest is taken."""
        pairs, keys = self._edges(cells)
        corners = self.points[:, : self.dimension][cells]
        squares = ((corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]]) ** 2).sum(axis=2)
        lengths = np.sqrt(squares).astype(np.float32)
        chosen = np.where(lengths == lengths.max(axis=1, keepdims=True), keys, np.iinfo(int).max).argmin(axis=1)
        return pairs[chosen], keys[np.arange(len(cells)), chosen]

    def _middle(self, keys: Array) -> Array:
        """The vertex that halves each edge, or -1."""
        places = np.searchsorted(self.keys, keys, side="right") - 1
        return np.where(self.keys[places] == keys, self.middles[places], -1)

    def _add_middles(self, keys: Array) -> Array:
        """Returns which vertices are ends of the edges that had none."""
        new = np.unique(keys[self._middle(keys) < 0])
        ends, places = edge_ends(new), np.searchsorted(self.keys, new)
        self.keys = np.insert(self.keys, places, new)
        self.middles = np.insert(self.middles, places, len(self.points) + np.arange(len(new)))
        self.points = np.concatenate([self.points, self.points[ends].mean(axis=1)])
        return np.bincount(ends.ravel(), minlength=len(self.points)) > 0

    def _halve(self, cells: Array, due: Array, ends: Array, keys: Array) -> Array:
        """One half of each takes its place in `cells`, and the other comes last."""
        middles, others = self._middle(keys), cells[due]
        others[np.arange(len(due)), ends[:, 0]] = middles
        cells[due, ends[:, 1]] = middles
        return np.concatenate([cells, others])
