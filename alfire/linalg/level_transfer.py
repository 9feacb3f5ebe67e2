"""Builds the prolongation, the restriction and the coarse matrices between two multigrid levels.

Each coarse basis function is split into one *piece* for each kind of vertex in its support, so that no piece spans a
jump of `W` or `D`. Hard vertices belong to no piece, and are carried down as separate unknowns. `hardness.py` defines
kinds and hard vertices.
"""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.coarsening import CoarseLevel
from alfire.linalg.hardness import KINDS, outweighs
from alfire.linalg.sparse import Map, Stencil, diagonal_rows, from_rows, local_rows
from alfire.support.parallel import Array, anywhere

# Pieces with the same small support may be linearly dependent. Adding this fraction of the diagonal keeps K regular.
REGULARISATION = 1e-8
# Where one of W and D dominates K and the other is 0, the system is biharmonic, and its coarse version is too soft.
# To compensate, the product W D is raised to this multiple of K's diagonal squared.
STIFFENING = 1e-3


class LevelTransfer:
    """The transfer operators between one level and the next coarser one.

    The first fine unknowns are pieces, and the rest were carried from finer levels. On the mesh, each vertex counts as
    a piece. The coarse unknowns are, in this order, the coarse pieces, the hard fine pieces, and the carried unknowns.

    Args:
        level: the standard coarse space whose basis functions are split.
        fine: the matrices of the fine level.
        origin: for each fine piece, the vertex of the standard hierarchy that it comes from.
        kind: the kind of each fine piece.
        hard: a mask of the fine pieces to carry down.
        depth: the index of the fine level, which is 0 on the mesh.

    Attributes:
        frozen: a mask of the hard and the carried fine unknowns, which the smoother skips.
        coarse: the Galerkin matrices of the coarse level.
        coarse_origin, coarse_kind: `origin` and `kind` for the coarse pieces.
        prolong, restrict: the products with the prolongation `P` and with `P^T`.
    """

    def __init__(self, level: CoarseLevel, fine: Stencil, origin: Array, kind: Array, hard: Array, depth: int) -> None:
        self.hard, self.kind, comm = hard, kind, fine.comm
        self.frozen = np.pad(hard, (0, fine.size - len(hard)), constant_values=True)
        carried = np.flatnonzero(self.frozen)
        rows, pieces = _interpolation(level, fine, origin, kind, self.frozen)
        self.coarse_origin, self.coarse_kind = np.divmod(pieces, KINDS)
        size = len(pieces) + len(carried)

        transfer = from_rows(comm, rows, size)
        self.prolong, self.restrict = (
            Map(transfer.mult, transfer),
            Map(transfer.multTranspose, transfer, transpose=True),
        )
        abs_transfer = from_rows(comm, abs(rows), size) if anywhere(comm, rows.data < 0) else transfer
        self.restrict_abs = Map(abs_transfer.multTranspose, abs_transfer, transpose=True)
        self.row_sums = Map(abs_transfer.mult, abs_transfer)(np.ones(size))
        weights = self.restrict_abs(np.ones(fine.size))
        regularisation = np.pad(REGULARISATION * np.abs(level.diagonal[self.coarse_origin]), (0, len(carried)))
        tiers = np.zeros(fine.size, np.int8) if fine.tiers is None else fine.tiers
        self.coarse = _galerkin(
            fine,
            transfer,
            np.column_stack([self.restrict_abs(x) / weights for x in fine.points.T]),
            regularisation,
            np.pad(tiers[carried], (len(pieces), 0), constant_values=depth + 1),
        )

    def lump(self, W: Array, D: Array) -> tuple[Array, Array]:
        """Return the coarse `W` and `D`: the row sums of `|P|^T W |P|` and `|P|^T D |P|`, raised by `STIFFENING`."""
        W, D = (self.restrict_abs(self.row_sums * diagonal) for diagonal in (W, D))
        for large, small, where in zip((W, D), (D, W), outweighs(self.coarse_kind)):
            at = np.flatnonzero(where & (large[: len(where)] > 0))
            k = self.coarse.diagonal[at]
            small[at] = np.maximum(small[at], STIFFENING * k**2 / np.maximum(large[at], np.abs(k)))
        return W, D


def _interpolation(
    level: CoarseLevel, fine: Stencil, origin: Array, kind: Array, frozen: Array
) -> tuple[sp.csr_matrix, Array]:
    """Return the local rows of the prolongation, and the local coarse pieces, each as `KINDS * vertex + kind`."""
    comm, carried = fine.comm, np.flatnonzero(frozen)
    rows = sp.coo_matrix(level.rows[origin])
    smooth = ~frozen[rows.row] & (rows.data != 0)
    row, column = rows.row[smooth], KINDS * rows.col[smooth].astype(np.int64) + kind[rows.row[smooth]]

    # Each piece goes to the owner of its coarse vertex, who numbers it.
    used = np.zeros(KINDS * level.ranges[-1], np.uint8)
    used[column] = 1
    used = np.bitwise_or.reduce(comm.allgather(used))
    pieces_before = np.append(0, np.cumsum(used, dtype=np.int64))
    carried_before = np.cumsum([0, *comm.allgather(len(carried))])
    owners = np.searchsorted(level.ranges, column // KINDS, side="right") - 1
    first, end = KINDS * level.ranges[comm.rank : comm.rank + 2]
    columns = np.concatenate(
        [
            pieces_before[column] + carried_before[owners],
            pieces_before[end] + carried_before[comm.rank] + np.arange(len(carried)),
        ]
    )
    values = np.concatenate([rows.data[smooth], np.ones(len(carried))])
    shape = (fine.size, pieces_before[-1] + carried_before[-1])
    return sp.csr_matrix((values, (np.concatenate([row, carried]), columns)), shape), np.flatnonzero(used[first:end])


def _galerkin(fine: Stencil, transfer: PETSc.Mat, points: Array, regularisation: Array, tiers: Array) -> Stencil:
    """Return the Galerkin products `P^T A P` of the fine matrices, with `regularisation` added to `K`'s diagonal."""
    names = [name for name in fine.matrices if name != "KT" or not fine.symmetric]
    restriction = transfer.transpose(PETSc.Mat())  # two products take a fifth of the time of `ptap`
    rows = {name: local_rows(restriction.matMult(fine.matrices[name].matMult(transfer))) for name in names}
    forward = sp.csr_matrix(rows["K"] + diagonal_rows(fine.comm, regularisation))
    backward = sp.csr_matrix(rows["KT"] + diagonal_rows(fine.comm, regularisation)) if "KT" in rows else forward
    coarse = Stencil(fine.comm, points, forward, backward, constant=fine.constant, curved=fine.curved, tiers=tiers)
    if fine.curved:
        coarse.refill("H", rows["H"])
    return coarse
