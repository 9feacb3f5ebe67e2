"""Builds the standard multigrid hierarchy of `K`, which `level_transfer.py` adapts to `W` and `D`."""

from dataclasses import dataclass

import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.sparse import Defaults, Stencil, configure, local_rows
from alfire.support.parallel import Array

COARSEST = 1000  # vertices; a factorisation of this size costs less than a sweep on the finest level


@dataclass(frozen=True)
class CoarseLevel:
    """One coarse space of the hierarchy.

    Attributes:
        rows: this rank's rows of the prolongation `P` to the next finer level.
        ranges: the ownership ranges of the coarse vertices, that is, of the columns of `P`.
        diagonal: the local diagonal of the Galerkin product `P^T K P`.
    """

    rows: sp.csr_matrix
    ranges: Array
    diagonal: Array


def levels(stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> list[CoarseLevel]:
    """Return the coarse levels, finest first: the geometric `prolongations`, then smoothed aggregation on `K + K^T`."""
    matrix, hierarchy = stencil.matrices["K"], []
    if not stencil.symmetric:
        matrix = 0.5 * (matrix + stencil.matrices["KT"])
    for phase in ("geometric", "algebraic"):
        for prolongation in prolongations if phase == "geometric" else _aggregate(matrix, prefix):
            coarse = matrix.ptap(prolongation)
            hierarchy.append(
                CoarseLevel(
                    local_rows(prolongation), prolongation.getOwnershipRangesColumn(), coarse.getDiagonal().array.copy()
                )
            )
            matrix = coarse
    return hierarchy


def _aggregate(matrix: PETSc.Mat, prefix: str) -> list[PETSc.Mat]:
    """Return the prolongations of PETSc's smoothed aggregation (GAMG) for `matrix`, finest first.

    There are none if the matrix has at most `COARSEST` rows.
    """
    if matrix.getSize()[0] <= COARSEST:
        return []
    options = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": COARSEST, "pc_gamg_threshold": 0.0}
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    configure(pc, prefix + "aggregation_", options)
    with Defaults(prefix + "aggregation_", options):
        pc.setUp()
    prolongations = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return prolongations
