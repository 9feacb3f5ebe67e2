"""Coarsens a mesh of triangles by moving vertices onto their neighbours. Its holes, corners and tags stay."""

import numpy as np
import scipy.sparse as sp

from alfire.mesh.bisection import edge_ends, edge_keys
from alfire.support.parallel import Array

# A line that turns by more than 30 degrees has a corner, so a circle keeps 6 sides or more.
STRAIGHT = np.cos(np.pi / 6)
# A move may leave a triangle of the first quality, where an equilateral one has 1, or that share of the worst before.
FAIR, WORSE = 0.3, 0.7
ROUNDS = 10  # a third of the vertices that are to go can move in one


class Collapse:
    """`cells` have their `origins` among the first ones, and `facets` holds each tag's edges. No vertex is renumbered.

    The boundary, the tagged facets and the edges between `kinds` of cells are lines. A vertex stays on its line.
    """

    def __init__(self, points: Array, cells: Array, kinds: Array, facets: dict[int, Array]) -> None:
        self.points, self.origins = points, np.arange(len(cells))
        self.facets = facets = {tag: _distinct(rows) for tag, rows in facets.items()}
        self.cells = np.where((self._quality(*cells.T) < 0)[:, None], cells[:, ::-1], cells)
        self.rng = np.random.default_rng(0)
        keys = edge_keys(*_edges(self.cells).T)
        order = np.argsort(keys)
        keys, sides = keys[order], np.repeat(kinds, 3)[order]
        same = (keys[1:] == keys[:-1]) & (sides[1:] == sides[:-1])
        borders = edge_ends(keys[~(np.r_[same, False] | np.r_[False, same])])
        self.lines = _distinct(np.concatenate([borders, *facets.values()]))
        self.corners = np.zeros(len(points), bool)  # where lines meet, or a tag ends
        for vertices, counts in (np.unique(rows, return_counts=True) for rows in (self.lines, *facets.values())):
            self.corners[vertices[counts != 2]] = True

    def halve(self) -> None:
        """Keep vertices of which no two are neighbours, which are about a quarter."""
        used, on_line = (np.bincount(rows.ravel(), minlength=len(self.points)) > 0 for rows in (self.cells, self.lines))
        kept = self._apart(self.lines, on_line, self._pinned()[0])
        going = used & ~self._apart(_edges(self.cells), used & ~on_line, kept)
        near, cells, whole = np.arange(len(self.cells)), self.cells.copy(), np.ones(len(self.cells), bool)
        for _ in range(ROUNDS):
            near = near[_any(going[cells[near]]) & whole[near]]
            own, (pinned, along) = cells[near], self._pinned()
            onto = self._targets(own, self._apart(_edges(own), going & ~pinned, np.zeros_like(going)), along)
            going &= onto == np.arange(len(onto))
            cells[near] = own = onto[own]
            whole[near] = ~_any(own == np.roll(own, 1, axis=1))
            self.lines, self.facets = _moved(self.lines, onto), {t: _moved(f, onto) for t, f in self.facets.items()}
        self.cells, self.origins = cells[whole], self.origins[whole]

    def _pinned(self) -> tuple[Array, Array]:
        """Which vertices cannot move; and for each other one on a line, its two neighbours there, or else -1."""
        pairs = np.concatenate([self.lines, self.lines[:, ::-1]])
        pairs, counts = pairs[np.argsort(pairs[:, 0])], np.bincount(pairs[:, 0], minlength=len(self.points))
        along, two = np.full((len(counts), 2), -1), np.flatnonzero(counts == 2)
        along[two] = pairs[counts[pairs[:, 0]] == 2, 1].reshape(-1, 2)
        back, ahead = (self.points[along[two, side]] - self.points[two] for side in (0, 1))
        pinned = self.corners | ~np.isin(counts, (0, 2))
        pinned[two] |= -(back * ahead).sum(axis=1) < STRAIGHT * np.hypot(*back.T) * np.hypot(*ahead.T)
        return pinned, along

    def _apart(self, edges: Array, candidates: Array, chosen: Array) -> Array:
        """Those `chosen`, and as many `candidates` as can join them with no edge between. That is Luby's method."""
        ranks, chosen, open_ = self.rng.permutation(len(chosen)), chosen.copy(), candidates & ~chosen
        while True:
            first, second = edges.T
            open_[first[chosen[second]]] = open_[second[chosen[first]]] = False
            if not open_.any():
                return chosen
            edges, best = edges[open_[first] & open_[second]], open_.copy()
            best[np.where(ranks[edges[:, 0]] < ranks[edges[:, 1]], *edges.T)] = False
            chosen, open_ = chosen | best, open_ & ~best

    def _targets(self, cells: Array, moving: Array, along: Array) -> Array:
        """Each vertex's place after the moves: the neighbour that leaves the best triangles, if they are fair."""
        fans = np.concatenate([np.roll(cells[moving[cells[:, first]]], -first, axis=1) for first in range(3)])
        count, lined = len(moving), np.flatnonzero(moving & (along[:, 0] >= 0))
        inner = fans[along[fans[:, 0], 0] < 0]
        vertex, target = np.r_[inner[:, 0], lined, lined], np.r_[inner[:, 1], along[lined, 0], along[lined, 1]]
        members = sp.csr_matrix((np.ones(len(fans), bool), (fans[:, 0], np.arange(len(fans)))), (count, len(fans)))
        move, triangle = members[vertex].nonzero()
        corners = target[move], fans[triangle, 1], fans[triangle, 2]
        stays = (corners[0] != corners[1]) & (corners[0] != corners[2])
        after, before = np.ones(len(vertex)), np.ones(count)
        np.minimum.at(after, move[stays], self._quality(*(own[stays] for own in corners)))
        np.minimum.at(before, fans[:, 0], self._quality(*fans.T))
        fair = np.flatnonzero(after > np.minimum(FAIR, WORSE * before[vertex]))
        fair = fair[np.lexsort([-after[fair], vertex[fair]])]
        best, onto = fair[np.unique(vertex[fair], return_index=True)[1]], np.arange(count)
        onto[vertex[best]] = target[best]
        return onto

    def _quality(self, first: Array, second: Array, third: Array) -> Array:
        """The area over the sides' squares. It is negative for a triangle that turns clockwise."""
        x, y = self.points.T
        (ax, ay), (bx, by) = ((x[other] - x[first], y[other] - y[first]) for other in (second, third))
        return 3**0.5 * (ax * by - ay * bx) / (ax * (ax - bx) + ay * (ay - by) + bx * bx + by * by)


def _edges(cells: Array) -> Array:
    return cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def _any(flags: Array) -> Array:
    """Of three in a row. NumPy's own is slow along so short an axis."""
    return flags[:, 0] | flags[:, 1] | flags[:, 2]


def _moved(edges: Array, onto: Array) -> Array:
    edges = onto[edges]
    return _distinct(edges[edges[:, 0] != edges[:, 1]])


def _distinct(edges: Array) -> Array:
    return edge_ends(np.unique(edge_keys(*edges.T)))
