"""The coarse spaces of `K` alone, from which multigrid cuts its own."""

from dataclasses import dataclass

import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.sparse import Defaults, Stencil, configure, local_rows
from alfire.support.parallel import Array

COARSEST = 1000  # vertices; a factorisation of so many costs less than a sweep on the finest level


@dataclass(frozen=True)
class CoarseLevel:
    """This rank's `rows` of a prolongation, the ranks' `ranges` of its columns, and their `diagonal` of `K`."""

    rows: sp.csr_matrix
    ranges: Array
    diagonal: Array


def levels(stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> list[CoarseLevel]:
    """The given `prolongations`, finest first, and below them those of smoothed aggregation on `K + K^T`."""
    matrix, found = stencil.matrices["K"], []
    if not stencil.symmetric:
        matrix = 0.5 * (matrix + stencil.matrices["KT"])
    for stage in ("geometric", "algebraic"):
        for prolongation in prolongations if stage == "geometric" else _aggregate(matrix, prefix):
            coarse = matrix.ptap(prolongation)
            found.append(
                CoarseLevel(
                    local_rows(prolongation), prolongation.getOwnershipRangesColumn(), coarse.getDiagonal().array.copy()
                )
            )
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
