"""The step from one level of multigrid to the next.

Each coarse function is cut into a piece for each kind of vertex under it, so that none spans a jump of `W` or `D`.
Hard vertices are left out of all of them, and are carried down as unknowns of their own.
"""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.coarsening import CoarseLevel
from alfire.linalg.hardness import KINDS, outweighs
from alfire.linalg.sparse import Map, Stencil, diagonal_rows, from_rows, local_rows
from alfire.support.parallel import Array, anywhere

# Pieces over the same few vertices may depend on each other. This share of their diagonal keeps the matrix regular.
REGULARISATION = 1e-8
# Where one diagonal outweighs K and the other is 0, the system is a plate's, and the coarse plate is too soft.
# This least product of the two, over K squared, makes up for that.
STIFFENING = 1e-3


class LevelTransfer:
    """The first unknowns of `fine` are pieces of the level's vertices `origin`, of a `kind`. The rest are carried.

    Those of `coarse` are, in this order: pieces of `coarse_origin` and `coarse_kind`, the `hard`, and the carried.
    """

    def __init__(self, level: CoarseLevel, fine: Stencil, origin: Array, kind: Array, hard: Array, depth: int) -> None:
        self.hard, self.kind, comm = hard, kind, fine.comm
        self.frozen = np.pad(hard, (0, fine.size - len(hard)), constant_values=True)
        kept = np.flatnonzero(self.frozen)
        rows, pieces = _interpolation(level, fine, origin, kind, self.frozen)
        self.coarse_origin, self.coarse_kind = np.divmod(pieces, KINDS)
        size = len(pieces) + len(kept)

        transfer = from_rows(comm, rows, size)
        self.prolong, self.restrict = (
            Map(transfer.mult, transfer),
            Map(transfer.multTranspose, transfer, transpose=True),
        )
        sizes = from_rows(comm, abs(rows), size) if anywhere(comm, rows.data < 0) else transfer
        self.gather = Map(sizes.multTranspose, sizes, transpose=True)
        self.cover = Map(sizes.mult, sizes)(np.ones(size))
        weights = self.gather(np.ones(fine.size))
        floor = np.pad(REGULARISATION * np.abs(level.diagonal[self.coarse_origin]), (0, len(kept)))
        tiers = np.zeros(fine.size, np.int8) if fine.tiers is None else fine.tiers
        self.coarse = _galerkin(
            fine,
            transfer,
            np.column_stack([self.gather(x) / weights for x in fine.points.T]),
            floor,
            np.pad(tiers[kept], (len(pieces), 0), constant_values=depth + 1),
        )

    def lump(self, W: Array, D: Array) -> tuple[Array, Array]:
        """The row sums of their Galerkin products, stiffened."""
        W, D = (self.gather(self.cover * diagonal) for diagonal in (W, D))
        for large, small, where in zip((W, D), (D, W), outweighs(self.coarse_kind)):
            at = np.flatnonzero(where & (large[: len(where)] > 0))
            k = self.coarse.diagonal[at]
            small[at] = np.maximum(small[at], STIFFENING * k**2 / np.maximum(large[at], np.abs(k)))
        return W, D


def _interpolation(
    level: CoarseLevel, fine: Stencil, origin: Array, kind: Array, frozen: Array
) -> tuple[sp.csr_matrix, Array]:
    """This rank's rows, and its coarse pieces, each as `KINDS` times its vertex plus its kind."""
    comm, kept = fine.comm, np.flatnonzero(frozen)
    rows = sp.coo_matrix(level.rows[origin])
    smooth = ~frozen[rows.row] & (rows.data != 0)
    row, column = rows.row[smooth], KINDS * rows.col[smooth].astype(np.int64) + kind[rows.row[smooth]]

    # Each piece goes to the owner of its coarse vertex, who numbers it.
    used = np.zeros(KINDS * level.ranges[-1], np.uint8)
    used[column] = 1
    used = np.bitwise_or.reduce(comm.allgather(used))
    before = np.append(0, np.cumsum(used, dtype=np.int64))
    added = np.cumsum([0, *comm.allgather(len(kept))])
    owners = np.searchsorted(level.ranges, column // KINDS, side="right") - 1
    first, end = KINDS * level.ranges[comm.rank : comm.rank + 2]
    columns = np.concatenate([before[column] + added[owners], before[end] + added[comm.rank] + np.arange(len(kept))])
    values = np.concatenate([rows.data[smooth], np.ones(len(kept))])
    shape = (fine.size, before[-1] + added[-1])
    return sp.csr_matrix((values, (np.concatenate([row, kept]), columns)), shape), np.flatnonzero(used[first:end])


def _galerkin(fine: Stencil, transfer: PETSc.Mat, points: Array, floor: Array, tiers: Array) -> Stencil:
    names = [name for name in fine.matrices if name != "KT" or not fine.symmetric]
    back = transfer.transpose(PETSc.Mat())  # two products take a fifth of the time of `ptap`
    rows = {name: local_rows(back.matMult(fine.matrices[name].matMult(transfer))) for name in names}
    forward = sp.csr_matrix(rows["K"] + diagonal_rows(fine.comm, floor))
    backward = sp.csr_matrix(rows["KT"] + diagonal_rows(fine.comm, floor)) if "KT" in rows else forward
    coarse = Stencil(fine.comm, points, forward, backward, constant=fine.constant, curved=fine.curved, tiers=tiers)
    if fine.curved:
        coarse.refill("H", rows["H"])
    return coarse
