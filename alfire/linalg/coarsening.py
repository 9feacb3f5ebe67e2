"""The coarse spaces of multigrid.

Where large entries of `W` and of `D` lie side by side, the system ties each vertex's state to its neighbours'
adjoints, and no smooth coarse function can follow that. Such hard vertices are carried down to the coarsest level
as unknowns of their own, where the direct solver meets them.
"""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.sparse import Defaults, Map, Stencil, configure, from_rows, local_rows
from alfire.support.parallel import Array

COARSEST = 1000  # vertices; a factorisation of so many costs less than a sweep on the finest level


class Level:
    """A prolongation, and what is needed to judge the vertices that it leads to."""

    def __init__(self, matrix: PETSc.Mat, prolongation: PETSc.Mat, coarse: PETSc.Mat) -> None:
        self.comm = comm = matrix.comm.tompi4py()
        self.rows, self.ranges = local_rows(prolongation), prolongation.getOwnershipRangesColumn()
        self.diagonal, self.coarse_diagonal = (np.abs(m.getDiagonal().array) + 1e-300 for m in (matrix, coarse))
        near = from_rows(comm, sp.csr_matrix(sp.diags(1 / self.diagonal) @ abs(local_rows(matrix))))
        squares, sizes = (
            from_rows(comm, rows, len(self.coarse_diagonal)) for rows in (self.rows.power(2), abs(self.rows))
        )
        self.around, self.prolong = Map(near.mult, near), Map(sizes.mult, sizes)
        self.restrict = Map(squares.multTranspose, squares, transpose=True)
        self.gather = Map(sizes.multTranspose, sizes, transpose=True)
        self.cover = self.prolong(np.ones(len(self.coarse_diagonal)))

    def lump(self, diagonal: Array) -> Array:
        """The row sums of a diagonal matrix's Galerkin product."""
        return self.gather(self.cover * diagonal)

    def centres(self, points: Array) -> Array:
        """Where the coarse functions lie."""
        weights = self.restrict(np.ones(len(points))) + 1e-300
        return np.column_stack([self.restrict(x) / weights for x in points.T])

    def hardness(self, W: Array, D: Array) -> Array:
        """`W D` over `K K`: among a vertex's neighbours, or between those and a coarse function. Hard is above 1."""
        w, d = (self.around(part) / self.diagonal for part in (W, D))
        coarse_w, coarse_d = (self.prolong(self.restrict(part) / self.coarse_diagonal) for part in (W, D))
        # One far larger entry is hard alone: it would swamp K in the coarse matrix.
        return np.maximum(np.maximum(w * np.maximum(d, coarse_d), d * coarse_w), 1e-3 * np.maximum(w, d))

    def prolongation(self, hard: Array, carried: int) -> PETSc.Mat:
        """From the coarse vertices, the `hard` ones and the `carried` ones, to the vertices and the `carried` ones."""
        comm, count, own = self.comm, int(hard.sum()), len(self.coarse_diagonal)
        added = np.cumsum([0, *comm.allgather(count + carried)])
        smooth = sp.coo_matrix(sp.diags(1.0 - hard) @ self.rows)
        owners = np.searchsorted(self.ranges, smooth.col, side="right") - 1
        first = self.ranges[comm.rank + 1] + added[comm.rank]
        rows = np.concatenate([smooth.row, np.flatnonzero(hard), len(hard) + np.arange(carried)])
        columns = np.concatenate([smooth.col + added[owners], first + np.arange(count + carried)])
        values = np.concatenate([smooth.data, np.ones(count + carried)])
        shape = (len(hard) + carried, self.ranges[-1] + added[-1])
        return from_rows(comm, sp.csr_matrix((values, (rows, columns)), shape=shape), own + count + carried)


def levels(stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> list[Level]:
    """The given `prolongations`, finest first, and below them those of smoothed aggregation on `K + K^T`."""
    matrix, found = stencil.matrices["K"], []
    if not stencil.symmetric:
        matrix = 0.5 * (matrix + stencil.matrices["KT"])
    for stage in ("geometric", "algebraic"):
        for prolongation in prolongations if stage == "geometric" else _aggregate(matrix, prefix):
            coarse = matrix.ptap(prolongation)
            found.append(Level(matrix, prolongation, coarse))
            matrix = coarse
    return found


def _aggregate(matrix: PETSc.Mat, prefix: str) -> list[PETSc.Mat]:
    if matrix.getSize()[0] <= COARSEST:
        return []
    options = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": COARSEST, "pc_gamg_threshold": 0.0}
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    configure(pc, prefix + "aggregation_", options)
    with Defaults(prefix + "aggregation_", options):
        pc.setUp()
    found = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return found
