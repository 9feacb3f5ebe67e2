"""The symbolic analysis of the multifrontal factorisation: which rank eliminates which vertices, and the fill.

Of two adjacent vertices on different ranks, one is an interface vertex, or *joint*: the one with the greater entry
in `Stencil.tiers`, or else the one on the higher rank. Each rank eliminates its other vertices by nested dissection.
Then the ranks merge into groups of 2, 4, 8, ... in successive *rounds*, and the lowest rank of a group, its *leader*,
eliminates the joints between the group's halves.
"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from alfire.linalg.dissection import Tree, dissect
from alfire.linalg.native import KernelArguments
from alfire.support.parallel import Array

TAG = 29517  # keeps these messages apart from the user's messages on the mesh's communicator


class Fronts:
    """One rank's fronts, children before parents. Construction is collective.

    A *node* is a vertex in the elimination order: first this rank's interior vertices, then the joints of all ranks. A
    front eliminates a range of nodes, and leaves its *update*, the Schur complement, on its *border*: the later nodes
    that are adjacent to it or to one of its descendants.

    Attributes:
        inner, nodes: the number of interior vertices, and of all nodes.
        first, pivots: for each front, the first node that it eliminates, and the number of such nodes.
        parent: each front's parent, or -1 for the last front.
        border_start, border: the nodes of the fronts' borders, in CSR format.
        local_count: the number of leading, purely local fronts. Two more follow for each partner: a placeholder for
            the partner's last front, and the front at which the two merge.
        partners: the ranks that send their last update to this rank, one per round.
        leader: the rank that receives this rank's last update, or None on rank 0.
        merged: for each round, the numbers of pivots and of border nodes of the front at which this rank's group
            merges.
        record: the struct `Plan` of `frontal.c`.
    """

    def __init__(self, comm: MPI.Comm, pattern: sp.csr_matrix, points: Array, tiers: Array | None = None) -> None:
        self.comm = comm
        self.starts = np.cumsum([0, *comm.allgather(len(points))])
        offset = self.starts[comm.rank]
        levels = self._joint_rounds(pattern, tiers)
        inside, joints = np.flatnonzero(levels == 0), np.flatnonzero(levels)
        graph = sp.csr_matrix((np.ones(pattern.nnz, np.int16), pattern.indices, pattern.indptr), shape=pattern.shape)
        graph = graph[inside][:, inside + offset] if comm.size > 1 else graph
        tree = dissect(graph, points[inside], None if tiers is None else tiers[inside])
        self.inner = len(inside)
        self.keys = np.sort(np.concatenate(comm.allgather(self._key(levels[joints], joints + offset))))
        self.nodes = self.inner + len(self.keys)

        number = np.full(self.starts[-1], -1, np.int32)
        number[inside[tree.order] + offset] = np.arange(self.inner)
        # Ignore joints that are eliminated before their rank merges with this one: their entries here are rounding.
        rounds, vertices = np.divmod(self.keys, self.starts[-1])
        number[vertices] = np.where(rounds >= self._round(vertices), np.arange(self.inner, self.nodes), -1)
        rows = np.concatenate([inside[tree.order], joints])
        node, column = number[offset : offset + len(points)].copy(), number[pattern.indices]

        # One more front, which eliminates nothing, assembles the joints' rows and the update of the local tree.
        self.local_count = len(tree.end) + 1
        end = np.append(tree.end, self.inner)
        self.first, self.pivots = np.append(0, end[:-1]), np.diff(end, prepend=0)
        self.parent = np.append(tree.parent % self.local_count, -1)
        self.border_start, self.border = _borders(tree, np.repeat(node, np.diff(pattern.indptr)), column, self.nodes)
        self.partners: list[int] = []
        self.leader: int | None = None
        self._add_merge_fronts()
        self.merged = self._merge_sizes()

        row_start = np.pad(self.first[: self.local_count], (0, 1 + 2 * len(self.partners)), constant_values=len(rows))
        children = np.full((len(self.parent), 2), -1)
        below = np.arange(len(self.parent) - 1)
        children[self.parent[below], (self.parent[below] == below + 1).astype(int)] = below
        plan = (self.first, self.pivots, children, row_start, rows, node, pattern.indptr, column, self.border)
        self.record = KernelArguments(self.border_start, *(array.astype(np.int32, copy=False) for array in plan))

    def border_of(self, front: int) -> Array:
        """Return the nodes of a front's border."""
        return self.border[self.border_start[front] : self.border_start[front + 1]]

    def _merge_sizes(self) -> list[tuple[int, int]]:
        """Return the sizes of the merge front of this rank's group in each round. Collective."""
        comm, mergers = self.comm, range(self.local_count + 1, len(self.parent), 2)
        sizes_by_leader = comm.allgather(
            {n: (int(self.pivots[f]), len(self.border_of(f))) for n, f in enumerate(mergers)}
        )
        return [
            sizes_by_leader[comm.rank - comm.rank % (2 << n)].get(n, (0, 0))
            for n in range((comm.size - 1).bit_length())
        ]

    def _joint_rounds(self, pattern: sp.csr_matrix, tiers: Array | None) -> Array:
        """Return the round in which each local vertex is eliminated, or 0 if it is not a joint.

        That is the last round in which this rank merges with a rank that makes the vertex a joint.
        """
        first, end = self.starts[self.comm.rank : self.comm.rank + 2]
        entries = np.flatnonzero((pattern.indices < first) | (pattern.indices >= end))
        rows, columns = np.searchsorted(pattern.indptr, entries, side="right") - 1, pattern.indices[entries]
        tier_difference = 0 if tiers is None else tiers[rows] - np.concatenate(self.comm.allgather(tiers))[columns]
        joint = np.where(tier_difference == 0, columns < first, tier_difference > 0)
        levels = np.zeros(pattern.shape[0], int)
        np.maximum.at(levels, rows[joint], self._round(columns[joint]))
        return levels

    def _round(self, vertices: Array) -> Array:
        """Return the round in which the owner of each global vertex merges with this rank, or 0 for a local vertex."""
        return np.frexp((np.searchsorted(self.starts, vertices, side="right") - 1) ^ self.comm.rank)[1]

    def _key(self, level: Array | int, vertex: Array) -> Array:
        """Return a key that sorts joints by their round, and then by their global number."""
        return level * self.starts[-1] + vertex

    def _add_merge_fronts(self) -> None:
        """Append two fronts for each round that this rank leads, and send the last border to its leader. Collective."""
        comm, rank = self.comm, self.comm.rank
        for level in range(1, (comm.size - 1).bit_length() + 1):
            half, last = 1 << (level - 1), len(self.parent) - 1
            if rank & half:
                self.leader = rank - half
                comm.send(self.border_of(last) - self.inner, self.leader, TAG)
                return
            if rank + half < comm.size:
                self.partners.append(rank + half)
                partner_border = comm.recv(source=rank + half, tag=TAG) + self.inner
                group = self.starts[[rank, min(rank + 2 * half, comm.size)]]
                first, end = self.inner + np.searchsorted(self.keys, self._key(level, group))
                both = np.union1d(self.border_of(last), partner_border)
                borders = [partner_border, both[both >= end]]
                self.first, self.pivots = np.append(self.first, [0, first]), np.append(self.pivots, [0, end - first])
                self.parent = np.append(self.parent[:-1], [last + 2, last + 2, -1])
                ends = len(self.border) + np.cumsum([len(border) for border in borders])
                self.border_start, self.border = (
                    np.append(self.border_start, ends),
                    np.concatenate([self.border, *borders]),
                )


class FactorisationSize:
    """The memory and the work that one rank needs for a factorisation with `fields` unknowns per vertex.

    Sizes and offsets count doubles.

    Attributes:
        bottoms, tops: where each front's update begins and ends on the stack.
        height: the number of rows of the largest front.
        lower_start: where each front's columns of `L` begin, and last the size of `L`.
        work: the sizes of the work arrays: the stack, the front and the panel.
        bytes: the memory of `L` and the work arrays, in bytes.
        flops: the cost of eliminating each front.
    """

    def __init__(self, fronts: Fronts, fields: int) -> None:
        pivots, border = fronts.pivots, np.diff(fronts.border_start)
        updates, height = fields**2 * border * (border + 1) // 2, fields * (pivots + border)
        # The updates are kept on a stack, on which a front's update replaces the updates of its children.
        self.tops = np.cumsum(updates - np.bincount(fronts.parent[:-1], updates[:-1], len(updates)).astype(int))
        self.bottoms, self.height = self.tops - updates, height.max()
        self.lower_start = np.append(0, np.cumsum(fields**2 * (pivots * (pivots - 1) // 2 + pivots * border)))
        self.work = [self.tops.max(), self.height**2, (fields * pivots * height).max()]
        self.bytes = 8.0 * (self.lower_start[-1] + sum(self.work))
        columns, border_rows = float(fields) * pivots, float(fields) * border
        self.flops = columns**3 / 3 + columns * border_rows * height


def _borders(tree: Tree, row: Array, column: Array, nodes: int) -> tuple[Array, Array]:
    """Return the borders of the tree's fronts, and of one more front above the root, as CSR offsets and nodes.

    `row` and `column` give the two nodes of each matrix entry, and `nodes` is the number of all nodes.
    """
    count = len(tree.end) + 1
    end, depth, parent = np.append(tree.end, tree.end[-1]), np.append(tree.depth, -1), tree.parent % count
    later = column >= row
    front = np.repeat(np.arange(count), np.diff(np.append(tree.end, nodes), prepend=0))[row[later]]
    column = column[later]
    beyond = column >= end[front]
    pairs, depths = (front * nodes + column)[beyond], depth[front[beyond]]
    by_depth, from_children = [], np.zeros(0, int)
    for level in range(depth.max(), -2, -1):
        candidates = np.sort(np.concatenate([pairs[depths == level], from_children]))
        by_depth.append(candidates[np.diff(candidates, prepend=-1) > 0])
        if level >= 0:
            front, column = np.divmod(by_depth[-1], nodes)
            from_children = (parent[front] * nodes + column)[column >= end[parent[front]]]
    pairs = np.sort(np.concatenate(by_depth))
    return np.searchsorted(pairs, nodes * np.arange(count + 1)), (pairs % nodes).astype(np.int32)
