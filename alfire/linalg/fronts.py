"""The plan of a multifrontal factorisation: which rank eliminates which vertices, and what they fill.

Of two neighbours on different ranks one is a joint: that of the higher tier, or else that on the higher rank. Each
rank eliminates its other vertices by nested dissection.
Then the ranks merge in pairs, fours and so on, and the lowest of a group eliminates the joints between its halves.
"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from alfire.linalg.dissection import Tree, dissect
from alfire.linalg.native import KernelArguments
from alfire.support.parallel import Array

TAG = 29517  # keeps these messages apart from the user's own on the mesh's communicator


class Fronts:
    """A rank's fronts, children first. Nodes are numbered for elimination: its inner vertices, then all joints.

    A front eliminates `pivots` nodes from `first` on, and leaves an update on its `border`. The first `own` fronts
    need no other rank. Two more follow for each of `partners`: one that stands for its last front, and the merger.
    The last update goes to the rank `leader`. `merged` has the sizes of the pivots and the border in which this rank's
    pair merges, its four, and so on.
    """

    def __init__(self, comm: MPI.Comm, pattern: sp.csr_matrix, points: Array, tiers: Array | None = None) -> None:
        self.comm = comm
        self.starts = np.cumsum([0, *comm.allgather(len(points))])
        offset = self.starts[comm.rank]
        levels = self._levels(pattern, tiers)
        inside, joints = np.flatnonzero(levels == 0), np.flatnonzero(levels)
        graph = sp.csr_matrix((np.ones(pattern.nnz, np.int16), pattern.indices, pattern.indptr), shape=pattern.shape)
        graph = graph[inside][:, inside + offset] if comm.size > 1 else graph
        tree = dissect(graph, points[inside], None if tiers is None else tiers[inside])
        self.inner = len(inside)
        self.keys = np.sort(np.concatenate(comm.allgather(self._key(levels[joints], joints + offset))))
        self.nodes = self.inner + len(self.keys)

        number = np.full(self.starts[-1], -1, np.int32)
        number[inside[tree.order] + offset] = np.arange(self.inner)
        # A joint that goes before its rank has merged with this one has no entry here that is more than rounding.
        rounds, vertices = np.divmod(self.keys, self.starts[-1])
        number[vertices] = np.where(rounds >= self._round(vertices), np.arange(self.inner, self.nodes), -1)
        rows = np.concatenate([inside[tree.order], joints])
        node, column = number[offset : offset + len(points)].copy(), number[pattern.indices]

        # One more front, which eliminates nothing, gathers the joints' rows and all that this rank leaves.
        self.own = len(tree.end) + 1
        end = np.append(tree.end, self.inner)
        self.first, self.pivots = np.append(0, end[:-1]), np.diff(end, prepend=0)
        self.parent = np.append(tree.parent % self.own, -1)
        self.border_start, self.border = _borders(tree, np.repeat(node, np.diff(pattern.indptr)), column, self.nodes)
        self.partners: list[int] = []
        self.leader: int | None = None
        self._merge()
        self.merged = self._merged()

        row_start = np.pad(self.first[: self.own], (0, 1 + 2 * len(self.partners)), constant_values=len(rows))
        children = np.full((len(self.parent), 2), -1)
        below = np.arange(len(self.parent) - 1)
        children[self.parent[below], (self.parent[below] == below + 1).astype(int)] = below
        plan = (self.first, self.pivots, children, row_start, rows, node, pattern.indptr, column, self.border)
        self.record = KernelArguments(self.border_start, *(array.astype(np.int32, copy=False) for array in plan))

    def border_of(self, front: int) -> Array:
        return self.border[self.border_start[front] : self.border_start[front + 1]]

    def _merged(self) -> list[tuple[int, int]]:
        comm, mergers = self.comm, range(self.own + 1, len(self.parent), 2)
        led = comm.allgather({n: (int(self.pivots[f]), len(self.border_of(f))) for n, f in enumerate(mergers)})
        return [led[comm.rank - comm.rank % (2 << n)].get(n, (0, 0)) for n in range((comm.size - 1).bit_length())]

    def _levels(self, pattern: sp.csr_matrix, tiers: Array | None) -> Array:
        """For each own vertex, the last round in which this rank merges with one that makes it a joint."""
        first, end = self.starts[self.comm.rank : self.comm.rank + 2]
        entries = np.flatnonzero((pattern.indices < first) | (pattern.indices >= end))
        rows, columns = np.searchsorted(pattern.indptr, entries, side="right") - 1, pattern.indices[entries]
        lead = 0 if tiers is None else tiers[rows] - np.concatenate(self.comm.allgather(tiers))[columns]
        joint = np.where(lead == 0, columns < first, lead > 0)
        levels = np.zeros(pattern.shape[0], int)
        np.maximum.at(levels, rows[joint], self._round(columns[joint]))
        return levels

    def _round(self, vertices: Array) -> Array:
        """The round in which each vertex's rank merges with this one."""
        return np.frexp((np.searchsorted(self.starts, vertices, side="right") - 1) ^ self.comm.rank)[1]

    def _key(self, level: Array | int, vertex: Array) -> Array:
        return level * self.starts[-1] + vertex

    def _merge(self) -> None:
        comm, rank = self.comm, self.comm.rank
        for level in range(1, (comm.size - 1).bit_length() + 1):
            half, last = 1 << (level - 1), len(self.parent) - 1
            if rank & half:
                self.leader = rank - half
                comm.send(self.border_of(last) - self.inner, self.leader, TAG)
                return
            if rank + half < comm.size:
                self.partners.append(rank + half)
                theirs = comm.recv(source=rank + half, tag=TAG) + self.inner
                group = self.starts[[rank, min(rank + 2 * half, comm.size)]]
                first, end = self.inner + np.searchsorted(self.keys, self._key(level, group))
                both = np.union1d(self.border_of(last), theirs)
                borders = [theirs, both[both >= end]]
                self.first, self.pivots = np.append(self.first, [0, first]), np.append(self.pivots, [0, end - first])
                self.parent = np.append(self.parent[:-1], [last + 2, last + 2, -1])
                ends = len(self.border) + np.cumsum([len(border) for border in borders])
                self.border_start, self.border = (
                    np.append(self.border_start, ends),
                    np.concatenate([self.border, *borders]),
                )


class Room:
    """What a rank needs to factorise with so many `fields` at each vertex. Sizes count numbers."""

    def __init__(self, fronts: Fronts, fields: int) -> None:
        pivots, border = fronts.pivots, np.diff(fronts.border_start)
        updates, height = fields**2 * border * (border + 1) // 2, fields * (pivots + border)
        # Updates lie on a stack, where a front's replaces its children's.
        self.tops = np.cumsum(updates - np.bincount(fronts.parent[:-1], updates[:-1], len(updates)).astype(int))
        self.bottoms, self.height = self.tops - updates, height.max()
        self.lower_start = np.append(0, np.cumsum(fields**2 * (pivots * (pivots - 1) // 2 + pivots * border)))
        self.work = [self.tops.max(), self.height**2, (fields * pivots * height).max()]
        self.bytes = 8.0 * (self.lower_start[-1] + sum(self.work))
        columns, rest = float(fields) * pivots, float(fields) * border
        self.flops = columns**3 / 3 + columns * rest * height


def _borders(tree: Tree, row: Array, column: Array, nodes: int) -> tuple[Array, Array]:
    """For each front of the tree, and the one above its root, the later nodes that it or a front below it touches."""
    count = len(tree.end) + 1
    end, depth, parent = np.append(tree.end, tree.end[-1]), np.append(tree.depth, -1), tree.parent % count
    later = column >= row
    front = np.repeat(np.arange(count), np.diff(np.append(tree.end, nodes), prepend=0))[row[later]]
    column = column[later]
    beyond = column >= end[front]
    pairs, depths = (front * nodes + column)[beyond], depth[front[beyond]]
    found, lifted = [], np.zeros(0, int)
    for level in range(depth.max(), -2, -1):
        here = np.sort(np.concatenate([pairs[depths == level], lifted]))
        found.append(here[np.diff(here, prepend=-1) > 0])
        if level >= 0:
            front, column = np.divmod(found[-1], nodes)
            lifted = (parent[front] * nodes + column)[column >= end[parent[front]]]
    pairs = np.sort(np.concatenate(found))
    return np.searchsorted(pairs, nodes * np.arange(count + 1)), (pairs % nodes).astype(np.int32)
