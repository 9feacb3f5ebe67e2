"""Orders a mesh's graph by nested dissection with straight cuts. All subdomains of one depth are cut at once."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp

from alfire.support.parallel import Array

LEAF_SIZE = 12  # vertices; smaller pieces would save less fill than their handling costs
# Coordinates that differ by less than this fraction of the largest one are equal up to rounding.
COORDINATE_TOLERANCE = 1e-13
# Added to a separator's size in the cost of a cut, so that the balance still decides among empty separators.
SEPARATOR_OFFSET = 0.01


@dataclass(frozen=True)
class Tree:
    """An elimination tree, whose nodes are separators and leaves. Children come before their parents.

    Attributes:
        order: the vertices in their order of elimination.
        end: for each node, where its vertices end in `order`. They begin where the previous node ends.
        parent: each node's parent, or -1 for the root.
        depth: each node's distance from the root.
    """

    order: Array
    end: Array
    parent: Array
    depth: Array


def dissect(graph: sp.csr_matrix, points: Array, tiers: Array | None = None) -> Tree:
    """Return the elimination tree of a graph. The root comes last, and may be empty.

    Args:
        graph: the symmetric adjacency matrix, with positive entries.
        points: the coordinates of the vertices.
        tiers: on a coarse multigrid level, 0 for an ordinary vertex, and `k + 1` for one that was kept unchanged from
            level `k`. Of a cut edge, the end in the higher tier goes into the separator, since it covers many such
            edges.
    """
    separator_edges = (
        [graph] if tiers is None else [_filter_edges(graph, tiers, test) for test in (np.greater_equal, np.greater)]
    )
    count = len(points)
    heights = _coordinate_ranks(points)
    node_end = np.empty(count, int)  # for each vertex, where its separator or leaf ends in the elimination order
    remaining, subdomain = np.arange(count), np.zeros(count, int)
    end, parent = np.array([count]), np.array([-1])
    levels: list[Array] = []
    node_count = 0
    while len(end):
        levels.append(np.stack([end, parent, np.full(len(end), len(levels))]))
        size = np.bincount(subdomain, minlength=len(end))
        side = _cut(separator_edges, heights, remaining, subdomain, size)
        done = side < 0
        node_end[remaining[done]] = end[subdomain[done]]
        remaining, halves = remaining[~done], (2 * subdomain + side)[~done]
        sizes = np.bincount(halves, minlength=2 * len(end)).reshape(-1, 2)
        kept = np.flatnonzero(sizes)
        subdomain = (np.cumsum(sizes > 0) - 1)[halves]
        end, parent = ((end - size)[:, None] + sizes.cumsum(axis=1)).ravel()[kept], node_count + kept // 2
        node_count += len(size)
    end, parent, depth = np.concatenate(levels, axis=1)
    sequence = np.lexsort((-depth, end))
    number = np.append(np.argsort(sequence), -1)
    return Tree(np.argsort(node_end, kind="stable"), end[sequence], number[parent[sequence]], depth[sequence])


def _coordinate_ranks(points: Array) -> list[Array]:
    """Return the vertices' ranks when sorted along each diagonal and each axis.

    Cutting at the mean rank, rather than the mean coordinate, keeps the halves balanced on a graded mesh.
    """
    dimension = points.shape[1]
    directions = [d for d in product((1, 0, -1), repeat=dimension) if d > (0,) * dimension]
    all_ranks = []
    for direction in sorted(directions, key=lambda d: d.count(0)):
        height = points @ np.array(direction, float)
        order = np.argsort(height)
        height = height[order]
        # Vertices in one row of a lattice get the same rank despite rounding errors.
        rises = np.diff(height, prepend=-np.inf) > COORDINATE_TOLERANCE * np.abs(height).max(initial=0)
        ranks = np.empty(len(order))
        ranks[order] = np.maximum.accumulate(np.arange(len(order)) * rises)
        all_ranks.append(ranks)
    return all_ranks


def _filter_edges(graph: sp.csr_matrix, tiers: Array, test: np.ufunc) -> sp.csr_matrix:
    """Return the graph of the edges `(i, j)` for which `test(tiers[i], tiers[j])` holds."""
    edges = graph.copy()
    edges.data *= test(np.repeat(tiers, np.diff(graph.indptr)), tiers[graph.indices])
    edges.eliminate_zeros()
    return edges


def _cut(
    separator_edges: list[sp.csr_matrix], heights: list[Array], remaining: Array, subdomain: Array, size: Array
) -> Array:
    """Bisect each subdomain in the direction that minimises the separator's size over the product of the halves' sizes.

    Args:
        separator_edges: the edges that, when cut, put their end below the cut into the separator. An optional second
            graph has the edges that put their end above the cut there.
        heights: the ranks of all vertices along each direction.
        remaining: the vertices that are not yet in a separator or a leaf.
        subdomain: the subdomain of each remaining vertex.
        size: the number of vertices of each subdomain.

    Returns:
        The side of each remaining vertex: 0 or 1, or -1 in a separator or a leaf.
    """
    graph = separator_edges[0]
    side, best_cost = np.full(len(remaining), -1, np.int8), np.where(size > LEAF_SIZE, np.inf, 0.0)
    marks = np.zeros(graph.shape[0], graph.dtype)
    for ranks in heights:
        height = ranks[remaining]
        marks[remaining] = above = height > (np.bincount(subdomain, height, len(size)) / np.maximum(size, 1))[subdomain]
        sides = above.view(np.int8) - (((graph @ marks)[remaining] > 0) & ~above)
        if len(separator_edges) > 1:
            marks[remaining] = ~above
            sides[((separator_edges[1] @ marks)[remaining] > 0) & above] = -1
        separator, lower, upper = np.bincount(3 * subdomain + sides + 1, minlength=3 * len(size)).reshape(-1, 3).T
        cost = np.where(
            (upper > 0) & (upper < size), (separator + SEPARATOR_OFFSET) / ((lower + 0.5) * (upper + 0.5)), np.inf
        )
        better = cost < best_cost
        best_cost[better] = cost[better]
        np.copyto(side, sides, where=better[subdomain])
    return side
