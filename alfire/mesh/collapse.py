"""Coarsening of a mesh of intervals or triangles by edge collapses, which keeps its holes, corners and tags."""

import numpy as np
import scipy.sparse as sp

from alfire.mesh.bisection import edge_ends, edge_keys
from alfire.support.parallel import Array

# A feature line that turns by more than 30 degrees has a corner, so a circle keeps 6 sides or more.
CORNER_COSINE = np.cos(np.pi / 6)
# A collapse is allowed if the quality of its triangles (1 for an equilateral one) stays above FAIR_QUALITY, or above
# QUALITY_RATIO times the worst quality around the vertex before.
FAIR_QUALITY, QUALITY_RATIO = 0.3, 0.7
ROUNDS = 10  # of collapses in each halving; one round can move a third of the vertices that are to be removed


class IntervalCollapse:
    """Coarsens a mesh of intervals by merging pairs of cells, with the arguments and attributes of `Collapse`.

    The ends, the tagged vertices and those between cells of different `labels` stay.
    """

    def __init__(self, points: Array, cells: Array, labels: Array, facets: dict[int, Array]) -> None:
        cells = np.take_along_axis(cells, np.argsort(points[cells, 0], axis=1), axis=1)
        self.origins, self.labels, self.facets = np.argsort(points[cells[:, 0], 0]), labels, facets
        self.cells = cells[self.origins]  # from left to right

    def halve(self) -> None:
        """Merge every second cell into its left neighbour, unless the vertex between the two must stay."""
        (left, right), labels = self.cells.T, self.labels[self.origins]
        is_tagged = np.isin(left, np.concatenate([np.zeros((0, 1), int), *self.facets.values()]))
        is_merged = ~is_tagged & (np.arange(len(left)) % 2 == 1)
        is_merged[1:] &= (left[1:] == right[:-1]) & (labels[1:] == labels[:-1])
        new_right = np.where(np.roll(is_merged, -1), np.roll(right, -1), right)
        self.cells, self.origins = np.column_stack([left, new_right])[~is_merged], self.origins[~is_merged]


class Collapse:
    """Coarsens a mesh of triangles by moving vertices onto their neighbours. No vertex is renumbered.

    The boundary, the tagged facets and the edges between cells of different `labels` are feature lines. A vertex on a
    feature line moves only along it. `labels` has an integer for each cell, equal for cells with the same tags.

    Attributes:
        cells: the remaining triangles, anticlockwise.
        origins: each remaining triangle's index in the original mesh.
        facets: the edges of each facet tag.
        lines: the edges of the feature lines.
    """

    def __init__(self, points: Array, cells: Array, labels: Array, facets: dict[int, Array]) -> None:
        self.points, self.origins = points, np.arange(len(cells))
        self.facets = facets = {tag: _distinct_edges(rows) for tag, rows in facets.items()}
        self.cells = np.where((self._quality(*cells.T) < 0)[:, None], cells[:, ::-1], cells)
        self.rng = np.random.default_rng(0)
        keys = edge_keys(*_edges(self.cells).T)
        order = np.argsort(keys)
        keys, sides = keys[order], np.repeat(labels, 3)[order]
        same = (keys[1:] == keys[:-1]) & (sides[1:] == sides[:-1])
        borders = edge_ends(keys[~(np.r_[same, False] | np.r_[False, same])])
        self.lines = _distinct_edges(np.concatenate([borders, *facets.values()]))
        self.corners = np.zeros(len(points), bool)  # where feature lines meet, or a tag ends
        for vertices, counts in (np.unique(rows, return_counts=True) for rows in (self.lines, *facets.values())):
            self.corners[vertices[counts != 2]] = True

    def halve(self) -> None:
        """Halve the resolution: keep an independent set of the vertices, about a quarter, and collapse the others."""
        used, on_line = (np.bincount(rows.ravel(), minlength=len(self.points)) > 0 for rows in (self.cells, self.lines))
        kept = self._independent_set(self.lines, on_line, self._pinned()[0])
        to_remove = used & ~self._independent_set(_edges(self.cells), used & ~on_line, kept)
        near, cells, survives = np.arange(len(self.cells)), self.cells.copy(), np.ones(len(self.cells), bool)
        for _ in range(ROUNDS):
            near = near[_any_of_three(to_remove[cells[near]]) & survives[near]]
            near_cells, (pinned, line_neighbours) = cells[near], self._pinned()
            onto = self._targets(
                near_cells,
                self._independent_set(_edges(near_cells), to_remove & ~pinned, np.zeros_like(to_remove)),
                line_neighbours,
            )
            to_remove &= onto == np.arange(len(onto))
            cells[near] = near_cells = onto[near_cells]
            survives[near] = ~_any_of_three(near_cells == np.roll(near_cells, 1, axis=1))
            self.lines, self.facets = (
                _collapse_edges(self.lines, onto),
                {t: _collapse_edges(f, onto) for t, f in self.facets.items()},
            )
        self.cells, self.origins = cells[survives], self.origins[survives]

    def _pinned(self) -> tuple[Array, Array]:
        """Return a mask of the immovable vertices, and each vertex's two neighbours on its feature line, or -1."""
        pairs = np.concatenate([self.lines, self.lines[:, ::-1]])
        pairs, counts = pairs[np.argsort(pairs[:, 0])], np.bincount(pairs[:, 0], minlength=len(self.points))
        line_neighbours, on_line = np.full((len(counts), 2), -1), np.flatnonzero(counts == 2)
        line_neighbours[on_line] = pairs[counts[pairs[:, 0]] == 2, 1].reshape(-1, 2)
        back, ahead = (self.points[line_neighbours[on_line, side]] - self.points[on_line] for side in (0, 1))
        pinned = self.corners | ~np.isin(counts, (0, 2))
        pinned[on_line] |= -(back * ahead).sum(axis=1) < CORNER_COSINE * np.hypot(*back.T) * np.hypot(*ahead.T)
        return pinned, line_neighbours

    def _independent_set(self, edges: Array, candidates: Array, chosen: Array) -> Array:
        """Extend the mask `chosen` by a maximal independent set of `candidates`, with Luby's algorithm."""
        priorities, chosen, undecided = self.rng.permutation(len(chosen)), chosen.copy(), candidates & ~chosen
        while True:
            first, second = edges.T
            undecided[first[chosen[second]]] = undecided[second[chosen[first]]] = False
            if not undecided.any():
                return chosen
            edges, winners = edges[undecided[first] & undecided[second]], undecided.copy()
            winners[np.where(priorities[edges[:, 0]] < priorities[edges[:, 1]], *edges.T)] = False
            chosen, undecided = chosen | winners, undecided & ~winners

    def _targets(self, cells: Array, moving: Array, line_neighbours: Array) -> Array:
        """Return the vertex onto which each vertex moves, which is itself if it stays.

        A `moving` vertex goes to the neighbour that leaves the best worst triangle, if that quality is acceptable.
        """
        fans = np.concatenate([np.roll(cells[moving[cells[:, first]]], -first, axis=1) for first in range(3)])
        count, on_line = len(moving), np.flatnonzero(moving & (line_neighbours[:, 0] >= 0))
        inner = fans[line_neighbours[fans[:, 0], 0] < 0]
        vertex, target = (
            np.r_[inner[:, 0], on_line, on_line],
            np.r_[inner[:, 1], line_neighbours[on_line, 0], line_neighbours[on_line, 1]],
        )
        members = sp.csr_matrix((np.ones(len(fans), bool), (fans[:, 0], np.arange(len(fans)))), (count, len(fans)))
        move, triangle = members[vertex].nonzero()
        corners = target[move], fans[triangle, 1], fans[triangle, 2]
        stays = (corners[0] != corners[1]) & (corners[0] != corners[2])
        after, before = np.ones(len(vertex)), np.ones(count)
        np.minimum.at(after, move[stays], self._quality(*(corner[stays] for corner in corners)))
        np.minimum.at(before, fans[:, 0], self._quality(*fans.T))
        fair = np.flatnonzero(after > np.minimum(FAIR_QUALITY, QUALITY_RATIO * before[vertex]))
        fair = fair[np.lexsort([-after[fair], vertex[fair]])]
        best, onto = fair[np.unique(vertex[fair], return_index=True)[1]], np.arange(count)
        onto[vertex[best]] = target[best]
        return onto

    def _quality(self, first: Array, second: Array, third: Array) -> Array:
        """Return `4 sqrt(3) area / sum(side^2)` for each triangle. It is negative for a clockwise one."""
        x, y = self.points.T
        (ax, ay), (bx, by) = ((x[other] - x[first], y[other] - y[first]) for other in (second, third))
        return 3**0.5 * (ax * by - ay * bx) / (ax * (ax - bx) + ay * (ay - by) + bx * bx + by * by)


def _edges(cells: Array) -> Array:
    return cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def _any_of_three(flags: Array) -> Array:
    """Return `flags.any(axis=1)` for three columns. NumPy's reduction is slow along so short an axis."""
    return flags[:, 0] | flags[:, 1] | flags[:, 2]


def _collapse_edges(edges: Array, onto: Array) -> Array:
    """Map the edges' vertices through `onto`, and drop the degenerate and duplicate edges."""
    edges = onto[edges]
    return _distinct_edges(edges[edges[:, 0] != edges[:, 1]])


def _distinct_edges(edges: Array) -> Array:
    return edge_ends(np.unique(edge_keys(*edges.T)))
