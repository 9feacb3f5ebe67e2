"""Shares the elimination of a front at which two groups of ranks merge (see `fronts.py`).

The merged group's leader holds the front, and its other ranks are idle by then. So the leader factorises only the pivot
block, and each rank computes some rows of the Schur complement on the border.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dtrsm

from alfire.support.parallel import Array

# A border's update is shared above this many flops. Fewer take about as long as the messages that would share them.
MIN_SHARED_FLOPS = 2e7
GROUPS_KEYVAL = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, groups: [group.Free() for group in groups])


def groups_of(comm: MPI.Comm) -> list[MPI.Comm]:
    """Return the subcommunicators of this rank's groups of 2, 4, 8, ... ranks.

    They are cached on `comm`, and the first call is collective.
    """
    if comm.Get_attr(GROUPS_KEYVAL) is None:
        levels = range(1, (comm.size - 1).bit_length() + 1)
        comm.Set_attr(GROUPS_KEYVAL, [comm.Split(comm.rank >> level, comm.rank) for level in levels])
    return comm.Get_attr(GROUPS_KEYVAL)


@dataclass(frozen=True)
class Merger:
    """The front at which the two halves of a group of ranks merge.

    Attributes:
        group: the group's communicator, whose rank 0 is the leader.
        fields: the number of unknowns per vertex.
        pivots: the number of vertices that the front eliminates.
        border: the number of its other vertices.
    """

    group: MPI.Comm
    fields: int
    pivots: int
    border: int

    def flops(self, rows: Array | int) -> Array:
        """Return the flops needed to update the first `rows` vertices of the border."""
        columns, height = float(self.fields * self.pivots), self.fields * np.asarray(rows, float)
        return columns * height * (columns + height)

    @property
    def is_shared(self) -> bool:
        """Whether the border's update is large enough to be shared among the ranks."""
        return bool(self.flops(self.border) > MIN_SHARED_FLOPS)

    @cached_property
    def ends(self) -> Array:
        """The offsets that split the border's vertices among the ranks, with equal work for each."""
        work = self.flops(np.arange(self.border + 1))
        return np.searchsorted(work, np.linspace(0, work[-1], self.group.size + 1))

    def finish(self, front: Array | None = None, inverses: Array | None = None) -> None:
        """Complete the elimination of a front whose pivot block is factorised as `L B L^T`. Collective on the group.

        `F21` and `F22` are the border's rows of the front, in the pivots' columns and in its own. With `Y = F21 L^-T`,
        the leader's front gets `Y B^-1` in place of `F21`, and `F22 - Y B^-1 Y^T` in place of `F22`.

        Args:
            front: the dense front `F` on the leader, and None on the other ranks.
            inverses: the diagonal blocks of `B^-1` on the leader, and None on the other ranks.
        """
        group, fields, columns, ends = self.group, self.fields, self.fields * self.pivots, self.fields * self.ends
        (first, last), heights = ends[group.rank : group.rank + 2], np.diff(ends)
        lower, blocks = np.empty((columns, columns)), np.empty((self.pivots, fields, fields))
        local_rows, rows = np.empty((last - first, columns)), np.empty((ends[-1], columns))
        if front is not None:
            vertices = np.arange(columns) // fields
            lower[:], blocks[:] = np.where(vertices[:, None] > vertices, front[:columns, :columns], 0.0), inverses
            rows[:] = front[columns:, :columns]
        group.Bcast(lower)
        group.Bcast(blocks)
        group.Scatterv([rows, heights * columns], local_rows)
        if len(local_rows):
            local_rows = dtrsm(1.0, lower.T, local_rows.T, trans_a=1, diag=1).T
        group.Allgatherv(np.ascontiguousarray(local_rows), [rows, heights * columns])

        def divide_by_pivots(part: Array) -> Array:
            by_vertex = part.reshape(len(part), self.pivots, fields).transpose(1, 0, 2)
            return (by_vertex @ blocks).transpose(1, 0, 2).reshape(part.shape)

        sizes = heights * ends[1:]
        updates = None if front is None else np.empty(sizes.sum())
        group.Gatherv(divide_by_pivots(local_rows) @ rows[:last].T, [updates, sizes] if front is not None else None)
        if front is not None and updates is not None:
            front[columns:, :columns], schur = divide_by_pivots(rows), front[columns:, columns:]
            for top, bottom, update in zip(ends, ends[1:], np.split(updates, np.cumsum(sizes)[:-1])):
                schur[top:bottom, :bottom] -= update.reshape(bottom - top, bottom)
