"""The fronts in which groups of ranks merge. Their leader has them, and the others of the group are idle by then.

So the leader eliminates only the pivots among themselves, and each rank takes some rows of the border.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dtrsm

from alfire.support.parallel import Array

WORTHWHILE = 2e7  # operations on a border. Fewer take about as long as the messages that would share them.
GROUPS = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, groups: [group.Free() for group in groups])


def groups_of(comm: MPI.Comm) -> list[MPI.Comm]:
    """This rank's pair, its four, and so on. They are made once for a communicator."""
    if comm.Get_attr(GROUPS) is None:
        levels = range(1, (comm.size - 1).bit_length() + 1)
        comm.Set_attr(GROUPS, [comm.Split(comm.rank >> level, comm.rank) for level in levels])
    return comm.Get_attr(GROUPS)


@dataclass(frozen=True)
class Merger:
    """Of a `group`, whose rank 0 leads. `pivots` and `border` count vertices."""

    group: MPI.Comm
    fields: int
    pivots: int
    border: int

    def flops(self, rows: Array | int) -> Array:
        """Of the border's first so many vertices."""
        columns, rest = float(self.fields * self.pivots), self.fields * np.asarray(rows, float)
        return columns * rest * (columns + rest)

    @property
    def is_shared(self) -> bool:
        return bool(self.flops(self.border) > WORTHWHILE)

    @cached_property
    def ends(self) -> Array:
        """Of the ranks' vertices of the border, for equal work."""
        work = self.flops(np.arange(self.border + 1))
        return np.searchsorted(work, np.linspace(0, work[-1], self.group.size + 1))

    def finish(self, front: Array | None = None, inverses: Array | None = None) -> None:
        """The leader gives the `front`, whose pivots' block is eliminated, and the `inverses` of those. Collective."""
        group, fields, columns, ends = self.group, self.fields, self.fields * self.pivots, self.fields * self.ends
        (first, last), heights = ends[group.rank : group.rank + 2], np.diff(ends)
        lower, blocks = np.empty((columns, columns)), np.empty((self.pivots, fields, fields))
        mine, rows = np.empty((last - first, columns)), np.empty((ends[-1], columns))
        if front is not None:
            vertices = np.arange(columns) // fields
            lower[:], blocks[:] = np.where(vertices[:, None] > vertices, front[:columns, :columns], 0.0), inverses
            rows[:] = front[columns:, :columns]
        group.Bcast(lower)
        group.Bcast(blocks)
        group.Scatterv([rows, heights * columns], mine)
        if len(mine):
            mine = dtrsm(1.0, lower.T, mine.T, trans_a=1, diag=1).T
        group.Allgatherv(np.ascontiguousarray(mine), [rows, heights * columns])

        def divided(part: Array) -> Array:
            by_vertex = part.reshape(len(part), self.pivots, fields).transpose(1, 0, 2)
            return (by_vertex @ blocks).transpose(1, 0, 2).reshape(part.shape)

        sizes = heights * ends[1:]
        updates = None if front is None else np.empty(sizes.sum())
        group.Gatherv(divided(mine) @ rows[:last].T, [updates, sizes] if front is not None else None)
        if front is not None and updates is not None:
            front[columns:, :columns], rest = divided(rows), front[columns:, columns:]
            for top, bottom, update in zip(ends, ends[1:], np.split(updates, np.cumsum(sizes)[:-1])):
                rest[top:bottom, :bottom] -= update.reshape(bottom - top, bottom)
