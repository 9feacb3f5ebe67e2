"""Nested dissection of a mesh's graph by straight cuts. All pieces of one depth are cut at once."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp

from alfire.support.parallel import Array

LEAF = 12  # vertices; smaller pieces would save less fill than their handling costs


@dataclass(frozen=True)
class Tree:
    """The vertices in their `order` of elimination, and the separators and leaves, children before parents.

    Each of those ends at the place `end` of the order, and begins where the one before it ends.
    """

    order: Array
    end: Array
    parent: Array
    depth: Array


def dissect(graph: sp.csr_matrix, points: Array, tiers: Array | None = None) -> Tree:
    """`graph` is symmetric, with positive entries. The root, which may be empty, comes last and has the parent -1.

    Of an edge that is cut, the end of the higher tier goes into the separator: it stands for many such edges.
    """
    yielding = [graph] if tiers is None else [_towards(graph, tiers, test) for test in (np.greater_equal, np.greater)]
    count = len(points)
    heights = _heights(points)
    place = np.empty(count, int)  # for each vertex, where its separator or leaf ends
    live, piece = np.arange(count), np.zeros(count, int)
    end, parent = np.array([count]), np.array([-1])
    levels: list[Array] = []
    made = 0
    while len(end):
        levels.append(np.stack([end, parent, np.full(len(end), len(levels))]))
        size = np.bincount(piece, minlength=len(end))
        side = _cut(yielding, heights, live, piece, size)
        done = side < 0
        place[live[done]] = end[piece[done]]
        live, halves = live[~done], (2 * piece + side)[~done]
        sizes = np.bincount(halves, minlength=2 * len(end)).reshape(-1, 2)
        kept = np.flatnonzero(sizes)
        piece = (np.cumsum(sizes > 0) - 1)[halves]
        end, parent = ((end - size)[:, None] + sizes.cumsum(axis=1)).ravel()[kept], made + kept // 2
        made += len(size)
    end, parent, depth = np.concatenate(levels, axis=1)
    sequence = np.lexsort((-depth, end))
    number = np.append(np.argsort(sequence), -1)
    return Tree(np.argsort(place, kind="stable"), end[sequence], number[parent[sequence]], depth[sequence])


def _heights(points: Array) -> list[Array]:
    """Each vertex's rank along the diagonals and the axes. Ranks keep the cuts balanced on a graded mesh."""
    dimension = points.shape[1]
    directions = [d for d in product((1, 0, -1), repeat=dimension) if d > (0,) * dimension]
    found = []
    for direction in sorted(directions, key=lambda d: d.count(0)):
        height = points @ np.array(direction, float)
        order = np.argsort(height)
        height = height[order]
        # Vertices in one row of a lattice share their rank, whatever their rounding.
        rises = np.diff(height, prepend=-np.inf) > 1e-13 * np.abs(height).max(initial=0)
        ranks = np.empty(len(order))
        ranks[order] = np.maximum.accumulate(np.arange(len(order)) * rises)
        found.append(ranks)
    return found


def _towards(graph: sp.csr_matrix, tiers: Array, test: np.ufunc) -> sp.csr_matrix:
    """The edges whose ends' tiers pass the test."""
    edges = graph.copy()
    edges.data *= test(np.repeat(tiers, np.diff(graph.indptr)), tiers[graph.indices])
    edges.eliminate_zeros()
    return edges


def _cut(yielding: list[sp.csr_matrix], heights: list[Array], live: Array, piece: Array, size: Array) -> Array:
    """For each live vertex, its side of its piece's best cut: 0 or 1, and -1 in the separator or in a leaf.

    `yielding` has the edges that put a vertex below the cut into the separator, and perhaps those for one above.
    """
    graph = yielding[0]
    side, least = np.full(len(live), -1, np.int8), np.where(size > LEAF, np.inf, 0.0)
    marks = np.zeros(graph.shape[0], graph.dtype)
    for ranks in heights:
        height = ranks[live]
        marks[live] = above = height > (np.bincount(piece, height, len(size)) / np.maximum(size, 1))[piece]
        sides = above.view(np.int8) - (((graph @ marks)[live] > 0) & ~above)
        if len(yielding) > 1:
            marks[live] = ~above
            sides[((yielding[1] @ marks)[live] > 0) & above] = -1
        cut, lower, upper = np.bincount(3 * piece + sides + 1, minlength=3 * len(size)).reshape(-1, 3).T
        cost = np.where((upper > 0) & (upper < size), (cut + 0.01) / ((lower + 0.5) * (upper + 0.5)), np.inf)
        better = cost < least
        least[better] = cost[better]
        np.copyto(side, sides, where=better[piece])
    return side
