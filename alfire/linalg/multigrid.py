"""Multigrid on the two-field system: Galerkin coarse operators, and Gauss-Seidel on each vertex's 2 by 2 block."""

import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.direct import TwoFieldMatrix
from alfire.linalg.sparse import Defaults, Map, Stencil, configure, from_rows, local_rows
from alfire.parallel import Array

COARSEST = 1500  # vertices; a factorisation of so many costs less than a sweep on the finest level
OPTIONS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    "mg_coarse_mat_mumps_icntl_14": 200,
    "pc_mg_galerkin": "both",
}


class Multigrid:
    """`prolongations` lead up to the mesh from coarser ones, finest first. Aggregation on `K` adds further levels."""

    name = "multigrid"
    iterations = 150

    def __init__(self, stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> None:
        self.prefix = prefix + "multigrid_"
        self.matrix = TwoFieldMatrix(stencil)
        levels = prolongations + _aggregate(stencil, prolongations, prefix)
        self.pc = PETSc.PC().create(stencil.comm)
        self.pc.setOperators(self.matrix.matrix)
        self.pc.setOptionsPrefix(self.prefix)
        self.pc.setType("mg")
        self.pc.setMGLevels(len(levels) + 1)
        for level, prolongation in enumerate(reversed(levels), 1):
            rows = sp.kron(local_rows(prolongation), sp.eye(2), format="coo").tocsr()
            rows.eliminate_zeros()
            self.pc.setMGInterpolation(level, from_rows(stencil.comm, rows, 2 * prolongation.getLocalSize()[1]))
        self.options = (
            OPTIONS
            if levels
            else {key.replace("coarse", "levels"): value for key, value in OPTIONS.items() if "levels" not in key}
        )
        configure(self.pc, self.prefix, self.options)
        self.cycle = Map(self.pc.apply, self.matrix.matrix)

    def prepare(self, W: Array, D: Array) -> None:
        self.matrix.update(W, D)
        with Defaults(self.prefix, self.options):
            self.pc.setUp()
            self.pc.setUpOnBlocks()

    def apply(self, residual: Array) -> Array:
        return self.cycle(residual.T.ravel()).reshape(-1, 2).T


def _aggregate(stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> list[PETSc.Mat]:
    """The prolongations of PETSc's smoothed aggregation on the symmetric part of the coarsest `K`."""
    rows = stencil.rows("K")
    rows.data = 0.5 * (rows.data + stencil.values["KT"])
    matrix = from_rows(stencil.comm, rows)
    for prolongation in prolongations:
        matrix = matrix.ptap(prolongation)
    if matrix.getSize()[0] <= COARSEST:
        return []
    options = {
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": COARSEST,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_threshold": 0.0,
    }
    pc = PETSc.PC().create(stencil.comm)
    pc.setOperators(matrix)
    configure(pc, prefix + "aggregation_", options)
    with Defaults(prefix + "aggregation_", options):
        pc.setUp()
    levels = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return levels
